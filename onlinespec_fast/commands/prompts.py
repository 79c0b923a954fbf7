"""Reads prompt files as people save them: JSONL, JSON, CSV or plain text."""

import codecs
import csv
import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

MAX_FILE_BYTES = 2**30
_TEXT_KEYS = ("prompt", "question")
_KEYS = (*_TEXT_KEYS, "messages", "conversations", "turns")
_ROLES = {"human": "user", "gpt": "assistant", "chatgpt": "assistant", "bot": "assistant", "model": "assistant"}
_ROLES |= {role: role for role in ("system", "user", "assistant", "tool")}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
Messages = list[dict[str, str]]


class PromptError(ValueError):
    """The message names the file, the place in it and the cause."""


class Prompt(NamedTuple):
    messages: Messages  # ends with the turn to answer
    place: str  # "prompts.jsonl, line 3"
    fields: dict[str, Any]  # the whole record, keys in lower case

    @property
    def text(self) -> str:
        return self.messages[-1]["content"]


def decode_text(data: bytes, encoding: str | None = None) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and len(data) > 1 and 0 in data[:2] and any(data[:2]):  # UTF-16 without a mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise PromptError(f"line 1: unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise PromptError(f"line {line}: not valid {error.encoding}; save it as UTF-8 or give --encoding") from None
    if "\0" in text:
        raise PromptError(
            f"line {text[: text.index(chr(0))].count(chr(10)) + 1}: a NUL character; is this a text file?"
        )
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _lowered(record: dict[str, Any]) -> dict[str, Any]:
    lowered = {key.strip().lower(): value for key, value in record.items()}
    if len(lowered) < len(record):
        raise ValueError("two keys differ only in case or spacing")
    return lowered


def _text(value: Any, what: str) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{what} must be text, not {json.dumps(value)[:40]}")
    if not value.strip():
        raise ValueError(f"{what} is empty")
    try:
        value.encode()
    except UnicodeEncodeError:
        raise ValueError(f"{what} holds half of a surrogate pair") from None
    return value


def _message(turn: Any) -> dict[str, str]:
    if not isinstance(turn, dict):
        raise ValueError("each message must be an object with a role and content")
    turn = _lowered(turn)
    role, content = turn.get("role", turn.get("from")), turn.get("content", turn.get("value"))
    if str(role).strip().lower() not in _ROLES:
        raise ValueError(f"unknown role {role!r}")
    if isinstance(content, list) and all(
        isinstance(part, dict) and isinstance(part.get("text"), str) for part in content
    ):
        content = "".join(part["text"] for part in content)
    role = _ROLES[str(role).strip().lower()]
    return {
        "role": role,
        "content": content if role != "user" and content == "" else _text(content, "a message's content"),
    }


def _messages(fields: dict[str, Any]) -> Messages:
    keys = [key for key in _KEYS if fields.get(key) not in (None, "")] or [key for key in _KEYS if key in fields][:1]
    if len(keys) != 1:
        raise ValueError(
            f"both {' and '.join(keys)} are given; keep one" if keys else f"none of {', '.join(_KEYS)} is given"
        )
    key, value = keys[0], fields[keys[0]]
    if key in _TEXT_KEYS and not isinstance(value, list):
        return [{"role": "user", "content": _text(value, key)}]
    if isinstance(value, str):  # a list inside a CSV cell
        value = json.loads(value)
    if not isinstance(value, list) or not value:
        raise ValueError(f"{key} must be a list with at least one entry")
    if key == "turns":  # later turns refer to answers that are not in the file
        return [{"role": "user", "content": _text(value[0], "the first turn")}]
    messages = [_message(turn) for turn in value]
    while messages and messages[-1]["role"] == "assistant":
        messages.pop()
    if not any(message["role"] == "user" for message in messages):
        raise ValueError(f"{key} has no user turn")
    return messages


