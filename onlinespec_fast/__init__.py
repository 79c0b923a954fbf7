"""Speculative decoding whose drafter learns from the traffic it serves."""

from .engine import Engine

__all__ = ["Engine"]
