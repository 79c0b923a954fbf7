"""Update rules against their equations, and on drifting convex problems."""

import math
import random
import time

import numpy as np
import pytest
import torch

from onlinespec_fast import Engine
from onlinespec_fast.core.feedback import windows
from onlinespec_fast.drafters import Drafter
from onlinespec_fast.drafters.bandit import Exp3, Ucb
from onlinespec_fast.learners import Ensemble, Ogd, Optimistic, OptimisticEnsemble, Osd
from onlinespec_fast.learners.guard import DivergenceGuard
from tiny import Oracle, episode_of, prompt, tiny_model

PLAIN = {"optimizer": "sgd", "clip": None}


def quadratic(centre):
    return lambda w: ((w - centre).square().sum() / 2, w - centre)


def play(learner, rate, objectives, size=3):
    """The weights played at each round, and their losses."""
    weights, played = torch.zeros(size), []
    learner.start(weights, rate)
    for objective in objectives:
        played.append(weights.clone())
        learner.step(weights, objective, torch.ones(()))
    return torch.stack(played), torch.stack([objective(w)[0] for objective, w in zip(objectives, played, strict=True)])


def project(w, radius):
    return w if radius is None or w.norm() <= radius else w * radius / w.norm()


def descent_equation(rate, radius, objectives):
    w = torch.zeros(3)
    for objective in objectives:
        yield w
        w = project(w - rate * objective(w)[1], radius)


def optimism_equation(rate, radius, objectives):
    anchor, hint = torch.zeros(3), torch.zeros(3)
    for objective in objectives:
        w = project(anchor - rate * hint, radius)
        yield w
        hint = objective(w)[1]
        anchor = project(anchor - rate * hint, radius)


@pytest.fixture
def objectives():
    return [quadratic(centre) for centre in torch.randn(25, 3) + 1]


@pytest.mark.parametrize("radius", [None, 0.8])
@pytest.mark.parametrize(
    ("kind", "equation"), [(Ogd, descent_equation), (Osd, descent_equation), (Optimistic, optimism_equation)]
)
def test_single_rules_match_their_equations(objectives, kind, equation, radius):
    played, _ = play(kind(radius=radius, **PLAIN), 0.3, objectives)
    torch.testing.assert_close(played, torch.stack(list(equation(0.3, radius, objectives))))


@pytest.mark.parametrize("discount", [1.0, 0.8])
@pytest.mark.parametrize(("kind", "equation"), [(Ensemble, descent_equation), (OptimisticEnsemble, optimism_equation)])
def test_ensembles_match_hedge(objectives, kind, equation, discount):
    members = zip(*(equation(rate, 2.0, objectives) for rate in (0.05, 0.15, 0.45)), strict=True)
    cumulative, losses, expected = torch.zeros(3), torch.zeros(3), []
    for objective, weights in zip(objectives, members, strict=True):
        guess = losses if kind is OptimisticEnsemble else 0
        expected.append(torch.softmax(-0.5 * (cumulative + guess), 0) @ torch.stack(weights))
        losses = torch.stack([objective(w)[0] for w in weights])
        cumulative = discount * cumulative + losses
    played, _ = play(kind(ratio=3, sensitivity=0.5, discount=discount, radius=2.0, **PLAIN), 0.15, objectives)
    torch.testing.assert_close(played, torch.stack(expected))


def test_adamw_with_clipping_matches_torch(objectives):
    w, expected = torch.zeros(3, requires_grad=True), []
    optimiser = torch.optim.AdamW([w], lr=0.1, betas=(0.9, 0.95), weight_decay=0.1)
    for objective in objectives:
        expected.append(w.detach().clone())
        w.grad = objective(w.detach())[1]
        torch.nn.utils.clip_grad_norm_(w, 1.0)
        optimiser.step()
    torch.testing.assert_close(play(Ogd(weight_decay=0.1), 0.1, objectives)[0], torch.stack(expected))


def test_momentum_is_a_corrected_running_mean(objectives):
    w, mean, expected = torch.zeros(3), torch.zeros(3), []
    for step, objective in enumerate(objectives, 1):
        expected.append(w)
        mean = 0.9 * mean + 0.1 * objective(w)[1]
        w = w - 0.2 * mean / (1 - 0.9**step)
    torch.testing.assert_close(play(Ogd(optimizer="momentum", clip=None), 0.2, objectives)[0], torch.stack(expected))


def test_a_regrouping_ensemble_descends_at_its_mean_rate(objectives):
    played, _ = play(Ensemble(ratio=2, regroup=True, **PLAIN), 0.12, objectives)
    torch.testing.assert_close(played, torch.stack(list(descent_equation(0.14, None, objectives))))


def test_hedge_ignores_data_that_was_trained_on(objectives):
    learner, weights = Ensemble(**PLAIN), torch.zeros(3)
    learner.start(weights, 0.1)
    for objective in objectives:
        learner.step(weights, objective, torch.zeros(()))
    torch.testing.assert_close(learner.mixture(), torch.full((3,), 1 / 3))