def _json_records(text: str) -> Iterator[tuple[str, Any]]:
    """Any run of JSON values: one per line, a single array, or objects printed over several lines."""
    decoder, offset, line = json.JSONDecoder(), 0, 1
    while True:
        start = offset
        while start < len(text) and text[start] in " \t\n\ufeff":
            start += 1
        if start == len(text):
            return
        line += text.count("\n", offset, start)
        try:
            value, offset = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            began = f" in the record that starts on line {line}" if error.lineno > line else ""
            raise PromptError(f"line {error.lineno}: not valid JSON{began} ({error.msg})") from None
        except (RecursionError, ValueError):
            raise PromptError(f"line {line}: the JSON is nested too deeply or holds an oversized number") from None
        if isinstance(value, dict) and not any(key.strip().lower() in _KEYS for key in value):
            lists = [inner for inner in value.values() if isinstance(inner, list)]
            value = lists[0] if len(lists) == 1 and len(text[offset:].strip()) == 0 and line == 1 else value
        is_chat = isinstance(value, list) and value and isinstance(value[0], dict) and "content" in _lowered(value[0])
        if isinstance(value, list) and not is_chat:
            yield from ((f"item {index} of the list on line {line}", item) for index, item in enumerate(value, 1))
        else:
            yield f"line {line}", value
        line += text.count("\n", start, offset)


def _csv_rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader, line = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True), 1
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise PromptError(f"line {line}: not valid CSV ({error}); check its quotes") from None


def _csv_records(text: str) -> Iterator[tuple[str, Any]]:
    """The header is the first line that names a prompt column; any title above it is skipped."""
    csv.field_size_limit(MAX_FILE_BYTES)
    lines = text.split("\n")
    for skipped, line in enumerate(lines[:20]):
        splits = {mark: next(csv.reader([line], delimiter=mark, skipinitialspace=True), []) for mark in ",;\t|"}
        fitting = [mark for mark, cells in splits.items() if any(cell.strip().lower() in _KEYS for cell in cells)]
        if fitting:
            delimiter = max(fitting, key=lambda mark: len(splits[mark]))
            header = [cell.strip().lower() for cell in splits[delimiter]]
            if any(header.count(key) > 1 for key in _KEYS):
                raise PromptError(f"line {skipped + 1}: a prompt column appears twice")
            for number, row in _csv_rows("\n" * (skipped + 1) + "\n".join(lines[skipped + 1 :]), delimiter):
                if any(cell.strip() for cell in row[len(header) :]):
                    raise PromptError(f"line {number}: more cells than columns; quote text that holds {delimiter!r}")
                if [cell.strip().lower() for cell in row] != header:  # repeated where files were joined
                    yield f"line {number}", {name: cell.strip() for name, cell in zip(header, row, strict=False)}
            return
    raise PromptError(f"line 1: no header names a column {', '.join(_KEYS)}; for one prompt a line use a .txt file")


def _records(text: str, suffix: str) -> Iterator[tuple[str, Any]]:
    if suffix in (".csv", ".tsv"):
        return _csv_records(text)
    if suffix in (".json", ".jsonl", ".ndjson") or text.lstrip().replace(" ", "").startswith(
        ('{"', "[{", '["', "[\n", "{\n")
    ):
        return _json_records(text)
    return ((f"line {number}", line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip())


def read_prompts(path: str | Path, encoding: str | None = None) -> list[Prompt]:
    """Reads and checks the whole file, so that a bad line is found before any generation."""
    path, prompts = Path(path), []
    if path.stat().st_size > MAX_FILE_BYTES:
        raise PromptError(f"{path} is larger than {MAX_FILE_BYTES >> 30} GiB; split it")
    try:
        for place, record in _records(decode_text(path.read_bytes(), encoding), path.suffix.lower()):
            try:
                fields = _lowered(record) if isinstance(record, dict) else {"prompt": record}
                prompts.append(Prompt(_messages(fields), f"{path}, {place}", fields))
            except ValueError as error:
                raise PromptError(f"{place}: {error}") from None
    except PromptError as error:
        raise PromptError(f"{path}, {error}") from None
    if not prompts:
        raise PromptError(f"{path} holds no prompts")
    return prompts
