"""A tokenizer's chat template: how it writes calls and thinking, and conversations fitted to what it can render."""

import hashlib
import inspect
import json
from collections.abc import Iterator
from functools import cached_property
from itertools import takewhile
from typing import Any, Literal

from jinja2 import TemplateError

from .answer_parser import AnswerParser, Expectation
from .messages import Messages, Tools
from .pieces import Call
from .syntax import BARE, PHI, SYNTAXES, THINKING, CallSyntax

Ending = Literal["new turn", "continued", "closed"]  # what follows the last message in a prompt

# A template is asked what it can do by rendering these.
_PARAMETERS = {"type": "object", "properties": {"key": {"type": "string", "description": "A key."}}, "required": []}
_TOOLS = [{"type": "function", "function": {"name": "probe", "description": "A probe.", "parameters": _PARAMETERS}}]
_CALL = {"id": "probe0001", "type": "function", "function": {"name": "probe", "arguments": {"key": "value"}}}
_QUESTION = [{"role": "user", "content": "Why?"}]


def _variations(messages: Messages, tools: Tools) -> Iterator[tuple[str, Messages, Tools]]:
    """Yields the conversation with one part changed, for each part that some templates silently leave out."""
    if tools:
        yield "tools", messages, []
    if any("tool_calls" in message for message in messages):
        yield "tool_calls", [{key: each[key] for key in each if key != "tool_calls"} for each in messages], tools
    for role in ("system", "tool"):
        # Some templates read a system message only at the start, so the last of its kind is the one to try.
        if last := next((each for each in reversed(messages) if each["role"] == role), None):
            changed = last | {"content": last["content"] + "?"}
            yield f"this {role} message", [changed if each is last else each for each in messages], tools


def _with_short_ids(message: dict[str, Any]) -> dict[str, Any]:
    """Gives calls and results the ids of nine letters and digits that Mistral's templates demand."""

    def short(given: Any) -> str:
        given = str(given)
        return given if len(given) == 9 and given.isalnum() else hashlib.sha256(given.encode()).hexdigest()[:9]

    if "tool_calls" in message:
        return message | {"tool_calls": [call | {"id": short(call.get("id"))} for call in message["tool_calls"]]}
    return message | {"tool_call_id": short(message.get("tool_call_id"))} if message["role"] == "tool" else message


def _one_call_a_turn(messages: Messages) -> Messages:
    """Splits each message with several calls into one for each, followed by its result."""
    split: Messages = []
    rest = list(messages)
    while rest:
        message = rest.pop(0)
        if len(calls := message.get("tool_calls", ())) < 2:
            split.append(message)
            continue
        results = [rest.pop(0) for _ in calls if rest and rest[0]["role"] == "tool"]
        for call in calls:
            split.append(message | {"tool_calls": [call], "content": message["content"] if call is calls[0] else ""})
            own = [each for each in results if each.get("tool_call_id") == call.get("id")][:1]
            split, results = split + own, [each for each in results if each not in own]
        split += results
    return split


