"""The controller on a simulated clock."""

from statistics import mean

import pytest
import torch

from onlinespec_fast import Engine
from onlinespec_fast.decoding.controller import Controller
from onlinespec_fast.decoding.decoder import Decoder
from onlinespec_fast.drafters import Blend, Eagle3, Ngram, Union, make_drafter
from onlinespec_fast.learners import Ogd
from onlinespec_fast.learners.learning import Learning
from onlinespec_fast.runtime.profiling import Stopwatch
from tiny import Oracle, left_padded, prompt, tiny_model

pytestmark = pytest.mark.controlled
LENGTH = 256


class Clock:
    """Charges for each use of the oracle and for each target pass."""

    def __init__(self, monkeypatch, oracle, drafting, verifying):
        self.drafting, self.verifying, self.sizes, self.drafts = drafting, verifying, [], 0
        self.pending, draft, verify = 0.0, oracle.draft, Decoder._verify

        def charged_draft(tokens):
            self.pending, self.drafts = self.drafting, self.drafts + 1
            return draft(tokens)

        def seconds(watch, first, last):
            drafting, self.pending = self.pending, 0.0
            return drafting if first == 0 else self.verifying(self.sizes[-1])

        oracle.draft = charged_draft
        monkeypatch.setattr(Stopwatch, "seconds", seconds)
        monkeypatch.setattr(Decoder, "_verify", lambda *a: (self.sizes.append(a[2].nodes), verify(*a)))

    def speed_up(self, engine, plain):
        """Over plain decoding, for one more request."""
        self.sizes, self.drafts = [], 0
        assert torch.equal(engine.generate(prompt(), max_new_tokens=LENGTH), plain)
        return LENGTH * self.verifying(1) / (sum(map(self.verifying, self.sizes)) + self.drafts * self.drafting)


@pytest.fixture(scope="module")
def model():
    return tiny_model()


@pytest.fixture(scope="module")
def plain(model):
    return model.generate(prompt(), max_new_tokens=LENGTH)


def free_up_to(size):
    return lambda nodes: max(1, nodes / size) + nodes / 200


def test_speculation_backs_off_and_returns(monkeypatch, model, plain):
    oracle = Oracle(plain, accuracy=0, depth=7)
    clock, engine = Clock(monkeypatch, oracle, 0.3, free_up_to(4)), Engine(model, oracle)
    assert clock.speed_up(engine, plain) > 0.95
    assert clock.drafts < LENGTH / 8
    oracle.accuracy = 1
    clock.speed_up(engine, plain)
    assert clock.speed_up(engine, plain) > 2.5


def test_good_drafts_are_dropped_when_verifying_them_costs_more(monkeypatch, model, plain):
    oracle = Oracle(plain, accuracy=0.9, depth=7)
    clock, engine = Clock(monkeypatch, oracle, 0.05, lambda nodes: nodes**1.2), Engine(model, oracle)
    clock.speed_up(engine, plain)
    assert clock.speed_up(engine, plain) > 0.95
    assert clock.sizes.count(1) > 0.95 * len(clock.sizes)


@pytest.mark.parametrize("free", [4, 8, 16])
def test_the_tree_fills_what_the_device_verifies_for_free(monkeypatch, model, plain, free):
    oracle = Oracle(plain, accuracy=0.85, depth=20)
    clock, engine = Clock(monkeypatch, oracle, 0.01, free_up_to(free)), Engine(model, oracle)
    for _ in range(2):
        clock.speed_up(engine, plain)
    assert max(set(clock.sizes), key=clock.sizes.count) == free


@pytest.mark.parametrize("overlaps", [False, True])
def test_many_rows_find_their_size_though_they_seldom_draft_past_it(monkeypatch, model, overlaps):
    engine, inputs = Engine(model, "ngram"), left_padded(*(prompt(seed=seed) for seed in range(8)))
    engine.core.decoder.overlaps = overlaps
    clock = Clock(monkeypatch, Oracle(prompt(), 1, depth=1), 0, free_up_to(8))
    for _ in range(3):
        clock.sizes = []
        output = engine.generate(**inputs, max_new_tokens=LENGTH)
    assert torch.equal(output, model.generate(**inputs, max_new_tokens=LENGTH))
    assert max(set(clock.sizes), key=clock.sizes.count) == 8


