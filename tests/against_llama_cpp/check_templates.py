"""Tool calls against the models' real chat templates, of which llama.cpp keeps copies.

A template renders a call as its model was trained to write it. We must read that, and our grammar must allow it.
"""

import json

import pytest
from llama_cpp_folder import LLAMA_CPP

from onlinespec_fast.chat.answers import guidance, make_reply
from onlinespec_fast.chat.bodies import ChatBody
from onlinespec_fast.chat.encoder import Encoder
from onlinespec_fast.chat.pieces import Arguments, Call
from onlinespec_fast.chat.syntax import MARKERS
from tiny import byte_tokenizer

# The token at which each template's model stops after a call.
ENDS = {
    "<|im_end|>": "Qwen-Qwen2.5-7B-Instruct Qwen-Qwen3-0.6B Qwen-QwQ-32B Qwen3-Coder Qwen3.5-4B MiMo-VL "
    "NousResearch-Hermes-3-Llama-3.1-8B-tool_use NVIDIA-Nemotron-3-Nano-30B-A3B-BF16",
    "<|eot_id|>": "meta-llama-Llama-3.1-8B-Instruct meta-llama-Llama-3.2-3B-Instruct meta-llama-Llama-3.3-70B-Instruct",
    "</s>": "mistralai-Mistral-Nemo-Instruct-2407 Mistral-Small-3.2-24B-Instruct-2506 "
    "mistralai-Ministral-3-14B-Reasoning-2512 unsloth-mistral-Devstral-Small-2507",
    "<|tool_response>": "google-gemma-4-31B-it",
    "<|end_of_text|>": "ibm-granite-granite-4.0",
}
TEMPLATES = {name: end for end, names in ENDS.items() for name in names.split()}
# These write ids or bare keys, where a forced call is the same but for plain JSON and no id.
OWN_NOTATION = {"mistralai-Mistral-Nemo-Instruct-2407", "Mistral-Small-3.2-24B-Instruct-2506", "google-gemma-4-31B-it"}
PROPERTIES = {
    "days": {"type": "integer", "description": "How many."},
    "port": {"type": "string", "description": "Its."},
}
PARAMETERS = {"type": "object", "properties": PROPERTIES, "required": ["days", "port"]}
TOOLS = [{"type": "function", "function": {"name": "tide", "description": "Tides.", "parameters": PARAMETERS}}]
VALUE = {"days": 2, "port": 'Brest "é"'}
QUESTION = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "When is it?"}]


def call(number):
    return {
        "id": f"call_{number:024}",
        "type": "function",
        "function": {"name": "tide", "arguments": json.dumps(VALUE)},
    }


@pytest.fixture(params=TEMPLATES)
def name(request):
    return request.param


@pytest.fixture(params=["spelled", "special"])
def encoder(request, name):
    tokenizer = byte_tokenizer()
    tokenizer.add_tokens(sorted(MARKERS) if request.param == "special" else [], special_tokens=True)
    tokenizer.chat_template = (LLAMA_CPP / "models" / "templates" / f"{name}.jinja").read_text()
    return Encoder(tokenizer, None)


def prompt_of(encoder, messages, **fields):
    body = ChatBody.read({"messages": messages, "tools": TOOLS} | fields)
    return body, body.encode(encoder, 1)[0][0].tolist()


def written_call(encoder, name):
    """Returns the tokens with which the model would answer the question by a call."""
    answer = {"role": "assistant", "content": "", "tool_calls": [call(0)]}
    result = {"role": "tool", "tool_call_id": call(0)["id"], "content": "14:05"}
    whole = encoder.tokenizer.decode(prompt_of(encoder, [*QUESTION, answer, result])[1]).replace("<think></think>", "")
    prompt = encoder.tokenizer.decode(prompt_of(encoder, QUESTION)[1])
    after, header = (text.rpartition("When is it?")[2] for text in (whole, prompt))
    thought = ""
    if not after.startswith(header):  # the history leaves out the thinking with which a new turn starts
        thought = "Hm\n</think>\n" if header.endswith("<think>\n") else ""
        header = header.partition(encoder.template.thinking)[0]
    return encoder.tokenizer.encode(thought + after.removeprefix(header).partition(TEMPLATES[name])[0].strip())


def test_a_rendered_call_is_read(encoder, name):
    reply = make_reply(encoder, *prompt_of(encoder, QUESTION, stream=True), ends=[])
    pieces = [piece for token in written_call(encoder, name) for piece in reply.add(token)] + reply.end()
    assert [piece for piece in pieces if type(piece) in (str, Call)] == [Call("tide")]
    assert json.loads("".join(piece for piece in pieces if isinstance(piece, Arguments))) == VALUE


@pytest.mark.parametrize("choice", ["required", "auto"])
def test_the_grammar_allows_it(encoder, name, choice):
    strict = [TOOLS[0] | {"function": TOOLS[0]["function"] | {"strict": True}}]
    grammar = guidance(encoder, *prompt_of(encoder, QUESTION, tools=strict, tool_choice=choice))["grammar"]
    matcher, tokens = grammar.compile(encoder.tokenizer), written_call(encoder, name)
    allowed = encoder.tokenizer.decode(tokens[: matcher.try_consume_tokens(tokens)])
    if name in OWN_NOTATION:
        assert "tide" in allowed
    else:
        assert (allowed, matcher.is_accepting()) == (encoder.tokenizer.decode(tokens), True)


def test_calls_and_their_results_are_taken_back(encoder):
    calls = [call(0), call(1)]
    results = [{"role": "tool", "tool_call_id": each["id"], "content": f"1{n}:05"} for n, each in enumerate(calls)]
    prompt = prompt_of(encoder, [*QUESTION, {"role": "assistant", "content": None, "tool_calls": calls}, *results])[1]
    text = encoder.tokenizer.decode(prompt)
    assert [text.count(part) for part in ("Be brief.", "Brest", "10:05", "11:05")] == [1, 2, 1, 1]
