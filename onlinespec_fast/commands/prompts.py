"""Extracts the prompt from each record of a file, with its system message, history and tools."""

from pathlib import Path
from typing import Any, NamedTuple

from ..chat.bodies import Body, ChatBody, CompletionBody
from ..chat.messages import MESSAGE_KEYS, Messages, Tools, checked_text, read_message, read_tools, unpacked
from .records import MAX_FILE_BYTES, PromptError, decode_text, lowered, read_records

__all__ = ["MAX_FILE_BYTES", "Messages", "Prompt", "PromptError", "decode_text", "read_prompts"]

_TEXT_KEYS, _CHAT_KEYS = ("prompt", "question"), ("messages", "conversations")
_KEYS = (*_TEXT_KEYS, *_CHAT_KEYS, "turns")
_ID_KEYS = ("custom_id", "id", "_id", "question_id", "prompt_id", "task_id", "uid", "uuid")
_ROLES = {"human": "user", "gpt": "assistant", "chatgpt": "assistant", "bot": "assistant", "model": "assistant"}
# Those of a turn's keys that shape a prompt. Data sets add others, such as a turn's weight in training.
_TURN_KEYS = (*MESSAGE_KEYS, "function_call", "function_calls", "functions", "tools", "images", "audio")


class Prompt(NamedTuple):
    """One prompt from a file, with the record that it came from."""

    messages: Messages  # ends with the turn to answer
    place: str  # "prompts.jsonl, line 3"
    fields: dict[str, Any]  # the whole record, keys in lower case

    @property
    def text(self) -> str:
        return self.messages[-1]["content"]

    @property
    def tools(self) -> Tools:
        return read_tools(self.fields.get("tools") or self.fields.get("functions"))

    @property
    def body(self) -> Body | None:
        """The request, if this is a line of an OpenAI batch file."""
        return _batch_body(self.fields)

    @property
    def identity(self) -> dict[str, Any]:
        """The record's id, if it has one, for its result."""
        value = next((self.fields[key] for key in _ID_KEYS if _is_given(self.fields, key)), None)
        return {} if value is None else {"id": value if isinstance(value, int | str) else str(value)}


def _is_given(fields: dict[str, Any], key: str) -> bool:
    return fields.get(key) not in (None, "", [])


def _text(value: Any, what: str) -> str:
    if not checked_text(value, what).strip():
        raise ValueError(f"{what} is empty")
    return value


def _user(text: str) -> dict[str, Any]:
    return {"role": "user", "content": text}


def _message(turn: Any) -> dict[str, Any]:
    if not isinstance(turn, dict):
        raise ValueError("each message must be an object with a role and content")
    turn = lowered(turn)
    role = str(turn.get("role", turn.get("from"))).strip().lower()
    own = {"role": _ROLES.get(role, role), "content": turn.get("content", turn.get("value"))}
    message = read_message({key: turn[key] for key in _TURN_KEYS if key in turn} | own)
    if message["role"] == "user":
        _text(message["content"], "a message's content")
    return message


def _turns(key: str, value: Any) -> Messages:
    is_chat = key in (*_CHAT_KEYS, "turns")
    if not is_chat and not isinstance(value, list):
        return [_user(_text(value, key))]
    if not isinstance(value := unpacked(value, key), list) or not value:
        raise ValueError(f"{key} must be a list with at least one entry")
    if key == "turns":  # later turns refer to answers that are not in the file
        return [_user(_text(value[0], "the first turn"))]
    messages = [_message(turn) for turn in value]
    while messages and messages[-1]["role"] == "assistant":
        messages.pop()
    if not any(message["role"] == "user" for message in messages):
        raise ValueError(f"{key} has no user turn")
    return messages


def _alpaca(fields: dict[str, Any]) -> Messages:
    """Builds the messages of an Alpaca record. Dolly calls the input a context; a history is question-answer pairs."""
    parts = [_text(fields["instruction"], "instruction")]
    parts += [checked_text(fields[key], key) for key in ("input", "context") if _is_given(fields, key)]
    history = unpacked(fields.get("history") or [], "history")
    if not isinstance(history, list) or not all(isinstance(pair, list) and len(pair) == 2 for pair in history):
        raise ValueError("history must be a list of [question, answer] pairs")
    turns = (zip(("user", "assistant"), pair, strict=True) for pair in history)
    earlier = [_message({"role": role, "content": text}) for pair in turns for role, text in pair]
    return [*earlier, _user("\n\n".join(part for part in parts if part.strip()))]