@pytest.mark.parametrize(("accuracy", "drafting", "used"), [(1, 0.3, True), (0, 0.3, False), (1, 20.0, False)])
def test_a_union_falls_back_on_its_ngrams(monkeypatch, model, plain, accuracy, drafting, used):
    oracle = Oracle(plain, accuracy, depth=7)
    clock, engine = (
        Clock(monkeypatch, oracle, drafting, free_up_to(8)),
        Engine(model, Union([make_drafter(oracle), Ngram()])),
    )
    engine.generate(prompt(), max_new_tokens=LENGTH, learn=False)
    clock.sizes, clock.drafts = [], 0
    engine.generate(prompt(), max_new_tokens=LENGTH, learn=False)
    assert (clock.drafts > len(clock.sizes) / 2) == used


@pytest.mark.parametrize(("verifying", "spare"), [(free_up_to(8), True), (lambda nodes: nodes, False)])
def test_a_busy_device_gets_neither_costly_drafts_nor_learning(monkeypatch, model, plain, verifying, spare):
    oracle = Oracle(plain, accuracy=0.8, depth=7)
    clock = Clock(monkeypatch, oracle, 0.1, verifying)
    engine = Engine(model, Union([make_drafter(oracle), Eagle3(), Ngram()]))
    assert clock.speed_up(engine, plain) > 0.95
    assert (clock.drafts > 0, engine.core.decoder.controller.spare_share(0) > 0.02) == (spare, spare)


def test_a_sure_tree_gets_more_nodes_than_a_doubtful_one(monkeypatch, model):
    engine, sizes = Engine(model, "ngram"), {True: [], False: []}
    Clock(monkeypatch, Oracle(prompt(), 1, depth=1), 0, lambda nodes: 1 + nodes / 5)
    size_for = Controller.size_for

    def watched(controller, trees, planned):
        size, first = size_for(controller, trees, planned), trees.probabilities[0, 1]
        if not 0.15 < first < 0.85:
            sizes[bool(first > 0.5)].append(size)
        return size

    monkeypatch.setattr(Controller, "size_for", watched)
    for length in (5, 5, 6, 6, 7, 7):
        engine.generate(prompt(length), max_new_tokens=100, do_sample=True)
        engine.generate(prompt(length), max_new_tokens=100)
    assert mean(sizes[True]) > mean(sizes[False]) + 2


@pytest.mark.parametrize(
    ("verifying", "budget", "episodes"),
    [(lambda nodes: nodes, 0.15, 1), (lambda nodes: nodes, None, 4), (free_up_to(8), 0.15, 4)],
)
def test_a_busy_device_collects_one_episode_at_a_time(monkeypatch, model, verifying, budget, episodes):
    engine, taken = Engine(model, Blend(positions=256, entries=256), Ogd(budget=budget)), []
    Clock(monkeypatch, Oracle(prompt(), 1, depth=1), 0, verifying)
    monkeypatch.setattr(Learning, "take", lambda _, given, seconds: taken.extend(given) or 0.0)
    inputs = left_padded(*map(prompt, (3, 4, 5, 6))) | {"max_new_tokens": 100}
    assert torch.equal(engine.generate(**inputs), model.generate(**inputs))
    assert len(taken) == episodes


@pytest.mark.parametrize("accuracy", [0, 1])
def test_a_union_trusts_the_part_that_is_right(model, plain, accuracy):
    engine = Engine(model, Union([make_drafter(Oracle(plain, a, depth=1)) for a in (accuracy, 1 - accuracy)]), nodes=4)
    engine.generate(prompt(), max_new_tokens=LENGTH)
    assert engine.core.drafter.weights.tolist() == pytest.approx([accuracy, 1 - accuracy], abs=0.05)


@pytest.mark.parametrize(
    ("updates", "gained", "share"), [(10, 0.0, 1), (100, 0.5, 1), (100, 0.1, 1 / 8), (100_000, 0.5, 1 / 8)]
)
def test_learning_is_judged_by_its_trend(updates, gained, share):
    controller = Controller()
    controller._workload.advantage, controller._gained, controller._paid = -1, gained, 1.0
    assert controller.learning_share(updates) == share


@pytest.mark.parametrize("drafter", ["auto", "small-lm:2", "ucb"])
def test_changing_trees_leave_the_output_alone(model, drafter):
    engine = Engine(model, drafter)
    for lengths in [(9,), (9,), (3, 12, 7), (9,)]:
        inputs = left_padded(*map(prompt, lengths)) | {"max_new_tokens": 60, "eos_token_id": 63}
        assert torch.equal(engine.generate(**inputs), model.generate(**inputs))
    assert engine.stats.depths > 0
