import errno
import gc
import json
import multiprocessing
import os
import random
import signal
import time

import pytest
import torch

from onlinespec_fast import Engine
from onlinespec_fast.drafters import Eagle3, Ngram, Union
from onlinespec_fast.learners import LEARNERS, Ogd
from onlinespec_fast.storage import state
from onlinespec_fast.storage.state import StateError
from running_server import wait_until
from tiny import Oracle, prompt, tiny_model


@pytest.fixture(scope="module")
def model():
    return tiny_model()


def small_drafter():
    return Union([Eagle3(), Ngram(entries=4096)])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != "writer.lock"}


def everything(engine):
    return {name: tensor.clone() for name, tensor in engine._lifecycle.snapshot()[1].items()}


@pytest.fixture
def saved(tmp_path, model):
    with Engine(model, small_drafter(), Ogd(budget=None), tmp_path, nodes=16) as engine:
        engine.generate(prompt(), max_new_tokens=20)
    return tmp_path


@pytest.mark.parametrize(
    ("drafter", "learner"),
    [
        ("auto", "ogd"),
        ("hydra", "optimistic"),
        ("eagle2", "optimistic-ensemble"),
        ("small-lm", "osd"),
        ("ucb:eagle,ngram", "ensemble"),
    ],
)
def test_a_resumed_engine_carries_on_as_the_original_does(tmp_path, model, drafter, learner):
    engine = Engine(model, drafter, LEARNERS[learner](budget=None, replay=0, rate=2e-3), nodes=16)
    engine.generate(prompt(), max_new_tokens=20)
    engine.save(tmp_path)
    resumed = Engine(model, state_dir=tmp_path, nodes=16)
    assert resumed.stats == engine.stats
    for each in (engine, resumed):
        each.generate(prompt(seed=1), max_new_tokens=20)
    assert resumed.stats.rounds == engine.stats.rounds
    torch.testing.assert_close(everything(resumed), everything(engine), atol=0, rtol=0)
    assert {path.suffix for path in tmp_path.iterdir()} <= {".json", ".safetensors", ".lock"}


def test_a_state_folder_serves_as_a_drafter_without_being_written(saved, model):
    before = contents(saved)
    with Engine(model, saved, nodes=16) as engine:
        assert engine.complete(prompt(), max_new_tokens=20)[1].accepted_length > 2
    assert contents(saved) == before


def test_saves_come_periodically(tmp_path, model):
    engine = Engine(model, small_drafter(), state_dir=tmp_path, nodes=16)
    engine.generate(prompt(), max_new_tokens=3)
    assert not contents(tmp_path)
    engine.save_seconds = 0
    for _ in range(2):
        engine.generate(prompt(), max_new_tokens=3)
    engine._saver.drain()
    assert state.read_manifest(tmp_path)["stats"]["requests"] == 3
    assert len(contents(tmp_path)) == 2


def test_what_was_learned_is_saved_without_a_further_request(tmp_path, model):
    with Engine(model, small_drafter(), state_dir=tmp_path, nodes=16) as engine:
        engine.warm_up()
        engine.save_seconds = 1
        engine.save()  # so the next is probably not yet due when the request ends
        engine.generate(prompt(), max_new_tokens=12)
        wait_until(lambda: state.read_manifest(tmp_path)["stats"]["updates"] > 0)


def flip_a_bit(folder):
    path = next(folder.glob("*.safetensors"))
    data = bytearray(path.read_bytes())
    data[-9] ^= 1
    path.write_bytes(data)


def edit_manifest(**changes):
    return lambda folder: (folder / "state.json").write_text(
        json.dumps(json.loads((folder / "state.json").read_text()) | changes)
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (flip_a_bit, "missing or corrupt"),
        (lambda folder: next(folder.glob("*.safetensors")).unlink(), "missing or corrupt"),
        (lambda folder: (folder / "state.json").write_text('{"format": "onl'), "corrupt"),
        (lambda folder: (folder / "state.json").write_text("[1]"), "not written by onlinespec"),
        (edit_manifest(file="../other.safetensors"), "corrupt"),
        (edit_manifest(version=2), "newer than this release"),
    ],
)
def test_a_bad_folder_is_refused_and_left_alone(saved, model, damage, message):
    damage(saved)
    before = contents(saved)
    with pytest.raises(StateError, match=message):
        Engine(model, state_dir=saved, nodes=16)
    with pytest.raises(StateError, match=message):
        Engine(model, "none").save(saved)
    assert contents(saved) == before


def test_another_models_or_drafters_state_is_refused(saved, model):
    before, other = contents(saved), tiny_model(num_hidden_layers=3)
    with pytest.raises(StateError, match="another model"):
        Engine(other, state_dir=saved, nodes=16)
    with pytest.raises(StateError, match="another model"):
        Engine(other, "none").save(saved)
    with pytest.raises(StateError, match=r"holds the drafter eagle3\+ngram, not hydra"):
        Engine(model, "hydra", state_dir=saved, nodes=16)
    assert contents(saved) == before


def test_a_second_writer_is_refused(saved, model):
    with Engine(model, state_dir=saved, nodes=16):
        with pytest.raises(StateError, match="another engine is writing"):
            Engine(model, state_dir=saved, nodes=16)
        with pytest.raises(StateError, match="another engine is writing"):
            Engine(model, "none").save(saved)
    assert Engine(model, state_dir=saved, nodes=16).stats.requests == 1


