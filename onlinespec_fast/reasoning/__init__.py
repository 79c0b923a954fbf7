"""Speculation over whole reasoning steps. Unlike the rest of the package, this changes the output."""

from .judges import LlmJudge
from .lookahead import LookaheadReasoner

__all__ = ["LlmJudge", "LookaheadReasoner"]
