"""Races servers over HTTP: their speed, the time to their first answer, and their peak memory.

servers.toml gives each as some commands, its forms. A trial on other prompts picks each server's fastest form for each
stream. Every stream then gets new processes, which take turns on the same greedy chats and are suspended in between.
"""

import argparse
import asyncio
import shlex
import signal
import statistics
import sys
import time
import tomllib
from collections import defaultdict
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import torch
from common import kept, machine, resume_only_with, table
from guided_streams import GUIDED_STREAMS
from server_process import Server, read_chats
from tqdm import tqdm

GREETING = {"messages": [{"role": "user", "content": "Hello"}]}


def read_stream(folder, stream):
    """Returns each chat's own fields of a request."""
    if stream in GUIDED_STREAMS:
        return GUIDED_STREAMS[stream](folder)
    return [{"messages": messages} for messages in read_chats(folder, stream)]


async def answer_all(server, model, chats, clients, max_tokens):
    """Returns the seconds and tokens of all answers, and the wait for each one's first text."""
    remaining, waits, counts = iter(chats), [], []
    settings = {"model": model, "temperature": 0, "max_tokens": max_tokens}
    settings |= {"stream": True, "stream_options": {"include_usage": True}}

    async def keep_asking(client):
        for chat in remaining:
            asked, wait = time.perf_counter(), None
            async for chunk in await client.chat.completions.create(**chat, **settings):
                if wait is None and any(each.delta.content or each.finish_reason for each in chunk.choices):
                    wait = time.perf_counter() - asked
            waits.append(wait)
            counts.append(chunk.usage.completion_tokens)

    async with server.client() as client:
        started = time.perf_counter()
        await asyncio.gather(*(keep_asking(client) for _ in range(clients)))
        return {"seconds": time.perf_counter() - started, "tokens": sum(counts), "waits": waits}


def take_turn(arguments, server, chats, max_tokens=None):
    server.signal(signal.SIGCONT)
    settings = arguments.clients, max_tokens or arguments.max_new_tokens
    turn = asyncio.run(answer_all(server, arguments.model, chats, *settings))
    server.signal(signal.SIGSTOP)
    return turn


@contextmanager
def started(arguments, command):
    """Yields a suspended server that has answered once, and the seconds that this took from its launch."""
    launched = time.perf_counter()
    with Server(command, arguments.work / "servers.log") as server:
        server.wait_until_ready()
        take_turn(arguments, server, [GREETING], 1)
        yield server, time.perf_counter() - launched


def speed(turns):
    return sum(turn["tokens"] for turn in turns) / sum(turn["seconds"] for turn in turns)


def race(arguments, commands, turns):
    """Starts the servers, and has them take these turns, each a list of chats, in an order that reverses each time."""
    results = {}
    with ExitStack() as stack:
        servers = {}
        for name, command in commands.items():
            servers[name], seconds = stack.enter_context(started(arguments, command))
            results[name] = {"start": seconds, "turns": []}
        for index, chats in enumerate(tqdm(turns, mininterval=60)):
            for name in list(servers)[:: -1 if index % 2 else 1]:
                results[name]["turns"].append(take_turn(arguments, servers[name], chats))
        return {name: own | {"peak": servers[name].peak_resident()} for name, own in results.items()}


def fastest_forms(arguments, server, forms, streams):
    """Returns the server's fastest form for each stream, after a race of them all on the streams' last turns."""
    if len(forms) == 1:
        return dict.fromkeys(streams, *forms)
    count, best = arguments.trial, {}
    turns = [turn for own in streams.values() for turn in own[-count:]]
    results = kept(arguments.work, f"trial of {server}", partial(race, arguments, forms, turns))
    for index, stream in enumerate(streams):
        speeds = {form: speed(results[form]["turns"][index * count :][:count]) for form in forms}
        print(f"{server} on {stream}:", {form: round(each, 1) for form, each in speeds.items()})
        best[stream] = max(speeds, key=speeds.get)
    return best


