"""Rounds on a simulated clock, with no model, for the controller and for every fixed plan to be measured on."""

import random
from collections import Counter
from dataclasses import dataclass
from functools import cache

import numpy as np

from onlinespec_fast.core.report import RowReport
from onlinespec_fast.core.tree import HostTree
from onlinespec_fast.decoding.controller import SIZES, Controller, Observation

ROUNDS, MAX_NODES = 1000, SIZES[-1]  # about 16 answers of 128 tokens
# A pass by its tokens, over a pass of one. The first two were measured on two AVX2 cores, and the last is invented.
DEVICES = {
    "bf16 CPU": {1: 1, 4: 1.24, 8: 2.13, 16: 4.1, 32: 8.0, 1024: 250},
    "quantised CPU": {1: 1, 2: 1.16, 3: 1.41, 4: 1.61, 6: 2.43, 8: 2.95, 16: 5.5, 1024: 340},
    "GPU": {1: 1, 16: 1.05, 64: 1.3, 128: 2.0, 1024: 14},
}


def quiet(rng):
    return np.ones(ROUNDS)


def noise(rng, size=0.2):
    return rng.lognormal(0, size, ROUNDS)


def slow_start(rng):
    """A few of the first rounds take three times as long."""
    slowdowns, first = noise(rng, 0.05), rng.integers(25)
    slowdowns[first : first + rng.integers(1, 7)] *= 3
    return slowdowns


def bursts(rng):
    """Another process comes and goes, for one round or for a hundred."""
    loads = np.ones(ROUNDS)
    for first in [rng.integers(30), *rng.integers(ROUNDS, size=20)]:
        loads[first : first + int(100 ** rng.random())] = rng.uniform(1.5, 2.5)
    return loads * noise(rng, 0.05)


def everything(rng, size=0.2):
    return noise(rng, size) * np.maximum(slow_start(rng), bursts(rng))


@cache
def chain(confidence, nodes):
    """Node i holds token i. The rest is padding."""
    index = np.arange(MAX_NODES)
    return HostTree(*np.where(index < nodes, [index, index - 1], -1), confidence**index * (index < nodes))


@dataclass
class Simulation:
    """A drafter of chains. With `max_steps`, each step adds a token; without, it drafts on the host as n-grams do."""

    device: str = "bf16 CPU"
    rows: int = 1
    max_steps: int = 0
    draft_cost: float = 0.02  # of a pass: for each step, or for a whole draft on the host
    acceptance: tuple[float, float] = (0.3, 0.9)  # the range from which each round's is drawn
    exaggeration: float = 1.0  # what the drafter multiplies its true odds by
    shows_trees: bool = True  # whether the host sees a tree before it is verified
    lags: bool = False  # whether a round is observed only after the next is planned, as on a GPU

    def __post_init__(self):
        self.controller, self.plans, self._unobserved = Controller(has_fallback=not self.max_steps), Counter(), []

    def costs(self, steps, drafts, nodes):
        curve = DEVICES[self.device]
        first, whole = np.interp([self.rows, self.rows * nodes], [*curve], [*curve.values()])
        return first * (0.002 + self.draft_cost * (steps or drafts)), whole

    def run(self, disturbance, seed):
        """Returns the controller's speed over that of the best fixed plan, on the same drafts and the same clock."""
        rng, self.plans = np.random.default_rng(seed), Counter()
        slowdowns, jitter = disturbance(rng), random.Random(seed)
        acceptances = rng.uniform(*self.acceptance, (ROUNDS, self.rows)).round(2)
        correct = rng.geometric(1 - acceptances) - 1
        odds = self.exaggeration * acceptances / (1 - acceptances) + 1e-3
        confidences, max_nodes = (odds / (1 + odds)).round(2).tolist(), self.max_steps + 1 if self.max_steps else 32
        costs, tokens, seconds = cache(self.costs), 0, 0.0
        for index in range(ROUNDS):
            plan = self.controller.plan(self.rows, self.max_steps, max_nodes)
            drafted = min(plan.draft_nodes, plan.steps + 1) if self.max_steps else plan.draft_nodes
            trees = [chain(each, drafted) for each in confidences[index]]
            if self.shows_trees and drafted > 1:
                plan = self.controller.refine(plan, HostTree(*map(np.stack, zip(*trees, strict=True))))
            reports = []
            for tree, right in zip(trees, correct[index].tolist(), strict=True):
                count = min(right + 1, plan.verify_nodes, drafted)
                emitted = [token if token <= right else MAX_NODES for token in range(1, count + 1)]
                reports.append(RowReport(emitted, list(range(count)), False, tree, None, None))
            drafting, verifying = costs(plan.steps, drafted > 1, plan.verify_nodes)
            times = drafting * slowdowns[index] * jitter.lognormvariate(0, 0.1), verifying * slowdowns[index]
            self._unobserved.append(Observation(self.rows, plan, reports, [], times))
            while len(self._unobserved) > self.lags:
                self.controller.observe(self._unobserved.pop(0))
            tokens, seconds = tokens + sum(len(each.emitted) for each in reports), seconds + sum(times)
            self.plans[plan.steps, plan.verify_nodes] += 1
        fixed = [(nodes - 1, nodes) for nodes in range(1, max_nodes + 1)] if self.max_steps else [(0, n) for n in SIZES]
        best = max(
            np.minimum(correct + 1, nodes).sum() / (sum(costs(steps, nodes > 1, nodes)) * slowdowns.sum())
            for steps, nodes in fixed
        )
        return tokens / seconds / best
