"""The paper's token-level experiment: record the target, warm up, choose rates, replay the streams, and time."""

import json
import random
import shutil
import warnings
from dataclasses import asdict, dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import torch
from common import kept, machine, synced, take_turns, total
from filelock import FileLock
from recorded_target import Replay, load_recording, record, recorder, replay_chains, taps_of

from onlinespec_fast import Engine
from onlinespec_fast.commands.prompts import read_prompts
from onlinespec_fast.drafters import SmallLm
from onlinespec_fast.hf.loading import encode_prompt, load_model
from onlinespec_fast.learners import Optimistic, make_learner
from onlinespec_fast.methods import METHOD_NODES, METHODS, PAPER_SCHEDULE, Method

HEADS, DEFAULTS = ("hydra", "eagle3", "eagle"), ("sibling", "blend")
DRAFTERS = {"heads": HEADS, "small-lm": ("small-lm",), "defaults": DEFAULTS}  # by part
TARGETS = {"heads": "middle", "small-lm": "large", "defaults": "large"}  # parts with one target share its recording
LEARNERS = ("none", "ogd", "osd", "optimistic", "ensemble")
ROWS = {name: method for name, method in METHODS.items() if name != "ens-hydra"}
ROWS["opt-eagle3"] = Method("eagle3", "optimistic")
ROWS |= {f"blend-{learner}": Method("blend", learner) for learner in LEARNERS}
ROWS |= {f"sibling-{learner}": Method("sibling", learner) for learner in LEARNERS[:2]}
UNTIMED = {f"blend-{learner}" for learner in LEARNERS[2:]}  # they only choose the default learner


def blocks(file, first, count):
    return [(file, index) for index in range(first, first + count)]


# Prompts come in blocks, each named by its file and its place there. No prompt that chooses a rate is in a stream.
WARM_UP = blocks("gsm8k", 18, 4)
STREAMS = {
    "gsm8k": blocks("gsm8k", 0, 10),
    "shifting": [("gsm8k", 0), *blocks("spider", 0, 3), *blocks("mbpp", 0, 3), *blocks("finance", 0, 3)],
}


class Trial(NamedTuple):
    """A short likeness of a stream, on which rates are tried.

    Only its last block is scored, since the first requests after a shift favour rates that are too high to last.
    """

    blocks: list[tuple[str, int]]
    first_exponent: int  # a rate is the drafter's default times RATE_RATIO ** exponent


TRIALS = {
    "heads": {
        "gsm8k": Trial(blocks("gsm8k", 12, 3), -1),
        "shifting": Trial([("gsm8k", 12), *blocks("mbpp", 12, 2)], 0),
    },
    "small-lm": {  # shorter, since a whole LM trains slowly
        "gsm8k": Trial(blocks("gsm8k", 12, 2), -2),
        "shifting": Trial(blocks("mbpp", 12, 2), -2),
    },
    "defaults": {},  # they keep their default rate
}

# Each pass of a warm-up, as a share of the drafter's default rate. It ends low, or an online learner could gain merely
# by settling the weights.
WARM_UP_RATES = {"small-lm": (1 / 9,), **dict.fromkeys(HEADS, (1, 1, 1 / 3))}
RATE_RATIO = 3
SAMPLED_EVERY = 97  # of a gradient's items; a prime, so that the sample meets every column
MEMORY_LIMIT = "2GiB"  # for each engine's cache, so that all fit at once


@dataclass(frozen=True)
class Sizes:
    block: int = 50  # prompts
    chunk: int = 10  # requests that are scored together, and then learned from
    new_tokens: int = 128
    exponents: range = range(-5, 3)  # of the rates that may be tried
    captures_first: bool = True  # whether engines capture their graphs before they are timed
    untimed: int = 2  # prompts on which the controllers first measure their costs
    timed: int = 20


@cache
def loaded(name, quantize):
    torch.set_grad_enabled(False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "quantising")
        return load_model(name, quantize and "bfloat16", quantize=quantize)


def twin(row, learner=None):
    """Returns the first row with this one's drafter and that learner; by default, with any learner."""
    wanted = [learner] if learner else LEARNERS[1:]
    return next(name for name, each in ROWS.items() if each.drafter == ROWS[row].drafter and each.learner in wanted)


@dataclass
class WatchedOptimistic(Optimistic):
    """Notes the cosine of each gradient with the one before, which was its hint."""

    cosines: list[float] = field(default_factory=list)
    _hint = None

    def step(self, weights, objective, unseen):
        def watched(flat):
            loss, gradient = objective(flat)
            sample = gradient[::SAMPLED_EVERY].clone()
            if self._hint is not None:
                self.cosines.append(round(torch.cosine_similarity(sample, self._hint, 0).item(), 3))
            self._hint = sample
            return loss, gradient

        return super().step(weights, watched, unseen)


