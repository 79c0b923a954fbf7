"""The real `openai` client against a running server."""

import base64
import json
import re
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest
import torch
from asking import CALL, TIDE, chat, fetch, send, user

from onlinespec_fast import Engine
from onlinespec_fast.cli import main
from onlinespec_fast.decoding.decoder import Decoder
from onlinespec_fast.storage.state import read_manifest
from running_server import KEY, MAX_BODY, running_server, wait_until
from tiny import byte_tokenizer, save_with_tokenizer, tiny_model


def plain(model, tokenizer, text, length=24):
    ids = tokenizer.apply_chat_template(user(text), add_generation_prompt=True, return_tensors="pt")["input_ids"]
    new = model.generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=length)[0, ids.shape[1] :]
    return tokenizer.decode(new, skip_special_tokens=True), ids.shape[1], len(new)


@pytest.mark.parametrize("stream", [False, True])
def test_greedy_text_equals_generate(client, model, tokenizer, stream):
    text, reason, usage = chat(client, "Zoë asks why", stream=stream)
    assert (text, usage.prompt_tokens, usage.completion_tokens) == plain(model, tokenizer, "Zoë asks why")
    assert (reason, usage.total_tokens) == ("length", usage.prompt_tokens + 24)


def test_sixteen_clients_share_rounds_and_get_their_own_texts(client, engine, model, tokenizer, monkeypatch):
    rows, one_round = [], Decoder.round

    def counted(decoder, sequences):
        if not rows:
            wait_until(lambda: len(engine.core.scheduler.sequences) == 16)
        rows.append(len(sequences))
        return one_round(decoder, sequences)

    monkeypatch.setattr(Decoder, "round", counted)
    accepted, rejections = engine.stats.accepted, engine.stats.rejections
    texts = [f"{'Question ' * (index % 5)}{index}" for index in range(16)]
    with ThreadPoolExecutor(16) as threads:
        answers = list(threads.map(lambda index: chat(client, texts[index], stream=bool(index % 2))[0], range(16)))
    assert answers == [plain(model, tokenizer, text)[0] for text in texts]
    assert len(set(answers)) == 16
    assert max(rows) > 4
    # Equal texts say something of verification only if it both accepted and rejected drafts.
    assert engine.stats.accepted > accepted
    assert engine.stats.rejections > rejections


@pytest.mark.parametrize("stream", [False, True])
def test_completions_take_texts_and_tokens(client, model, tokenizer, stream):
    prompts = ["One two", "Three"]
    outputs = [model.generate(**tokenizer(text, return_tensors="pt"), max_new_tokens=16)[0] for text in prompts]
    expected = [tokenizer.decode(output, skip_special_tokens=True) for output in outputs]
    for given in (prompts, list(map(tokenizer.encode, prompts))):
        answer, texts = client.completions.create(model="tiny", prompt=given, temperature=0, stream=stream), [*prompts]
        for choice in (choice for chunk in (answer if stream else [answer]) for choice in chunk.choices):
            texts[choice.index] += choice.text
        assert texts == expected


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("stop", "limit", "expected"),
    [
        (None, 40, ("Zoë: ab abc!", "stop", 14)),
        (None, 14, ("Zoë: ab abc!", "stop", 14)),
        (["abc", "x"], 40, ("Zoë: ab ", "stop", 12)),
        ("ë", 40, ("Zo", "stop", 4)),
        ("abc", 8, ("Zoë: ab", "length", 8)),
        (None, 3, ("Zo\ufffd", "length", 3)),
    ],
)
def test_how_an_answer_ends(client, says, stream, stop, limit, expected):
    says("Zoë: ab abc!")
    text, reason, usage = chat(client, stop=stop, max_tokens=limit, stream=stream)
    assert (text, reason, usage.completion_tokens) == expected


