"""`learn_on`: what runs on which stream, who waits, and what is sent when."""

import pytest
import torch
from simulated_cuda import SimulatedCuda

from onlinespec_fast import Engine
from onlinespec_fast.drafters import Blend
from onlinespec_fast.drafters.student import Student
from onlinespec_fast.learners import Ogd
from onlinespec_fast.learners.stepper import Stepper
from tiny import prompt, tiny_model


def learn_from_a_call(engine, seed=0):
    engine.generate(prompt(seed=seed), max_new_tokens=8)
    engine.background.drain()


def test_only_the_learner_waits_and_only_for_its_own_stream_and_an_event(monkeypatch):
    cuda, step = SimulatedCuda(monkeypatch), Stepper.step
    monkeypatch.setattr(Stepper, "step", lambda *given: (cuda.log("step", cuda.current().name), step(*given))[1])
    engine = Engine(tiny_model(), "eagle3", Ogd(budget=None), learn_on="cpu", nodes=16)
    learn_from_a_call(engine)
    engine.generate(prompt(), max_new_tokens=2, learn=False)
    assert list(dict.fromkeys(cuda.events)) == [
        ("learner", "event", "default"),
        ("learner", "step", "side"),
        ("learner", "synchronize", "side"),
        ("caller", "borrow", "default"),
    ]


@pytest.mark.parametrize("drafter", ["eagle3", Blend(32, 256, 256)], ids=["eagle3", "blend"])
def test_weights_come_rounded_and_paced_but_whole_for_a_save(monkeypatch, drafter):
    arrived, take_over = [], Student.take_over
    monkeypatch.setattr(
        Student, "take_over", lambda *given: (arrived.append(given[1]["flat"].dtype), take_over(*given))
    )
    monkeypatch.setattr("onlinespec_fast.learners.train_fns._SYNC_BYTES_PER_SECOND", 1e-3)
    engine = Engine(tiny_model().bfloat16(), drafter, Ogd(budget=None, replay=0), learn_on="cpu", nodes=16)
    for seed in range(4):
        learn_from_a_call(engine, seed)
    assert (arrived, engine.background.version) == ([torch.bfloat16], 1)
    engine._lifecycle.snapshot()
    assert (arrived, engine.background.version) == ([torch.bfloat16, torch.float32], 4)
    trained = engine.core.learning.trainers[0].student
    assert torch.equal(engine.drafter.students[0].flat, trained.flat)
