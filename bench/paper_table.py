"""Makes the paper's main table on a real model: every token-level method, on a steady stream and a shifting one.

Stages: record the target; tune rates on prompts of their own; warm up; run the streams against the recording;
time each final drafter on the real target. Every finished piece is kept in --work, so a rerun resumes.
"""

import argparse
import random
import shutil
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import torch
from common import add_stream_options, kept, machine, plain_decoder, resume_only_with, table, total
from recorded_target import Replay, load_recording, record

from onlinespec_fast import Engine
from onlinespec_fast.commands.prompts import read_prompts
from onlinespec_fast.core.stats import RequestStats
from onlinespec_fast.drafters import DRAFTERS, SmallLm
from onlinespec_fast.hf.loading import demo_model_file, encode_prompt, load_model
from onlinespec_fast.learners import Ogd
from onlinespec_fast.methods import METHODS, Method

CHUNK, NODES, TIMED_NODES, WARM_UP_PASSES = 12, 16, 8, 3
BASE_RATES = {"small-lm": 2e-4, "hydra": 5e-4, "eagle": 5e-4, "eagle3": 1e-3}  # for AdamW
RATE_FACTORS = (1 / 3, 1, 3)
DOMAINS = ("gsm8k", "spider", "mbpp", "finance")
COMPARISONS = (("opt-hydra", "osd-hydra"), ("ens-eagle3", "osd-eagle3"))
# Other rules for the same drafters, among them the two in the authors' code. Compared on the tuning stream.
VARIANTS = {
    "ogd-hydra": (Method("hydra", "ogd"), {}),
    "opt-hydra-sgd": (Method("hydra", "optimistic"), {"optimizer": "sgd"}),
    "momentum-hydra": (Method("hydra", "ogd"), {"optimizer": "momentum"}),
    "ogd-eagle3": (Method("eagle3", "ogd"), {}),
    "ens-eagle3-regroup": (Method("eagle3", "ensemble"), {"regroup": True}),
}
# As many passes over the online data as the warm-up makes over its own. Run on gsm8k, at ogd-eagle3's rate.
REPLAYING = "ogd-eagle3-replay"
RULES = {name: (preset, {}) for name, preset in METHODS.items()} | VARIANTS
RULES[REPLAYING] = Method("eagle3", "ogd"), {"replay": WARM_UP_PASSES - 1}
SEEDS = (0, 1, 2)
# Each part of the data as (file, first prompt, last prompt). Only the shifting stream's start overlaps another.
PARTS = {
    "warm-up": ("gsm8k", 0, 100),
    "gsm8k": ("gsm8k", 100, 400),
    "tune-gsm8k": ("gsm8k", 500, 524),
    "tune-mbpp": ("mbpp", 500, 524),
    **{domain: (domain, 0, 75) for domain in DOMAINS[1:]},
}
STREAMS = {
    "gsm8k": [("gsm8k", 300)],
    "shifting": [(domain, 75) for domain in DOMAINS],
    "tuning": [("tune-gsm8k", 24), ("tune-mbpp", 24)],
}
TIMED = {"gsm8k": ("gsm8k", 400, 400 + CHUNK), "shifting": ("finance", 75, 75 + CHUNK)}  # each stream's next chunk


