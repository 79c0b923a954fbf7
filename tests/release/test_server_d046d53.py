"""Checks the routes, parameters, responses and metrics of commit d046d53's server. Never change what it asks.

It starts `onlinespec serve` and speaks plain HTTP to it, so it passes on that commit's code too.
"""

import base64
import json
import os
import re
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection
from typing import NamedTuple

import pytest
import torch

from tiny import TOOL_TEMPLATE, byte_tokenizer, tiny_model

KEY, END, CALL, CONTEXT, MAX_BODY = "sesame", 2, 260, 200, 10_000
CHAT, COMPLETIONS = "/v1/chat/completions", "/v1/completions"
MESSAGES, TEMPLATED = [{"role": "user", "content": "Why?"}], "<user>Why?<|im_start|>assistant"
QUESTIONS = {CHAT: {"messages": MESSAGES}, COMPLETIONS: {"prompt": TEMPLATED}}
TIDE = {"type": "function", "function": {"name": "tide", "parameters": {"type": "object"}}}
COUNTERS = "requests tokens rounds accepted_tokens rejections updates regret_nats decode_seconds draft_seconds "
COUNTERS += "verify_seconds learn_seconds"
both_routes = pytest.mark.parametrize("route", QUESTIONS)


class Response(NamedTuple):
    status: int
    headers: dict
    text: str

    def json(self):
        return json.loads(self.text)


class Client(NamedTuple):
    port: int

    def send(self, route, body=None, **headers):
        headers = {"Authorization": f"Bearer {KEY}", "Content-Type": "application/json"} | headers
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=300)) as connection:
            connection.request("GET" if body is None else "POST", route, body and json.dumps(body), headers)
            response = connection.getresponse()
            return Response(response.status, response.headers, response.read().decode())

    def ask(self, route, **parameters):
        """Sends the one question, for eight greedy tokens unless the parameters say otherwise."""
        return self.send(route, {"model": "tiny", "temperature": 0, "max_tokens": 8} | QUESTIONS[route] | parameters)

    def texts(self, route, **parameters):
        response = self.ask(route, **parameters)
        assert response.status == 200, response.text
        return [each["message"]["content"] if route == CHAT else each["text"] for each in response.json()["choices"]]


@pytest.fixture(scope="module")
def model():
    """It writes printable characters alone, unless a bias picks another token."""
    model = tiny_model("qwen2", vocab_size=CALL + 1, eos_token_id=END, initializer_range=0.5)
    model.lm_head.weight.data[:3] = model.lm_head.weight.data[97:] = 0
    return model


@pytest.fixture(scope="module")
def tokenizer():
    """Its last token is a thought and a whole call of a tool."""
    tokenizer = byte_tokenizer()
    tokenizer.add_tokens(
        ['<think>Hm</think><tool_call>\n{"name": "tide", "arguments": {"port": "Brest"}}\n</tool_call>']
    )
    tokenizer.chat_template = TOOL_TEMPLATE
    return tokenizer


@pytest.fixture(scope="module")
def continued(model, tokenizer):
    """Gives the text that transformers writes after a text."""

    def continued(text=TEMPLATED, count=8, **settings):
        ids = torch.tensor([tokenizer.encode(text)])
        return tokenizer.decode(model.generate(ids, max_new_tokens=count, **settings)[0, ids.shape[1] :])

    return continued


@pytest.fixture(scope="module")
def client(model, tokenizer, tmp_path_factory):
    """Afterwards the server must stop cleanly on SIGTERM, and save."""
    folder, state = tmp_path_factory.mktemp("model"), tmp_path_factory.mktemp("served") / "state"
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    flags = f"--dtype fp32 --device cpu --nodes 8 --port 0 --name tiny --max-context {CONTEXT} --max-body {MAX_BODY}"
    command = [sys.executable, "-m", "onlinespec_fast.cli", "serve", "--model", folder, "--state-dir", state]
    command += [*flags.split(), "--batch-size", "4", "--max-queue", "2"]
    environment = os.environ | {"ONLINESPEC_API_KEY": KEY}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as process:
        try:
            printed = ""
            while not (address := re.search(r"http://127\.0\.0\.1:(\d+)/v1", printed)):
                printed += (line := process.stderr.readline())
                assert line, printed
            yield Client(int(address[1]))
            process.terminate()
            printed += process.communicate(timeout=300)[1]
            assert process.returncode == 0, printed
            assert (state / "state.json").is_file()
        finally:
            process.kill()


