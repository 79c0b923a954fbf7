"""Whether learning pays: the default drafter beside `ngram`, greedy, in bfloat16, from a cold start.

The two take turns prompt by prompt. Start-up and learning are inside the time, and learning gets no idle time.
Each finished stream is kept in --work, with the curves that `onlinespec report` draws.
"""

import argparse
import statistics
import time
from functools import partial
from pathlib import Path

import torch
from common import add_stream_options, kept, machine, settled, table, take_turns, total, write_curve
from streams import TAIL, as_json, break_even, speed, tallies_of

from onlinespec_fast import Engine
from onlinespec_fast.commands.prompts import read_prompts
from onlinespec_fast.hf.loading import demo_model_file, encode_prompt, load_model


def run(arguments, model, tokenizer, stream):
    records = [
        record
        for name in stream.split("+")
        for record in read_prompts(arguments.prompts / f"{name}.jsonl")[arguments.skip :][: arguments.limit]
    ]
    prompts, engines, start_ups = [encode_prompt(tokenizer, each.messages) for each in records], {}, {}
    Engine(model, "none").complete(prompts[-1][:, :4], max_new_tokens=2)  # what the process does once is neither's
    for name, drafter in {"ours": "auto", "ngram": "ngram"}.items():
        started = time.perf_counter()
        engines[name] = settled(Engine(model, drafter, nodes=arguments.nodes))
        start_ups[name] = time.perf_counter() - started
    texts, tallies = take_turns(prompts, engines, {}, 1, arguments.max_new_tokens)
    for name, seconds in start_ups.items():
        tallies[name][0].decode_seconds += seconds
    return {"tallies": as_json(tallies), "same": sum(texts["ours"][i] == text for i, text in texts["ngram"].items())}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts", type=Path, help="a folder of .jsonl files")
    parser.add_argument("streams", nargs="+", help="their names; gsm8k+mbpp is one stream that shifts")
    add_stream_options(parser, max_new_tokens=128)
    parser.add_argument("--nodes", type=int, help="a fixed tree size for both, instead of the controller")
    parser.add_argument("--limit", type=int, default=400, help="prompts from each file")
    parser.add_argument("--skip", type=int, default=0, metavar="N", help="leave out each file's first N prompts")
    parser.add_argument("--work", type=Path, default=Path("bench/results/learning"))
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    settings = [machine(), *(vars(arguments)[key] for key in ("model", "max_new_tokens", "nodes", "limit", "skip"))]
    if kept(arguments.work, "settings", lambda: settings) != settings:
        parser.error(f"{arguments.work} holds a run with other settings or from another machine; choose another --work")
    model, tokenizer = load_model(arguments.model or demo_model_file(), "bfloat16")

    rows, ratios = [], []
    for name in arguments.streams:
        stream = kept(arguments.work, name, partial(run, arguments, model, tokenizer, name))
        ours, theirs = (tallies_of(stream, each) for each in ("ours", "ngram"))
        write_curve(arguments.work / f"{name}.jsonl", ours)
        write_curve(arguments.work / f"{name}, ngram.jsonl", theirs)
        whole, tail = total(ours), range(len(ours))[-TAIL:]
        lengths = [total(each[-TAIL:]).accepted_length for each in (ours, theirs)]
        ratios.append([speed(stream, "ours", among) / speed(stream, "ngram", among) for among in (None, tail)])
        ratios[-1].append(lengths[0] / lengths[1])
        rows.append([name, f"{whole.tokens_per_second:.1f}", *(f"{ratio:.3f}" for ratio in ratios[-1])])
        rows[-1] += ["{:.2f} / {:.2f}".format(*lengths), break_even(stream, "ngram") or "never"]
        rows[-1] += [f"{whole.learn_seconds / (whole.learn_seconds + whole.decode_seconds):.1%}"]
        rows[-1] += [f"{stream['same']}/{len(ours)}"]
    if len(rows) > 1:
        means = [f"{statistics.geometric_mean(each):.3f}" for each in zip(*ratios, strict=True)]
        rows.append(["Geometric mean", "", *means, "", "", "", ""])
    print(machine())
    header = ["Stream", "Tokens/s", "Over `ngram`", f"Last {TAIL}", f"Tokens per pass over `ngram`, last {TAIL}"]
    print(table([*header, "Those", "Ahead from request", "Learning's time", "Same text"], rows))


if __name__ == "__main__":
    with torch.no_grad():
        main()