def test_a_full_disk_keeps_the_last_save_and_the_callers_text(saved, model, monkeypatch):
    def run_out_of_space(tensors, path):
        path.write_bytes(b"partial")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before, engine = contents(saved), Engine(model, state_dir=saved, nodes=16)
    with monkeypatch.context() as patch:
        patch.setattr(state, "save_file", run_out_of_space)
        engine.save_seconds = 0
        with pytest.warns(UserWarning, match="No space left"):  # noqa: PT031
            assert engine.generate(prompt(), max_new_tokens=3).shape == (1, 12)
            engine._saver.drain()
        with pytest.raises(OSError, match="previous save is intact"):
            engine.close()
    assert contents(saved) == before
    engine.close()
    assert state.read_manifest(saved)["stats"]["requests"] == 2


def save_forever(folder, ready):
    engine = Engine(tiny_model(), state_dir=folder, nodes=16)
    ready.set()
    while True:
        engine.stats.requests += 1
        engine.save()


@pytest.mark.slow
def test_a_process_killed_while_it_saves(saved, model):
    context, rng, seen = multiprocessing.get_context("forkserver"), random.Random(0), [1]
    context.set_forkserver_preload(["onlinespec_fast", "transformers.models.llama.modeling_llama"])
    expected = everything(Engine(model, saved, "none", nodes=16))
    for _ in range(6):
        ready = context.Event()
        process = context.Process(target=save_forever, args=(saved, ready), daemon=True)
        process.start()
        assert ready.wait(120)
        while state.read_manifest(saved)["stats"]["requests"] == seen[-1]:
            assert process.is_alive()
        time.sleep(rng.random() * 0.03)
        os.kill(process.pid, signal.SIGKILL)
        process.join()
        with Engine(model, state_dir=saved, nodes=16) as engine:
            seen.append(engine.stats.requests)
            assert all(torch.equal(everything(engine)[name], tensor) for name, tensor in expected.items())
        assert len(contents(saved)) == 2
    assert seen == sorted(set(seen))


def test_learn_false_keeps_nothing(model):
    engine = Engine(model, small_drafter(), Ogd(budget=None), nodes=16)
    before = everything(engine)
    runs = [engine.complete(prompt(), max_new_tokens=20, learn=False)[1] for _ in range(2)]
    after = everything(engine)
    for tensors in (before, after):
        tensors["drafter.1.memory"][:4] = 0  # the count of requests
    torch.testing.assert_close(after, before, atol=0, rtol=0)
    assert runs[0].rounds == runs[1].rounds


@pytest.mark.parametrize("drafter", ["auto", small_drafter()], ids=["adopted", "given"])
def test_reset_forgets_on_disk_too(saved, model, drafter):
    cold = Engine(model, "eagle3+ngram", nodes=16).complete(prompt(), max_new_tokens=20)[1].rounds
    engine = Engine(model, drafter, state_dir=saved, nodes=16)
    assert engine.complete(prompt(), max_new_tokens=20)[1].rounds < cold
    engine.reset()
    assert engine.stats.tokens == 0
    assert all(
        each.complete(prompt(), max_new_tokens=20)[1].rounds == cold
        for each in (Engine(model, saved, nodes=16), engine)
    )


def test_a_state_saved_with_the_callers_own_drafter_asks_for_it(tmp_path, model):
    oracle = Oracle(prompt())
    Engine(model, oracle, nodes=16).save(tmp_path)
    with pytest.raises(ValueError, match="pass that drafter again"):
        Engine(model, state_dir=tmp_path, nodes=16)
    assert Engine(model, oracle, state_dir=tmp_path, nodes=16).generate(prompt(), max_new_tokens=2).shape == (1, 11)


def live_tensor_bytes():
    gc.collect()
    storages = (each.untyped_storage() for each in gc.get_objects() if type(each) is torch.Tensor)
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.slow
def test_500_requests_some_interrupted(model, monkeypatch):
    monkeypatch.setattr("onlinespec_fast.learners.replay._REPLAY_TOKENS", 1000)
    engine, rng = (
        Engine(model, small_drafter(), Ogd(budget=None, replay=1), memory_limit="1MiB", nodes=16),
        random.Random(0),
    )
    engine.warm_up()
    plain = [model.generate(prompt(seed=seed), max_new_tokens=6) for seed in range(20)]

    def interrupt(input_ids, scores):
        if input_ids.shape[1] > 11:
            raise KeyboardInterrupt
        return False

    for request in range(500):
        if request == 250:
            engine.sync_weights()
            baseline, captured = live_tensor_bytes(), len(engine.core.decoder.graphs)
        if rng.random() < 0.2:
            with pytest.raises(KeyboardInterrupt):
                engine.generate(prompt(seed=request), max_new_tokens=30, stopping_criteria=[interrupt])
        else:
            output = engine.generate(prompt(seed=request % 20), max_new_tokens=6, learn=request % 7 == 0)
            assert torch.equal(output, plain[request % 20])
    engine.sync_weights()
    assert live_tensor_bytes() < baseline * 1.01
    assert len(engine.core.decoder.graphs) == captured


@pytest.mark.parametrize("place", ["propose", "loss"])
def test_an_interrupt_while_recording_or_learning_leaves_the_engine_usable(model, monkeypatch, place):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    engine = Engine(model, small_drafter(), Ogd(budget=None), nodes=16)
    with monkeypatch.context() as patch:
        patch.setattr(Eagle3, place, interrupt)
        with pytest.raises(KeyboardInterrupt):
            engine.generate(prompt(), max_new_tokens=9)
    assert torch.equal(engine.generate(prompt(), max_new_tokens=9), model.generate(prompt(), max_new_tokens=9))
    assert engine.stats.updates
