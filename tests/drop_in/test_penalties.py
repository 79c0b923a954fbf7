"""Penalties and min-p through `generate`: in the kernels where they can be, and the same on the host."""

from collections import Counter

import pytest
import torch
from transformers import RepetitionPenaltyLogitsProcessor

from onlinespec_fast import Engine
from onlinespec_fast.engine_core import host_sampling
from tiny import Oracle, left_padded, prompt, tiny_model

INPUTS = left_padded(prompt(12), prompt(4, seed=1)) | {"max_new_tokens": 40}


@pytest.fixture(scope="module")
def model():
    return tiny_model()


@pytest.fixture
def walks(monkeypatch):
    walked, walk = [], host_sampling.walk
    monkeypatch.setattr(host_sampling, "walk", lambda *arguments: (walked.append(1), walk(*arguments)))
    return walked


def by_hand(presence, frequency):
    def processor(ids, scores):
        scores = scores.clone()
        for row, answer in enumerate(ids[:, 12:].tolist()):
            for token, count in Counter(answer).items():
                scores[row, token] -= presence + frequency * count
        return scores

    return processor


@pytest.mark.parametrize(("presence", "frequency"), [(0, 0), (1.5, 0), (0.3, 0.8), (-0.5, -0.1)])
@pytest.mark.parametrize("repetition", [1.0, 1.4])
@pytest.mark.parametrize("others", [{}, {"suppress_tokens": [3]}], ids=["kernel", "host"])
def test_penalties_equal_their_definition(model, walks, presence, frequency, repetition, others):
    settings = INPUTS | others | {"repetition_penalty": repetition}
    expected = model.generate(**settings, logits_processor=[by_hand(presence, frequency)])
    engine = Engine(model, Oracle(expected, 0.8, decoys=2), nodes=16)
    assert torch.equal(engine.generate(**settings, presence_penalty=presence, frequency_penalty=frequency), expected)
    assert engine.stats.accepted > 10
    assert bool(walks) == bool(others)


def test_they_hold_in_a_call_that_is_not_speculated(model):
    expected = model.generate(**INPUTS, num_beams=2, logits_processor=[by_hand(0.5, 0.5)])
    with pytest.warns(UserWarning, match="beam search"):
        actual = Engine(model, "none").generate(**INPUTS, num_beams=2, presence_penalty=0.5, frequency_penalty=0.5)
    assert torch.equal(actual, expected)


@pytest.mark.parametrize(("ignored", "on_host"), [(None, True), (3, True), (8, False), (12, False), (15, True)])
def test_a_callers_own_repetition_penalty_may_count_padding_or_start_late(model, walks, ignored, on_host):
    settings = INPUTS | {"logits_processor": [RepetitionPenaltyLogitsProcessor(3.0, ignored)]}
    assert torch.equal(Engine(model, "ngram", nodes=16).generate(**settings), model.generate(**settings))
    assert bool(walks) == on_host


def test_a_seed_gives_the_same_sample_in_the_kernels_and_on_the_host(model, walks):
    filters = {"do_sample": True, "seed": 5, "temperature": 1.3, "top_k": 20, "top_p": 0.9, "min_p": 0.4}
    settings, engine = (
        INPUTS | filters | {"repetition_penalty": 1.2, "frequency_penalty": 0.3},
        Engine(model, "ngram", nodes=16),
    )
    fused = engine.generate(**settings)
    assert not walks
    assert torch.equal(engine.generate(**settings, return_dict_in_generate=True, output_scores=True).sequences, fused)
    assert walks
    assert not torch.equal(engine.generate(**settings | {"min_p": None}), fused)


@pytest.mark.parametrize("value", ["1", float("nan"), float("inf"), [1.0]])
def test_a_bad_penalty(model, value):
    with pytest.raises(ValueError, match="presence_penalty must be a finite number"):
        Engine(model, "none").generate(**INPUTS, presence_penalty=value)


def test_warm_up_covers_the_models_own_penalty():
    model = tiny_model()
    model.generation_config.repetition_penalty = 1.1
    engine = Engine(model, "ngram", nodes=16)
    engine.warm_up(2)
    recorded = len(engine.core.decoder.graphs)
    assert torch.equal(engine.generate(**INPUTS), model.generate(**INPUTS))
    assert len(engine.core.decoder.graphs) == recorded
