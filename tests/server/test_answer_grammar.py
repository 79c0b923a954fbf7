"""Whatever an answer's grammar allows, the parser reads as the request demands."""

import json
import random

import jsonschema
import pytest
from asking import SEA
from test_answer_parser import read

from onlinespec_fast.chat.answer_grammar import answer_grammar
from onlinespec_fast.chat.answer_parser import Expectation
from onlinespec_fast.chat.syntax import MARKERS, SYNTAXES, TAGGED
from onlinespec_fast.grammars import Grammar
from tiny import byte_tokenizer

NOTE = {"type": "object", "properties": {"text": {"type": "string"}, "days": {"type": "integer", "maximum": 9}}}
SCHEMAS = {"tide": SEA, "tide_note": NOTE | {"required": ["text"]}, "now": {"properties": {}}}
TOOLS = [{"function": {"name": name, "parameters": schema, "strict": True}} for name, schema in SCHEMAS.items()]
GOOD = {"name": "tide", "arguments": {"sea": "Baltic", "salty": True}}
# What a model might try to write, if the grammar lets it.
URGES = [*MARKERS, "</parameter>", "\n</parameter>", "```json\n", "\n", " ", "So", "{", "}", '"', "]", "tide(sea=1)"]
URGES += ['{"name": "tide", "arguments": {"sea": 1}}', '{"arguments": {}, "name": "tide"}', "tide[ARGS]{}"]
URGES += ['\n{\n  "name": "tide",\n  "parameters": {}}', "<function=tide></function>", "call:tide{}"]
each_syntax = pytest.mark.parametrize("syntax", SYNTAXES, ids=lambda syntax: syntax.sign or "bare")


@pytest.fixture(scope="module", params=["spelled", "special"])
def tokenizer(request):
    tokenizer = byte_tokenizer()
    tokenizer.add_tokens(sorted(MARKERS) if request.param == "special" else [], special_tokens=True)
    return tokenizer


def wander(grammar, tokenizer, seed):
    """Returns a random text of the grammar, or None if it gets too long."""
    rng, end = random.Random(seed), tokenizer.eos_token_id
    state, tokens, urge = grammar.start(tokenizer, [end]), [], []
    while len(tokens) < 500:
        if not urge and state.allows(end) and rng.random() < 0.2:
            return tokenizer.decode(tokens)
        urge = urge or tokenizer.encode(rng.choice(URGES))
        if not state.allows(token := urge.pop(0)):
            allowed = [each for each in range(len(tokenizer)) if each != end and state.allows(each)]
            if not allowed:
                return tokenizer.decode(tokens)
            token, urge = rng.choice(allowed), []
        tokens.append(token)
        state = state.after(token)
    return None


def allows(grammar, tokenizer, text):
    matcher = grammar.compile(tokenizer)
    return matcher.consume_tokens(tokenizer.encode(text)) and matcher.is_accepting()


@each_syntax
@pytest.mark.parametrize("mode", ["required", "strict", "or structured"])
def test_every_call_fits_its_schema(tokenizer, syntax, mode):
    expected = Expectation(TOOLS, syntax.opener, calls_come_first=mode == "or structured")
    content = Grammar.json(SEA) if mode == "or structured" else None
    grammar = answer_grammar(tokenizer, expected, syntax, mode == "required", content, "<think>")
    texts, seen = filter(None, (wander(grammar, tokenizer, seed) for seed in range(20))), []
    for written in texts:
        _, text, calls = read(written, **vars(expected))
        for name, arguments in (call for call in calls if call[0] in SCHEMAS or mode != "strict"):
            jsonschema.Draft202012Validator(SCHEMAS[name]).validate(arguments)
        if mode == "or structured" and not calls:
            jsonschema.Draft202012Validator(SEA).validate(json.loads(text))
        elif mode != "strict":
            assert (bool(calls), text) == (True, ""), written
        seen += calls
    assert seen


@each_syntax
def test_strict_tools_leave_text_free(tokenizer, syntax):
    grammar = answer_grammar(tokenizer, Expectation(TOOLS, syntax.opener), syntax, False, None, "")
    for text in ("", 'So {"name": "Ada"} <b>', json.dumps(GOOD), f"So\n```json\n{json.dumps(GOOD)}\n```\nDone"):
        assert allows(grammar, tokenizer, text)
    assert not allows(grammar, tokenizer, json.dumps(GOOD | {"arguments": {}}))


def test_thinking_comes_before_what_is_constrained(tokenizer):
    grammar = answer_grammar(tokenizer, Expectation(), TAGGED, False, Grammar.choice(["yes"]), "<think>")
    texts = ["yes", "<think>\nno?\n</think>\n\nyes", "<think>a</think>yes", "no", "<think>yes", "<think></think>no"]
    assert [allows(grammar, tokenizer, text) for text in texts] == [True] * 3 + [False] * 3
    opened = answer_grammar(tokenizer, Expectation(open_thinking="<think>"), TAGGED, False, Grammar.choice(["yes"]), "")
    assert [allows(opened, tokenizer, text) for text in ("no?</think>\nyes", "yes")] == [True, False]
