"""Messages and tools as OpenAI's API writes them, turned into what chat templates expect."""

import json
from typing import Any

Messages = list[dict[str, Any]]
Tools = list[dict[str, Any]]
_ROLES = {"system": "system", "developer": "system", "user": "user", "assistant": "assistant", "tool": "tool"}
_PASSED_ON = ("name", "tool_call_id", "reasoning_content", "thinking")
MESSAGE_KEYS = ("role", "content", "tool_calls", *_PASSED_ON)
# Labels, hints for caches, and clients' second copies of what the other keys say.
_WITHOUT_EFFECT = {"id", "status", "cache_control", "annotations", "parsed", "provider_specific_fields"}
_WITHOUT_EFFECT |= {"reasoning", "reasoning_details", "thinking_blocks"}


def checked_text(value: Any, what: str) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{what} must be text, not {json.dumps(value, default=str)[:40]}")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise ValueError(f"{what} holds half of a surrogate pair") from None
    return value


def unpacked(value: Any, what: str) -> Any:
    """Parses a string as JSON and passes other values on. Tables and OpenAI's API hold structures as JSON text."""
    try:
        return json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{what} must be valid JSON ({error})") from None


def _functions(entries: Any, what: str) -> Tools:
    """Normalises a list of tools or of tool calls. An entry may also be the bare function, as in many data sets."""
    entries, wrapped = unpacked(entries, what), []
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ValueError(f"{what} must be a list of objects")
    for entry in entries:
        if entry.get("type", "function") != "function":
            raise ValueError(f"{what} can only hold functions, not {str(entry['type'])[:40]!r}")
        bare = {key: value for key, value in entry.items() if key != "type"}
        wrapped.append({"type": "function"} | (bare if "function" in entry else {"function": bare}))
        if not isinstance(function := wrapped[-1]["function"], dict) or not isinstance(function.get("name"), str):
            raise ValueError(f"every function in {what} needs a name")
    return wrapped


def read_tools(tools: Any) -> Tools:
    return _functions(tools, "tools") if tools else []


def _with_parsed_arguments(call: dict[str, Any], is_lenient: bool) -> dict[str, Any]:
    given = call["function"].get("arguments") or {}
    try:
        if not isinstance(arguments := unpacked(given, "a tool call's arguments"), dict):
            raise ValueError("a tool call's arguments must be a JSON object")
    except ValueError:
        if not (is_lenient and isinstance(given, str)):
            raise
        arguments = {"invalid_json": given}
    return call | {"function": {"name": call["function"]["name"], "arguments": arguments}}


def joined_text(content: Any, separator: str = "\n") -> str:
    """Returns a message's text. Its parts go on lines of their own, as in vLLM and llama.cpp."""
    if isinstance(content, list):
        if not all(isinstance(part, dict) and isinstance(part.get("text"), str) for part in content):
            raise ValueError("a message's content can only hold text parts")
        content = separator.join(part["text"] for part in content)
    return checked_text(content, "a message's content")


def read_message(turn: dict[str, Any], is_lenient: bool = False) -> dict[str, Any]:
    """Converts one message to the form that chat templates expect. It refuses anything that it would have to drop.

    If it `is_lenient`, it takes a call with broken arguments, such as one that was streamed and then cut short.
    """
    turn = turn | {"reasoning_content": turn.get("reasoning_content") or turn.get("reasoning")}
    if unknown := [key for key, value in turn.items() if value and key not in (*MESSAGE_KEYS, *_WITHOUT_EFFECT)]:
        raise ValueError(f"a message's {unknown[0][:40]!r} is not supported")
    if (role := _ROLES.get(str(turn.get("role")))) is None:
        raise ValueError(f"unknown role {str(turn.get('role'))[:40]!r}")
    content = "" if role in ("assistant", "tool") and turn.get("content") is None else joined_text(turn.get("content"))
    message: dict[str, Any] = {"role": role, "content": content}
    if turn.get("tool_calls"):
        if role != "assistant":
            raise ValueError("only an assistant's message can have tool_calls")
        calls = _functions(turn["tool_calls"], "tool_calls")
        message["tool_calls"] = [_with_parsed_arguments(call, is_lenient) for call in calls]
    return message | {key: checked_text(turn[key], f"a message's {key}") for key in _PASSED_ON if turn.get(key)}