def _conversation(fields: dict[str, Any], prompt_key: str | None) -> Messages:
    if prompt_key is not None:
        if prompt_key not in fields:
            raise ValueError(f"there is no {prompt_key}, only {', '.join(fields)[:200]}")
        return _alpaca(fields) if prompt_key == "instruction" else _turns(prompt_key, fields[prompt_key])
    keys = [key for key in _KEYS if _is_given(fields, key)]
    if not keys and "instruction" in fields:
        return _alpaca(fields)
    if not (keys := keys or [key for key in _KEYS if key in fields][:1]):
        raise ValueError(f"none of {', '.join(_KEYS)}, instruction is given; name another with --prompt-key")
    messages = _turns(keys[-1], fields[keys[-1]])
    # Many data sets repeat a part of the conversation in a column of its own.
    said = [message["content"].casefold() for message in messages]
    for key in keys[:-1]:
        repeats = (
            any(turn["content"].strip().casefold() in each for each in said) for turn in _turns(key, fields[key])
        )
        if keys[-1] not in _CHAT_KEYS or not all(repeats):
            raise ValueError(f"both {key} and {keys[-1]} are given; choose one with --prompt-key")
    return messages


def _with_system(messages: Messages, fields: dict[str, Any]) -> Messages:
    for key in (key for key in ("system", "system_prompt") if _is_given(fields, key)):
        system = read_message({"role": "system", "content": fields[key]})
        if messages[0]["role"] != "system":
            messages = [system, *messages] if system["content"].strip() else messages
        elif messages[0]["content"].strip() != system["content"].strip():
            raise ValueError(f"{key} differs from the conversation's own system message; keep one")
    return messages


def _batch_body(fields: dict[str, Any]) -> Body | None:
    if not isinstance(body := fields.get("body"), dict) or not {"custom_id", "url"} & set(fields):
        return None
    url = str(fields.get("url", "/v1/chat/completions"))
    if not url.endswith("/completions"):
        raise ValueError(f"a request for {url[:40]} cannot be answered, only one for completions")
    request = ChatBody.read(body) if url.endswith("/chat/completions") else CompletionBody.read(body)
    if request.answers > 1 or request.stream:
        raise ValueError("a line of a batch file gets one answer, which is not streamed")
    if request.alternatives is not None or getattr(request, "echo", False) or request.token_limit == 0:
        raise ValueError("logprobs, echo and a max_tokens of 0 are only for the server")
    return request


def _prompt(record: Any, place: str, prompt_key: str | None) -> Prompt:
    fields = lowered(record) if isinstance(record, dict) else {prompt_key or "prompt": record}
    if isinstance(body := _batch_body(fields), ChatBody):
        return Prompt(body.messages, place, fields)
    if isinstance(body, CompletionBody):
        return Prompt([_user(str(body.prompt[0]))], place, fields)
    if _is_given(fields, "tool_calls") and unpacked(fields["tool_calls"], "tool_calls"):
        raise ValueError("tool_calls must be inside the assistant's message that made them")
    prompt = Prompt(_with_system(_conversation(fields, prompt_key), fields), place, fields)
    _ = prompt.tools  # they are checked with the rest of the file
    return prompt


def read_prompts(path: str | Path, encoding: str | None = None, prompt_key: str | None = None) -> list[Prompt]:
    """Reads and checks the whole file, so that a bad line is found before any generation."""
    path, prompts, prompt_key = Path(path), [], prompt_key and prompt_key.strip().lower()
    keys = (prompt_key,) if prompt_key else (*_KEYS, "instruction")
    try:
        for place, record in read_records(path, encoding, keys):
            try:
                prompts.append(_prompt(record, f"{path}, {place}", prompt_key or None))
            except ValueError as error:
                raise PromptError(f"{place}: {error}") from None
    except PromptError as error:
        raise PromptError(f"{path}, {error}") from None
    if not prompts:
        raise PromptError(f"{path} holds no prompts")
    return prompts
