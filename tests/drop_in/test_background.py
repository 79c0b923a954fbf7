import threading
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import torch
from prometheus_client.parser import text_string_to_metric_families

from onlinespec_fast import Engine
from onlinespec_fast.decoding.decoder import Decoder
from onlinespec_fast.learners import Ogd
from onlinespec_fast.learners.background import QUEUE_LENGTH
from onlinespec_fast.learners.train_fns import Update
from onlinespec_fast.metrics import Metrics
from onlinespec_fast.runtime import profiling
from tiny import episode_of, prompt, tiny_model

PATIENCE = 60  # seconds after which a wait counts as a deadlock


@pytest.fixture(scope="module")
def model():
    return tiny_model()


class Gated:
    """A learner that takes a step only when the gate is open, and raises once it is told to."""

    def __init__(self):
        self.gate, self.error = threading.Event(), None

    def update(self, weights, gradient):
        assert self.gate.wait(PATIENCE)
        if self.error:
            raise self.error
        weights -= 0.01 * gradient


def answers_plainly(engine, seed, length=12):
    inputs = {"input_ids": prompt(seed=seed), "max_new_tokens": length}
    return torch.equal(engine.generate(**inputs), engine.model.generate(**inputs))


def served(engine):
    return torch.cat([weight.flatten() for s in engine.drafter.students for weight in s.weights.values()])


def test_nsight_sees_every_phase_and_the_learners_thread(model, monkeypatch):
    ranges = set()

    def nvtx_range(name):
        ranges.add((name, threading.current_thread() is threading.main_thread()))
        return nullcontext()

    cuda = SimpleNamespace(nvtx=SimpleNamespace(range=nvtx_range))
    monkeypatch.setattr(profiling, "torch", SimpleNamespace(autograd=torch.autograd, cuda=cuda))
    monkeypatch.setattr(profiling, "_HAS_NVTX", True)
    with Engine(model, "hydra", nodes=8) as engine:
        assert answers_plainly(engine, 0)
        engine.sync_weights()
    phases = ("prefill", "draft", "verify", "rollback", "read", "advance", "learn", "capture")
    assert ranges == {*((name, True) for name in phases), ("train", False)}


def test_requests_that_give_no_feedback_earn_time_for_learning_too(model):
    engine, earned = Engine(model), []
    learning, episode = engine.core.learning, episode_of(engine)
    learning.delegate(lambda episodes, seconds: earned.append(seconds) or Update(0, {}), 0)
    for episodes in ([], [], [episode], [episode]):
        learning.take(episodes, 2.0, None)
    learning.drain()
    assert earned == [6.0, 2.0]


@pytest.mark.parametrize("drafter", ["eagle3+ngram", "hydra+eagle", "small-lm:1"])
def test_the_background_learns_what_the_foreground_would(model, drafter, tmp_path):
    settings = {"drafter": drafter, "learner": Ogd(budget=None), "nodes": 16}
    inline, beside = Engine(model, **settings), Engine(model, **settings, learn_on="cpu")
    for name, engine in (("inline", inline), ("beside", beside)):
        for seed in range(3):
            assert answers_plainly(engine, seed)
            # A union weighs its parts by their drafts, which depend on the round in which new weights arrive.
            engine.sync_weights()
        engine.save(tmp_path / name)
    assert beside.background.version == beside.stats.updates == inline.stats.updates > 0
    torch.testing.assert_close(served(beside), served(inline))
    resumed = [
        Engine(model, state_dir=tmp_path / name, nodes=16)._lifecycle.snapshot()[1] for name in ("inline", "beside")
    ]
    torch.testing.assert_close(*({k: v for k, v in state.items() if "memory" not in k} for state in resumed))