def test_health_needs_no_key(client):
    response = client.send("/health", Authorization="")
    assert (response.status, response.json()) == (200, {"status": "ok"})


@pytest.mark.parametrize("route", ["/", "/metrics", "/v1/models", CHAT, COMPLETIONS])
def test_other_routes_need_the_key(client, route):
    response = client.send(route, QUESTIONS.get(route), Authorization="Bearer wrong")
    assert (response.status, response.json()["error"]["code"]) == (401, "invalid_api_key")


def test_a_browser_gets_the_report_with_the_key_as_its_password(client):
    response = client.send("/", Authorization=f"Basic {base64.b64encode(f'any:{KEY}'.encode()).decode()}")
    assert (response.status, response.headers.get_content_type()) == (200, "text/html")


def test_models(client):
    listing = client.send("/v1/models").json()
    (described,) = listing["data"]
    assert listing["object"] == "list"
    assert described.keys() >= {"created", "owned_by"}
    assert (described["id"], described["object"], described["max_model_len"]) == ("tiny", "model", CONTEXT)
    assert client.send("/v1/models/tiny").json() == described


@both_routes
def test_a_whole_answer(client, continued, route):
    answer, message = client.ask(route).json(), {"role": "assistant", "content": continued()}
    kind, prefix = ("chat.completion", "chatcmpl-") if route == CHAT else ("text_completion", "cmpl-")
    assert (answer["object"], answer["model"], type(answer["created"])) == (kind, "tiny", int)
    assert answer["id"].startswith(prefix)
    (choice,), content = answer["choices"], {"message": message} if route == CHAT else {"text": continued()}
    assert choice.items() >= ({"index": 0, "logprobs": None, "finish_reason": "length"} | content).items()
    usage = {"prompt_tokens": len(TEMPLATED), "completion_tokens": 8, "total_tokens": len(TEMPLATED) + 8}
    assert answer["usage"].items() >= usage.items()


@both_routes
def test_a_streamed_answer(client, continued, route):
    response = client.ask(route, stream=True, stream_options={"include_usage": True})
    *events, done = (event.removeprefix("data: ") for event in response.text.strip().split("\n\n"))
    *chunks, usage = map(json.loads, events)
    choices = [chunk["choices"][0] for chunk in chunks]
    assert (response.headers.get_content_type(), done) == ("text/event-stream", "[DONE]")
    kind = "chat.completion.chunk" if route == CHAT else "text_completion"
    assert {(chunk["object"], chunk["id"], chunk["model"]) for chunk in chunks} == {(kind, usage["id"], "tiny")}
    pieces = [choice["delta"].get("content", "") if route == CHAT else choice["text"] for choice in choices]
    assert "".join(pieces) == continued()
    assert route != CHAT or choices[0]["delta"]["role"] == "assistant"
    assert [choice["finish_reason"] for choice in choices] == [None] * (len(choices) - 1) + ["length"]
    assert (usage["choices"], usage["usage"]["completion_tokens"]) == ([], 8)


@both_routes
def test_parameters_that_leave_the_answer_as_it_is(client, continued, route):
    shared = {"learn": False, "store": False, "user": "u", "n": 1, "stream": False, "top_p": None, "model": None}
    chat = {"metadata": {"a": "b"}, "logprobs": False, "response_format": {"type": "text"}, "tool_choice": "none"}
    own = chat | {"tools": [TIDE], "parallel_tool_calls": False} if route == CHAT else {"echo": False, "best_of": 1}
    assert client.texts(route, **shared, **own) == [continued()]


@both_routes
def test_sampling(client, continued, route):
    pair = client.texts(route, temperature=5, seed=1, n=2, top_k=-1)
    assert len({*pair, continued()}) == 3
    assert client.texts(route, temperature=5, seed=2) == pair[1:]
    for only_the_best in ({"top_k": 1}, {"top_p": 1e-6}, {"min_p": 1}):
        assert client.texts(route, temperature=5, **only_the_best) == [continued()]


@both_routes
def test_penalties_and_biases(client, tokenizer, continued, route):
    assert client.texts(route, repetition_penalty=0.2) == [continued(repetition_penalty=0.2)] != [continued()]
    # The model gives both tokens a logit of 0, so the end overtakes the tab once that has lost 3 or more.
    (tab,) = tokenizer.encode("\t")
    bias = {"logit_bias": {str(tab): 100, str(END): 97}}
    assert client.texts(route, **bias, presence_penalty=2) == ["\t" * 8]
    assert client.texts(route, **bias, frequency_penalty=2) == ["\t" * 2]
    assert client.texts(route, **bias, frequency_penalty=2, presence_penalty=2) == ["\t"]


