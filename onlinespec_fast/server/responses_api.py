"""OpenAI's /v1/responses, without stored state, as a translation to and from the chat request."""

import itertools
import time
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ..chat.bodies import Body, ChatBody, Hints
from ..chat.messages import Messages
from ..chat.validation import BodyError, Labelled, Strict
from .blocks import Block, BlockProtocol
from .errors import ApiError
from .protocol import Event


def _as_parts(content: Any) -> Any:
    return [{"type": "input_text", "text": content}] if isinstance(content, str) else content


def _as_items(given: Any) -> Any:
    items = [{"role": "user", "content": given}] if isinstance(given, str) else given
    if not isinstance(items, list):
        return items
    return [each | {"type": each.get("type") or "message"} if isinstance(each, dict) else each for each in items]


class _Part(Labelled):
    type: Literal["input_text", "output_text", "text", "reasoning_text", "summary_text"]
    text: str


_Parts = Annotated[list[_Part], BeforeValidator(_as_parts)]


def _text(parts: list[_Part]) -> str:
    return "\n".join(part.text for part in parts)


class _Message(Labelled):
    type: Literal["message"]
    role: Literal["user", "assistant", "system", "developer"]
    content: _Parts = []


class _Call(Labelled):
    type: Literal["function_call"]
    call_id: str
    name: str
    arguments: str = ""


class _Result(Labelled):
    type: Literal["function_call_output"]
    call_id: str
    output: _Parts = []


class _Thought(Labelled):
    type: Literal["reasoning"]
    content: _Parts = []
    summary: _Parts = []


class _Format(Labelled):
    type: Literal["text", "json_object", "json_schema"] = "text"
    value: dict[str, Any] | None = Field(default=None, alias="schema")


class _TextOptions(Strict):
    format: _Format = Field(default_factory=_Format)
    verbosity: str | None = None


class _ReasoningOptions(Labelled):
    effort: str | None = None


_Item = Annotated[_Message | _Call | _Result | _Thought, Field(discriminator="type")]
_AS_IN_CHAT = {"model", "temperature", "top_p", "top_k", "min_p", "seed", "stop", "stream", "store", "learn"}
_AS_IN_CHAT |= {"presence_penalty", "frequency_penalty", "repetition_penalty", "chat_template_kwargs", "prediction"}
_AS_IN_CHAT |= {"tool_choice", "parallel_tool_calls"}


class _ResponsesBody(Hints):
    """The fields that differ from a chat's."""

    input: Annotated[list[_Item], BeforeValidator(_as_items), Field(min_length=1)]
    instructions: str = ""
    tools: list[dict[str, Any]] = []
    max_output_tokens: int | None = Field(None, ge=1)
    text: _TextOptions = Field(default_factory=_TextOptions)
    reasoning: _ReasoningOptions = Field(default_factory=_ReasoningOptions)
    background: Literal[False] = False
    top_logprobs: Literal[0] = 0
    truncation: Literal["disabled", "auto"] = "disabled"  # either way a full context is reported
    include: list[str] = []
    max_tool_calls: Any = None  # of built-in tools, which are refused
    stream_options: Any = None
    client_metadata: Any = None

    def messages(self) -> Messages:
        """Returns the chat. The items of one assistant's turn become one message, as do leading system messages."""
        turns: Messages = [{"role": "system", "content": self.instructions}] if self.instructions else []
        for item in self.input:
            if isinstance(item, _Result):
                turns.append({"role": "tool", "tool_call_id": item.call_id, "content": _text(item.output)})
            elif isinstance(item, _Message) and item.role != "assistant":
                if item.role != "user" and [turn["role"] for turn in turns] in (["system"], ["developer"]):
                    turns[0]["content"] += "\n\n" + _text(item.content)
                else:
                    turns.append({"role": item.role, "content": _text(item.content)})
            else:
                if not turns or turns[-1]["role"] != "assistant":
                    turns.append({"role": "assistant", "content": "", "reasoning_content": "", "tool_calls": []})
                if isinstance(item, _Call):
                    function = {"name": item.name, "arguments": item.arguments}
                    turns[-1]["tool_calls"].append({"id": item.call_id, "type": "function", "function": function})
                elif isinstance(item, _Thought):
                    turns[-1]["reasoning_content"] += _text(item.content or item.summary)
                else:
                    turns[-1]["content"] += _text(item.content)
        return turns


