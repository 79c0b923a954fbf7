"""The controller on a simulated clock: alone, beside every fixed plan, and inside an engine."""

import random
from functools import partial
from statistics import mean, median

import pytest
import torch
from simulated_rounds import Simulation, bursts, chain, everything, noise, quiet, slow_start

from kernel_helpers import assert_distributed_as
from onlinespec_fast import Engine
from onlinespec_fast.core.plan import Plan
from onlinespec_fast.core.tree import HostTree
from onlinespec_fast.decoding.controller import Controller
from onlinespec_fast.decoding.cost_model import CostModel
from onlinespec_fast.decoding.decoder import Decoder
from onlinespec_fast.drafters import Blend, Ngram, SmallLm, Union, make_drafter
from onlinespec_fast.learners import Ogd
from onlinespec_fast.learners.learning import Learning
from onlinespec_fast.runtime.profiling import Stopwatch
from tiny import Oracle, left_padded, prompt, tiny_model

LENGTH = 256
# A sibling model: each step costs a tenth of a pass, and its trees stay on the device.
SIBLING = {"max_steps": 8, "draft_cost": 0.1, "acceptance": (0.6, 0.95), "shows_trees": False}


def speeds(drafter, disturbance, seeds=50):
    return [Simulation(**drafter).run(disturbance, seed) for seed in range(seeds)]


@pytest.mark.parametrize("disturbance", [noise, slow_start, bursts, everything])
@pytest.mark.slow
def test_it_matches_the_best_fixed_size_in_each_of_50_seeds(disturbance):
    assert min(speeds({}, disturbance)) >= 0.95


@pytest.mark.parametrize(
    "disturbance", [slow_start, bursts, partial(everything, size=0.1)], ids=["slow", "bursts", "all"]
)
@pytest.mark.slow
def test_it_matches_the_best_fixed_depth_of_a_sibling_in_each_of_50_seeds(disturbance):
    assert min(speeds(SIBLING, disturbance)) >= 0.95


def test_heavy_noise_costs_a_sibling_little():
    """At 20% a round, telling apart two plans that differ by 5% takes most of a run, and now and then all of it."""
    results = speeds(SIBLING, everything)
    assert mean(results) >= 0.97
    assert sorted(results)[4] >= 0.95


@pytest.mark.parametrize(
    "case",
    [
        {"device": "quantised CPU"},
        {"device": "GPU", "lags": True},
        {"acceptance": (0.6, 0.6)},
        {"acceptance": (0.0, 0.1)},
        {"rows": 32},
        {"rows": 32, "device": "GPU", "lags": True},
        SIBLING | {"device": "quantised CPU"},
        SIBLING | {"device": "GPU", "lags": True},
        SIBLING | {"device": "GPU", "acceptance": (0.3, 0.7), "exaggeration": 8},
        SIBLING | {"acceptance": (0.0, 0.1), "exaggeration": 8},
    ],
    ids=lambda case: "-".join(f"{name}={value}" for name, value in case.items() if SIBLING.get(name) != value),
)
def test_it_does_on_other_devices_and_with_other_drafters(case):
    assert min(speeds(case, bursts, seeds=5)) >= 0.95


def test_dearer_steps_make_shallower_drafts():
    depths = []
    for cost in (0.02, 0.1, 0.3, 1.0):
        simulation = Simulation(**SIBLING | {"device": "GPU", "draft_cost": cost})
        simulation.run(quiet, 0)
        depths.append(simulation.plans.most_common(1)[0][0][0])
    assert depths[0] > depths[1] > depths[2] > depths[3] == 0


@pytest.mark.parametrize(("before", "after"), [("GPU", "quantised CPU"), ("quantised CPU", "GPU")])
def test_it_follows_costs_that_change_for_good(before, after):
    simulation = Simulation(before, shows_trees=False)
    for simulation.device in (before, before, after, after):
        simulation.run(noise, 0)
    assert simulation.run(noise, 1) >= 0.95


@pytest.mark.parametrize(("device", "sizes"), [("quantised CPU", range(4, 13)), ("GPU", [32])])
def test_a_sure_chain_is_cut_where_further_nodes_get_no_cheaper(device, sizes):
    simulation = Simulation(device)
    simulation.run(quiet, 0)
    controller, sure = simulation.controller, HostTree(*(each[None] for each in chain(0.99, 32)))
    plans = [controller.refine(controller.plan(1, 0, 32)._replace(draft_nodes=32), sure) for _ in range(9)]
    assert median(plan.verify_nodes for plan in plans) in sizes


def test_costs_are_ratios_that_load_does_not_move():
    costs = CostModel()
    for index in range(400):
        nodes, load = (2, 4)[index % 2], 1.01**index
        costs.observe_pass(3, nodes, load * {2: 1.0, 4: 1.5}[nodes])
    small, large = costs.verifying(3, (2, 4))
    assert large / small == pytest.approx(1.5, rel=0.02)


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
        monkeypatch.setattr(Learning, "is_competing", lambda learning: False)
        monkeypatch.setattr(Decoder, "_verify", lambda *a: (self.sizes.append(a[2].nodes), verify(*a)))

    def speed_up(self, engine, plain):
        """Returns the speed of one more request over plain decoding."""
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
    assert clock.speed_up(engine, plain) > 0.9  # while it finds out that the drafter is sure of itself and wrong
    assert clock.speed_up(engine, plain) > 0.98
    assert clock.drafts < LENGTH / 16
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
    for _ in range(4):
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