class Template:
    def __init__(self, tokenizer: Any) -> None:
        self._tokenizer = tokenizer

    @cached_property
    def _source(self) -> str:
        return self._tokenizer.get_chat_template(tools=_TOOLS) if self._tokenizer.chat_template else ""

    def _rendered_calls(self, count: int) -> str | None:
        """Returns what some calls add to an assistant's message and all after it, or None if they are refused."""
        answer = {"role": "assistant", "content": ""}
        try:
            without = self._apply([*_QUESTION, answer | {"content": "."}], _TOOLS, {}, "closed")
            text = self._apply([*_QUESTION, answer | {"tool_calls": [_CALL] * count}], _TOOLS, {}, "closed")
        except ValueError:
            return None
        return text[sum(1 for _ in takewhile(bool, map(str.__eq__, text, without))) :]

    @cached_property
    def _rendered_call(self) -> str:
        return self._rendered_calls(1) or ""

    @cached_property
    def _refuses_many_calls(self) -> bool:
        return bool(self._rendered_call) and self._rendered_calls(2) is None

    @cached_property
    def _has_tools_in_system(self) -> bool:
        """Whether it is like Phi-4-mini's, which reads tools from the system message and has no place for calls."""
        return "message['tools']" in self._source and "probe" not in self._rendered_call

    @cached_property
    def _drops_calls(self) -> bool:
        """Whether it offers tools, but expects the calls of earlier turns in their messages' text."""
        if "probe" in self._rendered_call or self._rendered_calls(1) is None:
            return False
        return self._has_tools_in_system or "probe" in self._apply(_QUESTION, _TOOLS, {}, "closed")

    @cached_property
    def syntax(self) -> CallSyntax:
        """The form in which a grammar makes the model write a call."""
        if self._has_tools_in_system:
            return PHI
        squeezed = "".join(self._rendered_call.split())
        return next((each for each in SYNTAXES if each.sign in squeezed), BARE)

    @cached_property
    def has_unknown_calls(self) -> bool:
        """Whether it renders calls in a form that `AnswerParser` cannot read."""
        pieces = AnswerParser(Expectation(_TOOLS)).feed(self._rendered_call, is_last=True)
        return "probe" in self._rendered_call and Call("probe") not in pieces

    @cached_property
    def needs_declared_parser(self) -> bool:
        """Whether only the tokenizer's `response_template` tells how its model's answers are to be read."""
        is_declared = getattr(self._tokenizer, "response_template", None) is not None
        return is_declared and (self.has_unknown_calls or "probe" not in self._rendered_call)

    @cached_property
    def thinking(self) -> str:
        """The tag with which the model may start to think, or "" if its template knows none."""
        return next((tag for tag, end in THINKING.items() if tag in self._source or end in self._source), "")

    def render(self, messages: Messages, tools: Tools, variables: dict[str, Any], ending: Ending) -> str:
        """Returns a conversation's prompt. It refuses one that the template would partly drop."""
        reserved = {"messages", "conversations", *inspect.signature(self._tokenizer.apply_chat_template).parameters}
        for name in reserved & variables.keys():
            raise ValueError(f"the model's chat template has no variable {name[:40]!r}")
        if tools or any("tool_calls" in message for message in messages):
            messages, tools = self._fitted(messages, tools)
        text = self._apply(messages, tools, variables, ending)
        if (part := self._left_out(text, messages, tools, variables, ending)) is None:
            return text
        if messages[0]["role"] == "system" and messages[-1]["role"] == "tool" and "system" in part:
            # Mistral's older templates put it in front of the last question, but only while nothing follows that.
            last = max((index for index, each in enumerate(messages) if each["role"] == "user"), default=0)
            if last and self._left_out(None, messages[: last + 1], tools, variables, ending) is None:
                joined = messages[last] | {"content": f"{messages[0]['content']}\n\n{messages[last]['content']}"}
                return self.render([*messages[1:last], joined, *messages[last + 1 :]], tools, variables, ending)
        raise ValueError(f"the model's chat template has no place for {part}")

    def _left_out(
        self, text: str | None, messages: Messages, tools: Tools, variables: dict[str, Any], ending: Ending
    ) -> str | None:
        text = text or self._apply(messages, tools, variables, ending)
        for part, other_messages, other_tools in _variations(messages, tools):
            try:
                if self._apply(other_messages, other_tools, variables, ending) == text:
                    return part
            except ValueError:  # so the template did notice the change
                continue
        return None

    def _fitted(self, messages: Messages, tools: Tools) -> tuple[Messages, Tools]:
        """Rewrites tools and calls for the templates that could not take back what their own models write."""
        if self.syntax.opener == "[TOOL_CALLS]":
            messages = list(map(_with_short_ids, messages))
        if self._refuses_many_calls:
            messages = _one_call_a_turn(messages)
        if not self._drops_calls:
            return messages, tools
        messages = [dict(each) for each in messages]
        for message in (each for each in messages if "tool_calls" in each):
            message["content"] += self.syntax.write([call["function"] for call in message.pop("tool_calls")])
        if not (tools and self._has_tools_in_system):
            return messages, tools
        messages[:0] = [] if messages[0]["role"] == "system" else [{"role": "system", "content": ""}]
        messages[0]["tools"] = json.dumps([tool["function"] for tool in tools], ensure_ascii=False)
        return messages, []

    def _apply(self, messages: Messages, tools: Tools, variables: dict[str, Any], ending: Ending) -> str:
        flags = {"add_generation_prompt": ending == "new turn", "continue_final_message": ending == "continued"}
        try:
            return self._tokenizer.apply_chat_template(
                messages, tools=tools or None, tokenize=False, **flags, **variables
            )
        except (TemplateError, TypeError, RecursionError) as error:
            raise ValueError(f"the model's chat template refuses it ({error})") from None
