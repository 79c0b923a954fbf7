"""Measures whether learning pays: the default drafter beside `ngram`, greedy, in bfloat16, from a cold start.

The two take turns prompt by prompt. Start-up and learning are inside the time, and learning gets no idle time.
Then each goes back to its state before the last 100 prompts, and answers those on trees of 16 nodes, untimed.
Progress is kept in --work every 100 prompts, and an interrupted run goes on from the saved states when started again.
The curves that `onlinespec report` draws are written there too.
"""

import argparse
import shutil
import statistics
import time
from collections import defaultdict
from functools import partial
from itertools import accumulate, pairwise
from pathlib import Path

import torch
from common import (
    add_stream_options,
    as_json,
    kept,
    machine,
    resume_only_with,
    stats_of,
    synced,
    table,
    take_turns,
    total,
    write_curve,
)

from onlinespec_fast import Engine
from onlinespec_fast.commands.prompts import read_prompts
from onlinespec_fast.hf.loading import demo_model_file, encode_prompt, load_model

DRAFTERS = {"ours": "auto", "ngram": "ngram"}
SPAN_EDGES, TAIL = (50, 100, 200, 400, 800), 100


def run(arguments, model, tokenizer, stream):
    files = [
        read_prompts(arguments.prompts / f"{name}.jsonl")[arguments.skip :][: arguments.limit]
        for name in stream.split("+")
    ]
    prompts = [encode_prompt(tokenizer, each.messages) for file in files for each in file]
    progress, engines = arguments.work / f"{stream}, progress", {}
    progress.mkdir(exist_ok=True)
    Engine(model, "none").complete(prompts[-1][:, :4], max_new_tokens=2)  # what the process does once is neither's

    def state(name, requests):
        return progress / f"{name} after {requests}"

    def run_leg(start, end):
        start_ups = {}
        if not engines:  # This is the stream's first leg, or the first since it was interrupted.
            for name, drafter in DRAFTERS.items():
                started = time.perf_counter()
                engines[name] = Engine(model, state(name, start) if start else drafter)
                start_ups[name] = time.perf_counter() - started
        decoders = {name: synced(engine) for name, engine in engines.items()}
        texts, stats = take_turns(prompts[start:end], decoders, {}, 1, arguments.max_new_tokens)
        for name, seconds in start_ups.items():
            stats[name][0].decode_seconds += seconds
        if arguments.nodes and end == len(prompts):
            again = {
                f"{name}, fixed": synced(Engine(model, state(name, start) if start else drafter, nodes=arguments.nodes))
                for name, drafter in DRAFTERS.items()
            }
            stats |= take_turns(prompts[start:end], again, {}, 1, arguments.max_new_tokens)[1]
        for name, engine in engines.items():
            shutil.rmtree(state(name, end), ignore_errors=True)
            engine.save(state(name, end))
        same = sum(texts["ours"][index] == text for index, text in texts["ngram"].items())
        return {"stats": as_json(stats), "same": same, "resumed": bool(start and start_ups)}

    whole = {"stats": defaultdict(list), "same": 0, "files": list(map(len, files)), "resumed": []}
    # The legs are counted back from the end, so that the last one is the tail.
    for start, end in pairwise(sorted({0, *range(len(prompts), 0, -TAIL)})):
        leg = kept(progress, f"requests {start + 1}-{end}", partial(run_leg, start, end))
        for name, stats in leg["stats"].items():
            whole["stats"][name] += [[start + index, counters] for index, counters in stats]
        whole["same"] += leg["same"]
        whole["resumed"] += [start + 1] * leg["resumed"]
        for name in DRAFTERS:
            shutil.rmtree(state(name, start), ignore_errors=True)
    return whole


def speed(stream, name, among):
    return total(stats_of(stream, name, among)).tokens_per_second


def break_even(ours, theirs):
    """Returns the request from which we have spent less time for good, if there is one."""
    pairs = zip(ours, theirs, strict=True)
    behind = list(accumulate(a.decode_seconds + a.learn_seconds - b.decode_seconds - b.learn_seconds for a, b in pairs))
    return None if behind[-1] > 0 else max((index + 2 for index, lag in enumerate(behind) if lag > 0), default=1)