def test_a_seed_repeats_a_sample(client):
    first, again, other = (chat(client, temperature=1.5, seed=seed, stream=not seed)[0] for seed in (0, 0, 7))
    assert first == again != other
    three = client.chat.completions.create(
        model="tiny", messages=user("Hello"), max_tokens=24, temperature=1.5, seed=0, n=3
    )
    assert three.choices[0].message.content == first
    assert len({choice.message.content for choice in three.choices}) == 3


def test_sampling_settings_reach_the_model(client, tokenizer):
    greedy = chat(client)[0]
    for narrow in ({"top_p": 0}, {"extra_body": {"top_k": 1}}, {"extra_body": {"min_p": 1}}):
        assert chat(client, temperature=2, **narrow)[0] == greedy
    assert chat(client, logit_bias={str(tokenizer.encode("z")[0]): 100})[0] == "z" * 24
    assert chat(client, frequency_penalty=-2)[0] != greedy


@pytest.mark.parametrize("stream", [False, True])
def test_a_round_trip_with_tools(client, says, stream):
    def ask(messages, **settings):
        settings = {"model": "tiny", "messages": messages, "tools": [TIDE], "temperature": 0} | settings
        if not stream:
            return client.chat.completions.create(**settings).choices[0]
        with client.chat.completions.stream(
            **settings | {"tools": openai.omit, "extra_body": {"tools": [TIDE]}}
        ) as events:
            return events.get_final_completion().choices[0]

    shown, messages = (
        says(f"<think>Hm</think>Looking.\n{CALL}\n{CALL}"),
        [{"role": "developer", "content": "Be brief."}],
    )
    choice = ask([*messages, *user("When?")])
    calls = [(call.function.name, json.loads(call.function.arguments)) for call in choice.message.tool_calls]
    assert (calls, choice.finish_reason) == ([("tide", {"port": "Brest"})] * 2, "tool_calls")
    assert (choice.message.content, choice.message.reasoning_content) == ("Looking.", "Hm")
    assert len(ask(messages, parallel_tool_calls=False).message.tool_calls) == 1
    assert ask(messages, tool_choice="none").message.tool_calls is None

    result = {"role": "tool", "tool_call_id": choice.message.tool_calls[0].id, "content": "14:05"}
    ask([*messages, *user("When?"), choice.message, result])
    history = "<user>When?<assistant>Looking.[call tide Brest][call tide Brest]<tool>14:05"
    assert shown[-1].startswith(f"[offer tide]<system>Be brief.{history}")
    assert "offer" not in shown[-2]


@pytest.mark.parametrize(("text", "limit"), [("So: <tool_call>{oops</tool_call> Sorry.", 80), (f"So: {CALL}", 30)])
def test_a_broken_call_is_not_lost(client, says, text, limit):
    says(text)
    assert chat(client, tools=[TIDE], max_tokens=limit)[0] == text[:limit]


@pytest.mark.parametrize("stream", [False, True])
def test_thinking_is_split_off_without_tools(client, says, stream):
    says("<think>\nHm\n</think>\n\nSo <think> is a tag. ")
    assert chat(client, max_tokens=80, stream=stream)[0] == "So <think> is a tag. "


def test_a_call_streams_as_it_is_written(client, engine, tokenizer, monkeypatch):
    start, rest = CALL.split("est")
    go_on = threading.Event()

    def complete(input_ids, on_token, **settings):
        for token in tokenizer.encode(start):
            on_token(token)
        wait_until(go_on.is_set)
        for token in tokenizer.encode(rest):
            on_token(token)
        return [*tokenizer.encode(start + rest), tokenizer.eos_token_id], None

    monkeypatch.setattr(engine, "complete", complete)
    arguments = ""
    for chunk in client.chat.completions.create(model="tiny", messages=user("When?"), tools=[TIDE], stream=True):
        arguments += "".join(call.function.arguments for call in chunk.choices[0].delta.tool_calls or ())
        if arguments == '{"port": "Br':
            go_on.set()
    assert (arguments, chunk.choices[0].finish_reason) == ('{"port": "Br"}', "tool_calls")


