"""Drafters that start from published weights: a sibling LM, or a draft head."""

from .drafter import Pretrained

__all__ = ["Pretrained"]