class Experiment:
    def __init__(self, arguments):
        self.arguments, self.work = arguments, arguments.work

    @property
    def model(self):
        return loaded(self.arguments.model)[0]

    def prompts(self, file, first, last):
        prompts = read_prompts(self.arguments.prompts / f"{file}.jsonl")[first:last]
        return [encode_prompt(loaded(self.arguments.model)[1], prompt.messages) for prompt in prompts]

    def record(self, part):
        if not (path := self.work / f"{part}.safetensors").exists():
            record(
                self.model, [ids[0].tolist() for ids in self.prompts(*PARTS[part])], self.arguments.max_new_tokens, path
            )

    def episodes(self, part, engine):
        return load_recording(self.work / f"{part}.safetensors", self.model, engine.drafter.taps)

    def warm_up(self, drafter, factor, seed):
        """Returns the folder of a drafter trained offline, at `factor` times its base rate."""
        name = f"warm-{drafter}-{factor:.2f}-{seed}"

        def compute():
            cold = SmallLm() if drafter == "small-lm" else DRAFTERS[drafter](seed=seed)
            engine = Engine(self.model, cold, Ogd(BASE_RATES[drafter] * factor, budget=None, replay=WARM_UP_PASSES - 1))
            for episode in shuffled(self.episodes("warm-up", engine), seed):
                engine.learn([episode], 0.0)
            engine.save(self.work / name)

        kept(self.work, name, compute)
        return self.work / name

    def run(self, method, stream, warm_factor, factor, seed):
        """Runs a method on a stream against the recording, and returns each chunk's counters."""
        name, (preset, settings) = f"{method}-{stream}-{warm_factor:.2f}-{factor:.2f}-{seed}", RULES[method]

        def compute():
            learner = preset.make_learner(rate=rate_of(method, factor), chunk=CHUNK, **settings)
            engine = Engine(self.model, self.warm_up(preset.drafter, warm_factor, seed), learner or "none", nodes=NODES)
            replay, chunks = Replay(engine), []
            episodes = [
                e for part, count in STREAMS[stream] for e in shuffled(self.episodes(part, engine)[:count], seed)
            ]
            for start in range(0, len(episodes), CHUNK):
                chunks.append(RequestStats())
                feedback = replay(episodes[start : start + CHUNK], self.arguments.max_new_tokens, chunks[-1])
                before = engine.stats.updates
                engine.learn(feedback, 0.0)
                chunks[-1].updates = engine.stats.updates - before
            if stream in TIMED and seed == 0:
                engine.save(self.work / f"final-{method}-{stream}")
            return [chunk.counters() for chunk in chunks]

        return kept(self.work, name, compute)

    def time(self, stream):
        """Measures tokens/s on the real target, speculating in every round. The methods take turns on each prompt."""

        def compute():
            shutil.rmtree(self.work / "timing", ignore_errors=True)
            decoders = {"none": Engine(self.model, "none").complete, "transformers": plain_decoder(self.model)}
            for method in METHODS:
                state = shutil.copytree(self.work / f"final-{method}-{stream}", self.work / "timing" / method)
                decoders[method] = Engine(self.model, state_dir=state, nodes=TIMED_NODES).complete
            stats = {name: RequestStats() for name in decoders}
            for index, ids in enumerate(self.prompts(*TIMED[stream])):
                for name, complete in decoders.items():
                    if name != "transformers" or index % 4 == 0:
                        stats[name].add(complete(ids, max_new_tokens=self.arguments.max_new_tokens, do_sample=False)[1])
            return {name: each.tokens_per_second for name, each in stats.items()}

        return kept(self.work, f"speed-{stream}", compute)


@cache
def loaded(model):
    torch.set_grad_enabled(False)
    return load_model(model or demo_model_file(), "bfloat16")


def shuffled(items, seed):
    return random.Random(seed).sample(items, len(items))


def rate_of(method, factor):
    preset, settings = RULES[method]
    return (preset.make_learner(**settings) or Ogd()).rate_for(BASE_RATES[preset.drafter]) * factor


def length(chunks):
    return total(RequestStats(**chunk) for chunk in chunks).accepted_length


def run_streams(experiment, pool):
    """Returns each method's tuned (warm-up, online) rate factors, and its chunks by (method, stream, seed)."""

    def run_all(function, jobs):
        return dict(zip(jobs, pool.map(function, *zip(*jobs, strict=True)), strict=True))

    # Three rates for everyone: a frozen baseline's is that of its warm-up, which the online methods then share.
    frozen = {preset.drafter: method for method, preset in METHODS.items() if preset.learner == "none"}
    trials = run_all(experiment.run, [(m, "tuning", factor, 1, 0) for m in frozen.values() for factor in RATE_FACTORS])
    warm = {d: max(RATE_FACTORS, key=lambda f, m=m: length(trials[m, "tuning", f, 1, 0])) for d, m in frozen.items()}
    online = {method: warm[preset.drafter] for method, (preset, _) in RULES.items() if preset.learner != "none"}
    del online[REPLAYING]
    trials = run_all(
        experiment.run, [(m, "tuning", w, factor, 0) for m, w in online.items() for factor in RATE_FACTORS]
    )
    rates = {method: (warm[drafter], 1) for drafter, method in frozen.items()}
    rates |= {
        m: (w, max(RATE_FACTORS, key=lambda f, m=m, w=w: length(trials[m, "tuning", w, f, 0])))
        for m, w in online.items()
    }

    compared = [method for pair in COMPARISONS for method in pair]
    runs = [(method, seed) for seed in SEEDS for method in (compared if seed else METHODS)]
    run_all(experiment.warm_up, sorted({(METHODS[m].drafter, rates[m][0], seed) for m, seed in runs}))
    results = run_all(
        experiment.run, [(m, stream, *rates[m], seed) for m, seed in runs for stream in (["gsm8k"] if seed else TIMED)]
    )
    results |= run_all(experiment.run, [(REPLAYING, "gsm8k", *rates["ogd-eagle3"], 0)])
    results |= {(m, "tuning", *rates[m], 0): trials[m, "tuning", *rates[m], 0] for m in online}
    return rates, {(method, stream, seed): chunks for (method, stream, _, _, seed), chunks in results.items()}


