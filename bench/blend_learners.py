"""Tests the paper's claim on the blend drafter: after a warm-up, frozen weights against each online learner.

Greedy, in bfloat16, on the real target. The learners take turns prompt by prompt on trees of one size, and each learns
from every request inside its time. A seed sets the network's first weights and the order of the prompts.
Every finished run is kept in --work, so a rerun resumes.
"""

import argparse
import random
import shutil
import statistics
from functools import partial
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
)

from onlinespec_fast import Engine
from onlinespec_fast.commands.prompts import read_prompts
from onlinespec_fast.drafters import Blend
from onlinespec_fast.hf.loading import demo_model_file, encode_prompt, load_model
from onlinespec_fast.learners import make_learner

LEARNERS = ("none", "osd", "ogd", "optimistic", "ensemble")
STREAMS = {"gsm8k": ("gsm8k",), "shifting": ("gsm8k", "spider", "mbpp", "finance")}


class Experiment:
    def __init__(self, arguments):
        self.arguments = arguments
        self.model, self.tokenizer = load_model(arguments.model or demo_model_file(), "bfloat16")

    def prompts(self, file, first, count, seed):
        records = read_prompts(self.arguments.prompts / f"{file}.jsonl")[first:][:count]
        return [encode_prompt(self.tokenizer, each.messages) for each in random.Random(seed).sample(records, count)]

    def engine(self, drafter, learner, replay):
        rule = make_learner(learner, budget=None, replay=replay) or "none"
        return Engine(self.model, drafter, rule, nodes=self.arguments.nodes)

    def warm_up(self, seed):
        """Returns the folder of a drafter that has served gsm8k's first prompts, with the default replay in full."""
        arguments, folder = self.arguments, self.arguments.work / f"warm-{seed}"

        def compute():
            engine, prompts = self.engine(Blend(seed=seed), "ogd", 4), self.prompts("gsm8k", 0, arguments.warm_up, seed)
            take_turns(prompts, {"warm-up": engine.complete}, {}, 1, arguments.max_new_tokens)
            shutil.rmtree(folder, ignore_errors=True)
            engine.save(folder)

        kept(arguments.work, folder.name, compute)
        return folder

    def run(self, stream, seed):
        arguments, files, warm = self.arguments, STREAMS[stream], self.warm_up(seed)
        count = arguments.limit // len(files)
        prompts = [ids for file in files for ids in self.prompts(file, arguments.warm_up, count, seed)]
        engines = {learner: synced(self.engine(warm, learner, replay=1)) for learner in LEARNERS}
        return {"stats": as_json(take_turns(prompts, engines, {}, 1, arguments.max_new_tokens)[1])}


def print_table(stream, runs):
    totals = {learner: [total(stats_of(run, learner)) for run in runs] for learner in LEARNERS}

    def mean_and_gains(learner, field):
        own, frozen = ([getattr(stats, field) for stats in totals[each]] for each in (learner, "none"))
        gains = ", ".join(f"{a / b - 1:+.1%}" for a, b in zip(own, frozen, strict=True))
        return [f"{statistics.mean(own):.4g}", gains if learner != "none" else ""]

    rows = [
        [f"`{name}`", *mean_and_gains(name, "accepted_length"), *mean_and_gains(name, "tokens_per_second")]
        for name in LEARNERS
    ]
    print("\n" + table([stream, "Accepted length", "Over frozen, by seed", "Tokens/s", "Over frozen, by seed"], rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts", type=Path, help=f"a folder of .jsonl files: {', '.join(STREAMS['shifting'])}")
    add_stream_options(parser, max_new_tokens=64)
    parser.add_argument("--warm-up", type=int, default=100, help="prompts")
    parser.add_argument("--limit", type=int, default=120, help="prompts in each stream")
    parser.add_argument("--nodes", type=int, default=4)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--work", type=Path, default=Path("bench/results/blend-learners"))
    arguments = parser.parse_args()
    resume_only_with(parser, arguments.work, [machine(), vars(arguments) | {"seeds": None}])
    experiment, runs = Experiment(arguments), {stream: [] for stream in STREAMS}
    for seed in range(arguments.seeds):
        for stream, own in runs.items():
            own.append(kept(arguments.work, f"{stream}-{seed}", partial(experiment.run, stream, seed)))
    print(machine())
    for stream, own in runs.items():
        print_table(stream, own)


if __name__ == "__main__":
    with torch.no_grad():
        main()
