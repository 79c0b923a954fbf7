"""Memory runs out at every stage, once and for good. No answer is lost, and the engine comes back whole."""

import pkgutil
import threading
import weakref
from functools import partial

import pytest
import torch
from serving_helpers import PATIENCE, assert_all_pages_are_back, linux_only, new_tokens, together

from onlinespec_fast import Engine
from onlinespec_fast.decoding.decoder import Decoder
from onlinespec_fast.drafters import Blend
from onlinespec_fast.kv_cache.pages import Pages
from onlinespec_fast.learners import Ogd
from onlinespec_fast.runtime.memory import Reservation, is_out_of_memory
from tiny import left_padded, prompt

pytestmark = pytest.mark.filterwarnings("ignore:.*memory ran out")
STAGES = [
    "targets.check_against_model",
    "drafters.sketches.token_basis",
    "drafters.sketches.token_table",
    "learners.descent.Ogd.start",
    "kv_cache.pool.Pool.store",
    "hf.bridge.make_request",
    "decoding.decoder.Decoder.admit",
    "targets.fused.FusedTarget.prefill",
    "drafters.blend.Blend.on_prompt",
    "decoding.batches.Batches.load",
    "drafters.host.HostDrafter.propose",
    "decoding.verifier.Verifier.results",
    "decoding.verifier.verify_tree",
    "decoding.verifier.top_tokens",
    "decoding.verifier.Verifier.read",
    "core.feedback.Labels.episode",
    "learners.descent.descend",
    "drafters.corrector.Corrector.publish",
    "hf.bridge.make_output",
]
NEURAL_STAGES = [
    "drafters.student.copy_into",
    "drafters.neural.NeuralDrafter.place",
    "drafters.feature.FeatureDrafter.prefill",
    "drafters.feature.grow",
    "drafters.eagle3.Eagle3.loss",
]


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr("onlinespec_fast.engine_core.oom_recovery.FIRST_WAIT", 1)
    monkeypatch.setattr("onlinespec_fast.engine_core.oom_recovery.gc.collect", lambda: 0)  # slow among many tests


class Fault:
    """Has a function raise while `left` is positive and `when(its arguments)`, after it has done its work."""

    def __init__(self, monkeypatch, stage, left, when=lambda *arguments: True):
        self.left, self.raised, real = left, 0, pkgutil.resolve_name(f"onlinespec_fast.{stage}")

        def faulty(*arguments, **options):
            result = real(*arguments, **options)
            if self.left > 0 and when(*arguments):
                self.left, self.raised = self.left - 1, self.raised + 1
                raise torch.OutOfMemoryError("CUDA out of memory")
            return result

        monkeypatch.setattr(f"onlinespec_fast.{stage}", faulty)


def serves(engine, seed):
    inputs = left_padded(prompt(9, seed), prompt(5, seed + 1)) | {"max_new_tokens": 8}
    return torch.equal(engine.generate(**inputs), engine.model.generate(**inputs))


def is_whole(engine):
    """Whether a call is speculated, learned from and kept as a prefix."""
    updates, depths = engine.stats.updates, engine.stats.depths
    assert serves(engine, 0)
    return engine.stats.updates > updates and engine.stats.depths > depths and len(engine.core.scheduler.prefix_cache)


@pytest.mark.parametrize("times", [1, 10**6], ids=["once", "for-good"])
@pytest.mark.parametrize("stage", STAGES + NEURAL_STAGES)
def test_at_any_stage(model, monkeypatch, tmp_path, stage, times):
    fault, drafter = Fault(monkeypatch, stage, times), "eagle3" if stage in NEURAL_STAGES else Blend(32, 256, 256)
    with pytest.warns(UserWarning, match="memory"):  # noqa: PT031
        engine = Engine(model, drafter, Ogd(budget=None, replay=0), tmp_path, reuse_prefix=True, nodes=16)
        assert all(serves(engine, seed) for seed in range(2))
    assert fault.raised
    fault.left = 0
    assert any(is_whole(engine) for _ in range(8))
    assert_all_pages_are_back(engine)
    engine.close()
    assert Engine(model, state_dir=tmp_path, nodes=16).stats.updates == engine.stats.updates


