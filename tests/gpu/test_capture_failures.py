"""Captures that fail or are interrupted, and graphs that die at a bad moment."""

import gc
import math
import threading
import weakref
from functools import partial

import pytest
import torch
from simulated_cuda import SimulatedCuda

from onlinespec_fast import Engine, accelerate
from onlinespec_fast.cli import main
from onlinespec_fast.commands import doctor_checks
from onlinespec_fast.drafters import Blend
from onlinespec_fast.learners import Ogd
from onlinespec_fast.learners.budget import LearningBudget
from onlinespec_fast.runtime.graphs import CudaGraphs
from tiny import prompt, tiny_model

REGIONS = ["verify", "rollback", "learn"]  # in the order in which a first call captures them
SMALL = {"nodes": 16, "memory_limit": "1MiB"}  # a simulated capture copies whatever it may write


@pytest.fixture
def cuda(monkeypatch):
    simulated, made = SimulatedCuda(monkeypatch), []

    def make_graphs(device, enabled):
        made.append(weakref.ref(graphs := CudaGraphs(device)))
        return graphs

    monkeypatch.setattr("onlinespec_fast.engine_core.model_monitor.make_graphs", make_graphs)
    monkeypatch.setattr("onlinespec_fast.learners.learning.Graphs", lambda: made[-1]())  # updates too, as on a GPU
    return simulated


def learning_engine():
    return Engine(tiny_model(), Blend(32, 256, 256), Ogd(budget=None), reuse_prefix=False, **SMALL)


def serves(engine, seed=0):
    inputs = {"input_ids": prompt(seed=seed), "max_new_tokens": 8}
    return torch.equal(engine.generate(**inputs), type(engine.model).generate(engine.model, **inputs))


def fail(cuda, region, stage, error, times=2):
    """Ruins the first capture of a region, and those that follow it."""

    def hook(reached):
        if reached == stage and 0 <= len(cuda.pools) - 1 - REGIONS.index(region) < times:
            raise error

    cuda.hook = hook


def assert_eager_and_tidy(cuda, engine):
    assert (cuda.current(), cuda.capturing, gc.isenabled()) == (cuda.default, None, True)
    replays, captures = cuda.replays, len(cuda.pools)
    assert serves(engine, 1)
    assert (len(engine.core.decoder.graphs), cuda.replays, len(cuda.pools)) == (0, replays, captures)
    assert engine.stats.updates > 0


@pytest.mark.parametrize("stage", ["begin", "inside", "end"])
@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("error", [RuntimeError, torch.OutOfMemoryError])
def test_a_failed_capture_goes_on_eagerly_and_takes_no_step_twice(cuda, region, stage, error):
    undisturbed, engine = learning_engine(), learning_engine()
    fail(cuda, region, stage, error("the capture is ruined"))
    with pytest.warns(UserWarning, match="the capture is ruined") as warned:
        assert all(serves(engine, seed) for seed in (2, 0))
    assert ["without CUDA graphs" in str(each.message) for each in warned] == [False, True]
    assert_eager_and_tidy(cuda, engine)
    assert all(serves(undisturbed, seed) for seed in (2, 0, 1))
    assert torch.equal(*(each.drafter.students[0].flat for each in (engine, undisturbed)))


@pytest.mark.filterwarnings("ignore:running without CUDA graphs")
def test_doctor_fails_if_captures_do(cuda, monkeypatch, capsys):
    monkeypatch.setattr(doctor_checks, "_operations", lambda device, dtype: {})
    monkeypatch.setattr(doctor_checks, "Engine", partial(Engine, memory_limit="4MiB"))
    fail(cuda, "verify", "inside", RuntimeError("the capture is ruined"))
    assert main(["doctor", "--device", "cpu"]) == 1
    assert "it ran without graphs" in capsys.readouterr().out


@pytest.mark.parametrize("stage", ["inside", "end"])
@pytest.mark.parametrize("region", REGIONS)
def test_an_interrupted_capture_is_tried_again(cuda, region, stage):
    engine = learning_engine()
    fail(cuda, region, stage, KeyboardInterrupt, times=1)
    with pytest.warns(UserWarning, match="capturing all CUDA graphs again"), pytest.raises(KeyboardInterrupt):
        serves(engine)
    assert (cuda.current(), cuda.capturing, gc.isenabled()) == (cuda.default, None, True)
    assert serves(engine, 1)
    assert {key[0] for key in engine.core.decoder.graphs._replays} == set(REGIONS)


def test_the_learners_thread_replays_its_step_and_never_captures(cuda, monkeypatch):
    engine, threads = Engine(tiny_model(), Blend(32, 256, 256), reuse_prefix=False, **SMALL), set()
    graphs, (trainer,) = engine.core.decoder.graphs, engine.core.learning.trainers
    cuda.hook = lambda stage: threads.add(threading.current_thread())
    monkeypatch.setattr(LearningBudget, "available", math.inf)
    for seed in range(2):
        updates = engine.stats.updates
        assert serves(engine, seed)
        engine.sync_weights()
        assert (engine.stats.updates > updates, trainer.lacks_graphs) == (True, False)
        graphs.clear()  # as when another engine closes
    assert threads == {threading.main_thread()}


@pytest.mark.parametrize("ending", ["closed", "collected"])
def test_an_engine_outlives_another_that_had_the_same_stream(cuda, ending):
    old, new = accelerate(tiny_model(), "ngram", **SMALL), Engine(tiny_model(), "ngram", **SMALL)
    assert serves(old)
    assert serves(new)
    if ending == "closed":
        old.close()
    del old
    gc.collect()
    assert cuda.destroyed
    replays = cuda.replays
    assert serves(new)
    assert cuda.replays > replays


def test_no_graph_is_destroyed_during_a_capture(cuda):
    garbage = [accelerate(tiny_model(), "ngram", **SMALL)]
    assert serves(garbage[0])

    def collect(stage):
        if stage == "inside" and garbage:
            assert not gc.isenabled()
            garbage.clear()
            gc.collect()  # as another thread might

    cuda.hook = collect
    assert serves(Engine(tiny_model(), "ngram", **SMALL))
    assert set(cuda.destroyed) == {"safely"}
