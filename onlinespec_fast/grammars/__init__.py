"""Grammars that constrain an answer, on llguidance."""

from .grammar import Grammar, GrammarError

__all__ = ["Grammar", "GrammarError"]
