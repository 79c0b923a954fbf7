"""Structured output, forced calls and predictions, through the real `openai` client."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Literal

import jsonschema
import openai
import pydantic
import pytest
from asking import SEA, TIDE, chat, user

from onlinespec_fast import Engine
from onlinespec_fast.grammars import Grammar
from running_server import running_server, wait_until

TOOLS = [TIDE | {"function": {"name": name, "parameters": SEA}} for name in ("tide", "ebb")]


class Sea(pydantic.BaseModel):
    sea: Literal["Baltic", "Adriatic"]
    salty: bool


def fitting(schema):
    return {"type": "json_schema", "json_schema": {"name": "answer", "schema": schema}}


@pytest.mark.parametrize("temperature", [0, 3])
def test_an_answer_fits_its_schema_and_equals_plain_decodings(client, model, tokenizer, temperature):
    schema = {"type": "array", "items": SEA, "minItems": 3, "maxItems": 3}
    settings = {"response_format": fitting(schema), "temperature": temperature, "seed": 1, "max_tokens": 200}
    text, reason, _ = chat(client, **settings, stream=True)
    jsonschema.validate(json.loads(text), schema)
    with running_server(Engine(model, "none"), tokenizer) as (plain, _):
        assert chat(plain, **settings)[:2] == (text, reason) == (text, "stop")


def test_the_clients_own_helpers(client):
    settings = {"model": "tiny", "messages": user("Which?"), "max_tokens": 200}
    assert isinstance(client.chat.completions.parse(**settings, response_format=Sea).choices[0].message.parsed, Sea)
    tools = {"tools": [openai.pydantic_function_tool(Sea)], "tool_choice": "required", "parallel_tool_calls": False}
    (call,) = client.chat.completions.parse(**settings, **tools).choices[0].message.tool_calls
    assert isinstance(call.function.parsed_arguments, Sea)


@pytest.mark.parametrize(
    ("given", "answers"),
    [
        ({"choice": ["yes", "no"]}, {"yes", "no"}),
        ({"regex": "ë[01]/"}, {"ë0/", "ë1/"}),
        ({"grammar": 'start: "a" ("b" | "c")'}, {"ab", "ac"}),
        ({"json": {"type": "boolean"}}, {"true", "false"}),
    ],
)
def test_structured_outputs_as_vllm_takes_them(client, given, answers):
    assert chat(client, extra_body={"structured_outputs": given})[0] in answers
    completion = client.completions.create(model="tiny", prompt="So", extra_body={"structured_outputs": given})
    assert completion.choices[0].text in answers


@pytest.mark.parametrize("name", ["tide", "ebb"])
def test_a_named_tool_is_called_once(client, name):
    named = {"type": "function", "function": {"name": name}}
    choice = client.chat.completions.create(model="tiny", messages=user("So"), tools=TOOLS, tool_choice=named).choices[
        0
    ]
    (call,) = choice.message.tool_calls
    assert (call.function.name, choice.finish_reason, choice.message.content) == (name, "tool_calls", None)
    jsonschema.validate(json.loads(call.function.arguments), SEA)


def _chain(length):
    links = {f"d{index}": {"$ref": f"#/$defs/d{index + 1}"} for index in range(length)}
    return {"$defs": links | {f"d{length}": {"type": "null"}}, "$ref": "#/$defs/d0"}


@pytest.mark.parametrize(
    ("schema", "cause"),
    [
        ({"type": "colour"}, "colour"),
        ({"type": "array", "uniqueItems": True}, "uniqueItems"),
        ({"$ref": "#/$defs/lost"}, "lost"),
        ({"type": "integer", "minimum": 2, "maximum": 1}, "minimum"),
        ({"properties": dict.fromkeys(map(str, range(501)), True)}, "501 properties"),
        (_chain(600), "references"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_schema_is_refused_by_its_cause(client, schema, cause):
    with pytest.raises(openai.BadRequestError, match=cause) as raised:
        chat(client, response_format=fitting(schema), stream=True)
    assert raised.value.param == "response_format"
    tool = {"name": "tide", "strict": True, "parameters": {"properties": {"a": schema}, "required": ["a"]}}
    with pytest.raises(openai.BadRequestError, match="tools: "):
        chat(client, tools=[TIDE | {"function": tool}])


def test_a_slow_grammar_holds_up_nobody_else(client, monkeypatch):
    entered, gate, compiled = threading.Event(), threading.Event(), Grammar.compile
    monkeypatch.setattr(Grammar, "compile", lambda *given: entered.set() or (gate.wait() and compiled(*given)))
    with ThreadPoolExecutor(1) as thread:
        slow = thread.submit(chat, client, response_format=fitting(SEA), max_tokens=80)
        try:
            wait_until(entered.is_set)
            assert chat(client)[1] == "length"
        finally:
            gate.set()
        assert slow.result()[1] == "stop"


def test_a_prediction_saves_rounds_and_is_counted(client, model, tokenizer):
    text, engine = chat(client, max_tokens=64)[0], Engine(model, "ngram", nodes=16)
    prediction = {"type": "content", "content": text[:30] + "ëëë" + text[30:]}
    with running_server(engine, tokenizer) as (fresh, _):
        again, _, usage = chat(fresh, max_tokens=64, prediction=prediction, stream=True)
    details = usage.completion_tokens_details
    assert (again, details.accepted_prediction_tokens, details.rejected_prediction_tokens) == (text, 64, 6)
    assert engine.stats.rounds < 16


def test_cached_tokens_are_counted(client):
    first, again = (chat(client, "Once more " * 20 + end, max_tokens=1)[2] for end in "ab")
    assert first.prompt_tokens_details.cached_tokens < 100 < again.prompt_tokens_details.cached_tokens
    assert again.prompt_tokens_details.cached_tokens < again.prompt_tokens
