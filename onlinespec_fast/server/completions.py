"""OpenAI's chat and text completions: an answer's pieces as their response objects, whole or in chunks."""

import time
from collections import Counter
from typing import Any

from ..chat.bodies import Body, ChatBody, CompletionBody
from ..chat.pieces import Arguments, Call, Reasoning
from .protocol import Event, News, Protocol, new_id
from .service import End, Logprob

_LEAST_LOGPROB = -9999.0  # stands for a probability of 0, as JSON has no infinity


def _finite(logprob: float | None) -> float | None:
    return logprob and max(_LEAST_LOGPROB, logprob)


def _token_text(text: bytes) -> str:
    """Spells out a token that is only a part of a character, so that no two tokens look alike."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return "bytes:" + "".join(f"\\x{octet:02x}" for octet in text)


def _joined(pieces: list[Any], kind: type[str]) -> str:
    return "".join(piece for piece in pieces if type(piece) is kind)


class Completion(Protocol):
    """/v1/completions."""

    prefix, whole_kind, chunk_kind = "cmpl-", "text_completion", "text_completion"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._head = {"id": new_id(self.prefix), "created": int(time.time()), "model": self.model}
        self._ends: dict[int, End] = {}
        self._offsets, self._calls, self._begun = Counter[int](), Counter[int](), set[int]()  # by choice

    @classmethod
    def read(cls, given: Any) -> Body:
        return CompletionBody.read(given)

    def _content(self, index: int, pieces: list[Any]) -> Event:
        return {"text": _joined(pieces, str)}

    def _logprobs(self, index: int, tokens: list[Logprob]) -> Event:
        offsets, tops = [], list[Event | None]()
        for text, logprob, top in tokens:
            offsets.append(self._offsets[index])
            self._offsets[index] += sum(octet & 0xC0 != 0x80 for octet in text)  # the characters that start in it
            listed = {_token_text(other): _finite(value) for other, value in [*top, (text, logprob)]}
            tops.append(None if logprob is None else listed)
        own = {"tokens": [_token_text(each.text) for each in tokens], "text_offset": offsets, "top_logprobs": tops}
        return own | {"token_logprobs": [_finite(each.logprob) for each in tokens]}

    def _choice(self, index: int, pieces: list[Any]) -> Event:
        tokens, reason = [piece for piece in pieces if isinstance(piece, Logprob)], None
        choice = {"index": index, "logprobs": self._logprobs(index, tokens) if tokens else None}
        choice |= self._content(index, pieces)
        if isinstance(end := pieces[-1], End):
            self._ends[index] = end
            reason = "length" if end.is_cut_short else "tool_calls" if self._calls[index] else "stop"
        return choice | {"finish_reason": reason}

    def _usage(self) -> Event:
        ends, firsts = self._ends.values(), [end for index, end in self._ends.items() if index % self.body.n == 0]
        written = [
            self._ends[i].tokens if i in self._ends else each.reply.length for i, each in enumerate(self.choices)
        ]
        counts = {"prompt_tokens": self.prompt_tokens, "completion_tokens": sum(written)}
        usage: Event = counts | {"total_tokens": sum(counts.values())}
        usage["prompt_tokens_details"] = {"cached_tokens": sum(end.cached_tokens for end in firsts)}
        if self.body.prediction is not None:
            names = "accepted_prediction_tokens", "rejected_prediction_tokens"
            used = {name: sum(end.prediction[place] for end in ends) for place, name in enumerate(names)}
            usage["completion_tokens_details"] = used
        return {"usage": usage}

    def whole(self, news: News) -> Event:
        choices = [self._choice(index, news[index]) for index in sorted(news)]
        return self._head | {"object": self.whole_kind, "choices": choices} | self._usage()

    def stream(self, news: News) -> str:
        """A choice's end gets a chunk of its own, as some clients read nothing else from that."""
        chunks, options, head = [], self.body.stream_options, self._head | {"object": self.chunk_kind}
        for index, pieces in news.items():
            for part in (pieces[:-1], pieces[-1:]) if isinstance(pieces[-1], End) else (pieces,):
                chunks += [head | {"choices": [self._choice(index, part)]}] if part else []
        if options.include_usage and options.continuous_usage_stats:
            chunks = [chunk | self._usage() for chunk in chunks]
        if len(self._ends) < len(self.choices):
            return self.sent(chunks)
        return self.sent(chunks + [head | {"choices": []} | self._usage()] * options.include_usage) + "data: [DONE]\n\n"


class ChatCompletion(Completion):
    """/v1/chat/completions."""

    prefix, whole_kind, chunk_kind = "chatcmpl-", "chat.completion", "chat.completion.chunk"

    @classmethod
    def read(cls, given: Any) -> Body:
        return ChatBody.read(given)

    def _logprobs(self, index: int, tokens: list[Logprob]) -> Event:
        def entry(text: bytes, logprob: float | None) -> Event:
            return {"token": _token_text(text), "logprob": _finite(logprob), "bytes": list(text)}

        entries = [entry(text, own) | {"top_logprobs": [entry(*each) for each in top]} for text, own, top in tokens]
        return {"content": entries, "refusal": None}

    def _tool_calls(self, index: int, pieces: list[Any]) -> list[Event]:
        """Returns the calls that these pieces start, after what they add to one that an earlier chunk started."""
        calls: list[Event] = []
        for piece in pieces:
            if isinstance(piece, Call):
                self._calls[index] += 1
                calls.append({"id": new_id("call_"), "type": "function", "function": {"name": piece.name}})
            elif not isinstance(piece, Arguments):
                continue
            calls = calls or [{"function": {}}]
            function = calls[-1]["function"]
            function["arguments"] = function.get("arguments", "") + _joined([piece], Arguments)
            calls[-1] |= {"index": self._calls[index] - 1} if self.body.stream else {}
        return calls

    def _content(self, index: int, pieces: list[Any]) -> Event:
        message, calls = dict[str, Any](), self._tool_calls(index, pieces)
        if index not in self._begun:
            self._begun.add(index)
            message = {"role": "assistant", "content": None if calls else ""}
        for name, kind in (("content", str), ("reasoning_content", Reasoning)):
            if text := _joined(pieces, kind):
                message[name] = text
        return {"delta" if self.body.stream else "message": message | ({"tool_calls": calls} if calls else {})}
