import pytest
import torch
from serving_helpers import assert_all_pages_are_back, new_tokens, room_for

from onlinespec_fast import Engine
from tiny import prompt, tiny_model


def distinct(length, seed):
    """Prompts of different seeds do not even start alike."""
    return torch.cat([torch.tensor([[2 + seed]]), prompt(length - 1, seed)], 1)


def test_alternating_chats_compute_only_their_new_turns(model, computed):
    engine, chats = Engine(model, nodes=16), [prompt(150, seed) for seed in range(2)]
    for turn, expected in enumerate([149, 7, 7]):
        for index, ids in enumerate(chats):
            assert computed(engine, ids) == expected
            chats[index] = torch.cat([model.generate(ids, max_new_tokens=5), prompt(7, seed=9 + turn)], 1)
    assert_all_pages_are_back(engine)


def test_the_least_recently_used_goes_first(model, computed):
    engine = Engine(model, "none", reuse_prefix=True, memory_limit=room_for(9, model, "none"))
    a, b, c, d = (distinct(58, seed) for seed in range(4))  # each leaves two pages, and needs four while it runs
    assert [computed(engine, ids) for ids in (a, b, c, a, d)] == [57, 57, 57, 0, 57]
    assert [computed(engine, ids) for ids in (a, d)] == [0, 0]
    assert computed(engine, b) > 0


def test_by_default_it_keeps_a_bounded_number_of_bytes(model, computed, monkeypatch):
    page_bytes = Engine(model, "none").core.decoder.pages.page_bytes
    monkeypatch.setattr("onlinespec_fast.kv_cache.prefix_cache._SPARE_BYTES", 2 * page_bytes)
    engine = Engine(model, "none", reuse_prefix=True)
    for seed in range(6):
        computed(engine, prompt(90, seed))
    assert len(engine.core.scheduler.prefix_cache) == 3 + 2
    assert computed(engine, prompt(90, seed=5)) == 0


def test_learn_false_reads_it_and_leaves_nothing(model, computed):
    engine, public = Engine(model, reuse_prefix=True, nodes=16), prompt(40)
    secret = torch.cat([public, prompt(30, seed=1)], 1)
    assert computed(engine, secret, learn=False) == 69
    assert engine.core.decoder.pages.in_use == 0
    assert computed(engine, public) == 39
    assert [computed(engine, secret, learn=False) for _ in range(2)] == [29, 29]


def test_a_private_text_is_not_shared_while_it_runs_either(model, computed):
    engine, secret = Engine(model, "none", reuse_prefix=True), prompt(60)
    private = engine.map(
        [prompt(3), secret], max_new_tokens=200, eos_token_id=new_tokens(model, prompt(3), 1), learn=False
    )
    next(private)
    assert [each.cache.length >= 59 for each in engine.core.scheduler.sequences] == [True]
    assert computed(engine, secret) == 59


def test_a_text_under_way_while_the_weights_change_leaves_nothing_stale(computed):
    model = tiny_model()
    engine, ids, weight = Engine(model, "none"), distinct(140, 0), model.model.layers[0].self_attn.v_proj.weight
    earlier = engine.map([prompt(3), ids], max_new_tokens=30, eos_token_id=new_tokens(model, prompt(3), 1))
    next(earlier)
    weight.data.neg_()
    assert computed(engine, distinct(140, seed=1)) == 139
    weight.data.neg_()
    assert computed(engine, distinct(140, seed=2)) == 139
    next(earlier)
    assert computed(engine, ids) == 139


@pytest.mark.parametrize("reuse_prefix", [False, True])
def test_the_rows_of_a_call_compute_their_prompt_once(model, passes, reuse_prefix):
    engine = Engine(model, "none", reuse_prefix=reuse_prefix)
    output = engine.generate(prompt(70).repeat(20, 1), max_new_tokens=2, learn=False)
    assert torch.equal(output, model.generate(prompt(70), max_new_tokens=2).repeat(20, 1))
    assert passes == [("prefill", [69]), *[("round", [70] * 20)] * 2]


@pytest.mark.parametrize(
    "settings", [{}, {"repetition_penalty": 1.2, "suppress_tokens": [1]}], ids=["kernel", "processor"]
)
def test_one_texts_nan_does_not_reach_another_through_their_prefix(settings):
    model = tiny_model()
    model.model.embed_tokens.weight.data[1] = torch.nan
    engine, good = Engine(model, "none", reuse_prefix=True), prompt(30)
    bad = torch.cat([good[:, :21], torch.tensor([[1, 5, 6]])], 1)
    failing = engine.map([prompt(3, seed=1), bad, good], max_new_tokens=1, **settings)
    next(failing)
    followed = engine.core.scheduler.sequences
    assert engine.complete(good, max_new_tokens=6, **settings)[0] == new_tokens(model, good, 6, **settings)
    assert all(each.error is None for each in followed if each.prompt_length == 30)
    with pytest.raises(FloatingPointError):
        next(failing)
