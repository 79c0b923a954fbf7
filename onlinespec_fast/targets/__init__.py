"""Runners that score a tree of tokens on the user's model."""

from typing import Any

from .base import Target, Unsupported
from .fused import FusedTarget, obstacle

__all__ = ["Target", "Unsupported", "make_target"]


def make_target(model: Any) -> Target:
    reason = obstacle(model)
    if reason is not None:
        raise Unsupported(reason)
    return FusedTarget(model)
