"""An answer's pieces as OpenAI's response objects, whole or in chunks."""

import itertools
import time
import uuid
from collections import Counter
from typing import Any

from ..chat.tool_reply import ReasoningText, ToolCall
from .service import End

News = dict[int, list[Any]]  # pieces, by choice


class Completion:
    """Formats a text completion's response. It counts tokens as they pass, so give it each piece only once."""

    prefix, whole_kind, chunk_kind = "cmpl", "text_completion", "text_completion"

    def __init__(self, model: str, prompt_tokens: int) -> None:
        self._head = {"id": f"{self.prefix}-{uuid.uuid4().hex}", "created": int(time.time()), "model": model}
        self._prompt_tokens, self._new_tokens = prompt_tokens, 0

    def _finish_reason(self, index: int, end: End) -> str:
        return "length" if end.is_cut_short else "stop"

    def _content(self, index: int, pieces: list[Any], is_chunk: bool) -> dict[str, Any]:
        return {"text": "".join(pieces)}

    def _choice(self, index: int, pieces: list[Any], is_chunk: bool) -> dict[str, Any]:
        choice = {"index": index, "logprobs": None, "finish_reason": None}
        choice |= self._content(index, [piece for piece in pieces if not isinstance(piece, End)], is_chunk)
        if isinstance(end := pieces[-1], End):
            self._new_tokens += end.tokens
            return choice | {"finish_reason": self._finish_reason(index, end)}
        return choice

    def _usage(self) -> dict[str, Any]:
        counts = {"prompt_tokens": self._prompt_tokens, "completion_tokens": self._new_tokens}
        return {"usage": counts | {"total_tokens": sum(counts.values())}}

    def whole(self, news: News) -> dict[str, Any]:
        choices = [self._choice(index, news[index], False) for index in sorted(news)]
        return self._head | {"object": self.whole_kind, "choices": choices} | self._usage()

    def chunks(self, news: News) -> list[dict[str, Any]]:
        """Formats pieces as stream chunks. A choice's end gets its own, as some clients read nothing else from it."""
        return [
            self._head | {"object": self.chunk_kind, "choices": [self._choice(index, list(group), True)]}
            for index, pieces in news.items()
            for _, group in itertools.groupby(pieces, type)
        ]

    def usage_chunk(self) -> dict[str, Any]:
        return self._head | {"object": self.chunk_kind, "choices": []} | self._usage()


class ChatCompletion(Completion):
    """Formats a chat completion's response, with its reasoning and tool calls."""

    prefix, whole_kind, chunk_kind = "chatcmpl", "chat.completion", "chat.completion.chunk"

    def __init__(self, model: str, prompt_tokens: int) -> None:
        super().__init__(model, prompt_tokens)
        self._calls, self._begun = Counter[int](), set[int]()

    def _finish_reason(self, index: int, end: End) -> str:
        return "tool_calls" if self._calls[index] and not end.is_cut_short else super()._finish_reason(index, end)

    def _call(self, index: int, call: ToolCall, is_chunk: bool) -> dict[str, Any]:
        place = {"index": self._calls[index]} if is_chunk else {}
        self._calls[index] += 1
        function = {"name": call.name, "arguments": call.arguments}
        return place | {"id": f"call_{uuid.uuid4().hex[:24]}", "type": "function", "function": function}

    def _content(self, index: int, pieces: list[Any], is_chunk: bool) -> dict[str, Any]:
        message: dict[str, Any] = {}
        calls = [self._call(index, piece, is_chunk) for piece in pieces if isinstance(piece, ToolCall)]
        if index not in self._begun:
            self._begun.add(index)
            message = {"role": "assistant", "content": None if calls else ""}
        for name, kind in (("content", str), ("reasoning_content", ReasoningText)):
            if text := "".join(piece for piece in pieces if type(piece) is kind):
                message[name] = text
        return {"delta" if is_chunk else "message": message | ({"tool_calls": calls} if calls else {})}
