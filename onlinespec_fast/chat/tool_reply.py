"""An answer that may call tools. transformers knows how each family of models writes a call, and parses it."""

from collections.abc import Sequence
from typing import Any

from transformers.cli.serving.utils import (
    ReasoningText,
    ToolCall,
    build_response_parser,
    response_events_to_chunks,
)

from .bodies import BodyError, ChatBody
from .reply import Reply

__all__ = ["ReasoningText", "ToolCall", "ToolReply"]

_MALFORMED = (ValueError, RuntimeError, LookupError, TypeError)  # the model wrote something else than a call


class ToolReply(Reply):
    """A Reply whose pieces are text, ReasoningText and ToolCalls. Stop strings are looked for only in the text.

    A call that is malformed, or that the length limit cuts short, comes out as text, and so does all that follows it.
    """

    def __init__(self, tokenizer: Any, config: Any, prompt: Sequence[int], body: ChatBody) -> None:
        super().__init__(tokenizer, body.stop)
        self._parser = build_response_parser(tokenizer, config, list(prompt), body.tools)
        if self._parser is None:
            problem = "how this model writes a call is not known; give its tokenizer a response_template"
            raise BodyError("tools", problem, "unsupported_parameter")
        self._takes_many_calls = body.parallel_tool_calls
        self._unanswered: list[int] = []  # the tokens since the last piece
        self._specials: set[str] = set()  # special tokens so far; the parser passes on any that it does not know

    def add(self, token: int) -> list[Any]:
        if self._parser is None:
            return super().add(token)
        self.length += 1
        self._unanswered.append(token)
        if not self._decode([token]):
            self._specials.add(self._tokenizer.decode([token]))
        try:
            return self._pieces(self._parser.feed([token]))
        except _MALFORMED:
            return self._as_text()

    def end(self) -> list[Any]:
        if self._parser is None or self.has_stopped:
            return super().end()
        try:
            pieces = self._pieces(self._parser.finalize()[1])
        except _MALFORMED:
            pieces = self._as_text()
        return pieces + super().end()

    def _pieces(self, events: list[dict[str, Any]]) -> list[Any]:
        pieces: list[Any] = []
        for piece in response_events_to_chunks(events):
            self._unanswered = []
            if type(piece) is str:
                for special in self._specials:
                    piece = piece.replace(special, "")
                pieces += self._until_stop(piece)
            elif not self.has_stopped:
                pieces += [*self._until_stop("", is_last=True), piece]
                self.has_stopped = isinstance(piece, ToolCall) and not self._takes_many_calls
        return pieces

    def _as_text(self) -> list[Any]:
        self._parser = None
        return [piece for token in self._unanswered for piece in self._add_text(token)]
