"""Calls from several threads share rounds, and nothing else."""

import gc
import threading
import time
import weakref
from functools import partial

import psutil
import pytest
import torch
from serving_helpers import PATIENCE, assert_all_pages_are_back, new_tokens, together

from onlinespec_fast import Engine
from onlinespec_fast.decoding.decoder import Decoder
from onlinespec_fast.drafters import Ngram
from onlinespec_fast.kv_cache.pages import Pages
from onlinespec_fast.learners import Ogd
from onlinespec_fast.storage import state
from onlinespec_kernels.backend import THREAD_RUNTIME
from tiny import Oracle, prompt, tiny_model

pytestmark = pytest.mark.filterwarnings("error:decoding without speculation")


class Listener:
    """A streamer that notes its threads, and calls `react` on every new token."""

    def __init__(self, react=lambda: None):
        self.react, self.tokens, self.threads = react, [], set()

    def put(self, value):
        self.threads.add(threading.get_ident())
        if value.dim() == 1:
            self.react()
            self.tokens += value.tolist()

    def end(self):
        self.tokens.append("end")


def test_each_call_keeps_its_own_settings_seed_and_streamer(model, passes):
    engine, alone = Engine(model, "ngram", nodes=16), Engine(model, "none")
    all_settings = [
        {"max_new_tokens": 30},
        {"max_new_tokens": 11, "repetition_penalty": 1.4},
        {"max_new_tokens": 13, "no_repeat_ngram_size": 2},
        {"max_new_tokens": 25, "do_sample": True, "temperature": 0.7, "top_k": 5, "seed": 1},
        {"max_new_tokens": 25, "do_sample": True, "min_p": 0.1, "seed": 2},
        {"max_new_tokens": 40, "eos_token_id": list(range(50, 64)), "learn": False},
    ]
    listeners = [Listener() for _ in all_settings]
    calls = [
        partial(engine.complete, prompt(5 + row, row), streamer=listeners[row], **settings)
        for row, settings in enumerate(all_settings)
    ]
    answers = [future.result(PATIENCE)[0] for future in together(engine, *calls)]
    assert passes[:2] == [("prefill", [4, 5, 6, 7, 8, 9]), ("round", [5, 6, 7, 8, 9, 10])]
    for row, (settings, listener) in enumerate(zip(all_settings, listeners, strict=True)):
        assert answers[row] == alone.complete(prompt(5 + row, row), **settings)[0]
        assert (listener.tokens, len(listener.threads)) == ([*answers[row], "end"], 1)
    assert len(set.union(*(listener.threads for listener in listeners))) == len(listeners)
    assert engine.stats.tokens == sum(map(len, answers))


def test_a_calls_seed_is_torchs_without_touching_it(model):
    engine, settings = Engine(model, "none"), {"do_sample": True, "max_new_tokens": 20}
    torch.manual_seed(7)
    expected, before = engine.generate(prompt(), **settings), torch.get_rng_state()
    assert torch.equal(engine.generate(prompt(), seed=7, **settings), expected)
    with pytest.warns(UserWarning, match="beam"):
        beams = [engine.generate(prompt(), seed=7, num_beams=2, **settings) for _ in range(2)]
    assert torch.equal(*beams)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    "settings", [{}, {"repetition_penalty": 1.2, "suppress_tokens": [1]}], ids=["kernel", "processor"]
)
def test_a_stuck_streamer_holds_up_nobody(model, settings):
    engine, gate = Engine(model, "ngram", nodes=16), threading.Event()
    listener = Listener(lambda: gate.wait(PATIENCE))
    stuck, other = together(
        engine,
        partial(engine.complete, prompt(), max_new_tokens=20, streamer=listener, **settings),
        partial(engine.complete, prompt(seed=1), max_new_tokens=40),
    )
    assert other.result(PATIENCE)[0] == new_tokens(model, prompt(seed=1), 40)
    assert not listener.tokens
    gate.set()
    assert stuck.result(PATIENCE)[0] == new_tokens(model, prompt(), 20, **settings) == listener.tokens[:-1]


def fail(*arguments):
    raise KeyError("mine")


@pytest.mark.parametrize("place", ["streamer", "processor", "criterion", "drafter", "model"])
def test_an_error_goes_to_the_call_that_caused_it(place):
    model, marked = tiny_model(), torch.tensor([[1, 1, 1, 9, 8]])
    prompts = [prompt(seed=seed) for seed in (1, 2)]
    expected = [new_tokens(model, ids, 15) for ids in prompts]
    oracle = Oracle(torch.cat([model.generate(ids, max_new_tokens=15) for ids in prompts]), accuracy=0.7)
    if place == "drafter":
        oracle.draft = lambda tokens, draft=oracle.draft: fail() if tokens[:3] == [1, 1, 1] else draft(tokens)
    engine = Engine(model, oracle, nodes=16)
    if place == "model":
        target = engine.core.decoder.target
        prefill = target.prefill
        target.prefill = lambda tokens, *rest: fail() if 1 in tokens else prefill(tokens, *rest)
    own = {"streamer": Listener(fail), "processor": [fail], "criterion": [fail]}
    keyword = {"streamer": "streamer", "processor": "logits_processor", "criterion": "stopping_criteria"}
    settings = {keyword[place]: own[place]} if place in own else {}
    first, faulty, last = together(
        engine,
        partial(engine.complete, prompts[0], max_new_tokens=15),
        partial(engine.complete, marked, max_new_tokens=15, **settings),
        partial(engine.complete, prompts[1], max_new_tokens=15),
    )
    assert isinstance(faulty.exception(PATIENCE), KeyError)
    assert [first.result(PATIENCE)[0], last.result(PATIENCE)[0]] == expected
    assert_all_pages_are_back(engine)


