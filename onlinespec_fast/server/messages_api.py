"""Anthropic's /v1/messages, as a translation to and from the chat request."""

import json
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ..chat.bodies import Body, ChatBody, Hints
from ..chat.messages import Messages
from ..chat.validation import BodyError, Labelled, Strict
from .blocks import Block, BlockProtocol
from .errors import ApiError
from .protocol import Event

_ERROR_TYPES = {401: "authentication_error", 404: "not_found_error", 413: "request_too_large"}
_ERROR_TYPES |= {429: "rate_limit_error", 500: "api_error"}
_DELTAS = {"text": ("text_delta", "text"), "reasoning": ("thinking_delta", "thinking")}
_DELTAS |= {"call": ("input_json_delta", "partial_json")}
_AS_BLOCKS = BeforeValidator(lambda given: [{"type": "text", "text": given}] if isinstance(given, str) else given)


class _Text(Labelled):
    type: Literal["text"]
    text: str


class _Thinking(Labelled):
    type: Literal["thinking", "redacted_thinking"]  # only Anthropic can read the second
    thinking: str = ""


class _ToolUse(Labelled):
    type: Literal["tool_use"]
    id: str
    name: str
    input: dict[str, Any] = {}


class _ToolResult(Labelled):
    type: Literal["tool_result"]
    tool_use_id: str
    content: Annotated[list[_Text], _AS_BLOCKS] = []
    is_error: bool = False


def _text(blocks: list[Any]) -> str:
    return "\n".join(block.text for block in blocks if isinstance(block, _Text))


class _Message(Labelled):
    role: Literal["user", "assistant", "system"]
    content: Annotated[
        list[Annotated[_Text | _Thinking | _ToolUse | _ToolResult, Field(discriminator="type")]], _AS_BLOCKS
    ]

    def turns(self) -> Messages:
        """Returns it as chat messages: each tool result, and then the rest."""
        turns: Messages = []
        rest: Event = {"role": self.role, "content": _text(self.content), "reasoning_content": "", "tool_calls": []}
        for block in self.content:
            if isinstance(block, _ToolResult):
                result = "Error: " * block.is_error + _text(block.content)
                turns.append({"role": "tool", "tool_call_id": block.tool_use_id, "content": result})
            elif isinstance(block, _ToolUse):
                function = {"name": block.name, "arguments": block.input}
                rest["tool_calls"].append({"id": block.id, "type": "function", "function": function})
            elif isinstance(block, _Thinking):
                rest["reasoning_content"] += block.thinking
        return turns if turns and len(turns) == len(self.content) else [*turns, rest]


class _Tool(Labelled):
    type: Literal["custom"] = "custom"
    name: str
    description: str = ""
    parameters: dict[str, Any] = Field(alias="input_schema")
    strict: bool | None = None


class _ToolChoice(Strict):
    type: Literal["auto", "any", "tool", "none"] = "auto"
    name: str = ""
    disable_parallel_tool_use: bool = False


class _ThinkingOptions(Labelled):
    type: str


class _Format(Labelled):
    type: Literal["json_schema"]
    value: dict[str, Any] = Field(alias="schema")


class _OutputConfig(Strict):
    format: _Format | None = None
    effort: str | None = None


_AS_IN_CHAT = {"model", "max_tokens", "temperature", "top_p", "top_k", "stream", "learn", "seed", "prediction"}