def test_optimism_wins_when_hints_are_good_and_loses_when_they_mislead():
    def advantage(centres):
        plain, optimistic = (
            play(kind(**PLAIN), 0.3, list(map(quadratic, centres)), 2)[1].sum() for kind in (Ogd, Optimistic)
        )
        return plain / optimistic

    assert advantage([torch.tensor([math.cos(t / 2), math.sin(t / 2)]) for t in range(200)]) > 1.3
    assert advantage([torch.full((2,), (-1.0) ** t) for t in range(200)]) < 1


@pytest.mark.parametrize(("drift", "noise"), [(0.0, 1.0), (0.1, 0.5), (0.5, 0.05)])
def test_the_ensemble_tracks_its_best_member(drift, noise):
    objectives = list(map(quadratic, (torch.randn(300, 3) * drift).cumsum(0) + torch.randn(300, 3) * noise))
    members = [play(Ogd(**PLAIN), rate, objectives)[1].sum() for rate in (0.05, 0.2, 0.8)]
    assert (
        play(Ensemble(ratio=4, sensitivity=1, discount=1, **PLAIN), 0.2, objectives)[1].sum()
        < 1.05 * min(members)
        < max(members)
    )


def test_a_discount_follows_a_change_of_regime():
    centres = torch.cat([torch.randn(300, 3), (torch.randn(100, 3) * 0.5).cumsum(0)])
    undiscounted, discounted = (
        play(Ensemble(ratio=4, discount=discount, sensitivity=1, **PLAIN), 0.2, list(map(quadratic, centres)))[1][
            300:
        ].sum()
        for discount in (1.0, 0.9)
    )
    assert discounted < 0.8 * undiscounted


@pytest.mark.parametrize("kind", [Ucb, Exp3])
def test_bandits_find_the_best_arm_and_follow_it(kind):
    bandit, rng = kind([Drafter(), Drafter(), Drafter()]), random.Random(1)
    for means in ([0.2, 0.6, 0.3], [0.6, 0.1, 0.3]):
        arms = []
        for _ in range(1500):
            arms.append(bandit.select())
            bandit.update(arms[-1], float(rng.random() < means[arms[-1]]))
        assert arms[-400:].count(np.argmax(means)) > 300


def test_osd_trains_on_the_rejected_positions_only():
    model = tiny_model()
    plain = model.generate(prompt(), max_new_tokens=20)
    misled = Oracle(plain, depth=3)
    truth = misled.draft
    misled.draft = lambda tokens: [
        [(t + 1) % 64 if len(tokens) + i == 9 + 5 else t for i, t in enumerate(truth(tokens)[0])]
    ]
    episode = episode_of(Engine(model, misled, nodes=16))
    window = next(windows(episode, 128, 1.0, rejected_only=True))
    assert window.weights.nonzero().tolist() == [[5]]
    assert window.top_ids[5, 0] == plain[0, 9 + 5] == window.tokens[window.context + 6]


def test_updates_come_per_chunk():
    engine, updates = Engine(tiny_model(), "eagle3", Ogd(chunk=3, epochs=2, replay=0, budget=None), nodes=16), []
    for seed in range(6):
        updates.append(engine.complete(prompt(seed=seed), max_new_tokens=5)[1].updates)
    assert updates == [0, 0, 6, 0, 0, 6]


def test_learning_stays_within_its_budget_on_a_simulated_clock(monkeypatch):
    now = [0.0]

    class SlowLearner(Ogd):
        def step(self, *arguments):
            now[0] += 0.5
            return super().step(*arguments)

    engine = Engine(tiny_model(), "eagle3", SlowLearner(budget=0.2), nodes=16)
    core, episodes = engine.core, [episode_of(engine)]
    core.sync_weights()  # which ends the idle time
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def learn():
        core.learning.budget.earn(1.0)
        return core.learning.trainers[0].learn(episodes)

    updates = sum(learn() for _ in range(50))
    assert updates * 0.5 == pytest.approx(0.2 * 50, abs=0.5)


@pytest.mark.parametrize("poison", [torch.nan, torch.inf, 1e4])
def test_a_diverging_update_is_undone(poison):
    class Saboteur:
        armed = False

        def update(self, weights, gradient):
            weights -= 0.01 * gradient
            if self.armed:
                weights *= poison

    model, saboteur = tiny_model(), Saboteur()
    engine, plain = Engine(model, "eagle3", saboteur, nodes=16), model.generate(prompt(), max_new_tokens=15)
    engine.core.learning.budget.ceiling = None
    engine.generate(prompt(), max_new_tokens=15)
    saboteur.armed = True
    with pytest.warns(UserWarning, match="diverged"):
        assert torch.equal(engine.generate(prompt(), max_new_tokens=15), plain)
    saboteur.armed = False
    assert engine.drafter.weights["fc.weight"].abs().max() < 10
    assert torch.equal(engine.generate(prompt(), max_new_tokens=15), plain)


def test_a_step_with_nothing_to_learn_does_not_make_the_next_look_divergent():
    guard = DivergenceGuard(torch.ones(3))
    assert [guard.has_diverged(loss) for loss in (0.0, 12.0, 13.0, 200.0)] == [False, False, False, True]


@pytest.mark.parametrize(
    "settings", [{"rate": 0}, {"optimizer": "lion"}, {"chunk": 0}, {"discount": 2}, {"members": 0}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        Ensemble(**settings)