@pytest.mark.parametrize(
    ("owner", "method"),
    [(Pages, "take"), (Pages, "release"), (Decoder, "prefill"), (Decoder, "_roll_back"), (Ngram, "observe")],
    ids=lambda each: getattr(each, "__name__", each),
)
def test_ctrl_c_in_the_thread_that_runs_the_step_ends_only_its_own_call(model, monkeypatch, owner, method):
    engine, original, armed = (
        Engine(model, learner=Ogd(budget=None), reuse_prefix=True, nodes=16),
        getattr(owner, method),
        [1],
    )
    engine.generate(prompt(40), max_new_tokens=2)

    def interrupted(*arguments):
        result = original(*arguments)
        if armed and armed.pop():
            raise KeyboardInterrupt
        return result

    monkeypatch.setattr(owner, method, interrupted)
    prompts = [torch.cat([prompt(40), prompt(5, seed)], 1) for seed in range(3)]
    futures = together(engine, *(partial(engine.complete, ids, max_new_tokens=30) for ids in prompts))
    errors = [future.exception(PATIENCE) for future in futures]
    assert [type(error) for error in errors if error] == [KeyboardInterrupt]
    for ids, future, error in zip(prompts, futures, errors, strict=True):
        assert error or future.result()[0] == new_tokens(model, ids, 30)
    assert_all_pages_are_back(engine)


def test_a_call_under_way_survives_a_rebuild_a_reset_and_a_close():
    model = tiny_model()
    engine = Engine(model, nodes=16)
    changes = [
        engine.close,
        engine.reset,
        lambda: engine.warm_up(),
        lambda: model.load_state_dict(tiny_model().state_dict(), assign=True),
    ]
    listener = Listener(lambda: changes and changes.pop()())
    assert engine.complete(prompt(), max_new_tokens=40, streamer=listener)[0] == new_tokens(model, prompt(), 40)
    assert not changes


class Stuck:
    def __init__(self):
        self.entered, self.gate = threading.Event(), threading.Event()

    def update(self, *arguments):
        self.entered.set()
        assert self.gate.wait(PATIENCE)


def test_no_answer_waits_for_the_learner(model):
    learner = Stuck()
    engine = Engine(model, "eagle3", learner, nodes=16)
    for seed in range(3):
        assert engine.complete(prompt(seed=seed), max_new_tokens=9)[0] == new_tokens(model, prompt(seed=seed), 9)
        assert learner.entered.wait(PATIENCE)
    assert engine.stats.updates == 0
    learner.gate.set()
    engine.sync_weights()
    assert engine.stats.updates > 0


@pytest.mark.parametrize("budget", [0.15, None])
def test_no_answer_is_lost_to_the_learner(model, budget):
    class Broken(Ogd):
        def step(self, weights, *arguments):
            weights.fill_(torch.nan)
            raise OSError("no room")

    engine = Engine(model, "eagle3", Broken(budget=budget), nodes=16)
    with pytest.warns(UserWarning, match="learner died.*no room"):  # noqa: PT031
        assert engine.complete(prompt(), max_new_tokens=9)[0] == new_tokens(model, prompt(), 9)
        engine.sync_weights()
    assert all(tensor.isfinite().all() for tensor in engine._lifecycle.snapshot()[1].values())


def test_no_answer_waits_for_a_periodic_save(model, tmp_path, monkeypatch):
    disk, save_file = Stuck(), state.save_file
    monkeypatch.setattr(state, "save_file", lambda *arguments: (disk.update(), save_file(*arguments)))
    with Engine(model, Ngram(entries=64), state_dir=tmp_path, nodes=16) as engine:
        engine.save_seconds = 0
        for seed in range(3):
            assert engine.complete(prompt(seed=seed), max_new_tokens=9)[0] == new_tokens(model, prompt(seed=seed), 9)
            assert disk.entered.wait(PATIENCE)
        disk.gate.set()
    assert state.read_manifest(tmp_path)["stats"]["requests"] == 3


@pytest.mark.parametrize("options", [{}, {"drafter": "small-lm:1"}, {"learn_on": "cpu"}], ids=str)
def test_close_frees_the_memory_without_waiting_for_the_garbage_collector(model, options):
    engine = Engine(model, nodes=16, **options)
    engine.generate(prompt(20), max_new_tokens=9)
    core = engine.core
    core.sync_weights()
    parts = [core, core.decoder.pages, core.decoder.graphs, core.drafter.students[0]]
    parts += [core.learning.trainers[0], core.decoder.features]
    references, learned = list(map(weakref.ref, parts)), core.drafter.students[0].flat.clone()
    del core, parts
    gc.disable()
    try:
        engine.close()
        assert [reference() for reference in references] == [None] * len(references)
    finally:
        gc.enable()
    assert torch.equal(engine.drafter.students[0].flat, learned)


@pytest.mark.skipif(THREAD_RUNTIME == "LLVM", reason="its idle workers do no harm, and are kept")
def test_a_thread_keeps_no_workers_after_its_call():
    def threads():
        return {each.id for each in psutil.Process().threads()}

    def call():
        during = set()
        engine.generate(prompt(), max_new_tokens=4, streamer=Listener(lambda: during.update(threads())))
        workers = during - before - {threading.get_native_id()}
        deadline = time.monotonic() + PATIENCE
        while workers & threads() and time.monotonic() < deadline:  # the system lists a joined thread a little longer
            time.sleep(0.01)
        return len(workers) > 0, workers & threads()

    torch.set_num_threads(2)
    engine, before = Engine(tiny_model(), "ngram", nodes=16), threads()
    assert together(engine, call)[0].result(PATIENCE) == (True, set())
