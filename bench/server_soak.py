"""Sends `onlinespec serve` many requests, with clients that leave and bad bodies among them, and then kills it.

It fails if an answer is missing or differs from plain decoding, if the server's own counts disagree with the clients',
or if the state does not open after SIGKILL. It prints the resident memory along the way.
"""

import argparse
import asyncio
import json
import random
import signal
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import openai
import psutil
from common import machine
from prometheus_client.parser import text_string_to_metric_families
from server_process import OURS, Server, read_chats

from onlinespec_fast import Engine
from onlinespec_fast.hf.loading import DEMO_MODEL, encode_prompt, load_model

KINDS = {"whole": 35, "streamed": 35, "leaves": 15, "bad": 15}  # in percent
CLIENTS, NEW_TOKENS, CHECKED = 16, 16, 100
BAD_BODIES = (
    (400, b'{"messages": [{"role": "user", "content": "cut sho'),
    (400, b"\xff\xfe\x00"),
    (400, b"[" * 100_000),
    (400, b'{"messages": [{"role": "user", "content": "a"}], "audio": {}}'),
    (400, json.dumps({"messages": [{"role": "user", "content": "word " * 200_000}]}).encode()),
    (404, b'{"model": "another", "messages": [{"role": "user", "content": "a"}]}'),
    (413, b" " * 5_000_000),
)


async def post(server, body):
    """Posts on a bare connection, which can send anything and hang up at any time."""
    reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
    head = f"POST /v1/chat/completions HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {len(body)}\r\n"
    writer.write(f"{head}Content-Type: application/json\r\n\r\n".encode() + body)
    return reader, writer


async def ask(server, client, kind, settings, rng):
    """Returns the answer's text, if one is due."""
    if kind == "whole":
        return (await client.chat.completions.create(**settings)).choices[0].message.content
    if kind == "streamed":
        choices = [chunk.choices[0] async for chunk in await client.chat.completions.create(**settings, stream=True)]
        assert choices[-1].finish_reason, "a stream ended early"
        return "".join(choice.delta.content or "" for choice in choices)
    if kind == "bad":
        status, body = rng.choice(BAD_BODIES)
        reader, writer = await post(server, body)
        assert int((await reader.readline()).split()[1]) == status, f"{body[:40]} was not refused with {status}"
    else:  # before its first token or after it
        reader, writer = await post(server, json.dumps(settings | {"stream": True, "max_tokens": 1000}).encode())
        await (reader.readline() if rng.random() < 0.5 else asyncio.sleep(0.05 + rng.random() / 4))
    writer.transport.abort()
    return None


async def traffic(server, model, chats, kinds, on_each):
    remaining, texts, rng = enumerate(zip(chats, kinds, strict=False)), {}, random.Random(1)

    async def keep_asking(client):
        for index, (messages, kind) in remaining:
            settings = {"model": model, "messages": messages, "temperature": 0, "max_tokens": NEW_TOKENS}
            if (text := await ask(server, client, kind, settings, rng)) is not None:
                texts[index] = text
            on_each(index + 1)

    async with server.client() as client:
        await asyncio.gather(*(keep_asking(client) for _ in range(CLIENTS)))
    return texts


def counts(server):
    samples = (each for family in text_string_to_metric_families(server.get("/metrics")) for each in family.samples)
    return {each.labels.get("outcome", each.name.removeprefix("onlinespec_")): each.value for each in samples}


def soak(server, model, chats, requests):
    kinds, resident = random.Random(0).choices(list(KINDS), list(KINDS.values()), k=requests), {}

    def note_memory(number):
        if number % (requests // 10) == 0:
            resident[number] = round(psutil.Process(server.process.pid).memory_info().rss / 1e6)

    texts, sent = asyncio.run(traffic(server, model, chats, kinds, note_memory)), Counter(kinds)
    time.sleep(2)  # for the last hang-ups to arrive
    seen = counts(server)
    print(f"Sent {dict(sent)}; {len(texts)} answers came")
    print("The server counts", {name: int(seen[name]) for name in ("answered", "refused", "disconnected", "failed")})
    print("Resident MB, by request:", dict(sorted(resident.items())))
    assert len(texts) == sent["whole"] + sent["streamed"]
    assert seen["refused"] == sent["bad"]
    assert seen["answered"] + seen["disconnected"] == requests - sent["bad"]
    assert seen["failed"] == seen["server_running"] == seen["server_waiting"] == 0
    return texts


def kill_under_load(server, model, chats):
    def kill(number):
        if number == 2 * CLIENTS:
            server.signal(signal.SIGKILL)

    with suppress(openai.APIError):
        asyncio.run(traffic(server, model, chats, ["whole"] * 4 * CLIENTS, kill))
    assert server.process.wait() == -signal.SIGKILL


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts", type=Path, help="a folder of .jsonl files")
    parser.add_argument("--model", default=DEMO_MODEL)
    parser.add_argument("--requests", type=int, default=1000)
    parser.add_argument("--log", type=Path, default=Path("bench/results/soak.log"))
    arguments = parser.parse_args()
    arguments.log.parent.mkdir(parents=True, exist_ok=True)
    chats, name = read_chats(arguments.prompts, "gsm8k+spider+mbpp+finance"), arguments.model
    print(machine())
    with tempfile.TemporaryDirectory() as state:
        command = [*OURS, name, "--state-dir", state, "--save-seconds", 5]
        with Server(command, arguments.log) as server:
            server.wait_until_ready()
            texts = soak(server, name, chats, arguments.requests)
            before = counts(server)
            kill_under_load(server, name, chats[arguments.requests :])
        with Server(command, arguments.log) as server:
            server.wait_until_ready()
            after = counts(server)
            for field in ("requests", "updates"):
                print(f"{before[f'{field}_total']:.0f} {field} after the soak; {after[f'{field}_total']:.0f} resumed")
            assert after["requests_total"] > 0
            again = asyncio.run(traffic(server, name, chats, ["whole"] * 2 * CLIENTS, lambda _: None))
            assert all(again[index] == text for index, text in texts.items() if index in again)

    model, tokenizer = load_model(name)
    sample = random.Random(0).sample(sorted(texts), min(CHECKED, len(texts)))
    prompts = (encode_prompt(tokenizer, chats[index]) for index in sample)
    plain = Engine(model, "none").map(prompts, max_new_tokens=NEW_TOKENS, do_sample=False)
    pairs = zip(sample, plain, strict=True)
    same = sum(texts[index] == tokenizer.decode(new, skip_special_tokens=True) for index, (new, _) in pairs)
    print(f"{same} of {len(sample)} answers equal plain decoding's")
    assert same == len(sample)


if __name__ == "__main__":
    main()
