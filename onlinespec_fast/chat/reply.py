"""Decodes an answer's tokens into pieces as they arrive, and ends it at a stop string."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from tokenizers.decoders import DecodeStream

from .answer_parser import AnswerParser
from .pieces import Reasoning

_CONTEXT_TOKENS = 8  # of a prompt that is continued: a token's leading space depends on what precedes it


class Reply:
    """Decodes one answer in pieces. Those from `add` and then `end` make up its text, up to the first stop string."""

    def __init__(
        self,
        tokenizer: Any,
        stops: Sequence[str] = (),
        continues: Sequence[int] = (),
        *,
        parser: AnswerParser | None = None,
        shown: Mapping[int, str] | None = None,
        stop_tokens: Collection[int] = (),
        min_tokens: int = 0,
    ) -> None:
        """With a `parser`, the pieces are also those of `pieces.py`, and stop strings count only in the text.

        Special tokens are left out, but for the `shown` ones. No stop string counts within the first `min_tokens`.
        """
        if not tokenizer.is_fast:
            raise ValueError("streaming and stop strings need a tokenizer from the tokenizers library")
        self._tokenizer, self._stops, self._parser = tokenizer, stops, parser
        self._shown, self._stop_tokens, self._min_tokens = shown or {}, stop_tokens, min_tokens
        self._held = ""  # text held back because it may be the start of a stop string
        self.length, self.has_stopped = 0, False
        self.reasoning_length = 0  # its tokens up to the last of its thinking
        self.stop: str | None = None  # the stop string that has ended it
        context = list(continues[-_CONTEXT_TOKENS:])
        self._stream = DecodeStream(context, skip_special_tokens=True)
        self._tokens, self._decoded = context, len(self._decode(context))

    def _decode(self, tokens: list[int]) -> str:
        return self._tokenizer.backend_tokenizer.decode(tokens, skip_special_tokens=True)

    def add(self, token: int) -> list[Any]:
        self.length += 1
        if token not in self._stop_tokens:
            return self._add(token)
        pieces, self.has_stopped = self.end(), True
        return pieces

    def _add(self, token: int) -> list[Any]:
        self._tokens.append(token)
        text = self._stream.step(self._tokenizer.backend_tokenizer, token) or ""
        self._decoded += len(text)
        return self._parsed(text + self._shown.get(token, ""))

    def end(self) -> list[Any]:
        """Returns the last pieces: the text that was held back, such as bytes that are not yet a whole character."""
        return self._parsed(self._decode(self._tokens)[self._decoded :], is_last=True)

    def _parsed(self, text: str, is_last: bool = False) -> list[Any]:
        parser = self._parser
        pieces = self._until_stop([text] if parser is None else parser.feed(text, is_last), is_last)
        self.has_stopped |= parser is not None and parser.has_stopped
        return pieces

    def _until_stop(self, pieces: list[Any], is_last: bool = False) -> list[Any]:
        passed: list[Any] = []
        for piece in pieces:
            is_text = type(piece) is str
            if isinstance(piece, Reasoning):
                self.reasoning_length = self.length
            passed += self._text_until_stop(piece if is_text else "", is_last=not is_text)
            passed += [] if is_text or self.has_stopped else [piece]
        return passed + (self._text_until_stop("", is_last) if is_last else [])

    def _text_until_stop(self, text: str, is_last: bool) -> list[str]:
        if self.has_stopped:
            return []
        text, self._held, stops = self._held + text, "", self._stops if self.length > self._min_tokens else ()
        if found := [(text.index(stop), stop) for stop in stops if stop in text]:
            (end, self.stop), self.has_stopped = min(found), True
            text = text[:end]
        elif stops and not is_last:
            starts = (start for start in range(len(text)) if any(each.startswith(text[start:]) for each in stops))
            start = next(starts, len(text))
            text, self._held = text[:start], text[start:]
        return [text] if text else []

    def stops_at(self, token: int) -> bool:
        """Adds a token and returns whether the answer has stopped. It serves as `on_token` if no pieces are wanted."""
        self.add(token)
        return self.has_stopped

    def whole(self, tokens: list[int]) -> str:
        return "".join([*(piece for token in tokens for piece in self.add(token)), *self.end()])