def test_a_streamed_call_that_was_cut_short_is_taken_back(client, says):
    says(CALL)
    settings = {"model": "tiny", "tools": [TIDE], "max_tokens": CALL.index("Brest")}
    chunks = list(client.chat.completions.create(**settings, messages=user("When?"), stream=True))
    parts = [call.function.arguments for chunk in chunks for call in chunk.choices[0].delta.tool_calls or ()]
    assert ("".join(parts), chunks[-1].choices[0].finish_reason) == ('{"port": "', "length")
    call = {"id": "a", "type": "function", "function": {"name": "tide", "arguments": "".join(parts)}}
    turns = [{"role": "assistant", "tool_calls": [call]}, {"role": "tool", "tool_call_id": "a", "content": None}]
    assert client.chat.completions.create(**settings, messages=user("When?") + turns).choices


def test_fields_without_effect_are_taken(client):
    hints = {"prompt_cache_key": "a", "service_tier": "auto", "modalities": ["text"], "top_logprobs": 0, "stop": ""}
    hints |= {"store": True, "reasoning_effort": "low", "cache_prompt": True, "chat_template_kwargs": {"colour": 1}}
    assert chat(client, extra_body=hints | {"model": ""})[0] == chat(client)[0]


@pytest.mark.parametrize("limit", [4096, -1])
def test_max_tokens_is_a_ceiling(client, limit):
    _, reason, usage = chat(client, "a" * 470, max_tokens=limit, extra_body={"ignore_eos": True})
    assert (reason, usage.total_tokens) == ("length", 512)


def test_the_extensions_of_other_servers(client, tokenizer):
    def ask(**fields):
        return chat(client, logit_bias={str(tokenizer.eos_token_id): 100}, extra_body=fields)

    assert [ask(**each)[2].completion_tokens for each in ({}, {"min_tokens": 5}, {"ignore_eos": True})] == [1, 6, 24]
    assert ask(ignore_eos=True, skip_special_tokens=False)[0] == "</s>" * 24
    assert ask(ignore_eos=True, stop=["</s>"])[:2] == ("", "stop")
    text = chat(client)[0]
    assert chat(client, extra_body={"stop_token_ids": tokenizer.encode(text[5])})[0] == text.partition(text[5])[0]
    assert chat(client, extra_body={"repeat_penalty": 0.2}) == chat(client, extra_body={"repetition_penalty": 0.2})


def test_an_assistants_message_is_continued(client, says):
    shown, begun = says(" Loire"), {"role": "assistant", "content": "The"}
    assert chat(client, messages=[*user("Which?"), begun | {"prefix": True}])[0] == " Loire"
    flags = {"continue_final_message": True, "add_generation_prompt": False}
    assert chat(client, messages=[*user("Which?"), begun], extra_body=flags)[0] == " Loire"
    assert shown == ["<user>Which?<assistant>The"] * 2


@pytest.mark.parametrize("stream", [False, True])
def test_logprobs_are_those_of_transformers(client, model, tokenizer, stream):
    settings = {"model": "tiny", "temperature": 0, "max_tokens": 6, "stream": stream}
    answer = client.completions.create(**settings, prompt="Zoë asks", echo=True, logprobs=2)
    choices = [chunk.choices[0] for chunk in (answer if stream else [answer])]
    scored = [each.logprobs for each in choices if each.logprobs]
    ids = torch.tensor([tokenizer.encode("".join(each.text for each in choices))])
    expected = model(ids).logits[0, :-1].log_softmax(1).detach()
    first, *values = (value for each in scored for value in each.token_logprobs)
    assert (first, len(values)) == (None, len("Zoë asks".encode()) + 5)
    assert values == pytest.approx(expected.gather(1, ids[0, 1:, None])[:, 0].tolist(), abs=1e-3)
    best = [max(top.values()) for each in scored for top in each.top_logprobs if top]
    assert best == pytest.approx(expected.amax(1).tolist(), abs=1e-3)

    answer = client.chat.completions.create(**settings, messages=user("Hello"), logprobs=True, top_logprobs=3)
    scored = [chunk.choices[0].logprobs for chunk in (answer if stream else [answer])]
    tokens = [token for each in scored if each for token in each.content]
    assert bytes(octet for token in tokens for octet in token.bytes).decode() == chat(client, max_tokens=6)[0]
    assert [(len(each.top_logprobs), each.top_logprobs[0].logprob) for each in tokens] == [
        (3, each.logprob) for each in tokens
    ]


