"""Writes the grammar of a whole chat answer: any thinking, and then tool calls, free text or structured output."""

import json
from typing import Any

import regex

from ..grammars import Grammar, GrammarError
from ..grammars.grammar import vocabulary_of
from ..grammars.schemas import prepared_schema
from .answer_parser import Expectation, properties_of
from .call_arguments import types_of
from .syntax import MARKERS, THINKING, XML, CallSyntax

_MARKER = regex.compile(f"({'|'.join(map(regex.escape, MARKERS))})")
_LABELS = {"type", "title", "description", "default", "examples"}  # the keywords that leave a type's values free
_DEFINITIONS = ("$defs", "definitions")


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _schema_of(function: dict[str, Any]) -> dict[str, Any]:
    """Returns the schema of a tool's arguments. A tool that lists no parameters takes none."""
    if not isinstance(schema := function.get("parameters") or {"properties": {}}, dict):
        raise GrammarError(f"the parameters of {function['name'][:64]} must be a JSON Schema")
    takes_none = schema.get("properties") == {} and not schema.get("required")
    return ({"additionalProperties": False} if takes_none else {}) | schema | {"type": "object"}


class _Writer:
    """Collects rules in llguidance's Lark. Its methods return expressions."""

    def __init__(self, tokenizer: Any) -> None:
        self._vocabulary, self._ids = vocabulary_of(tokenizer), tokenizer.backend_tokenizer.token_to_id
        self.rules = [r"TEXT: /(.|\n)+/"]

    def rule(self, expression: str, options: str = "") -> str:
        name = f"rule{len(self.rules)}"
        self.rules.append(f"{name}{options}: {expression}")
        return name

    def _special(self, marker: str) -> str | None:
        token = self._ids(marker)
        return f"<[{token}]>" if token is not None and self._vocabulary.is_special_token(token) else None

    def literal(self, text: str) -> str:
        """Matches a text, in which a marker is its special token if the tokenizer has one."""
        return " ".join(
            (part in MARKERS and self._special(part)) or _quoted(part) for part in _MARKER.split(text) if part
        )

    def text_until(self, marker: str) -> str:
        """Matches free text and then a marker, be that its special token or spelled out."""
        spelled, special = self.rule(f"TEXT? {_quoted(marker)}", "[lazy]"), self._special(marker)
        return f"(TEXT? {special} | {spelled})" if special else spelled

    def json(self, schema: dict[str, Any], function: dict[str, Any]) -> str:
        return self.rule(f"%json {prepared_schema(schema, bool(function.get('strict')))}")

    def xml_call(self, function: dict[str, Any]) -> str | None:
        """Matches a call in Qwen's XML, unless the schema says more than can be checked one parameter at a time."""
        schema, parameters = _schema_of(function), []
        names, required = properties_of(function), schema.get("required", [])
        is_simple = schema.keys() <= {*_LABELS, *_DEFINITIONS, "properties", "required", "additionalProperties"}
        if not (is_simple and isinstance(required, list) and all(str(name) in names for name in required)):
            return None
        for name, own in names.items():
            if not isinstance(own, dict) or '"$ref": "#"' in json.dumps(schema) or regex.search("[>\n]", name):
                return None
            if types_of(own) != {"string"}:
                shared = {key: schema[key] for key in _DEFINITIONS if key in schema}
                value = f'{self.json(own | shared, function)} "\\n</parameter>"'
            elif own.keys() <= _LABELS:
                value = self.text_until("</parameter>")
            elif own.keys() <= {*_LABELS, "enum"} and isinstance(own["enum"], list) and own["enum"]:
                value = f"({' | '.join(_quoted(f'{each}{chr(10)}</parameter>') for each in own['enum'])})"
            else:
                return None
            start = _quoted(f"<parameter={name}>\n")
            parameters.append(f'({start} {value} "\\n"){"" if name in required else "?"}')
        head, tail = f"\n<function={function['name']}>\n", "</function>\n</tool_call>"
        return f"{_quoted(head)} {' '.join(parameters)} {self.literal(tail)}"


def _any_of(expressions: list[str]) -> str:
    return f"({' | '.join(expressions)})"


def _calls(writer: _Writer, expected: Expectation, syntax: CallSyntax, is_required: bool, content: str | None) -> str:
    """Matches what follows the thinking, for a request with tools."""
    functions = [tool["function"] for tool in expected.tools]
    arguments = [writer.json(_schema_of(function), function) for function in functions]
    names, is_free = [_quoted(function["name"]) for function in functions], not is_required and content is None
    tagged = [
        (syntax is XML and writer.xml_call(function))
        or f"{writer.literal(syntax.head_of(function['name']))} {own} {writer.literal(syntax.tail)}"
        for function, own in zip(functions, arguments, strict=True)
    ]
    call = writer.rule(_any_of(tagged))
    # In free text, a further opener starts a block of its own.
    repeats = expected.takes_many_calls and (syntax.start or not is_free)
    more = f"({writer.literal(syntax.separator)} {call})*" if repeats else ""
    block = f"{writer.literal(syntax.start)} {call} {more} {writer.literal(syntax.end)}"
    if is_free:
        # A call without a tag is taken over as soon as its name and its next key show that it is one.
        key = r'/\s*,\s*"(arguments|parameters)"\s*:/'
        heads = [writer.rule(rf'TEXT? /"name"\s*:\s*/ {_quoted(name)} {key}', "[lazy]") for name in names]
        blocks = [f'{head} " "? {own} /\\n?\\}}/' for head, own in zip(heads, arguments, strict=True)]
        blocks += [f"{writer.text_until(syntax.opener)} {block}"] if syntax.opener else []
        return f"{_any_of(blocks)}* TEXT?"
    # A bare call is cut as JSON is, since the lexer never goes back, and structured output may start alike.
    key = '"parameters"' if '"parameters"' in syntax.head else '"arguments"'
    heads = [" ".join(map(_quoted, ("{", '"name"', ": ", name, ", ", key, ": "))) for name in names]
    bare = writer.rule(_any_of([f'{head} {own} "}}"' for head, own in zip(heads, arguments, strict=True)]))
    choices = [f'{bare} ("\\n" {bare})*' if expected.takes_many_calls else bare]
    choices += [f"{writer.literal(syntax.opener)} {block}"] if syntax.opener else []
    return _any_of(choices + ([content] if content and not is_required else []))


def answer_grammar(
    tokenizer: Any, expected: Expectation, syntax: CallSyntax, is_required: bool, content: Grammar | None, thinking: str
) -> Grammar:
    """Returns a grammar under which calls fit their tools' schemas, and any other answer fits `content`.

    If a call `is_required`, there is no other answer. `thinking` is the tag, if any, with which the model may think.
    """
    if content is not None and not (expected.tools or thinking or expected.open_thinking):
        return content
    writer, thought = _Writer(tokenizer), ""
    if tag := expected.open_thinking or thinking:
        thought = rf"{writer.text_until(THINKING[tag])} /\n\n?/?"
        thought = thought if expected.open_thinking else f"({writer.literal(tag)} {thought})?"
    answer = None if content is None else writer.rule(f"%lark {{\n{content.definition}\n}}")
    try:
        answer = _calls(writer, expected, syntax, is_required, answer) if expected.tools else answer
    except ValueError as error:
        raise GrammarError(str(error)) from None
    return Grammar("\n".join([f"start: {thought} {answer}", *writer.rules]))