def print_tables(streams, nodes):
    def with_mean(rows, ratios):
        means = [f"{statistics.geometric_mean(each):.3f}" for each in zip(*ratios, strict=True)]
        return [*rows, ["Geometric mean", *means, *[""] * (len(rows[0]) - len(means) - 1)]] if rows[1:] else rows

    rows, ratios = [], []
    for name, stream in streams.items():
        ours, theirs = (stats_of(stream, each) for each in DRAFTERS)
        whole, tail = total(ours), range(len(ours))[-TAIL:]
        ratios.append([speed(stream, "ours", among) / speed(stream, "ngram", among) for among in (None, tail)])
        rows.append([name, *(f"{ratio:.3f}" for ratio in ratios[-1]), f"{whole.tokens_per_second:.1f}"])
        rows[-1] += [break_even(ours, theirs) or "never"]
        rows[-1] += [f"{whole.learn_seconds / (whole.learn_seconds + whole.decode_seconds):.1%}"]
        rows[-1] += [f"{stream['same']}/{len(ours)}"]
    header = ["Speed over `ngram`", "All", f"Last {TAIL}", "Tokens/s", "Ahead from request", "Learning's time"]
    print(table([*header, "Same text"], with_mean(rows, ratios)))

    trees, rows, ratios = {"Default trees": ""} | ({f"{nodes} nodes": ", fixed"} if nodes else {}), [], []
    for name, stream in streams.items():
        pairs = [
            [total(stats_of(stream, each + kind)[-TAIL:]).accepted_length for each in DRAFTERS]
            for kind in trees.values()
        ]
        ratios.append([ours / theirs for ours, theirs in pairs])
        rows.append([name, *(f"{ours / theirs:.3f} ({ours:.2f} / {theirs:.2f})" for ours, theirs in pairs)])
    print("\n" + table([f"Tokens per pass over `ngram`, last {TAIL}", *trees], with_mean(rows, ratios)))


def seconds_by_phase(stats):
    rest = stats.decode_seconds - stats.verify_seconds - stats.draft_seconds
    return [stats.verify_seconds, stats.draft_seconds, stats.learn_seconds, rest]


def print_phases(streams):
    """Prints what we spend more or less than `ngram` in each phase, as a share of all of its time."""
    rows = []
    for name, stream in streams.items():
        ours, theirs = (seconds_by_phase(total(stats_of(stream, each))) for each in DRAFTERS)
        extra = [(a - b) / sum(theirs) for a, b in zip(ours, theirs, strict=True)]
        rows.append([name, *(f"{share:+.1%}" for share in [*extra, sum(extra)])])
    header = ["Time beside `ngram`", "Target passes", "Drafting", "Learning", "Prefill and the rest", "All"]
    print("\n" + table(header, rows))


def print_course(name, stream):
    """Prints the gain along a stream. Each file is cut into spans that double, since a drafter learns most at first."""
    rows, first = [], 0
    for file, count in zip(name.split("+"), stream["files"], strict=True):
        for start, end in pairwise([0, *(edge for edge in SPAN_EDGES if edge < count), count]):
            ours, theirs = (total(stats_of(stream, each, range(first + start, first + end))) for each in DRAFTERS)
            rows.append([f"{file} {start + 1}-{end}", f"{ours.accepted_length:.2f}", f"{theirs.accepted_length:.2f}"])
            rows[-1] += [f"{ours.accepted_length / theirs.accepted_length:.3f}"]
            rows[-1] += [f"{ours.tokens_per_second / theirs.tokens_per_second:.3f}"]
        first += count
    print("\n" + table(["Requests", "Tokens per pass", "`ngram`'s", "Their ratio", "Speed over `ngram`"], rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts", type=Path, help="a folder of .jsonl files")
    parser.add_argument("streams", nargs="+", help="their names; gsm8k+mbpp is one stream that shifts")
    add_stream_options(parser, max_new_tokens=128)
    parser.add_argument("--nodes", type=int, default=16, help="the untimed trees' size; 0 leaves that part out")
    parser.add_argument("--limit", type=int, default=400, help="prompts from each file")
    parser.add_argument("--skip", type=int, default=0, metavar="N", help="leave out each file's first N prompts")
    parser.add_argument("--work", type=Path, default=Path("bench/results/learning"))
    arguments = parser.parse_args()
    resume_only_with(parser, arguments.work, [machine(), vars(arguments) | {"streams": None}])
    model, tokenizer = load_model(arguments.model or demo_model_file(), "bfloat16")
    streams = {
        name: kept(arguments.work, name, partial(run, arguments, model, tokenizer, name)) for name in arguments.streams
    }
    for name, stream in streams.items():
        write_curve(arguments.work / f"{name}.jsonl", stats_of(stream, "ours"))
        write_curve(arguments.work / f"{name}, ngram.jsonl", stats_of(stream, "ngram"))
    print(machine())
    print_tables(streams, arguments.nodes)
    print_phases(streams)
    for name, stream in streams.items():
        print_course(name, stream)
        if stream.get("resumed"):
            print("Resumed from saved states at requests", *stream["resumed"])


if __name__ == "__main__":
    with torch.no_grad():
        main()
