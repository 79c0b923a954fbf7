"""Recurrent layers with paging, the prefix cache and many calls."""

from functools import partial

import pytest
import torch
from serving_helpers import PATIENCE, assert_all_pages_are_back, new_tokens, together

from families import model_of
from onlinespec_fast import Engine
from onlinespec_fast.decoding.decoder import Decoder
from tiny import Oracle, left_padded, prompt

pytestmark = pytest.mark.filterwarnings("error:decoding without speculation")


@pytest.fixture(scope="module", params=["qwen3.5", "lfm2"])
def model(request):
    return model_of(request.param)


def after(stem, seed, length=6):
    return torch.cat([stem, prompt(length, seed=seed)], 1)


def prefilled(engine, passes, ids, **settings):
    """How many tokens a prompt needed, once its output has been found exact."""
    settings |= {"max_new_tokens": 8, "return_dict_in_generate": True, "output_logits": True}
    passes.clear()
    ours, plain = engine.generate(ids, **settings), engine.model.generate(ids, **settings)
    torch.testing.assert_close(ours.logits, plain.logits, atol=1e-3, rtol=0)
    return sum(sum(sizes) for kind, sizes in passes if kind == "prefill")


def test_a_prompt_starts_from_the_latest_saved_state(model, passes):
    engine, stem = Engine(model, "ngram", reuse_prefix=True, nodes=16), prompt(70)
    # The second finds where prompts part, and saves a state there for the third.
    assert [prefilled(engine, passes, after(stem, seed)) for seed in (1, 2, 3, 3)] == [75, 75, 5, 0]
    answered = engine.generate(after(stem, 3), max_new_tokens=12)
    assert prefilled(engine, passes, after(answered, 4)) == 6
    assert prefilled(engine, passes, stem[:, :40]) == 39
    assert_all_pages_are_back(engine)


def test_a_state_that_has_read_past_the_end_of_its_text_is_not_saved(model, passes):
    answer = model.generate(prompt(20), max_new_tokens=12)
    end = next(place for place in range(22, 30) if answer[0, place] not in answer[0, 20:place])
    engine = Engine(model, Oracle(answer, depth=11), reuse_prefix=True, nodes=16)
    assert torch.equal(
        engine.generate(prompt(20), max_new_tokens=12, eos_token_id=int(answer[0, end])), answer[:, : end + 1]
    )
    assert engine.stats.accepted > end - 20
    assert prefilled(engine, passes, after(answer[:, : end + 1], 1)) == end + 6 - 19


def test_rows_of_one_call_compute_their_common_start_once(model, passes):
    inputs = left_padded(*(after(prompt(50), seed, length) for seed, length in ((1, 9), (2, 4), (1, 9))))
    engine = Engine(model, "ngram", reuse_prefix=False, nodes=16)
    assert torch.equal(engine.generate(**inputs, max_new_tokens=12), model.generate(**inputs, max_new_tokens=12))
    assert sum(sum(sizes) for kind, sizes in passes if kind == "prefill") <= 50 + 8 + 3 + 8
    assert_all_pages_are_back(engine)


def test_calls_share_rounds_whoever_chooses_their_tokens(model):
    prompts, settings = [prompt(9 + seed, seed) for seed in range(3)], [{}, {"no_repeat_ngram_size": 2}, {}]
    expected = [new_tokens(model, ids, 20, **own) for ids, own in zip(prompts, settings, strict=True)]
    oracle = Oracle(torch.zeros(0, 0), accuracy=0.8, decoys=2)
    oracle.answers = [ids[0].tolist() + new for ids, new in zip(prompts, expected, strict=True)]
    engine = Engine(model, oracle, nodes=16)
    calls = (
        partial(engine.complete, ids, max_new_tokens=20, **own) for ids, own in zip(prompts, settings, strict=True)
    )
    assert [future.result(PATIENCE)[0] for future in together(engine, *calls)] == expected
    assert engine.stats.accepted > 20


@pytest.mark.parametrize("room", [1, 3])
def test_texts_take_turns_when_memory_is_short(model, room):
    with pytest.raises(ValueError, match="at least") as refusal:
        Engine(model, "ngram", memory_limit=1, nodes=16)
    layout = Engine(model, "ngram", nodes=16).core.decoder.target.layout
    limit = room * (int(str(refusal.value).split()[5]) + 64 * (layout.token_bytes + 8))
    engine, prompts = (
        Engine(model, "ngram", memory_limit=limit, reuse_prefix=True, nodes=16),
        [prompt(20, n % 3) for n in range(6)],
    )
    assert [new for new, _ in engine.map(prompts, max_new_tokens=30)] == [new_tokens(model, ids, 30) for ids in prompts]
    assert_all_pages_are_back(engine)


def test_a_round_that_is_interrupted_after_its_commit_is_recomputed(model, monkeypatch):
    engine, read, faults = Engine(model, "ngram", nodes=16), Decoder._read, [KeyError()]

    def faulty(decoder, batch, results):
        if faults and len(batch.sequences) == 2 and len(batch.sequences[0].tokens) > 14:
            raise faults.pop()
        return read(decoder, batch, results)

    monkeypatch.setattr(Decoder, "_read", faulty)
    prompts = [prompt(seed=1), prompt(seed=2)]
    assert [new for new, _ in engine.map(prompts, max_new_tokens=20)] == [new_tokens(model, ids, 20) for ids in prompts]
    assert not faults
    assert_all_pages_are_back(engine)
