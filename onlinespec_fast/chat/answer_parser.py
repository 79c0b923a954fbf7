"""Splits an answer into thinking, text and tool calls, as it is written.

Every family's form of a call is read, whatever the model, since models stray from their templates. Whatever turns out
to be no call stays text, character for character. Only the whitespace beside a call or a thinking tag is dropped.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import regex

from .call_arguments import json_value, parsed_json, python_keywords, xml_parameters
from .messages import Tools
from .pieces import Arguments, Call, Reasoning
from .syntax import CALL_TAGS, THINKING
from .text_stream import Malformed, Parsing, TextStream, pattern


def _any_of(texts: Iterable[str]) -> str:
    return "|".join(map(regex.escape, texts))


_THINKING, _WORDS, _NOTHING = pattern(rf"\s*({_any_of(THINKING)})"), pattern(r"\s*\S"), pattern(r"[^\s\S]")
_CLOSERS = {tag: pattern(rf"\s*{regex.escape(end)}") for tag, end in (THINKING | CALL_TAGS).items() if end}
_FENCE, _CALL_FENCE = pattern(r"\s*```"), pattern(r"(?:json|tool_code|tool_call)?[ \t]*\n")
# A block of calls starts at a tag anywhere, or else at the start of the answer or of a line.
_TAGGED = rf"(?P<tag>{_any_of(CALL_TAGS)})|(?P<bare><function=)"
_UNTAGGED = r"(?P<fence>```)|(?P<prefix>functools\[)|(?P<bare>[{\[])"
_FIRST_OPENER = pattern(rf"\s*(?:{_TAGGED}|{_UNTAGGED})")
_REST_OF_TAG = pattern(r"TOOL_CALLS\]")
_OPENER = pattern(rf"\s*(?:{_TAGGED}|(?<=\n)(?:{_UNTAGGED}))")
_LIST, _LIST_END, _SEPARATOR = pattern(r"\s*\["), pattern(r"\s*\]"), pattern(r"\s*[,;]")
_NAME = r"""[^\s(){}\[\]<>"]+"""
_CALL = pattern(
    rf"\s*(?:\{{|<function=(?P<xml>[^>\n]+)>|call:(?P<gemma>{_NAME})\{{"
    rf"|(?P<mistral>{_NAME})(?:\[CALL_ID\]\w*)?\[ARGS\]|(?P<python>{_NAME})\()"
)
_KEY = pattern(r"""\s*,?\s*(?:"(name|arguments|parameters|type|id)"\s*:|\})""")
_OBJECT, _FUNCTION_END = pattern(r"\s*\{"), pattern(r"\s*</function>")


@dataclass(frozen=True)
class Expectation:
    """What the request and its prompt say of the answer."""

    tools: Tools = field(default_factory=list)  # without any, nothing is read as a call
    opener: str = ""  # the tag after which the grammar holds a call to its schema
    open_thinking: str = ""  # the thinking tag with which the prompt ends, if any
    takes_many_calls: bool = True
    is_streamed: bool = False  # if not, a call is held back until it is whole, so a broken one can still be text
    calls_come_first: bool = False  # an answer that starts otherwise is all text


class AnswerParser:
    """Takes text with `feed`, and returns the pieces that are certain. It `has_stopped` after its last call."""

    def __init__(self, expected: Expectation) -> None:
        self._expected, self._stream = expected, TextStream()
        self._functions = {tool["function"]["name"]: tool["function"] for tool in expected.tools}
        self._pieces: list[Any] = []
        self._call: list[Any] = []  # all the pieces of the call that is being read
        self._parsing, self.has_stopped = self._answer(), False

    def feed(self, text: str, is_last: bool = False) -> list[Any]:
        self._stream.text, self._stream.has_ended = self._stream.text + text, is_last
        next(self._parsing, None)
        pieces, self._pieces = self._pieces, []
        return pieces

    def _text(self, text: str) -> None:
        self._pieces.append(text)

    def _skip_whitespace(self) -> Parsing[None]:
        is_more = yield from self._stream.take(_WORDS)
        self._stream.at = self._stream.at - 1 if is_more else len(self._stream.text)

    def _thinking(self) -> Parsing[None]:
        stream = self._stream
        opened = yield from stream.take(_THINKING)
        if tag := opened[1] if opened else self._expected.open_thinking:
            yield from self._skip_whitespace()
            yield from stream.until(_CLOSERS[tag], lambda text: self._pieces.append(Reasoning(text)))
            yield from self._skip_whitespace()

    def _answer(self) -> Parsing[None]:
        yield from self._thinking()
        stream, is_in_fence = self._stream, False
        opener = (yield from stream.take(_FIRST_OPENER)) if self._functions else None
        later = _OPENER if self._functions and not self._expected.calls_come_first else _NOTHING
        while opener := opener or (yield from stream.until(later, self._text)):
            if opener["bare"] == "[":  # so far; it may yet become Mistral's tag
                yield from stream.take(_REST_OF_TAG)
                opener = _FIRST_OPENER.match(stream.text, opener.start(), stream.at)
            # In a fence of other code, only a tag starts a call.
            if (opener["tag"] or not is_in_fence) and (yield from self._block(opener)):
                if self.has_stopped:
                    return
                after = stream.at
                if not (yield from stream.take(_WORDS)):
                    return
                stream.at = after
                opener = yield from stream.take(_FIRST_OPENER)
            else:
                self._text(opener[0])
                is_in_fence ^= bool(opener["fence"])
                stream.at, opener = opener.end(), None

    def _block(self, opener: Any) -> Parsing[bool]:
        """Reads the calls after an opener, and returns whether there were any."""
        stream, tag, count = self._stream, opener["tag"], 0
        stream.at -= len(opener["bare"] or "") + bool(opener["prefix"])  # these belong to the calls
        if opener["fence"] and not (yield from stream.take(_CALL_FENCE)):
            return False
        is_list = yield from stream.take(_LIST)
        while not self.has_stopped:
            before = stream.at
            is_constrained = tag == self._expected.opener and bool(is_list or not count)
            try:
                if count:
                    yield from stream.take(_SEPARATOR)
                yield from self._one_call(bool(tag), is_constrained)
            except Malformed:
                has_been_sent, self._call = bool(self._call) and self._expected.is_streamed, []
                if has_been_sent:
                    return True
                stream.at = before
                break
            self._pieces += [] if self._expected.is_streamed else self._call
            self._call, count, self.has_stopped = [], count + 1, not self._expected.takes_many_calls
        for closer in (is_list and _LIST_END, opener["fence"] and _FENCE, _CLOSERS.get(tag)):
            if closer and count and not self.has_stopped:
                yield from stream.take(closer)
        return count > 0

    def _begin(self, name: Any, is_tagged: bool, is_constrained: bool) -> None:
        """Starts a call. Without a tag it must name an offered tool, and a strict tool's must be under the grammar."""
        if not isinstance(name, str) or not (is_tagged or name in self._functions):
            raise Malformed
        if self._functions.get(name, {}).get("strict") and not is_constrained:
            raise Malformed
        self._add(Call(name))

    def _add(self, piece: Any) -> None:
        self._call.append(piece)
        if self._expected.is_streamed:
            self._pieces.append(piece)

    def _arguments(self, text: str) -> None:
        self._add(Arguments(text))

    def _one_call(self, is_tagged: bool, is_constrained: bool) -> Parsing[None]:
        stream = self._stream
        head = yield from stream.require(_CALL)
        if head["python"]:
            if head["python"] not in self._functions:
                raise Malformed
            arguments = yield from python_keywords(stream)
            self._begin(head["python"], is_tagged, is_constrained)
            self._arguments(arguments)
        elif name := head["xml"] or head["gemma"] or head["mistral"]:
            self._begin(name, is_tagged, is_constrained)
            stream.at -= bool(head["gemma"])
            if (yield from self._is_at_object()) or not head["xml"]:
                yield from json_value(stream, self._arguments)
                if head["xml"]:
                    yield from stream.take(_FUNCTION_END)
            else:
                yield from xml_parameters(stream, self._arguments, properties_of(self._functions.get(name, {})))
        else:
            yield from self._json_call(is_tagged, is_constrained)
        if not isinstance(parsed_json("".join(self._call[1:])), dict):
            raise Malformed

    def _is_at_object(self) -> Parsing[bool]:
        if is_object := bool((yield from self._stream.take(_OBJECT))):
            self._stream.at -= 1
        return is_object

    def _json_call(self, is_tagged: bool, is_constrained: bool) -> Parsing[None]:
        """Reads the rest of {"name": ..., "arguments": ...}. The arguments stream if the name comes first."""
        stream, values, last = self._stream, dict[str, str](), None
        while (key := (yield from stream.take(_KEY))) and key[1]:
            name = "arguments" if key[1] == "parameters" else key[1]
            if name == "arguments" and "name" in values and not self._call and (yield from self._is_at_object()):
                # Wherever these two keys follow each other, the grammar takes over; see `answer_grammar.py`.
                follows_name = last == "name" and "," in key[0] and "\\" not in values["name"]
                self._begin(parsed_json(values["name"]), is_tagged, is_constrained or follows_name)
                yield from json_value(stream, self._arguments)
            else:
                parts: list[str] = []
                yield from json_value(stream, parts.append)
                values[name] = "".join(parts)
            last = name
        if self._call:  # a missing brace is forgiven, once the arguments are whole
            return
        if not key or "name" not in values or not (is_tagged or "arguments" in values):
            raise Malformed
        arguments = values.get("arguments", "null")
        arguments = value if isinstance(value := parsed_json(arguments), str) else "{}" if value is None else arguments
        if not isinstance(parsed_json(arguments), dict):
            raise Malformed
        self._begin(parsed_json(values["name"]), is_tagged, is_constrained)
        self._arguments(arguments)


def properties_of(function: dict[str, Any]) -> dict[str, Any]:
    schema = function.get("parameters")
    properties = schema.get("properties") if isinstance(schema, dict) else None
    return properties if isinstance(properties, dict) else {}