def test_a_prompt_is_scored_alone_with_its_special_tokens(client):
    choice = client.completions.create(model="tiny", prompt="<s>a", echo=True, logprobs=0, max_tokens=0).choices[0]
    assert (choice.text, choice.logprobs.tokens, choice.logprobs.text_offset) == ("<s>a", ["<s>", "a"], [0, 3])


def test_only_pages_from_the_given_origins_may_call(client, engine, tokenizer):
    def allowed(client, origin):
        asks = {"Origin": origin, "Access-Control-Request-Method": "POST", "Authorization": ""}
        asks["Access-Control-Request-Headers"] = "authorization"
        response = send(client, "OPTIONS", "/v1/chat/completions", headers=asks).getresponse()
        return response.getheader("Access-Control-Allow-Origin")

    page = "http://localhost:3000"
    with running_server(engine, tokenizer, origins=[page]) as (opened, _):
        assert [allowed(opened, page), allowed(opened, page + "1"), allowed(client, page)] == [page, None, None]


@pytest.mark.parametrize(("path", "sign"), [("/v1/chat/completions", b": keep-alive"), ("/v1/messages", b"ping")])
def test_a_silent_stream_is_kept_alive(client, monkeypatch, path, sign):
    gate, one_round = threading.Event(), Decoder.round  # a cached prompt would need no prefill
    monkeypatch.setattr(Decoder, "round", lambda *arguments: gate.wait() and one_round(*arguments))
    monkeypatch.setattr("onlinespec_fast.server.app.KEEP_ALIVE_SECONDS", 0.01)
    body = json.dumps({"messages": user("Hello"), "stream": True, "max_tokens": 2})
    try:
        response = send(client, "POST", path, body).getresponse()
        assert any(sign in line for line in response)
    finally:
        gate.set()
    assert response.read().strip().endswith((b"[DONE]", b'"message_stop"}'))


def test_template_variables(client, says):
    shown = says("Fine")
    chat(client, extra_body={"chat_template_kwargs": {"mood": "calm"}})
    assert shown[0].startswith("[calm]")


@pytest.mark.parametrize(("opt_out", "is_kept"), [({}, True), ({"learn": False}, False), ({"store": False}, False)])
def test_a_request_can_opt_out_of_learning(model, tokenizer, opt_out, is_kept):
    engine = Engine(model, nodes=16)
    with running_server(engine, tokenizer) as (client, _):
        chat(client, "A secret", extra_body=opt_out)
        if is_kept:  # with no further request to prompt it
            wait_until(lambda: engine.core.learning.background.version > 0)
        first = engine.stats.rounds
        chat(client, "A secret", extra_body=opt_out)
    assert (engine.stats.rounds - first < first / 2) == is_kept
    assert (engine.stats.updates > 0) == is_kept


