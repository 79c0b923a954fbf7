import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM

from families import rope
from onlinespec_fast import Engine, accelerate
from onlinespec_fast.learners import Ogd
from onlinespec_fast.runtime.huge_pages import pages_to_collapse, prefer_huge_pages
from onlinespec_fast.targets import FusedTarget
from onlinespec_kernels.backend import instruction_set
from tiny import Oracle, left_padded, prompt, tiny_model

pytestmark = pytest.mark.filterwarnings("error:decoding without speculation")


def test_deep_drafts_do_not_overrun_learned_positions():
    model = tiny_model("gpt2", max_position_embeddings=32)
    plain = model.generate(prompt(30), max_new_tokens=2)
    for drafter in (Oracle(plain, depth=5), model, "auto"):
        assert torch.equal(
            Engine(model, drafter, Ogd(budget=None), nodes=16).generate(prompt(30), max_new_tokens=2), plain
        )


def test_rope_that_changes_with_length_runs_plain_past_the_change():
    model = tiny_model(max_position_embeddings=16, **rope("dynamic"))
    with pytest.warns(UserWarning, match="past 16 tokens"):
        output = Engine(model, nodes=16).generate(prompt(), max_new_tokens=20)
    assert torch.equal(output, model.generate(prompt(), max_new_tokens=20))


@pytest.mark.parametrize(
    ("family", "sizes", "reason"),
    [
        ("mamba", {"num_hidden_layers": 1, "state_size": 4}, "cannot be rolled back"),
        ("bloom", {"n_layer": 1, "n_head": 4}, "position"),
    ],
)
def test_a_model_that_cannot_take_a_tree_runs_plain(tmp_path, family, sizes, reason):
    model = AutoModelForCausalLM.from_config(
        AutoConfig.for_model(family, vocab_size=64, hidden_size=32, **sizes)
    ).eval()
    plain = model.generate(prompt(), max_new_tokens=4)
    with accelerate(model, state_dir=tmp_path, nodes=16), pytest.warns(UserWarning, match=reason):
        assert torch.equal(model.generate(prompt(), max_new_tokens=4), plain)


@pytest.mark.parametrize("reuse_prefix", [False, True])
@pytest.mark.parametrize("assign", [False, True], ids=["in-place", "replaced"])
def test_output_follows_new_weights_and_the_drafter_adapts(assign, reuse_prefix):
    model = tiny_model()
    engine = Engine(model, "eagle3", Ogd(budget=None, epochs=15, rate=5e-3), reuse_prefix=reuse_prefix, nodes=16)
    engine.generate(prompt(), max_new_tokens=20)
    model.load_state_dict(tiny_model(seed=1).state_dict(), assign=assign)
    plain = model.generate(prompt(), max_new_tokens=20)[0, 9:].tolist()
    runs = [engine.complete(prompt(), max_new_tokens=20) for _ in range(4)]
    assert all(tokens == plain for tokens, _ in runs)
    assert runs[-1][1].rounds < runs[0][1].rounds / 1.5


@pytest.mark.parametrize("drafter", ["auto", "hydra", "small-lm:2"])
def test_learning_survives_a_change_of_dtype(drafter):
    model = tiny_model()
    engine = Engine(model, drafter, Ogd(budget=None, epochs=20, rate=3e-3 if drafter == "hydra" else 1e-4), nodes=16)
    engine.generate(prompt(), max_new_tokens=20)
    for dtype in (torch.float16, torch.bfloat16, torch.float32):
        model.to(dtype)
        tokens, stats = engine.complete(prompt(), max_new_tokens=20)
        assert tokens == Engine(model, "none").complete(prompt(), max_new_tokens=20)[0]
        assert stats.accepted > 2
    assert tokens == model.generate(prompt(), max_new_tokens=20)[0, 9:].tolist()


def test_training_mode_matters_only_with_dropout():
    model = tiny_model()
    engine = Engine(model, nodes=16)
    decoder = engine.core.decoder
    model.train()
    assert engine.core.decoder is decoder
    dropping = Engine(tiny_model(attention_dropout=0.5), nodes=16)
    dropping.model.train()
    with pytest.warns(UserWarning, match="dropout"):
        dropping.generate(prompt(), max_new_tokens=2)


def test_shared_prefixes_are_not_computed_twice(monkeypatch):
    model, computed, prefill = tiny_model(), [], FusedTarget.prefill
    monkeypatch.setattr(
        FusedTarget,
        "prefill",
        lambda self, tokens, sizes, *rest: (computed.extend(sizes), prefill(self, tokens, sizes, *rest)),
    )
    engine, stem = Engine(model, reuse_prefix=True, nodes=16), prompt(20)
    computed.clear()  # of the check of the runner
    for tails in ([3, 5, 4], [6]):
        inputs = left_padded(*(torch.cat([stem, torch.full((1, tail), tail)], 1) for tail in tails))
        assert torch.equal(engine.generate(**inputs, max_new_tokens=9), model.generate(**inputs, max_new_tokens=9))
    assert computed == [22, 4, 3, 5]


@pytest.mark.skipif(instruction_set() == "portable", reason="its rounding depends on the number of rows")
def test_by_default_a_prefix_is_reused_only_while_every_weight_is_unchanged(monkeypatch):
    model, computed, prefill = tiny_model().bfloat16(), [], FusedTarget.prefill
    engine, fresh, stem = Engine(model, "ngram", nodes=16), Engine(model, "none", reuse_prefix=False), prompt(130)

    def prefilled(tail, **settings):
        ids = torch.cat([stem, torch.full((1, 4), tail)], 1)
        expected = fresh.generate(ids, max_new_tokens=9)
        with monkeypatch.context() as patch:
            patch.setattr(FusedTarget, "prefill", lambda *a: (computed.extend(a[2]), prefill(*a)))
            assert torch.equal(engine.generate(ids, max_new_tokens=9, **settings), expected)
        return computed[-1]

    assert [prefilled(tail) for tail in (3, 4, 5)] == [133, 3, 3]
    model.model.layers[0].self_attn.v_proj.weight.data.neg_()  # torch does not count this write
    assert [prefilled(6), prefilled(7, learn=False), prefilled(8)] == [133, 3, 3]


def test_huge_pages_leave_the_weights_where_and_what_they_were(monkeypatch):
    page = 2**21
    assert pages_to_collapse([(page // 2, page), (3 * page // 2, page // 2 + 9), (5 * page, 99)]) == [page]
    weights = torch.randn(2 * page)
    address, before = weights.data_ptr(), weights.clone()
    assert prefer_huge_pages([weights]) <= weights.nbytes + page
    assert weights.data_ptr() == address
    assert torch.equal(weights, before)
    monkeypatch.setenv("ONLINESPEC_HUGE_PAGES", "0")
    assert prefer_huge_pages([before]) == 0
