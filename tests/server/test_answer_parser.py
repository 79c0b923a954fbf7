"""The forms in which models write calls. `make test-gguf` also reads those that their real templates render."""

import json
import random

import pytest

from onlinespec_fast.chat.answer_parser import AnswerParser, Expectation
from onlinespec_fast.chat.pieces import Arguments, Call, Reasoning

PROPERTIES = {"port": {"type": "string"}, "days": {"type": "integer"}}
TOOLS = [{"type": "function", "function": {"name": "tide", "parameters": {"properties": PROPERTIES}}}]
VALUE = {"port": 'Brest "é"\n}', "days": 2}
ARGUMENTS = json.dumps(VALUE, ensure_ascii=False)
OBJECT = f'{{"name": "tide", "arguments": {ARGUMENTS}}}'
PORT = VALUE["port"]
XML = f"<function=tide>\n<parameter=port>\n{PORT}\n</parameter>\n<parameter=days>\n2\n</parameter>\n</function>"
PYTHON = f"tide(port={PORT!r}, days=2)"
FORMS = {
    "Qwen": f"<tool_call>\n{OBJECT}\n</tool_call>",
    "Qwen, unclosed": f"<tool_call>{OBJECT}",
    "Qwen, with a raw line break": f"<tool_call>{OBJECT}</tool_call>".replace("\\n", "\n"),
    "Qwen Coder": f"<tool_call>\n{XML}\n</tool_call>",
    "Qwen Coder, untagged": XML,
    "Llama 3.1": "<|python_tag|>" + OBJECT.replace("arguments", "parameters"),
    "Llama 3.1, custom": f"<function=tide>{ARGUMENTS}</function>",
    "Llama 3.2": f"[{PYTHON}]",
    "Llama 4": f"<|python_start|>[{PYTHON}]<|python_end|>",
    "Mistral Nemo": f'[TOOL_CALLS][{OBJECT[:-1]}, "id": "abcdefghi"}}]',
    "Mistral Small": f"[TOOL_CALLS]tide[CALL_ID]abcdefghi[ARGS]{ARGUMENTS}",
    "Ministral": f"[TOOL_CALLS]tide[ARGS]{ARGUMENTS}",
    "Gemma 3": f"```tool_code\n{PYTHON}\n```",
    "Gemma 4": f'<|tool_call>call:tide{{days:2,port:<|"|>{PORT}<|"|>}}<tool_call|>',
    "FunctionGemma": f"<start_function_call>call:tide{{days:2,port:<escape>{PORT}<escape>}}<end_function_call>",
    "Phi": f"<|tool_call|>[{OBJECT}]<|/tool_call|>",
    "Phi, functools": f"functools[{OBJECT}]",
    "bare": OBJECT,
    "bare, its name last": f'{{"arguments": {ARGUMENTS}, "name": "tide"}}',
    "bare, arguments as text": json.dumps({"name": "tide", "arguments": ARGUMENTS}),
    "fenced": f"```json\n{json.dumps(json.loads(OBJECT), indent=2)}\n```",
}
TEXTS = [
    "  Leading and trailing space \n\n",
    '{"name": "Ada", "arguments": {}}',
    '{"name": "tide"}',
    '```json\n{"port": "Brest"}\n```\n',
    f"```python\n{OBJECT}\n```",
    f"Write {OBJECT} for that.",
    "[1] tide(3)\n[tide] is a word\n{",
    "A <tool_call> tag, and <think>a thought</think>.",
    "<thin",
    "<tool_call>{oops</tool_call> Sorry.",
]


def read(text, seed=None, **expected):
    """Returns the thinking, the text and the calls. With a `seed` it feeds the text in random parts."""
    parser, rng, pieces = AnswerParser(Expectation(**{"tools": TOOLS} | expected)), random.Random(seed), []
    while text:
        size = len(text) if seed is None else rng.randint(1, 1 + seed)
        pieces, text = pieces + parser.feed(text[:size]), text[size:]
    pieces, calls = pieces + parser.feed("", is_last=True), []
    for piece in pieces:
        if isinstance(piece, Call):
            calls.append([piece.name, ""])
        elif isinstance(piece, Arguments):
            calls[-1][1] += piece
    thinking, text = ("".join(piece for piece in pieces if type(piece) is kind) for kind in (Reasoning, str))
    return thinking, text, [(name, json.loads(arguments)) for name, arguments in calls]


@pytest.mark.parametrize("is_streamed", [False, True])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_each_form_is_read_however_it_arrives(form, is_streamed):
    for seed in (None, 0, 3, 9):
        assert read(form, seed, is_streamed=is_streamed) == ("", "", [("tide", VALUE)])
        twice = f"<think>\nHm\n</think>\n\nLooking.\n{form}\n{form}\n"
        assert read(twice, seed, is_streamed=is_streamed) == ("Hm", "Looking.", [("tide", VALUE)] * 2)
    assert read(twice, takes_many_calls=False)[2] == [("tide", VALUE)]
    assert read(form, tools=[]) == ("", form, [])


@pytest.mark.parametrize("text", TEXTS)
def test_other_text_is_unaltered(text):
    for seed in (None, 0, 3):
        assert read(text, seed, is_streamed=bool(seed)) == ("", text, [])


def test_random_text_without_a_call_is_unaltered():
    parts = ["{", "}", "[", "]", '"', '"name"', ":", ",", " ", "\n", "```", "json", "<tool_call>", "\\", "a", "(", "<"]
    rng = random.Random(0)
    for seed in range(500):
        text = "".join(rng.choices(parts, k=rng.randint(1, 14)))
        thinking, kept, calls = read(text, seed % 4)
        assert calls or (thinking, kept) == ("", text)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_call_that_is_cut_short_is_text_or_whole(form):
    for end in range(len(form)):
        _, text, calls = read(form[:end])
        assert calls == [("tide", VALUE)] or (text, calls) == (form[:end], [])


@pytest.mark.parametrize(
    ("text", "opened", "expected"),
    [
        ("[THINK]Hm[/THINK]So", "", ("Hm", "So")),
        ("<|channel>thought\nHm<channel|>So", "", ("Hm", "So")),
        ("Hm\n</think>\n\nSo", "<think>", ("Hm", "So")),
        (f"<think>{FORMS['Qwen']}", "", (FORMS["Qwen"], "")),
    ],
)
def test_thinking(text, opened, expected):
    assert read(text, 2, open_thinking=opened) == (*expected, [])


def test_a_tagged_call_may_lack_arguments_or_name_an_unknown_tool():
    assert read('<tool_call>{"name": "ebb"}</tool_call> Done.') == ("", " Done.", [("ebb", {})])
