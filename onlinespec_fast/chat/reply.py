"""Decodes an answer's tokens into text as they arrive, and ends it at a stop string."""

from collections.abc import Sequence
from typing import Any

from tokenizers.decoders import DecodeStream

_CONTEXT_TOKENS = 8  # of a prompt that is continued: a token's leading space depends on what precedes it


class Reply:
    """Decodes one answer in pieces. Those from `add` and then `end` make up its text, up to the first stop string."""

    def __init__(self, tokenizer: Any, stops: Sequence[str] = (), continues: Sequence[int] = ()) -> None:
        if not tokenizer.is_fast:
            raise ValueError("streaming and stop strings need a tokenizer from the tokenizers library")
        self._tokenizer, self._stops = tokenizer, stops
        self._held = ""  # text held back because it may be the start of a stop string
        self.length, self.has_stopped = 0, False
        self._decode_after(list(continues[-_CONTEXT_TOKENS:]))

    def _decode_after(self, context: list[int]) -> None:
        self._stream = DecodeStream(context, skip_special_tokens=True)
        self._tokens, self._decoded = context, len(self._decode(context))

    def _decode(self, tokens: list[int]) -> str:
        return self._tokenizer.backend_tokenizer.decode(tokens, skip_special_tokens=True)

    def add(self, token: int) -> list[Any]:
        self.length += 1
        return self._add_text(token)

    def _add_text(self, token: int) -> list[str]:
        self._tokens.append(token)
        text = self._stream.step(self._tokenizer.backend_tokenizer, token) or ""
        self._decoded += len(text)
        return self._until_stop(text)

    def end(self) -> list[Any]:
        """Returns the last pieces: the text that was held back, such as bytes that are not yet a whole character."""
        return self._until_stop(self._decode(self._tokens)[self._decoded :], is_last=True)

    def _until_stop(self, text: str, is_last: bool = False) -> list[str]:
        if self.has_stopped:
            return []
        text, self._held = self._held + text, ""
        if found := [text.index(stop) for stop in self._stops if stop in text]:
            text, self.has_stopped = text[: min(found)], True
        elif self._stops and not is_last:
            starts = (start for start in range(len(text)) if any(each.startswith(text[start:]) for each in self._stops))
            start = next(starts, len(text))
            text, self._held = text[:start], text[start:]
        return [text] if text else []

    def stops_at(self, token: int) -> bool:
        """Adds a token and returns whether the answer has stopped. It serves as `on_token` if no pieces are wanted."""
        self.add(token)
        return self.has_stopped

    def whole(self, tokens: list[int]) -> str:
        return "".join([*(piece for token in tokens for piece in self.add(token)), *self.end()])