def test_a_sure_tree_gets_more_nodes_than_a_doubtful_one(monkeypatch, model):
    engine, sizes = Engine(model, "ngram"), {True: [], False: []}
    Clock(monkeypatch, Oracle(prompt(), 1, depth=1), 0, lambda nodes: 1 + nodes / 5)
    refine = Controller.refine

    def watched(controller, plan, trees):
        plan, first = refine(controller, plan, trees), trees.probabilities[0, 1]
        if not 0.15 < first < 0.85:
            sizes[bool(first > 0.5)].append(plan.verify_nodes)
        return plan

    monkeypatch.setattr(Controller, "refine", watched)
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
    inputs = left_padded(*map(prompt, (3, 4, 5, 6))) | {"max_new_tokens": 100}
    engine.generate(**inputs)
    monkeypatch.setattr(Learning, "take", lambda _, given, *rest: taken.extend(given) or 0.0)
    assert torch.equal(engine.generate(**inputs), model.generate(**inputs))
    assert len(taken) == episodes


@pytest.mark.parametrize("accuracy", [0, 1])
def test_a_union_trusts_the_part_that_is_right(model, plain, accuracy):
    engine = Engine(model, Union([make_drafter(Oracle(plain, a, depth=1)) for a in (accuracy, 1 - accuracy)]), nodes=4)
    engine.generate(prompt(), max_new_tokens=LENGTH)
    assert engine.drafter.weights.tolist() == pytest.approx([accuracy, 1 - accuracy], abs=0.05)


@pytest.mark.parametrize("drafter", ["auto", "small-lm:2", "ucb"])
def test_changing_trees_leave_the_output_alone(monkeypatch, model, drafter):
    engine = Engine(model, drafter)
    Clock(monkeypatch, Oracle(prompt(), 1, depth=1), 0, free_up_to(8))
    for lengths in [(9,), (9,), (3, 12, 7), (9,)]:
        inputs = left_padded(*map(prompt, lengths)) | {"max_new_tokens": 60, "eos_token_id": 63}
        assert torch.equal(engine.generate(**inputs), model.generate(**inputs))
    assert engine.stats.depths > 0


@pytest.fixture
def random_plans(monkeypatch):
    rng = random.Random(0)

    def plan(controller, rows, max_steps, max_nodes):
        nodes = rng.choice(controller.sizes(max_nodes))
        return Plan(rng.choice(controller.steps(max_steps)), rng.choice([nodes, max_nodes]), nodes, 100.0)

    monkeypatch.setattr(Controller, "plan", plan)
    monkeypatch.setattr(Controller, "refine", lambda controller, plan, trees: plan)


@pytest.mark.parametrize("drafter", ["auto", "small-lm:2", "eagle3+blend", "hydra+ngram", "ucb"])
def test_any_plan_is_exact_and_was_captured_by_the_warm_up(model, random_plans, drafter):
    engine = Engine(model, drafter, "none", draft_length=3)
    engine.warm_up(2, 64)
    captured, inputs = len(engine.core.decoder.graphs), left_padded(prompt(), prompt(4)) | {"max_new_tokens": 80}
    assert torch.equal(engine.generate(**inputs), model.generate(**inputs))
    assert len(engine.core.decoder.graphs) == captured
    assert engine.stats.accepted > 0


def test_any_plan_keeps_a_sampled_chain_exact(random_plans):
    model, ids, rows = tiny_model(vocab_size=4), prompt(vocabulary=4), 24
    engine = Engine(model, SmallLm(tiny_model(seed=1, vocab_size=4), depth=3), "none")
    settings = {"do_sample": True, "max_new_tokens": 3, "num_return_sequences": rows}
    texts = torch.cat([engine.generate(ids, seed=seed, **settings)[:, -3:] for seed in range(125)])
    every = torch.cartesian_prod(*[torch.arange(4)] * 3)
    with torch.no_grad():
        logprobs = model(torch.cat([ids.expand(64, -1), every], 1)).logits[:, -4:-1].log_softmax(-1)
    assert_distributed_as(texts @ torch.tensor([16, 4, 1]), logprobs.gather(2, every[..., None]).sum((1, 2)).exp())
    assert engine.stats.accepted > 0


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_a_neural_drafter_takes_the_steps_that_are_planned(monkeypatch, model, steps):
    monkeypatch.setattr(Controller, "plan", lambda controller, rows, most, nodes: Plan(steps, nodes, nodes))
    engine = Engine(model, "small-lm:2")
    engine.generate(prompt(), max_new_tokens=20)
    assert engine.stats.draft_length == steps
