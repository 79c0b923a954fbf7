"""Reads a call's arguments in each notation, and emits them as JSON while they are being written."""

import ast
import json
import warnings
from typing import Any

import regex

from .syntax import QUOTES
from .text_stream import Emit, Malformed, Parsing, TextStream, pattern

_QUOTE_ENDS = {quote: pattern(regex.escape(quote)) for quote in QUOTES}
_WORD = r"""(?P<word>[^\s"<{}\[\],:][^"<{}\[\],:]*)[,:}\]]"""
_TOKEN = pattern(rf"""\s*(?:(?P<mark>[{{}}\[\],:"])|(?P<quote>{"|".join(map(regex.escape, QUOTES))})|{_WORD})""")
_IN_STRING, _CONTROL = pattern(r'\\.|"'), pattern(r"[\x00-\x1f]")
_PARAMETER, _PARAMETER_END = pattern(r"\s*<parameter=([^>\n]+)>"), pattern(r"\n?</parameter>")
_FUNCTION_END, _LINE_BREAK = pattern(r"\s*</function>"), pattern(r"\n")
_PYTHON_TOKEN = pattern(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[^"']""")
_CONSTANTS = {"None": "null", "True": "true", "False": "false"}


def _escaped(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)[1:-1]


def parsed_json(text: str) -> Any:
    """Parses strict JSON, which has no NaN or infinity, or raises Malformed."""
    try:
        json.dumps(value := json.loads(text), allow_nan=False)
    except (ValueError, RecursionError):
        raise Malformed from None
    return value


def _raw_string(stream: TextStream, end: Any, emit: Emit) -> Parsing[None]:
    emit('"')
    if not (yield from stream.until(end, lambda text: emit(_escaped(text)))):
        raise Malformed
    emit('"')


def _rest_of_string(stream: TextStream, emit: Emit) -> Parsing[None]:
    def mended(text: str) -> None:  # models write line breaks as they are
        emit(_CONTROL.sub(lambda control: _escaped(control[0]), text))

    while match := (yield from stream.until(_IN_STRING, mended)):
        emit(match[0])
        if match[0] == '"':
            return
    raise Malformed


def json_value(stream: TextStream, emit: Emit) -> Parsing[None]:
    """Reads one value of JSON, which passes unchanged, or of Gemma's kind with bare keys and its own quotes."""
    depth = 0
    while True:
        token = yield from stream.require(_TOKEN)
        if token["word"]:
            word, stream.at = token["word"].rstrip(), stream.at - 1
            word = f'"{_escaped(word)}"' if token[0].endswith(":") else _CONSTANTS.get(word, word)
            emit(token[0][: token.start("word") - token.start()] + word)
        elif token["quote"]:
            yield from _raw_string(stream, _QUOTE_ENDS[token["quote"]], emit)
        else:
            emit(token[0] if depth else token["mark"])
            depth += (token["mark"] in "{[") - (token["mark"] in "}]")
            if token["mark"] == '"':
                yield from _rest_of_string(stream, emit)
        if depth <= 0:
            return


def _literal(source: str | ast.expr) -> str:
    """Returns the JSON for a Python literal, or raises Malformed."""
    if isinstance(source, ast.Name) and source.id in _CONSTANTS.values():
        return source.id
    try:
        with warnings.catch_warnings(action="ignore"):  # of unknown escapes
            return json.dumps(ast.literal_eval(source), ensure_ascii=False, allow_nan=False)
    except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        raise Malformed from None


def types_of(schema: Any) -> set[str]:
    """Returns the types that a schema names, as a whole or in its alternatives."""
    if not isinstance(schema, dict):
        return set()
    own, others = schema.get("type", []), schema.get("anyOf")
    types = set(map(str, own)) if isinstance(own, list) else {str(own)}
    return types.union(*map(types_of, others if isinstance(others, list) else ()))


def _typed(text: str, types: set[str]) -> str:
    """Returns the JSON for an XML parameter that need not be a string."""
    try:
        value = parsed_json(text)
    except Malformed:
        try:
            value = parsed_json(_literal(text))
        except Malformed:
            value = text
    is_mistaken = types == {"string", "null"} and not isinstance(value, str | None)
    return json.dumps(text if is_mistaken else value, ensure_ascii=False)


def xml_parameters(stream: TextStream, emit: Emit, properties: dict[str, Any]) -> Parsing[None]:
    """Reads Qwen's <parameter=key> elements up to </function>. Only the tool's schema tells a string from a number."""
    emit("{")
    separator = ""
    while parameter := (yield from stream.take(_PARAMETER)):
        emit(f'{separator}"{_escaped(parameter[1])}": ')
        separator, types, text = ", ", types_of(properties.get(parameter[1])), list[str]()
        yield from stream.take(_LINE_BREAK)
        if types == {"string"}:
            yield from _raw_string(stream, _PARAMETER_END, emit)
        elif (yield from stream.until(_PARAMETER_END, text.append)):
            emit(_typed("".join(text), types))
    yield from stream.require(_FUNCTION_END)
    emit("}")


def python_keywords(stream: TextStream) -> Parsing[str]:
    """Reads the rest of a Python call after its opening parenthesis, and returns its arguments as JSON."""
    start, depth = stream.at, 1
    while depth:
        token = (yield from stream.require(_PYTHON_TOKEN))[0]
        depth += (token == "(") - (token == ")")
    try:
        with warnings.catch_warnings(action="ignore"):
            call = ast.parse("f(" + stream.text[start : stream.at], mode="eval").body
    except (ValueError, SyntaxError, RecursionError, MemoryError):
        raise Malformed from None
    if not isinstance(call, ast.Call) or call.args or not all(each.arg for each in call.keywords):
        raise Malformed
    return "{" + ", ".join(f'"{each.arg}": {_literal(each.value)}' for each in call.keywords) + "}"