def test_learning_goes_first_then_prefixes_then_speculation_then_company(model, monkeypatch):
    monkeypatch.setattr("onlinespec_fast.engine_core.oom_recovery.FIRST_WAIT", 16)
    engine, prompts = Engine(model, "eagle3", Ogd(budget=None), nodes=16), [prompt(seed=seed) for seed in range(4)]
    engine.generate(prompt(), max_new_tokens=8)
    trainer = weakref.ref(engine.core.learning.trainers[0])
    before = engine._lifecycle.snapshot()[1]
    Fault(monkeypatch, "decoding.verifier.Verifier.verify", 10**6, lambda _, batch, *rest: batch.rows > 2)
    with pytest.warns(UserWarning, match="memory ran out") as warned:
        answers = [tokens for tokens, _ in engine.map(prompts, max_new_tokens=8)]
    assert answers == [new_tokens(model, ids, 8) for ids in prompts]
    assert [str(each.message).removeprefix("memory ran out, so ").split(" for the next 16")[0] for each in warned] == [
        "learning stops",
        "the cache shrinks and keeps no prefixes",
        "speculation stops",
        "texts run 2 at a time",
    ]
    assert trainer() is None
    assert engine.core.decoder.pages.in_use == 0
    torch.testing.assert_close(engine._lifecycle.snapshot()[1], before, atol=0, rtol=0)


def test_the_optimiser_goes_on_where_it_stopped(model, monkeypatch):
    engine = Engine(model, "eagle3", Ogd(budget=None, replay=0), reuse_prefix=True, nodes=16)
    assert is_whole(engine)
    Fault(monkeypatch, "decoding.verifier.Verifier.read", 1)
    assert [bool(is_whole(engine)) for _ in range(3)] == [False, False, True]
    assert engine.core.learning.trainers[0].learner.state_dict()["steps"] == engine.stats.updates


def test_each_retry_that_fails_doubles_the_wait(model, monkeypatch):
    fault = Fault(monkeypatch, "learners.descent.Ogd.start", 10**6)
    engine = Engine(model, "eagle3", nodes=16)
    for _ in range(2 + 3 + 5 + 9):
        engine.generate(prompt(), max_new_tokens=1)
    assert fault.raised == 5


def test_a_learner_in_the_background_is_offloaded_by_the_next_call(model, monkeypatch):
    engine, fault = Engine(model, "eagle3", learn_on="cpu", nodes=16), Fault(monkeypatch, "learners.descent.descend", 1)
    assert serves(engine, 0)
    engine.sync_weights()
    with pytest.warns(UserWarning, match="memory ran out, so learning stops"):
        assert serves(engine, 1)
    assert all(serves(engine, seed) for seed in range(2))
    engine.sync_weights()
    assert (fault.raised, engine.background.error) == (1, None)
    assert engine.stats.updates > 0


def test_streams_and_samples_go_on_unbroken_in_other_threads(model, monkeypatch):
    engine, heard, has_heard_five = Engine(model, "ngram", nodes=16), [], threading.Event()
    settings = [{"do_sample": True, "seed": 3}, {"no_repeat_ngram_size": 2}, {}]
    calls = [partial(engine.generate, prompt(seed=i), max_new_tokens=20, **each) for i, each in enumerate(settings)]
    expected = [call().tolist() for call in calls]

    def listen(ids, scores):
        heard.append(int(ids[0, -1]))
        if len(heard) > 4:
            has_heard_five.set()
        return False

    def is_midway(_, batch, results):
        """Waits for the listener, since other threads could otherwise run every round before it has heard a token."""
        has_five = any(each.tokens[: 9 + 5] == expected[2][0][: 9 + 5] for each in batch.sequences)
        return has_five and has_heard_five.wait(PATIENCE)

    calls[2] = partial(calls[2], stopping_criteria=[listen])
    fault = Fault(monkeypatch, "decoding.verifier.Verifier.read", 2, is_midway)
    assert [future.result().tolist() for future in together(engine, *calls)] == expected
    assert (heard, fault.raised) == (expected[2][0][9:], 2)