@pytest.mark.parametrize(
    ("change", "status", "cause"),
    [
        ({"top_logprobs": 2}, 400, "top_logprobs: needs logprobs"),
        ({"web_search_options": {}}, 400, "web_search_options: this parameter is not supported"),
        ({"modalities": ["audio"]}, 400, "modalities.0: only 'text'"),
        ({"prediction": {"type": "content"}}, 400, "prediction.content"),
        ({"response_format": {"type": "yaml"}}, 400, "response_format.type: only 'text'"),
        ({"response_format": {"type": "json_schema"}}, 400, "response_format: json_schema needs a schema"),
        ({"response_format": {"type": "json_object"}, "ignore_eos": True}, 400, "ignore_eos: cannot go with"),
        ({"structured_outputs": {"regex": "("}}, 400, "structured_outputs: the grammar cannot be used"),
        ({"tool_choice": "required"}, 400, "tool_choice: demands a call, but there is no tool"),
        ({"tools": [TIDE], "tool_choice": {"function": {"name": "ebb"}}}, 400, "'ebb' is not among the tools"),
        ({"tools": [{"type": "web_search"}]}, 400, "can only hold functions"),
        ({"temperature": -1}, 400, "temperature: should be greater than or equal to 0"),
        ({"max_tokens": "5"}, 400, "max_tokens: should be a valid integer"),
        ({"max_tokens": 0}, 400, "max_tokens: should be at least 1"),
        ({"logit_bias": {"260": 1}}, 400, "outside the vocabulary"),
        ({"messages": []}, 400, "messages"),
        ({"messages": [{"role": "user", "content": [{"type": "image_url"}]}]}, 400, "only hold text parts"),
        ({"messages": [{"role": "assistant", "content": "a", "audio": {"id": "a"}}]}, 400, "'audio' is not supported"),
        ({"chat_template_kwargs": {"tools": []}}, 400, "no variable 'tools'"),
        ({"messages": user("a" * 512)}, 400, "maximum context length"),
        ({"messages": user("a" * 90_000)}, 400, "cannot fit the context"),
        ({"messages": user("a" * MAX_BODY)}, 413, "larger than the limit"),
        ({"n": 19}, 400, "the limit is 18"),
        ({"model": "gpt-4"}, 404, "the model here is 'tiny'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(client, change, status, cause):
    with pytest.raises(openai.APIStatusError) as raised:
        chat(client, stream=True, extra_body=change)
    assert (raised.value.status_code, raised.value.type) == (status, "invalid_request_error")
    assert cause in raised.value.body["message"]


@pytest.mark.parametrize(
    ("body", "headers", "status"),
    [
        *((body, {}, 400) for body in (b"", b"{", b"[]", b"\xff\xfe", b"[" * 9999, b'{"prompt": "\\ud83d"}')),
        *((body, {}, 400) for body in (b'{"prompt": ""}', b'{"prompt": [-1]}', b'{"prompt": "a", "top_p": NaN}')),
        (b'{"prompt": "a"}', {"Content-Type": "text/plain"}, 415),
        (b'{"prompt": "a"}', {"Authorization": "Bearer s\xe9same"}, 401),
        (b"", {"Content-Length": str(2**40)}, 413),
        ([b" " * (MAX_BODY + 1)], {}, 413),  # in chunks, so its length is not announced
    ],
    ids=lambda value: str(value)[:24],
)
def test_bad_bodies(client, body, headers, status):
    answered, text = fetch(client, "POST", "/v1/completions", body, headers)
    assert (answered, set(json.loads(text)["error"])) == (status, {"message", "type", "param", "code"})


def test_the_other_routes_and_the_key(client, engine):
    chat(client)
    assert [each.id for each in client.models.list()] == [client.models.retrieve("tiny").id] == ["tiny"]
    assert f"onlinespec_tokens_total {engine.stats.tokens}.0" in fetch(client, "GET", "/metrics")[1]
    browser = {"Authorization": "Basic " + base64.b64encode(f"anyone:{KEY}".encode()).decode()}
    assert f"<td>tiny</td><td>{engine.stats.requests}</td>" in fetch(client, "GET", "/", headers=browser)[1]
    paths = ("/health", "/", "/metrics", "/v1/models", "/v1/embeddings")
    assert [fetch(client, "GET", path, headers={"Authorization": ""})[0] for path in paths] == [200, 401, 401, 401, 404]
    with pytest.raises(openai.AuthenticationError):
        chat(client.with_options(api_key="guess"))


@pytest.mark.parametrize("stream", [False, True])
def test_a_full_queue_refuses_and_leaving_clients_free_it(client, server, engine, monkeypatch, stream):
    places, gate, prefill = server[1], threading.Event(), Decoder.prefill
    monkeypatch.setattr(Decoder, "prefill", lambda *arguments: gate.wait() and prefill(*arguments))
    served, left = engine.stats.requests, places.outcomes["disconnected"]
    body = json.dumps({"messages": user("Hello"), "stream": stream, "n": 9})
    try:
        connections = [send(client, "POST", "/v1/chat/completions", body) for _ in range(2)]
        wait_until(lambda: (places.running, places.taken) == (16, 18))
        with pytest.raises(openai.RateLimitError, match="18 of 18"):
            chat(client)
        for connection in connections:
            connection.close()
        wait_until(lambda: places.taken == 0)
    finally:
        gate.set()
    assert chat(client)[1] == "length"
    wait_until(lambda: not engine.core.scheduler.sequences)
    assert (engine.stats.requests, places.outcomes["disconnected"]) == (served + 1, left + 2)


def test_what_happens_in_the_middle_of_a_stream(client, engine, tokenizer, monkeypatch):
    cancels, go_on = [], threading.Event()

    def complete(input_ids, on_token, cancel, **settings):
        cancels.append(cancel)
        on_token(tokenizer.encode("a")[0])
        wait_until(lambda: cancel.is_set() or go_on.is_set())
        raise RuntimeError("the device is gone")

    monkeypatch.setattr(engine, "complete", complete)
    with client.completions.create(model="tiny", prompt="a", stream=True) as chunks:
        next(chunks)
    wait_until(cancels[0].is_set)
    chunks = client.completions.create(model="tiny", prompt="a", stream=True)
    assert next(chunks).choices[0].text == "a"
    go_on.set()
    with pytest.raises(openai.APIError, match="the device is gone"):
        next(chunks)


def test_the_command_finishes_what_is_running_and_saves(tmp_path):
    model, tokenizer = tiny_model(vocab_size=260), byte_tokenizer()
    options = ["--model", save_with_tokenizer(model, tmp_path / "model"), "--state-dir", tmp_path / "state"]
    options += ["--dtype", "fp32", "--device", "cpu", "--port", "0", "--name", "tiny", "--batch-size", "1"]
    command = [sys.executable, "-m", "onlinespec_fast.cli", "serve", *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            address = next(filter(None, (re.search(r"http://127.0.0.1:\d+/v1", line) for line in process.stderr)))[0]
            client = openai.OpenAI(base_url=address, api_key="unused", max_retries=0)
            settings = {"model": "tiny", "prompt": "Hi", "temperature": 0, "max_tokens": 100}
            chunks = client.completions.create(**settings, n=3, stream=True)  # two of them are still waiting
            process.send_signal(signal.SIGTERM)
            text = "".join(chunk.choices[0].text for chunk in chunks)
            assert process.wait(120) == 0
        finally:
            process.kill()
    new = model.generate(**tokenizer("Hi", return_tensors="pt"), max_new_tokens=100)[0, 2:]
    assert text == 3 * tokenizer.decode(new, skip_special_tokens=True)
    assert read_manifest(tmp_path / "state")["stats"]["requests"] == 3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--max-context", "513"], "context of 512"),
        (["--api-key", ""], "key is empty"),
        (["--chat-template", __file__ + "x"], "cannot be read"),
        (["--chat-template", json.__file__], "is no Jinja template"),
        ([], "cannot listen on"),
    ],
)
def test_bad_options(client, model, tmp_path, capsys, options, cause):
    port = "0" if options else str(client.base_url.port)
    assert main(["serve", "--model", str(save_with_tokenizer(model, tmp_path)), "--port", port, *options]) == 1
    assert cause in capsys.readouterr().err
