"""Sliding layers keep only their windows. What they give back reads as zeros, so using it would change the output."""

import random

import pytest
import torch
from serving_helpers import assert_all_pages_are_back, linux_only, new_tokens, room_for

from families import model_of
from onlinespec_fast import Engine
from tiny import prompt

WINDOW = 40


@pytest.fixture(scope="module")
def model():
    return model_of("gemma3", sliding_window=WINDOW, head_dim=32, max_position_embeddings=2048)


def pages_in_memory(engine):
    """How many pages still hold keys of the sliding layer, and of the other."""
    decoder = engine.core.decoder
    planes = decoder._stores.planes
    return [int(planes[layer][0][1 : decoder.pages.ever_used].flatten(1).any(1).sum()) for layer in (0, 1)]


@linux_only
def test_a_long_text_keeps_the_windows_at_the_ends_of_its_prompt_and_answer(model):
    engine, ids = Engine(model, "ngram", nodes=8, reuse_prefix=True), prompt(1200)
    assert engine.complete(ids, max_new_tokens=200)[0] == new_tokens(model, ids, 200)
    sliding, full = pages_in_memory(engine)
    assert sliding <= 2 * engine.core.decoder.pages.windows.pages < 1400 // 32 <= full
    assert_all_pages_are_back(engine)
    assert pages_in_memory(engine)[0] == 0


@linux_only
def test_a_long_chat_reuses_its_prefix_and_holds_a_bounded_number_of_windows(model, computed, monkeypatch):
    monkeypatch.setattr("onlinespec_fast.kv_cache.prefix_cache._SPARE_BYTES", 2**17)
    engine, chat = Engine(model, "none", reuse_prefix=True), prompt(100)
    computed(engine, chat)
    for turn in range(12):
        chat = torch.cat([model.generate(chat, max_new_tokens=5), prompt(70, seed=1 + turn)], 1)
        assert computed(engine, chat) == 70
    assert pages_in_memory(engine)[0] < 16


def test_a_shared_start_is_computed_twice_and_then_kept(model, computed):
    engine = Engine(model, "none", reuse_prefix=True)
    prompts = [torch.cat([prompt(300), torch.tensor([[2 + seed]]), prompt(400, seed)], 1) for seed in range(1, 5)]
    assert [computed(engine, ids) for ids in prompts] == [700, 700, 700 - 288, 700 - 288]  # whole pages


@linux_only
@pytest.mark.parametrize("pages", [None, 30])
def test_texts_that_part_anywhere_and_run_together_stay_exact(model, pages):
    limit = pages and room_for(pages, model, "ngram")
    engine, texts, dice = (
        Engine(model, "ngram", nodes=4, reuse_prefix=True, memory_limit=limit),
        [prompt(400)],
        random.Random(0),
    )
    for seed in range(1, 25):
        start = dice.choice(texts)[:, : dice.randrange(1, 500)]
        texts.append(torch.cat([start, prompt(dice.choice([1, 30, 200]), seed)], 1))
    answers = [answer[0] for answer in engine.map(texts, max_new_tokens=8, batch_size=4)]
    assert answers == [new_tokens(model, ids, 8) for ids in texts]
    assert_all_pages_are_back(engine)
    assert pages_in_memory(engine)[0] == 0


def test_a_returned_cache_is_whole(model):
    settings = {"max_new_tokens": 4, "return_dict_in_generate": True}
    ours, plain = Engine(model, "none").generate(prompt(600), **settings), model.generate(prompt(600), **settings)
    for own, expected in zip(ours.cache.layers, plain.cache.layers, strict=True):
        torch.testing.assert_close(own.keys, expected.keys, atol=1e-3, rtol=0)