def read_commands(arguments):
    """Returns the commands by server and form, as far as their names are set and they are wanted."""
    servers, commands = tomllib.loads(arguments.servers.read_text()), defaultdict(dict)
    names = {"python": sys.executable, "model": arguments.model, "threads": torch.get_num_threads()}
    names |= {"clients": arguments.clients, "context": max(4096, 1024 * arguments.clients)}
    names = {name: shlex.quote(str(value)) for name, value in (names | dict(arguments.set)).items()}
    names |= {name: part.format(**names) for name, part in servers.pop("parts", {}).items()}
    for server, forms in servers.items():
        for form, command in forms.items():
            if not arguments.only or {server, f"{server}/{form}"} & set(arguments.only):
                with suppress(KeyError):
                    commands[server][form] = shlex.split(command.format(**names))
    return commands


def row_of(result, ours):
    turns = result["turns"]
    waits = [wait for turn in turns for wait in turn["waits"]]
    tokens, seconds = (sum(turn[key] for turn in turns) for key in ("tokens", "seconds"))
    later = f"{(tokens - len(waits)) / (seconds - sum(waits)):.1f}" if len(waits) == len(turns) else ""
    speeds = f"{speed(turns):.1f}", f"{speed(ours['turns']) / speed(turns):.2f}", later
    costs = f"{statistics.median(waits) * 1e3:.0f}", f"{result['start']:.1f}", f"{result['peak'] / 2**20:.0f}"
    return [*speeds, *costs, tokens, f"{seconds:.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts", type=Path, help="a folder of .jsonl files")
    parser.add_argument("--model", required=True)
    parser.add_argument("--servers", type=Path, default=Path(__file__).with_suffix(".toml"))
    parser.add_argument("--set", nargs="*", default=[], type=lambda text: text.split("=", 1), metavar="NAME=VALUE")
    parser.add_argument("--only", nargs="*", metavar="SERVER[/FORM]")
    meaning = f"files among the prompts, of which a+b mixes two, or {' or '.join(GUIDED_STREAMS)}"
    parser.add_argument("--streams", nargs="+", default=["gsm8k", "mbpp", "finance"], help=meaning)
    parser.add_argument("--limit", type=int, default=24, help="turns in a stream; with one client, prompts")
    parser.add_argument("--trial", type=int, default=3, help="turns for each form, from each stream's end")
    parser.add_argument("--clients", type=int, default=1)
    parser.add_argument("--max-new-tokens", type=int, default=128)
    parser.add_argument("--work", type=Path, default=Path("bench/results/servers"))
    arguments = parser.parse_args()
    resume_only_with(parser, arguments.work, [machine(), vars(arguments), commands := read_commands(arguments)])
    size, streams = 2 * arguments.clients - 1, {}  # a turn is one chat, or enough for every client to ask again
    for stream in arguments.streams:
        chats = read_stream(arguments.prompts, stream)
        streams[stream] = [chats[first : first + size] for first in range(0, len(chats) - size + 1, size)]
    best = {server: fastest_forms(arguments, server, forms, streams) for server, forms in commands.items()}

    rows, ratios = [], defaultdict(list)
    for stream, turns in streams.items():
        chosen = {server: forms[best[server][stream]] for server, forms in commands.items()}
        results = kept(arguments.work, stream, partial(race, arguments, chosen, turns[: arguments.limit]))
        ours = next(iter(results.values()))
        for server, result in results.items():
            rows.append([stream, server, best[server][stream], *row_of(result, ours)])
            ratios[server].append(speed(ours["turns"]) / speed(result["turns"]))
    header = ["Stream", "Server", "Form", "Tokens/s", "The first over it", "Tokens/s after the first token"]
    print(machine(), table([*header, "First token, ms", "Start, s", "Peak MiB", "Tokens", "Seconds"], rows), sep="\n")
    print("\nGeometric means:", {server: round(statistics.geometric_mean(own), 2) for server, own in ratios.items()})


if __name__ == "__main__":
    main()