def columns(stats, *names):
    return {name: [round(getattr(each, name), 3) for each in stats] for name in names}


@dataclass(frozen=True)
class Experiment:
    """The rows of one part. A piece that `work` holds is not made again, and processes wait for each other's."""

    part: str
    target: str
    quantize: str | None
    sibling: str
    prompt_folder: Path
    work: Path
    results: Path
    sizes: Sizes

    @property
    def rows(self):
        return [name for name, method in ROWS.items() if method.drafter in DRAFTERS[self.part]]

    @property
    def open_rows(self):
        return [row for row in self.rows if not (self.results / f"{row}.json").exists()]

    @property
    def blocks(self):
        """The blocks that must be recorded."""
        trials = [trial.blocks for trial in TRIALS[self.part].values()] if self.open_rows else ()
        return sorted(set(WARM_UP).union(*STREAMS.values(), *trials))

    @property
    def model(self):
        return loaded(self.target, self.quantize)[0]

    def _once(self, name, compute):
        with FileLock(self.work / f"{name}.lock"):
            return kept(self.work, name, compute)

    def _prompts(self, file, block, count):
        first, tokenizer = block * self.sizes.block, loaded(self.target, self.quantize)[1]
        prompts = read_prompts(path := self.prompt_folder / f"{file}.jsonl")[first : first + count]
        if len(prompts) < count:
            raise ValueError(f"{path} needs at least {first + count} prompts")
        return [encode_prompt(tokenizer, each.messages) for each in prompts]

    def _untrained(self, drafter):
        return {"sibling": self.sibling, "small-lm": f"small-lm:{self.sibling}"}.get(drafter, drafter)

    def _recording(self, block):
        return self.work / f"{block[0]}-{block[1]}.safetensors"

    def record(self, block):
        if not self._recording(block).exists():
            drafters = [each for part in DRAFTERS if TARGETS[part] == TARGETS[self.part] for each in DRAFTERS[part]]
            engine = recorder(self.model, taps_of(self.model, map(self._untrained, drafters)))
            prompts = [ids[0].tolist() for ids in self._prompts(*block, self.sizes.block)]
            record(engine, prompts, self.sizes.new_tokens, self._recording(block))

    def _engine(self, drafter, learner):
        return Engine(self.model, drafter, learner or "none", nodes=METHOD_NODES, memory_limit=MEMORY_LIMIT)

    def _episodes(self, engine, blocks):
        return [episode for block in blocks for episode in load_recording(self._recording(block), engine)]

    def _serve(self, engine, blocks):
        """Replays the blocks, and returns each request's statistics from before it was learned from."""
        if isinstance(engine.drafter, SmallLm):
            replay = partial(replay_chains, engine)
        else:
            replay = partial(Replay(engine), max_new_tokens=self.sizes.new_tokens)
        stats = []
        for block in blocks:
            episodes = self._episodes(engine, [block])
            for start in range(0, len(episodes), self.sizes.chunk):
                feedback, own = replay(episodes[start : start + self.sizes.chunk])
                engine.learn(feedback, 0.0)
                stats += own
        return stats

    def _save(self, engine, name):
        """Saves the engine's state, in a folder that is either whole or absent."""
        for folder in (self.work / name, new := self.work / f"{name}.new"):
            shutil.rmtree(folder, ignore_errors=True)
        engine.save(new)
        return new.rename(self.work / name)

    def warm_up(self, drafter):
        """Returns the folder of the drafter as it is after training offline, and its default rate."""
        name = f"warm-{drafter}"

        def compute():
            start = self._untrained(drafter)
            engine = self._engine(start, make_learner("ogd", budget=None))
            rate = engine.drafter.students[0].default_rate
            if drafter in DEFAULTS:  # these learn from their own drafts, and would know a second pass by heart
                self._serve(engine, WARM_UP)
                self._save(engine, name)
            for seed, share in enumerate(WARM_UP_RATES.get(drafter, ()), 1):
                engine = self._engine(start, make_learner("ogd", rate=rate * share, **PAPER_SCHEDULE))
                random.Random(seed).shuffle(episodes := self._episodes(engine, WARM_UP))
                engine.learn(episodes, 0.0)
                start = self._save(engine, name)
            return rate

        return self.work / name, self._once(name, compute)

    def _trained(self, row, learner, blocks):
        """Returns an engine that has learned from the blocks. It drafts only if what it learns depends on that."""
        engine = self._engine(self.warm_up(ROWS[row].drafter)[0], learner)
        if ROWS[row].drafter in DEFAULTS or (learner and learner.rejected_only):
            self._serve(engine, blocks)
        elif learner:
            for block in blocks:
                engine.learn(self._episodes(engine, [block]), 0.0)
        return engine

    def _trial(self, row, blocks, rate):
        engine = self._trained(row, ROWS[row].make_learner(rate=rate), blocks[:-1])
        return total(self._serve(engine, blocks[-1:])).accepted_length

    def trials(self, row, stream):
        """Returns (rate, accepted length) for the row's OSD twin, out to a worse rate on both sides of the best."""
        row, default, trial = twin(row), self.warm_up(ROWS[row].drafter)[1], TRIALS[self.part][stream]
        scored_file, tried, wanted = trial.blocks[-1][0], {}, {trial.first_exponent}
        while wanted:
            rate = float(f"{default * RATE_RATIO ** min(wanted):.1e}")
            length = self._once(f"trial-{row}-{scored_file}-{rate}", partial(self._trial, row, trial.blocks, rate))
            tried[min(wanted)] = rate, length
            best = max(tried, key=lambda exponent: tried[exponent][1])
            wanted = {best - 1, best + 1}.intersection(self.sizes.exponents) - tried.keys()
        return sorted(tried.values())

    def _learner(self, row, stream):
        """All learners of a drafter get its OSD twin's best rate, so that they differ in their rule alone."""
        method = ROWS[row]
        if method.drafter in DEFAULTS or method.learner == "none":
            return make_learner(method.learner, budget=None)
        if row not in self.open_rows:
            return method.make_learner(rate=json.loads((self.results / f"{row}.json").read_text())[stream]["rate"])
        return method.make_learner(rate=max(self.trials(row, stream), key=lambda trial: trial[1])[0])

    def _stream(self, row, stream):
        learner, watched = self._learner(row, stream), {}
        if isinstance(learner, Optimistic):
            learner = WatchedOptimistic(**asdict(learner))
            watched["hint_cosines"] = learner.cosines
        engine = self._engine(self.warm_up(ROWS[row].drafter)[0], learner)
        stats = self._serve(engine, STREAMS[stream])
        if row not in UNTIMED:
            self._save(engine, f"final-{row}-{stream}")
        fields = ("tokens", "rounds") if isinstance(engine.drafter, SmallLm) else ("tokens", "rounds", "regret")
        return {"rate": learner and learner.rate, **columns(stats, *fields), **watched}

    def run(self, row, stream):
        """Returns the row's counters for each request of the stream, and any trials that it ran."""
        result = self._once(f"{row}-{stream}", partial(self._stream, row, stream))
        return result | ({"trials": self.trials(row, stream)} if row == twin(row) and result["rate"] else {})

    def restore(self, row, stream):
        """Trains a finished row's final drafter again, if `work` has lost it."""
        if row not in UNTIMED and not (self.work / (name := f"final-{row}-{stream}")).exists():
            self._save(self._trained(row, self._learner(row, stream), STREAMS[stream]), name)

    def _timed_engine(self, row, stream):
        """Its controller sizes the trees for this machine. Our own drafters learn as by default, within a budget."""
        learner = ROWS[row].learner if ROWS[row].drafter in DEFAULTS else self._learner(row, stream) or "none"
        return Engine(self.model, self.work / f"final-{row}-{stream}", learner, memory_limit=MEMORY_LIMIT)

    def _time(self, stream):
        engines = {"none": Engine(self.model, "none", memory_limit=MEMORY_LIMIT)}
        engines |= {row: self._timed_engine(row, stream) for row in self.rows if row not in UNTIMED}
        for engine in engines.values() if self.sizes.captures_first else ():
            engine.warm_up()
        (file, last), sizes = STREAMS[stream][-1], self.sizes
        prompts = self._prompts(file, last + 1, sizes.untimed + sizes.timed)
        texts, stats = take_turns(prompts, {n: synced(e) for n, e in engines.items()}, {}, 1, sizes.new_tokens)
        if differing := [row for row in engines if texts[row] != texts["none"]]:
            raise AssertionError(f"the answers of {differing} differ from plain decoding's")
        fields = "tokens", "rounds", "decode_seconds", "learn_seconds"
        return {row: columns(list(own.values())[sizes.untimed :], *fields) for row, own in stats.items()}

    def time(self):
        """Has the final drafters answer their streams' next prompts on the real target, beside plain decoding."""
        streams = {each: self._once(f"speed-{self.part}-{each}", partial(self._time, each)) for each in STREAMS}
        return {"machine": machine(), **streams}
