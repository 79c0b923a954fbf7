"""Reads the records of a file as people save it: JSONL, JSON, CSV or plain text, compressed or not, or Parquet."""

import bz2
import codecs
import csv
import gzip
import io
import json
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MAX_FILE_BYTES = 2**30
Records = Iterator[tuple[str, Any]]  # each with its location in the file, such as "line 3"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# By the first bytes of a file, since its name may not tell.
_OPENERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY&SY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}
_UNREAD_ARCHIVES = {b"PK\x03\x04": "a zip archive or a spreadsheet", b"\x28\xb5\x2f\xfd": "compressed with zstd"}


class PromptError(ValueError):
    """A prompt file cannot be read. The message names the file, the location in it and the cause."""


def decode_text(data: bytes, encoding: str | None = None) -> str:
    """Decodes a file's bytes, detecting UTF-16 and UTF-32 unless given an `encoding`, and normalises line ends."""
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


def lowered(record: dict[str, Any]) -> dict[str, Any]:
    fields = {key.strip().lower(): value for key, value in record.items()}
    if len(fields) < len(record):
        raise ValueError("two keys differ only in case or spacing")
    return fields


def _json_records(text: str, keys: tuple[str, ...]) -> Records:
    """Yields the records in a run of JSON values: one per line, a single array, or objects over several lines."""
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
        if isinstance(value, dict) and not any(key.strip().lower() in (*keys, "body") for key in value):
            lists = [inner for inner in value.values() if isinstance(inner, list)]
            value = lists[0] if len(lists) == 1 and len(text[offset:].strip()) == 0 and line == 1 else value
        is_chat = isinstance(value, list) and value and isinstance(value[0], dict) and "content" in lowered(value[0])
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


def _csv_records(text: str, keys: tuple[str, ...]) -> Records:
    """Yields a CSV file's rows. The header is the first line that names a prompt column; a title above is skipped."""
    csv.field_size_limit(MAX_FILE_BYTES)
    lines = text.split("\n")
    for skipped, line in enumerate(lines[:20]):
        splits = {mark: next(csv.reader([line], delimiter=mark, skipinitialspace=True), []) for mark in ",;\t|"}
        fitting = [mark for mark, cells in splits.items() if any(cell.strip().lower() in keys for cell in cells)]
        if fitting:
            delimiter = max(fitting, key=lambda mark: len(splits[mark]))
            header = [cell.strip().lower() for cell in splits[delimiter]]
            if any(header.count(key) > 1 for key in keys):
                raise PromptError(f"line {skipped + 1}: a prompt column appears twice")
            for number, row in _csv_rows("\n" * (skipped + 1) + "\n".join(lines[skipped + 1 :]), delimiter):
                if any(cell.strip() for cell in row[len(header) :]):
                    raise PromptError(f"line {number}: more cells than columns; quote text that holds {delimiter!r}")
                if [cell.strip().lower() for cell in row] != header:  # repeated where files were joined
                    yield f"line {number}", {name: cell.strip() for name, cell in zip(header, row, strict=False)}
            return
    raise PromptError(
        f"line 1: no header names a column {', '.join(keys)}; give --prompt-key, or for one prompt a line a .txt file"
    )


def _without_nulls(value: Any) -> Any:
    """Removes null fields at any depth, since Parquet gives every object in a column the keys of all the others."""
    if isinstance(value, dict):
        return {key: _without_nulls(inner) for key, inner in value.items() if inner is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value


def _parquet_records(data: bytes) -> Records:
    try:
        import pyarrow.parquet
    except ImportError:
        raise PromptError("the whole file: reading Parquet needs pyarrow; run pip install pyarrow") from None
    size = number = 0
    try:
        for batch in pyarrow.parquet.ParquetFile(io.BytesIO(data)).iter_batches(256):
            _check_size(size := size + batch.nbytes)
            for row in batch.to_pylist():
                yield f"row {(number := number + 1)}", _without_nulls(row)
    except (pyarrow.ArrowException, OSError) as error:
        raise PromptError(f"row {number + 1}: not valid Parquet ({error})") from None


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise PromptError(f"the whole file: larger than {MAX_FILE_BYTES >> 30} GiB, uncompressed; split it")


def _uncompressed(path: Path) -> tuple[bytes, str]:
    """Returns the file's decompressed contents, and the suffix that tells their format."""
    _check_size(path.stat().st_size)
    data, name = path.read_bytes(), Path(re.sub(r"\.(gz|gzip|bz2|xz)$", "", path.name.lower()))
    if opener := next((opener for start, opener in _OPENERS.items() if re.match(start, data)), None):
        try:
            with opener(io.BytesIO(data)) as file:
                data = file.read(MAX_FILE_BYTES + 1)
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise PromptError(f"the whole file: its compressed data is damaged or cut short ({error})") from None
        _check_size(len(data))
    if kind := _UNREAD_ARCHIVES.get(data[:4]):
        raise PromptError(f"the whole file: it is {kind}; unpack it, or save it as JSONL or CSV")
    return data, name.suffix


def read_records(path: Path, encoding: str | None, keys: tuple[str, ...]) -> Records:
    """Yields each record with its location. The prompt `keys` tell a header from a title, a record from a wrapper."""
    data, suffix = _uncompressed(path)
    if suffix == ".parquet" or data[:4] == data[-4:] == b"PAR1":
        return _parquet_records(data)
    text = decode_text(data, encoding)
    if suffix in (".csv", ".tsv"):
        return _csv_records(text, keys)
    starts_like_json = text.lstrip().replace(" ", "").startswith(('{"', "[{", '["', "[\n", "{\n"))
    if suffix in (".json", ".jsonl", ".ndjson") or starts_like_json:
        return _json_records(text, keys)
    return ((f"line {number}", line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip())
