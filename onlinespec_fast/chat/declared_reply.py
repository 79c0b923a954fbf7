"""An answer in a form that only its tokenizer's `response_template` describes. transformers parses it."""

from collections.abc import Sequence
from typing import Any

from transformers.cli.serving.utils import ReasoningText, ToolCall, build_response_parser, response_events_to_chunks

from .answer_parser import Expectation
from .pieces import Arguments, Call, Reasoning
from .reply import Reply

_MALFORMED = (ValueError, RuntimeError, LookupError, TypeError)  # the model wrote something else than a call


class DeclaredReply(Reply):
    """Each call comes whole. One that is malformed or cut short comes out as text, and so does all that follows it."""

    def __init__(self, tokenizer: Any, prompt: Sequence[int], expected: Expectation, **options: Any) -> None:
        super().__init__(tokenizer, **options)
        self._declared = build_response_parser(tokenizer, None, list(prompt), expected.tools)
        self._takes_many_calls = expected.takes_many_calls
        self._unanswered: list[int] = []  # the tokens since the last piece
        self._specials: set[str] = set()  # special tokens so far; the parser passes on any that it does not know

    def _add(self, token: int) -> list[Any]:
        if self._declared is None:
            return super()._add(token)
        self._unanswered.append(token)
        if not self._decode([token]) and token not in self._shown:
            self._specials.add(self._tokenizer.decode([token]))
        try:
            return self._pieces(self._declared.feed([token]))
        except _MALFORMED:
            return self._as_text()

    def end(self) -> list[Any]:
        if self._declared is None or self.has_stopped:
            return super().end()
        try:
            pieces = self._pieces(self._declared.finalize()[1])
        except _MALFORMED:
            pieces = self._as_text()
        return pieces + super().end()

    def _pieces(self, events: list[dict[str, Any]]) -> list[Any]:
        pieces: list[Any] = []
        for piece in response_events_to_chunks(events):
            self._unanswered = []
            if isinstance(piece, ToolCall):
                pieces += self._until_stop([Call(piece.name), Arguments(piece.arguments)])
                self.has_stopped |= not self._takes_many_calls
                continue
            kind = Reasoning if isinstance(piece, ReasoningText) else str
            for special in self._specials:
                piece = piece.replace(special, "")
            pieces += self._until_stop([kind(piece)])
        return pieces

    def _as_text(self) -> list[Any]:
        self._declared = None
        return [piece for token in self._unanswered for piece in self._add(token)]
