"""How much time learning gets."""

import math
from contextlib import contextmanager

import pytest

from onlinespec_fast import Engine
from onlinespec_fast.learners.budget import LearningBudget
from onlinespec_fast.runtime.idle import IdleTracker
from tiny import episode_of, tiny_model


def share(speedup, updates=1000, gain=None, needs_training=False, ceiling=0.15):
    budget = LearningBudget(ceiling)
    budget.adapt(speedup, updates, gain, needs_training)
    budget.earn(1.0)
    return budget.available


def test_an_overrun_is_paid_off_and_unused_time_is_not_saved():
    budget = LearningBudget(0.1)
    budget.earn(10)
    budget.spend(3)
    budget.expire()
    budget.earn(10)
    assert budget.available == pytest.approx(-1)
    budget.earn(30)
    budget.expire()
    assert budget.available == 0


def test_idle_time_and_a_learner_without_a_budget_have_no_limit():
    budget = LearningBudget(0.1, idle := IdleTracker())
    budget.spend(5)
    idle.begin()
    assert budget.available == share(1.0, ceiling=None) == math.inf
    idle.end()
    assert budget.available == -5


def test_a_trainer_is_not_charged_for_waiting_for_the_device():
    engine, waits = Engine(tiny_model(), "hydra", nodes=8), []

    @contextmanager
    def lock():
        waits.append(1)
        yield

    (trainer,), budget = engine.core.learning.trainers, LearningBudget(0.1)
    trainer._lock, trainer._clock, trainer._budget = lock, waits.__len__, budget  # time passes only in a wait
    budget.earn(5)
    assert trainer.learn([episode_of(engine)]) > 0
    assert (budget.available, len(waits) > 2) == (0, True)


def test_it_takes_half_of_what_speculation_saves_up_to_the_ceiling():
    assert [share(speedup) for speedup in (0.9, 1.0, 1.1, 2.0)] == pytest.approx([0.005, 0.005, 0.055, 0.15])


def test_the_first_steps_get_time_even_if_speculation_saves_none():
    assert [share(1.0, updates, gain=0.0) for updates in (0, 63, 64)] == pytest.approx([0.03, 0.03, 0.002])


def test_an_untrained_drafter_gets_time_that_fades_unless_it_comes_to_pay():
    shares = [share(1.0, updates, needs_training=True) for updates in (0, 64, 1024, 10**6)]
    assert shares[0] == shares[1] == 0.15 > shares[2] > shares[3] > 0.005
    assert share(1.5, 10**6, needs_training=True) == 0.15


def test_a_drafter_that_knows_its_gain_gets_a_part_of_it_after_a_trial():
    assert [share(2.0, gain=gain) for gain in (0.0, 0.04, 0.5)] == pytest.approx([0.002, 0.01, 0.02])
    assert share(2.0, updates=3, gain=0.0) == 0.06