def test_a_stream_that_nothing_can_save_is_not_repeated(model, monkeypatch):
    engine, heard = Engine(model, "none"), []
    Fault(monkeypatch, "decoding.verifier.Verifier.read", 10**6, lambda *arguments: len(heard) == 3)
    with pytest.raises(MemoryError, match="CUDA out of memory"):
        engine.generate(prompt(), max_new_tokens=9, stopping_criteria=[lambda ids, _: bool(heard.append(ids.shape[1]))])
    assert heard == [10, 11, 12]
    assert serves(engine, 0)


def test_a_full_device_makes_texts_wait_and_then_gives_up_learning(model, monkeypatch):
    engine, prompts = Engine(model, "eagle3", nodes=16), [prompt(seed=seed) for seed in range(3)]
    learning = engine.core.learning
    monkeypatch.setattr(Reservation, "back", lambda store, rows: rows <= (8 if learning.is_offloaded else 6))
    assert [tokens for tokens, _ in engine.map(prompts, max_new_tokens=40)] == [
        new_tokens(model, p, 40) for p in prompts
    ]
    assert not learning.is_offloaded
    with pytest.warns(UserWarning, match="learning stops.*no memory left for a text of"):
        assert engine.complete(prompt(), max_new_tokens=120)[0] == new_tokens(model, prompt(), 120)
    assert engine.stats.requests == 4
    with pytest.warns(UserWarning, match="without speculation, because memory ran out"):
        assert engine.complete(prompt(), max_new_tokens=200)[0] == new_tokens(model, prompt(), 200)


def test_on_a_gpu_a_text_that_is_alone_may_pass_the_default_limit(model, monkeypatch):
    page_bytes = Engine(model, "none").core.decoder.pages.nbytes
    monkeypatch.setattr("onlinespec_fast.kv_cache.pages.free_memory", lambda device: 8 * page_bytes)
    monkeypatch.setattr("onlinespec_fast.kv_cache.pages.safe_to_exhaust", lambda device: 12 * page_bytes)
    engine, rows, one_round = Engine(model, "none"), [], Decoder.round
    monkeypatch.setattr(Decoder, "round", lambda *arguments: (rows.append(len(arguments[1])), one_round(*arguments))[1])
    list(engine.map([prompt(seed=seed) for seed in range(3)], max_new_tokens=3))
    assert max(rows) == 1
    assert engine.complete(prompt(200), max_new_tokens=60)[0] == new_tokens(model, prompt(200), 60)
    assert engine.stats.requests == 4
    with pytest.raises(MemoryError, match="longer than the 288 that fit"):
        engine.generate(prompt(300), max_new_tokens=1)


@linux_only
def test_shrinking_returns_the_hosts_memory():
    pages = Pages(torch.device("cpu"), 4096, 2**24, 512)
    store = pages.store((pages.size, 4096), torch.uint8)
    taken = [pages.take() for _ in range(5)]
    store[:6] = 1
    pages.release(taken)
    pages.shrink()
    assert store[:6].amax((1, 2)).tolist() == [1, 0, 0, 0, 0, 0]  # the system hands out zeros anew
    assert pages.take() == 1


def test_the_ways_of_saying_it():
    with pytest.raises(RuntimeError) as hosts:
        torch.empty(2**60, dtype=torch.uint8)
    messages = "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`", "CUDA error: out of memory"
    assert all(map(is_out_of_memory, [hosts.value, MemoryError(), *map(RuntimeError, messages)]))
    assert not any(map(is_out_of_memory, [RuntimeError("an illegal memory access"), ValueError("out of memory")]))