@both_routes
def test_an_answer_ends_before_a_stop_string(client, continued, route):
    stop = continued()[4:6]
    expected = [continued().partition(stop)[0]]
    assert client.texts(route, stop=stop) == client.texts(route, stop=["\n", stop]) == expected
    assert client.ask(route, stop=stop).json()["choices"][0]["finish_reason"] == "stop"


def test_lengths(client, continued):
    assert client.texts(CHAT, max_tokens=None, max_completion_tokens=3) == [continued(count=3)]
    assert client.texts(COMPLETIONS, max_tokens=None) == [continued(count=16)]
    assert client.ask(CHAT, max_tokens=None).json()["usage"]["total_tokens"] == CONTEXT


def test_a_prompt_is_text_or_tokens_or_a_list_of_either(client, tokenizer, continued):
    why, how = tokenizer.encode("Why?"), tokenizer.encode("How?")
    assert client.texts(COMPLETIONS, prompt=why) == [continued("Why?")]
    for prompts in (["Why?", "How?"], [why, how]):
        assert client.texts(COMPLETIONS, prompt=prompts) == [continued("Why?"), continued("How?")]


def test_roles_and_template_variables(client, continued):
    messages = [{"role": "developer", "content": [{"type": "text", "text": "Be brief."}]}, *MESSAGES]
    texts = client.texts(CHAT, messages=messages, chat_template_kwargs={"mood": "calm"})
    assert texts == [continued(f"[calm]<system>Be brief.{TEMPLATED}")]


def test_a_call_of_a_tool(client, continued):
    call_then_end = {"logit_bias": {str(CALL): 100, str(END): 99}, "presence_penalty": 2}
    (choice,) = client.ask(CHAT, tools=[TIDE], tool_choice="auto", **call_then_end).json()["choices"]
    message = choice["message"]
    (call,) = message["tool_calls"]
    assert (choice["finish_reason"], message["content"], message["reasoning_content"]) == ("tool_calls", None, "Hm")
    assert (call["type"], call["function"]["name"]) == ("function", "tide")
    assert json.loads(call["function"]["arguments"]) == {"port": "Brest"}
    history = [{"role": "assistant", "content": "", "tool_calls": [call]}]
    history += [{"role": "tool", "tool_call_id": call["id"], "content": "14:05"}]
    assert client.texts(CHAT, messages=history + MESSAGES) == [
        continued(f"<assistant>[call tide Brest]<tool>14:05{TEMPLATED}")
    ]


@both_routes
@pytest.mark.parametrize(
    ("parameters", "status", "code", "name"),
    [
        ({"colour": 1}, 400, "unsupported_parameter", "colour"),
        ({"temperature": -1}, 400, "invalid_value", "temperature"),
        ({"n": 7}, 400, None, "n"),
        ({"model": "other"}, 404, "model_not_found", "model"),
    ],
    ids=["unknown", "value", "places", "model"],
)
def test_refusals_have_openais_shape(client, route, parameters, status, code, name):
    response = client.ask(route, **parameters)
    error = response.json()["error"]
    assert (response.status, error["type"], error["code"], error["param"]) == (
        status,
        "invalid_request_error",
        code,
        name,
    )
    assert error["message"]


@both_routes
def test_a_prompt_past_the_context_is_refused(client, route):
    long = {"messages": [{"role": "user", "content": "a" * CONTEXT}]} if route == CHAT else {"prompt": "a" * CONTEXT}
    response = client.ask(route, **long)
    assert (response.status, response.json()["error"]["code"]) == (400, "context_length_exceeded")


def test_a_body_must_be_json_and_within_the_limit(client):
    assert client.send(CHAT, QUESTIONS[CHAT], **{"Content-Type": "text/plain"}).status == 415
    # The length is only announced, since a refused body that is still being sent may reset the connection.
    assert client.send(CHAT, "", **{"Content-Length": str(MAX_BODY + 1)}).status == 413


def test_metrics(client):
    response = client.send("/metrics")
    names = {f"{name}_total" for name in COUNTERS.split()} | {"accepted_length", "server_running", "server_waiting"}
    names |= {
        f'server_requests_total{{outcome="{each}"}}' for each in ("answered", "refused", "disconnected", "failed")
    }
    assert response.headers.get_content_type() == "text/plain"
    assert {f"onlinespec_{name}" for name in names} <= {line.split()[0] for line in response.text.splitlines()}