class _MessagesBody(Hints):
    """The fields that differ from a chat's."""

    messages: Annotated[list[_Message], Field(min_length=1)]
    system: Annotated[list[_Text], _AS_BLOCKS] = []
    stop_sequences: list[str] = []
    tools: list[_Tool] = []
    tool_choice: _ToolChoice = Field(default_factory=_ToolChoice)
    thinking: _ThinkingOptions | None = None
    output_config: _OutputConfig = Field(default_factory=_OutputConfig)
    output_format: _Format | None = None  # the older place of `output_config.format`
    chat_template_kwargs: dict[str, Any] = {}
    context_management: Any = None  # it only allows a history to be shortened; a full context is reported instead
    thread: Any = None
    inference_geo: Any = None
    speed: Any = None
    diagnostics: Any = None

    def as_chat(self) -> Event:
        turns = [{"role": "system", "content": system}] if (system := _text(self.system)) else []
        turns += [turn for message in self.messages for turn in message.turns()]
        choice, last = self.tool_choice, turns[-1]
        chat: Event = {"messages": turns, "stop": self.stop_sequences, "reasoning_effort": self.output_config.effort}
        chat["continue_final_message"] = last["role"] == "assistant" and not last["tool_calls"]
        if chat["continue_final_message"] and not last["content"]:  # there is nothing to go on from
            chat |= {"messages": turns[:-1], "continue_final_message": False}
        chat["tools"] = [tool.model_dump(exclude={"type"}, exclude_none=True) for tool in self.tools]
        chat["tool_choice"] = {"any": "required", "tool": {"name": choice.name}}.get(choice.type, choice.type)
        chat["parallel_tool_calls"] = not choice.disable_parallel_tool_use
        if given := self.output_config.format or self.output_format:
            chat["response_format"] = {"type": "json_schema", "schema": given.value}
        thinks = {} if self.thinking is None else {"enable_thinking": self.thinking.type != "disabled"}
        return chat | {"chat_template_kwargs": thinks | self.chat_template_kwargs}


class AnthropicMessages(BlockProtocol):
    keep_alive = 'event: ping\ndata: {"type":"ping"}\n\n'

    @classmethod
    def read(cls, given: Any) -> Body:
        if not isinstance(given, dict):
            raise BodyError("body", "must be a JSON object")
        if isinstance(thread := given.get("thread"), dict) and thread.get("type") != "create":
            # At this code Anthropic's client sends the whole conversation again.
            raise ApiError(404, "threads are not stored, so send every message", "thread_not_found")
        own = _MessagesBody.read({name: value for name, value in given.items() if name not in _AS_IN_CHAT})
        return ChatBody.read({name: value for name, value in given.items() if name in _AS_IN_CHAT} | own.as_chat())

    @classmethod
    def error_body(cls, error: ApiError) -> Event:
        kind = _ERROR_TYPES.get(error.status, "invalid_request_error")
        details = {} if error.code is None else {"details": {"error_code": error.code}}
        return {"type": "error", "error": {"type": kind, "message": str(error)} | details}

    def _content(self, block: Block) -> Event:
        if block.kind == "call":
            return {
                "type": "tool_use",
                "id": f"toolu_{block.id}",
                "name": block.name,
                "input": json.loads(block.text or "{}"),
            }
        if block.kind == "reasoning":
            return {"type": "thinking", "thinking": block.text, "signature": ""}
        return {"type": "text", "text": block.text}

    def _stop(self) -> Event:
        reason, stop = None, self.end and self.end.stop
        if self.end is not None:
            usual = "tool_use" if any(each.kind == "call" for each in self.blocks) else "end_turn"
            reason = "max_tokens" if self.end.is_cut_short else "stop_sequence" if stop else usual
        return {"stop_reason": reason, "stop_sequence": stop}

    def _usage(self) -> Event:
        """Cached tokens are not among the input tokens here, and are known only at the end."""
        cached, tokens = (0, 0) if self.end is None else (self.end.cached_tokens, self.end.tokens)
        counts = {"input_tokens": self.prompt_tokens - cached, "output_tokens": tokens}
        return {"usage": counts | {"cache_read_input_tokens": cached, "cache_creation_input_tokens": 0}}

    def response(self) -> Event:
        head = {"id": f"msg_{self.id}", "type": "message", "role": "assistant", "model": self.model}
        return head | {"content": list(map(self._content, self.blocks))} | self._stop() | self._usage()

    def start(self) -> str:
        return self.sent([{"type": "message_start", "message": self.response()}])

    def opened(self, block: Block) -> list[Event]:
        return [{"type": "content_block_start", "index": block.index, "content_block": self._content(block)}]

    def grown(self, block: Block, text: str) -> list[Event]:
        kind, field = _DELTAS[block.kind]
        return [{"type": "content_block_delta", "index": block.index, "delta": {"type": kind, field: text}}]

    def closed(self, block: Block) -> list[Event]:
        return [{"type": "content_block_stop", "index": block.index}]

    def ended(self) -> list[Event]:
        return [{"type": "message_delta", "delta": self._stop()} | self._usage(), {"type": "message_stop"}]
