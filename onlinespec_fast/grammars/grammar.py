"""A grammar, and the states that it goes through as an answer is written."""

import json
import re
import threading
import weakref
from collections.abc import Collection, Iterable
from typing import Any

import llguidance
import numpy as np
from llguidance import LLMatcher, LLTokenizer

from ..core.constraint import Constraint
from .schemas import prepared_schema
from .trial import check_compiles_safely

MAX_GRAMMAR_LENGTH = 2**18  # characters
_LIMITS = llguidance.LLParserLimits(verbose_errors=False)  # else an error would quote the answer so far
_NO_TOKEN = "NoExtensionBias"
# An error quotes the grammar, which for a schema is not what its author wrote.
_BESIDE_THE_CAUSE = re.compile(r"^at [\d()]+: (?=failed to compile JSON)|(\n +\d+ \||<non-verbose/>).*", re.DOTALL)

_vocabularies = weakref.WeakKeyDictionary[Any, tuple[int, LLTokenizer]]()  # by tokenizer, with its length
_reading = threading.Lock()


class GrammarError(ValueError):
    """A grammar or schema is invalid, unsupported or too large."""


def vocabulary_of(tokenizer: Any) -> LLTokenizer:
    """Returns llguidance's form of a tokenizer. It takes about a second to make, and is kept."""
    from llguidance.hf import from_tokenizer

    with _reading:
        if tokenizer not in _vocabularies or _vocabularies[tokenizer][0] != len(tokenizer):
            if getattr(tokenizer, "eos_token_id", None) is None:
                raise GrammarError("a grammar needs a tokenizer that has an end-of-sequence token")
            try:
                _vocabularies[tokenizer] = len(tokenizer), from_tokenizer(tokenizer)
            except ValueError as error:
                raise GrammarError(f"grammars cannot be used with this tokenizer: {error}") from None
        return _vocabularies[tokenizer][1]


def _next_mask(matcher: LLMatcher, own_end: int) -> np.ndarray:
    """Returns the tokens with which the text can go on. The tokenizer's own end is none of them."""
    mask = np.frombuffer(bytearray(matcher.compute_bitmask()), np.uint8)
    if matcher.is_error():
        cause = " ".join(_BESIDE_THE_CAUSE.sub("", matcher.get_error()).split())[:300]
        raise GrammarError(f"the grammar cannot be used: {'no text fits it' if cause == _NO_TOKEN else cause}")
    mask[own_end >> 3] &= 0xFF ^ 1 << (own_end & 7)
    return mask


class _State(Constraint):
    """A place in a grammar. Where the text is complete, it also allows the `ends`, which are the request's own."""

    def __init__(self, matcher: LLMatcher, own_end: int, ends: Collection[int]) -> None:
        self._matcher, self._own_end, self._ends = matcher, own_end, ends
        self.mask = _next_mask(matcher, own_end)
        if matcher.is_accepting():
            self.mask = np.pad(self.mask, (0, max(max(ends) // 8 + 1 - len(self.mask), 0)))
            for end in ends:
                self.mask[end >> 3] |= 1 << (end & 7)

    def after(self, token: int) -> Constraint:
        if token in self._ends:
            return Constraint()
        # An error is final for a matcher, so one that comes from a wrong draft must stay in a copy.
        matcher = self._matcher.deep_copy()
        matcher.consume_token(token)
        return _State(matcher, self._own_end, self._ends)


class Grammar:
    """What an answer must look like. Pass it as `grammar=`, together with `tokenizer=`.

    It is compiled when it is first used, so keep it for further requests.
    """

    def __init__(self, definition: str) -> None:
        """`definition` is a grammar in llguidance's dialect of Lark."""
        if len(definition) > MAX_GRAMMAR_LENGTH:
            size = f"it has {len(definition)} characters, and the limit is {MAX_GRAMMAR_LENGTH}"
            raise GrammarError(f"the grammar is too large: {size}")
        self.definition = definition
        self._compiled: tuple[LLTokenizer, LLMatcher] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Grammar, (self.definition,)

    @classmethod
    def json(cls, schema: dict[str, Any] | None = None) -> "Grammar":
        """Allows JSON that fits a JSON Schema, or without one any JSON object."""
        try:
            return cls(f"start: %json {prepared_schema({'type': 'object'} if schema is None else schema)}")
        except ValueError as error:
            raise GrammarError(str(error)) from None

    @classmethod
    def regex(cls, pattern: str) -> "Grammar":
        """Allows the texts that a regular expression matches as a whole."""
        return cls(f"start: /{llguidance.regex_to_lark(pattern, '')}/")

    @classmethod
    def choice(cls, texts: Iterable[str]) -> "Grammar":
        """Allows any one of these texts."""
        if not (literals := [json.dumps(text, ensure_ascii=False) for text in texts]):
            raise GrammarError("a choice needs at least one text")
        return cls(f"start: {' | '.join(literals)}")

    def compile(self, tokenizer: Any) -> LLMatcher:
        """Returns a matcher of the caller's own, or raises GrammarError. Other threads go on meanwhile."""
        vocabulary, compiled = vocabulary_of(tokenizer), self._compiled
        if compiled is None or compiled[0] is not vocabulary:
            try:
                check_compiles_safely(self.definition)
            except ValueError as error:
                raise GrammarError(str(error)) from None
            matcher = LLMatcher(vocabulary, LLMatcher.grammar_from_lark(self.definition), log_level=0, limits=_LIMITS)
            _next_mask(matcher, vocabulary.eos_token)  # some faults show only here
            compiled = self._compiled = vocabulary, matcher
        return compiled[1].deep_copy()

    def start(self, tokenizer: Any, ends: Collection[int]) -> Constraint:
        """Returns the state before an answer's first token. `ends` are the tokens that end an answer."""
        if not ends:
            raise GrammarError("a grammar needs an `eos_token_id`, with which a complete answer ends")
        return _State(self.compile(tokenizer), vocabulary_of(tokenizer).eos_token, ends)