def test_weights_are_swapped_in_place_between_the_rounds_of_a_request(model, monkeypatch):
    learner = Gated()
    engine = Engine(model, "eagle3", learner, learn_on="cpu", nodes=16)
    engine.warm_up(1, 64)
    decoder = engine.core.decoder
    assert answers_plainly(engine, 0)
    captured, address, cold = len(decoder.graphs), decoder.drafter.weights["fc.weight"].data_ptr(), served(engine)
    versions, one_round = [], Decoder.round

    def noted_round(*arguments):
        failed = one_round(*arguments)
        versions.append(engine.background.version)
        if len(versions) == 3:
            learner.gate.set()
            engine.background.drain()
        return failed

    monkeypatch.setattr(Decoder, "round", noted_round)
    assert answers_plainly(engine, 1, length=40)
    assert versions[:4] == [0, 0, 0, 1]
    assert not torch.equal(served(engine), cold)
    assert (len(decoder.graphs), decoder.drafter.weights["fc.weight"].data_ptr()) == (captured, address)


def test_a_stuck_learner_loses_feedback_and_blocks_nothing(model):
    learner = Gated()
    with Engine(model, "eagle3", learner, learn_on="cpu", nodes=16) as engine:
        assert all(answers_plainly(engine, seed, length=3) for seed in range(QUEUE_LENGTH + 3))
        assert (engine.background.dropped, engine.background.version) == (3, 0)
        learner.gate.set()
        engine.background.drain()
        assert answers_plainly(engine, 0)
        assert engine.background.dropped == 3
        assert engine.background.version > 0


def test_decoding_outlives_the_learner(model, tmp_path):
    learner = Gated()
    learner.gate.set()
    with Engine(model, "eagle3", learner, tmp_path, learn_on="cpu", nodes=16) as engine:
        assert answers_plainly(engine, 0)
        engine.save()
        last, learner.error = served(engine), OSError("no room")

        def serve_on():
            for seed in range(1, 40):  # the budget may skip a request
                assert answers_plainly(engine, seed)
                engine.background.drain()

        with pytest.warns(UserWarning, match="learner died.*no room.*last weights") as warned:
            serve_on()
        assert len(warned) == 1
        assert engine.background.error is learner.error
        assert "onlinespec_learner_up 0.0" in Metrics(engine).text()
        assert torch.equal(served(engine), last)
    assert torch.equal(served(Engine(model, state_dir=tmp_path, nodes=16)), last)


def test_a_reset_forgets_what_was_still_being_learned(model):
    learner = Gated()
    engine = Engine(model, "eagle3", learner, learn_on="cpu", nodes=16)
    cold, old = served(engine), engine.background
    assert answers_plainly(engine, 0)
    engine.reset()
    learner.gate.set()
    old.drain()
    engine.generate(prompt(), max_new_tokens=5, learn=False)
    assert torch.equal(served(engine), cold)


@pytest.mark.parametrize("drafter", ["eagle3", "eagle", "hydra"])
def test_a_trained_copy_keeps_nothing_on_the_serving_device(model, drafter):
    engine = Engine(model, drafter, nodes=16)
    assert answers_plainly(engine, 0)
    core, other = engine.core, torch.device("meta")
    core.sync_weights()
    twin = core.drafter.copy_on(core.decoder.target.with_matrices_on(other))
    window = core.learning.trainers[0]._sampler.replay[0]
    assert twin.loss(twin.weights, window._make(field.to(other) for field in window)).device == other
    assert {tensor.device for tensor in (*twin.learned().values(), twin.head, twin.embedding)} == {other}


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"learn_on": "abacus"}, "cannot be used"), ({"learn_on": "cpu", "learner": "none"}, "frozen")],
)
def test_bad_settings(model, options, cause):
    with pytest.raises(ValueError, match=cause):
        Engine(model, nodes=16, **options)


def test_metrics_follow_the_engine(model):
    engine = Engine(model, "ngram", nodes=16)
    metrics = Metrics(engine)
    for requests in (1, 2):
        assert answers_plainly(engine, 0)
        found = {s.name: s.value for family in text_string_to_metric_families(metrics.text()) for s in family.samples}
        assert (found["onlinespec_requests_total"], found["onlinespec_tokens_total"]) == (requests, 12 * requests)
    assert found["onlinespec_accepted_length"] == 24 / found["onlinespec_rounds_total"] > 1
