"""Speculative decoding whose drafter learns from the traffic it serves."""

from .engine import Engine, accelerate

__all__ = ["Engine", "accelerate"]
