"""As on a GPU, a round's output is processed behind the next pass. Nothing but the drafts may differ."""

import pytest
import torch
from serving_helpers import assert_all_pages_are_back, new_tokens, room_for

from onlinespec_fast import Engine
from onlinespec_fast.core.feedback import Labels
from onlinespec_fast.core.sequence import SamplingParams, Sequence
from onlinespec_fast.core.stats import RequestStats
from onlinespec_fast.decoding.decoder import Decoder
from onlinespec_fast.drafters import Ngram, Pretrained
from onlinespec_fast.runtime.profiling import Stopwatch
from tiny import decode, prompt, tiny_model


def overlapping(model, drafter, nodes=16, **options):
    engine = Engine(model, drafter, nodes=nodes, **options)
    engine.core.decoder.overlaps = True
    return engine


@pytest.mark.parametrize("pages", [None, 20], ids=["roomy", "preempted"])
@pytest.mark.parametrize("drafter", ["auto", "eagle3+ngram", "ucb"])
def test_texts_labels_and_counts_are_whole(model, drafter, pages):
    engine, stats = overlapping(model, drafter, memory_limit=pages and room_for(pages, model, drafter)), RequestStats()
    prompts = [prompt(5 + seed, seed) for seed in range(7)]
    sequences = [
        Sequence(ids[0].tolist(), SamplingParams(9 * ids.shape[1]), labels=Labels(), stats=stats) for ids in prompts
    ]
    decode(engine, sequences)
    for sequence, ids in zip(sequences, prompts, strict=True):
        answer, episode = new_tokens(model, ids, 9 * ids.shape[1]), sequence.episode
        assert sequence.tokens[ids.shape[1] :] == episode.top_ids[:, 0].tolist() == answer
        assert drafter != "auto" or len(episode.evidence) == len(answer)
    assert 0 < stats.accepted == sum(each.params.max_new_tokens for each in sequences) - stats.rounds
    assert_all_pages_are_back(engine)


@pytest.mark.parametrize("settings", [{}, {"do_sample": True, "top_k": 8}, {"no_repeat_ngram_size": 3}], ids=str)
def test_a_lone_request_with_a_search_on_the_device_is_exact(settings):
    """That is a GPU's round with a sibling. The target drafts for itself, so whole paths are accepted."""
    (model := tiny_model()).lm_head.weight.data *= 8  # a sure model, whose trees are deep
    engines, answers = (overlapping(model, Pretrained(model, search="device"), nodes=8), Engine(model, "none")), []
    for engine in engines:
        torch.manual_seed(0)
        answers.append(engine.generate(prompt(), max_new_tokens=48, **settings))
    assert torch.equal(*answers)
    assert engines[0].stats.accepted_length > 2


def test_the_drafter_learns_between_a_launch_and_its_read(model, monkeypatch):
    log = []

    def note(owner, name):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments: (log.append(name), real(*arguments))[1])

    note(Decoder, "_roll_back"), note(Decoder, "_read"), note(Ngram, "observe")
    engine = overlapping(model, "ngram", nodes=1)
    engine.generate(torch.cat([prompt(seed=seed) for seed in range(4)]), max_new_tokens=2)
    assert log == ["_roll_back", "_read", "_roll_back", *["observe"] * 4, "_read", *["observe"] * 4]


def test_the_controller_is_told_of_all_of_a_round(model, monkeypatch):
    engine, clock = Engine(model, "ngram", nodes=1), [0]

    def charge(owner, name, seconds):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: (clock.append(clock[-1] + seconds), real(*given))[1])

    charge(Decoder, "_draft", 1), charge(Decoder, "_verify", 10), charge(Decoder, "_roll_back", 100)
    charge(Decoder, "_read", 1000), charge(Ngram, "observe", 10000)
    monkeypatch.setattr(Stopwatch, "mark", lambda watch, index: watch._marks.update({index: clock[-1]}))
    engine.warm_up()  # a round that captures is not timed
    engine.generate(prompt(), max_new_tokens=1)
    assert (engine.stats.draft_seconds, engine.stats.verify_seconds) == (1, 10)
    assert engine.core.decoder.outputs.output.seconds == (1, 11110)