def print_tables(rates, results, speeds):
    frozen = {preset.drafter: method for method, preset in METHODS.items() if preset.learner == "none"}
    for stream in TIMED:
        rows = []
        for method, preset in METHODS.items():
            own, base = results[method, stream, 0], results[frozen[preset.drafter], stream, 0]
            rate = rate_of(method, rates[method][preset.learner != "none"])
            gains = [f"{length(own[start:]) / length(base[start:]) - 1:+.1%}" for start in (0, -5)]
            rows.append([method, f"{rate:.1e}", f"{length(own):.2f}", *gains])
            if speeds:
                speed = speeds[stream]
                rows[-1] += [
                    f"{speed[method]:.1f}",
                    *(f"{speed[method] / speed[p]:.2f}" for p in ("none", "transformers")),
                ]
        header = ["Method", "Rate", "Accepted length", "Over frozen", f"Over frozen, last {5 * CHUNK}"]
        print(f"\n{stream}\n\n" + table(header + ["Tokens/s", "Over `none`", "Over transformers"] * bool(speeds), rows))
    rows = []
    for ours, theirs in COMPARISONS:
        pairs = [(length(results[ours, "gsm8k", seed]), length(results[theirs, "gsm8k", seed])) for seed in SEEDS]
        mean = statistics.mean(a / b - 1 for a, b in pairs)
        rows.append([f"{ours} / {theirs}", *(f"{a:.3f} / {b:.3f}" for a, b in pairs), f"{mean:+.1%}"])
    print("\n" + table(["Accepted length on gsm8k", *(f"Seed {seed}" for seed in SEEDS), "Mean gain"], rows))
    names = [*(method for pair in COMPARISONS for method in pair), *VARIANTS]
    rows = [
        [m, f"{rate_of(m, rates[m][1]):.1e}", f"{length(results[m, 'tuning', 0]):.3f}"]
        for m in sorted(names, key=lambda m: RULES[m][0].drafter)
    ]
    print("\n" + table(["Rule", "Best rate", "Accepted length on the tuning stream"], rows))
    own, base = results[REPLAYING, "gsm8k", 0], results["eagle3", "gsm8k", 0]
    gains = ", then ".join(f"{length(own[start:]) / length(base[start:]) - 1:+.1%}" for start in (0, -5))
    print(f"\n{REPLAYING} on gsm8k: {length(own):.2f}; over frozen {gains} on the last {5 * CHUNK}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts", type=Path, help=f"a folder with {', '.join(f'{name}.jsonl' for name in DOMAINS)}")
    add_stream_options(parser, max_new_tokens=64)
    parser.add_argument("--work", type=Path, default=Path("bench/results/paper"))
    parser.add_argument("--workers", type=int, default=torch.get_num_threads(), help="processes of one thread each")
    parser.add_argument("--no-timing", action="store_true", help="skip the stage that needs an idle machine")
    arguments = parser.parse_args()
    resume_only_with(parser, arguments.work, [arguments.model, arguments.max_new_tokens])
    experiment = Experiment(arguments)
    with ProcessPoolExecutor(arguments.workers, get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        list(pool.map(experiment.record, sorted(PARTS, key=lambda part: PARTS[part][1] - PARTS[part][2])))
        rates, results = run_streams(experiment, pool)
    speeds = None if arguments.no_timing else {stream: experiment.time(stream) for stream in TIMED}
    print(machine())
    print_tables(rates, results, speeds)


if __name__ == "__main__":
    main()
