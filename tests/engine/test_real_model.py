import pytest
import torch

from onlinespec_fast import Engine, load_gguf
from onlinespec_fast.commands.demo import demo_prompts
from onlinespec_fast.hf.loading import demo_model_file, encode_prompt, load_model
from onlinespec_fast.learners import Ogd

pytestmark = pytest.mark.real_model


def stream(tokenizer, count):
    return [encode_prompt(tokenizer, [{"role": "user", "content": text}]) for text in demo_prompts()[:count]]


def test_float32_equals_transformers_while_the_drafter_learns():
    model, tokenizer = load_model(demo_model_file(), "float32", "cpu")
    engine = Engine(model, learner=Ogd(budget=None), nodes=12)
    for ids in stream(tokenizer, 3):
        assert torch.equal(engine.generate(ids, max_new_tokens=40), model.generate(ids, max_new_tokens=40))
    assert engine.stats.updates >= 3
    assert engine.stats.accepted_length > 1.3


def test_bfloat16_is_the_same_with_any_drafter_or_none():
    model, tokenizer = load_model(demo_model_file(), "bfloat16", "cpu")
    engine, plain = Engine(model, nodes=12), Engine(model, "none")
    for ids in stream(tokenizer, 3):
        assert torch.equal(engine.generate(ids, max_new_tokens=48), plain.generate(ids, max_new_tokens=48))
    assert engine.stats.accepted_length > 1.3


def test_the_packed_file_gives_one_text_with_any_drafter():
    model, tokenizer = load_gguf(demo_model_file(), device="cpu")
    ids = encode_prompt(tokenizer, [{"role": "user", "content": "What is the capital of France? Say it three times."}])
    plain, engine = Engine(model, "none").complete(ids, max_new_tokens=24)[0], Engine(model, "ngram", nodes=4)
    assert "Paris" in tokenizer.decode(plain)
    assert engine.complete(ids, max_new_tokens=24)[0] == plain
    assert engine.stats.accepted > 0
