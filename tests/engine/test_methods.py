import math

import numpy as np
import pytest
import torch

from onlinespec_fast import Engine
from onlinespec_fast.core.report import RowReport
from onlinespec_fast.core.stats import RequestStats, Stats, best_draft_length, root_divergence
from onlinespec_fast.core.tree import HostTree
from onlinespec_fast.learners import LEARNERS, Ogd
from onlinespec_fast.methods import METHODS
from tiny import Oracle, prompt, save_with_tokenizer, tiny_model


@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_lossless_while_drafts_are_accepted(method):
    model = tiny_model(vocab_size=16)
    engine = Engine(model, method=method, nodes=24)
    if METHODS[method].learner == "none":
        teacher = Engine(model, METHODS[method].drafter, Ogd(budget=None), nodes=16)
        teacher.generate(prompt(vocabulary=16), max_new_tokens=25)
        engine.drafter.load_state_dict(teacher.drafter.state_dict())
    for seed in range(3):
        ids = prompt(seed=seed, vocabulary=16)
        assert torch.equal(engine.generate(ids, max_new_tokens=25), model.generate(ids, max_new_tokens=25))
    assert engine.stats.accepted > 5
    assert engine.stats.updates == (0 if METHODS[method].learner == "none" else 3)


@pytest.mark.parametrize("loss", ["kl", "ce"])
@pytest.mark.parametrize("learner", [name for name, kind in LEARNERS.items() if kind and name != "auto"])
@pytest.mark.parametrize("drafter", ["eagle", "eagle3", "hydra", "small-lm"])
def test_any_learner_and_loss_trains_any_drafter(drafter, learner, loss):
    engine = Engine(tiny_model(), drafter, LEARNERS[learner](rate=3e-3, loss=loss, epochs=8, budget=None), nodes=16)
    first, second = (engine.complete(prompt(), max_new_tokens=12)[1] for _ in range(2))
    assert second.regret / second.rounds < first.regret / first.rounds


@pytest.mark.parametrize(("draft_size", "target_size"), [(96, 128), (128, 96)])
def test_vocabularies_padded_differently(draft_size, target_size):
    wide = tiny_model(vocab_size=128)
    target, draft = (tiny_model(vocab_size=size) for size in (target_size, draft_size))
    for model in (target, draft):
        size = model.config.vocab_size
        model.load_state_dict({n: t[:size] if len(t) == 128 else t for n, t in wide.state_dict().items()})
    before = [parameter.clone() for parameter in draft.parameters()]
    engine = Engine(target, draft, method="osd")
    for _ in range(2):
        assert torch.equal(engine.generate(prompt(), max_new_tokens=40), target.generate(prompt(), max_new_tokens=40))
    engine.generate(prompt(), max_new_tokens=20, do_sample=True)
    assert engine.stats.accepted_length > 1.2
    assert all(map(torch.equal, draft.parameters(), before))


@pytest.mark.parametrize("dtypes", [(torch.float32, torch.bfloat16), (torch.bfloat16, torch.float32)])
def test_a_small_lm_drafts_in_the_narrower_dtype_and_resumes_so(tmp_path, dtypes):
    target, draft = (tiny_model().to(dtype) for dtype in dtypes)
    plain = Engine(target, "none").generate(prompt(), max_new_tokens=30)
    for drafter in (draft, tmp_path):
        engine = Engine(target, drafter, method="osd")
        answer = engine.generate(prompt(), max_new_tokens=30)
        assert target.dtype == torch.bfloat16 or torch.equal(answer, plain)  # half precision may round otherwise
        assert {each.dtype for each in engine.drafter.model.parameters()} == {torch.bfloat16}
        assert (engine.stats.accepted_length > 2, engine.stats.updates) == (True, 1)
        engine.save(tmp_path)


def test_a_draft_model_with_another_tokenizer_is_refused(tmp_path):
    target, same = (save_with_tokenizer(tiny_model(vocab_size=260), tmp_path / name) for name in "ab")
    other = save_with_tokenizer(tiny_model(vocab_size=260), tmp_path / "c", reverse=True)
    model = type(tiny_model()).from_pretrained(target)
    assert Engine(model, f"small-lm:{same}", nodes=16).complete(prompt(), max_new_tokens=12)[1].accepted_length == 6
    with pytest.raises(ValueError, match="different tokenizers"):
        Engine(model, f"small-lm:{other}", nodes=16)


def test_statistics_of_a_known_drafter():
    model = tiny_model()
    engine = Engine(model, Oracle(model.generate(prompt(), max_new_tokens=400), accuracy=0.75, depth=4), nodes=16)
    engine.generate(prompt(), max_new_tokens=400)
    stats = engine.stats
    assert stats.acceptance_rate == pytest.approx(0.75, abs=0.06)
    assert stats.draft_length == 4
    assert stats.length_bounds[0] < stats.accepted_length < stats.length_bounds[1] == 5
    assert stats.chunks[0].counters() == stats.counters()


def test_bounds_are_the_papers():
    stats = RequestStats(tokens=300, rounds=100, depths=400, regret=8.0, draft_seconds=2.0, verify_seconds=5.0)
    lower = 5 / (1 + 5 * math.sqrt(8 / 200))
    assert stats.cost_ratio == pytest.approx(0.1)
    assert stats.length_bounds == pytest.approx((lower, 5))
    assert stats.speedup_bounds == pytest.approx((lower / 1.4, 5 / 1.4))


def test_root_divergence():
    tree = np.array([9, 1, 2, 3]), np.array([-1, 0, 0, 1]), np.array([1, 0.5, 0.25, 0.2])
    report = RowReport([1], [0], False, HostTree(*tree), np.array([[1, 3]]), np.log([[0.8, 0.2]]))
    assert root_divergence(report, 0.0, 10) == pytest.approx(math.log(2))
    assert root_divergence(report, 1.0, 10) == pytest.approx(0.8 * math.log(0.8 / 0.5) + 0.2 * math.log(0.2 / 0.025))


def test_chunks_stay_bounded_and_complete():
    stats = Stats(chunk_size=1)
    for _ in range(3000):
        stats.add(RequestStats(requests=1, tokens=2))
    assert len(stats.chunks) <= 512
    assert sum(chunk.tokens for chunk in stats.chunks) == stats.tokens == 6000


def test_draft_length_grows_with_acceptance_and_shrinks_with_cost():
    assert [best_draft_length(a, 0.1, 30) for a in (0.2, 0.6, 0.9)] == [1, 3, 10]
    assert [best_draft_length(0.8, cost, 30) for cost in (0.02, 0.1, 0.5)] == [11, 6, 2]


@pytest.mark.parametrize(("accuracy", "depth"), [(0.0, 1), (1.0, 20)])
def test_automatic_draft_length_on_a_simulated_clock(monkeypatch, accuracy, depth):
    monkeypatch.setattr(
        "onlinespec_fast.runtime.profiling.Stopwatch.seconds", lambda self, first, last: [0.3, 1.0][first]
    )
    model = tiny_model()
    oracle = Oracle(model.generate(prompt(), max_new_tokens=42), accuracy, depth=20)
    engine = Engine(model, oracle, nodes=32, draft_length="auto")
    engine.generate(prompt(), max_new_tokens=42)
    assert engine.complete(prompt(), max_new_tokens=42)[1].draft_length == depth