class Responses(BlockProtocol):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._created, self._numbers = int(time.time()), itertools.count()

    @classmethod
    def read(cls, given: Any) -> Body:
        if not isinstance(given, dict):
            raise BodyError("body", "must be a JSON object")
        for name in (name for name in ("previous_response_id", "conversation") if given.get(name)):
            raise BodyError(name, "responses are not stored, so send every item as input", "unsupported_parameter")
        own = _ResponsesBody.read({name: value for name, value in given.items() if name not in _AS_IN_CHAT})
        if "message.output_text.logprobs" in own.include:
            raise BodyError("include", "logprobs are only given by /v1/chat/completions", "unsupported_value")
        chat = {name: value for name, value in given.items() if name in _AS_IN_CHAT}
        chat["tools"] = [{key: value for key, value in tool.items() if value is not None} for tool in own.tools]
        chat["response_format"] = {"type": own.text.format.type, "schema": own.text.format.value}
        chat |= {"max_tokens": own.max_output_tokens, "reasoning_effort": own.reasoning.effort}
        return ChatBody.read(chat | {"messages": own.messages()})

    def sent(self, events: list[Event]) -> str:
        return super().sent([each | {"sequence_number": next(self._numbers)} for each in events])

    def _part(self, block: Block) -> Event:
        if block.kind == "reasoning":
            return {"type": "reasoning_text", "text": block.text}
        return {"type": "output_text", "text": block.text, "annotations": [], "logprobs": []}

    def _item(self, block: Block, is_closed: bool = True) -> Event:
        is_cut_short = self.end is not None and self.end.is_cut_short and block is self.blocks[-1]
        status = {"status": "incomplete" if is_cut_short else "completed" if is_closed else "in_progress"}
        if block.kind == "call":
            call = {"call_id": f"call_{block.id}", "name": block.name, "arguments": block.text}
            return {"type": "function_call", "id": f"fc_{block.id}"} | call | status
        content = {"content": [self._part(block)] if is_closed else []} | status
        if block.kind == "reasoning":
            return {"type": "reasoning", "id": f"rs_{block.id}", "summary": []} | content
        return {"type": "message", "id": f"msg_{block.id}", "role": "assistant"} | content

    def response(self) -> Event:
        usual = {"tools": [], "tool_choice": "auto", "parallel_tool_calls": True, "text": {"format": {"type": "text"}}}
        usual |= dict.fromkeys(("instructions", "max_output_tokens", "temperature", "top_p", "metadata"))
        response: Event = {
            name: value if self.given.get(name) is None else self.given[name] for name, value in usual.items()
        }
        response |= {"id": f"resp_{self.id}", "object": "response", "created_at": self._created, "model": self.model}
        response |= {"status": "in_progress", "error": None, "incomplete_details": None, "usage": None, "store": False}
        if (end := self.end) is not None:
            counts = {"input_tokens": self.prompt_tokens, "output_tokens": end.tokens}
            cached = {"cached_tokens": end.cached_tokens, "cache_write_tokens": 0}
            details = {
                "input_tokens_details": cached,
                "output_tokens_details": {"reasoning_tokens": end.reasoning_tokens},
            }
            response |= {"status": "completed", "usage": counts | {"total_tokens": sum(counts.values())} | details}
            if end.is_cut_short:
                response |= {"status": "incomplete", "incomplete_details": {"reason": "max_output_tokens"}}
        return response | {"output": list(map(self._item, self.blocks))}

    def start(self) -> str:
        return self.sent(
            [{"type": f"response.{step}", "response": self.response()} for step in ("created", "in_progress")]
        )

    def _item_event(self, step: str, block: Block) -> Event:
        item = self._item(block, is_closed=step == "done")
        return {"type": f"response.output_item.{step}", "output_index": block.index, "item": item}

    def _event(self, kind: str, block: Block, **fields: Any) -> Event:
        place = {"item_id": self._item(block)["id"], "output_index": block.index}
        fields |= {} if block.kind == "call" else {"content_index": 0}
        return {"type": f"response.{kind}"} | place | fields | ({"logprobs": []} if "output_text" in kind else {})

    def opened(self, block: Block) -> list[Event]:
        part = [] if block.kind == "call" else [self._event("content_part.added", block, part=self._part(block))]
        return [self._item_event("added", block), *part]

    def grown(self, block: Block, text: str) -> list[Event]:
        kind = "function_call_arguments" if block.kind == "call" else self._part(block)["type"]
        return [self._event(f"{kind}.delta", block, delta=text)]

    def closed(self, block: Block) -> list[Event]:
        if block.kind == "call":
            events = [self._event("function_call_arguments.done", block, name=block.name, arguments=block.text)]
        else:
            part = self._part(block)
            events = [self._event(f"{part['type']}.done", block, text=block.text)]
            events += [self._event("content_part.done", block, part=part)]
        return [*events, self._item_event("done", block)]

    def ended(self) -> list[Event]:
        response = self.response()
        return [{"type": f"response.{response['status']}", "response": response}]

    def failure(self, error: ApiError) -> str:
        failed = {"status": "failed", "error": {"code": error.code or "server_error", "message": str(error)}}
        event = {"type": "error", "code": error.code, "message": str(error), "param": error.parameter} | error.body
        return self.sent([event, {"type": "response.failed", "response": self.response() | failed}])
