"""Sequences that come and go, on few pages."""

import random
import time
from itertools import count

import psutil
import pytest
import torch
from serving_helpers import assert_all_pages_are_back, new_tokens, room_for

from onlinespec_fast import Engine
from onlinespec_fast.core.sequence import FinishReason, SamplingParams, Sequence, Status
from onlinespec_fast.decoding.admission import Admission
from onlinespec_fast.decoding.decoder import Decoder
from onlinespec_fast.drafters import Ngram, Union, make_drafter
from onlinespec_fast.learners import Ogd
from onlinespec_fast.runtime.profiling import Stopwatch
from onlinespec_kernels.backend import instruction_set
from tiny import Oracle, left_padded, prompt, tiny_model

pytestmark = pytest.mark.filterwarnings("error:decoding without speculation", "error:the learner died")


@pytest.fixture
def preempted(monkeypatch):
    """The sequences that lost their pages before their end."""
    log, preempt = [], Admission.preempt

    def noted(admission, sequence):
        preempt(admission, sequence)
        log.append(sequence)
        assert sequence.status is Status.PREEMPTED

    monkeypatch.setattr(Admission, "preempt", noted)
    return log


@pytest.mark.parametrize("seed", range(8))
def test_random_arrivals_cancellations_and_lack_of_pages(monkeypatch, preempted, seed):
    monkeypatch.setattr(Stopwatch, "seconds", lambda watch, first, last: [0.01, 1.0][first])  # nodes are free
    rng, model = random.Random(seed), tiny_model("gemma" if seed == 7 else "llama", seed)
    stems = [prompt(70, seed)[0].tolist() for seed in range(2)]
    prompts = [rng.choice(stems)[: rng.randrange(70)] + prompt(rng.randint(1, 9), n)[0].tolist() for n in range(9)]
    answers = model.generate(**left_padded(*(torch.tensor([each]) for each in prompts)), max_new_tokens=120)
    continuations = answers[:, -120:].tolist()
    oracle = make_drafter(Oracle(answers, accuracy=0.8, decoys=2))
    drafter = [Union([oracle, Ngram()]), "auto", oracle, "small-lm:2"][seed % 4]
    engine = Engine(model, drafter, reuse_prefix=True, memory_limit=room_for(rng.randint(10, 11), model, drafter))
    scheduler, expected, take_page = engine.core.scheduler, {}, Admission._take_page

    def take_or_starve(admission):
        has_company = len(scheduler.running) > 1
        return None if has_company and rng.random() < 0.3 else take_page(admission)

    monkeypatch.setattr(Admission, "_take_page", take_or_starve)
    with torch.no_grad():
        while prompts or scheduler.sequences:
            if prompts and rng.random() < 0.4:
                tokens, ends = prompts.pop(), frozenset(rng.sample(range(64), rng.choice([0, 0, 0, 1])))
                sequence = Sequence(list(tokens), SamplingParams(rng.randint(60, 120), ends), learn=rng.random() < 0.8)
                sequence.prefill_chunk = rng.choice([7, 512])
                new = continuations.pop()[: sequence.params.max_new_tokens]
                length = next((index + 1 for index, token in enumerate(new) if token in ends), len(new))
                expected[sequence] = tokens + new[:length]
                scheduler.add([sequence])
            if scheduler.sequences and rng.random() < 0.01:
                (victim := rng.choice(scheduler.sequences)).ended_by_caller = FinishReason.CANCELLED
                scheduler.collect()
                assert (victim.status, victim.cache.pages) == (Status.FINISHED, [])
            scheduler.step()
    for sequence, tokens in expected.items():
        assert (sequence.is_finished, sequence.error) == (True, None)
        assert sequence.tokens == (tokens[: len(sequence.tokens)] if sequence.ended_by_caller else tokens)
        reason = FinishReason.STOP if tokens[-1] in sequence.params.eos_ids else FinishReason.LENGTH
        assert sequence.finish_reason is (sequence.ended_by_caller or reason)
    assert preempted
    assert sum(sequence.stats.accepted for sequence in expected) > 10
    assert_all_pages_are_back(engine)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"repetition_penalty": 1.3},
        {"no_repeat_ngram_size": 2},
        {"return_dict_in_generate": True, "output_scores": True, "eos_token_id": [5, 6]},
        {"stopping_criteria": [lambda ids, scores: ids[:, -1] % 23 == 0], "eos_token_id": 63},
    ],
    ids=["kernel", "penalised", "processor", "lockstep", "criterion"],
)
def test_a_call_whose_rows_do_not_all_fit(model, settings):
    inputs = left_padded(*(prompt(20 + seed, seed) for seed in range(5))) | {"max_new_tokens": 30, **settings}
    engine = Engine(model, learner=Ogd(budget=None), memory_limit=room_for(7, model, "auto"), nodes=16)
    ours, plain = (each.generate(**inputs) for each in (engine, model))
    assert torch.equal(getattr(ours, "sequences", ours), getattr(plain, "sequences", plain))
    if "output_scores" in settings:
        torch.testing.assert_close(ours.scores, plain.scores, atol=2e-4, rtol=2e-4)
        torch.testing.assert_close(*(each.cache.layers[1].keys[:, :, 4:] for each in (ours, plain)), atol=2e-4, rtol=0)
    assert_all_pages_are_back(engine)


@pytest.mark.skipif(instruction_set() == "portable", reason="its rounding depends on the number of rows")
@pytest.mark.parametrize("sampling", [{}, {"do_sample": True, "top_p": 0.9, "seed": 4}], ids=["greedy", "sampled"])
def test_bfloat16_depends_on_neither_company_nor_prefixes_nor_recomputing_nor_threads(preempted, sampling):
    model, settings = tiny_model().bfloat16(), {"max_new_tokens": 70, **sampling}
    prompts = [torch.cat([prompt(45)[:, : 9 * seed], prompt(3 + seed, seed)], 1) for seed in range(8)]
    alone = Engine(model, "none", reuse_prefix=False)
    expected = [alone.complete(ids, **settings)[0] for ids in prompts]
    engine = Engine(model, "ngram", reuse_prefix=True, memory_limit=room_for(16, model, "ngram"), nodes=16)
    for batch_size, threads in ((8, 3), (3, 1)):
        torch.set_num_threads(threads)
        assert [tokens for tokens, _ in engine.map(prompts, batch_size, **settings)] == expected
    assert preempted
    assert engine.stats.accepted > 100


def test_prompts_share_a_prefill_pass_and_a_finished_row_makes_way(model, passes):
    prompts = [prompt(5 + seed, seed) for seed in range(4)]
    end = new_tokens(model, prompts[1], 2)[-1]
    answers = list(Engine(model, "none").map(prompts, 3, max_new_tokens=5, eos_token_id=end))
    assert [tokens for tokens, _ in answers] == [new_tokens(model, ids, 5, eos_token_id=end) for ids in prompts]
    assert passes[:5] == [("prefill", [4, 5, 6]), *[("round", [5, 6, 7])] * 2, ("prefill", [7]), ("round", [5, 7, 8])]


def test_a_long_prompt_stalls_nobody(passes):
    model = tiny_model(max_position_embeddings=2048)
    engine = Engine(model, "none")
    prompts = [prompt(1500), prompt(9, seed=1)]
    answers = [tokens for tokens, _ in engine.map(prompts, max_new_tokens=6)]
    assert answers == [new_tokens(model, ids, 6) for ids in prompts]
    assert passes[:4] == [("prefill", [504, 8]), ("round", [9]), ("prefill", [128]), ("round", [9])]


def test_growth_keeps_captured_graphs_and_takes_only_the_pages_that_the_text_needs(model):
    engine = Engine(model, "ngram", nodes=16)
    decoder, used = engine.core.decoder, []
    engine.generate(prompt(), max_new_tokens=3)
    captured = dict(decoder.graphs._replays)
    engine.generate(**left_padded(prompt(), prompt(4)), max_new_tokens=3)

    def note_pages(ids, scores):
        used.append(decoder.pages.in_use)
        return ids.shape[1] >= 700

    output = engine.generate(prompt(), max_new_tokens=10**6, stopping_criteria=[note_pages])
    assert torch.equal(output, model.generate(prompt(), max_length=700))
    assert captured.items() < decoder.graphs._replays.items()
    assert used[0] == 3
    assert max(used) <= decoder.pages.needed_for(700 + 16)


def test_a_generous_length_limit_takes_no_memory():
    model = tiny_model("qwen3", num_hidden_layers=4, num_attention_heads=8, num_key_value_heads=8, head_dim=128)
    engine, end = Engine(model, "ngram", nodes=16), new_tokens(model, prompt(), 5)[-1]
    engine.generate(prompt(), max_new_tokens=8)
    before = psutil.Process().memory_info().rss
    assert engine.generate(prompt(), max_new_tokens=32768, eos_token_id=end).shape[1] <= 9 + 5
    assert psutil.Process().memory_info().rss - before < 100 * 2**20  # the whole limit would take a gigabyte


def test_a_text_that_cannot_fit_even_alone(model, passes):
    engine = Engine(model, "none", memory_limit=room_for(4, model, "none"))
    with pytest.raises(MemoryError, match=r"65 tokens is longer than the 64 that fit within a memory_limit"):
        engine.generate(prompt(65), max_new_tokens=1)
    assert not passes
    answers = engine.map([prompt(9), prompt(50), prompt(9)], max_new_tokens=20)
    assert next(answers)[0] == new_tokens(model, prompt(9), 20)
    with pytest.raises(MemoryError, match="memory_limit"):
        next(answers)
    assert_all_pages_are_back(engine)


@pytest.mark.parametrize("limit", [0, -1, "", "4 parsecs", True, 100])
def test_a_bad_memory_limit(model, limit):
    with pytest.raises(ValueError, match="memory_limit must be"):
        Engine(model, memory_limit=limit, nodes=16)


@pytest.mark.parametrize(("max_time", "expected"), [(30, 24), (9.5, 10)])
def test_waiting_for_pages_does_not_use_up_max_time(model, monkeypatch, max_time, expected):
    now, one_round = [0.0], Decoder.round

    def timed_round(*arguments):
        now[0] += 1
        return one_round(*arguments)

    engine = Engine(model, "none", memory_limit=room_for(4, model, "none"))
    monkeypatch.setattr(Decoder, "round", timed_round)
    for clock in ("time", "perf_counter"):
        monkeypatch.setattr(time, clock, lambda: now[0])
    answers = list(engine.map([prompt(seed=seed) for seed in range(3)], max_new_tokens=24, max_time=max_time))
    assert [len(tokens) for tokens, _ in answers] == [expected] * 3
    assert sum(stats.decode_seconds for _, stats in answers) == now[0] == 3 * expected


def test_map_reads_prompts_as_it_needs_them_and_cancels_when_closed(model):
    engine, seeds = Engine(model, "ngram", nodes=16), count()
    answers = engine.map((prompt(seed=seed) for seed in seeds), 3, max_new_tokens=9)
    assert [next(answers)[0] for _ in range(5)] == [new_tokens(model, prompt(seed=seed), 9) for seed in range(5)]
    answers.close()
    assert next(seeds) <= 5 + 4 * 3
    assert_all_pages_are_back(engine)


def test_map_answers_plainly_what_it_cannot_speculate(model):
    with pytest.warns(UserWarning, match="beam search"):
        ((tokens, _),) = Engine(model, "none").map([prompt()], max_new_tokens=4, num_beams=2)
    assert tokens == new_tokens(model, prompt(), 4, num_beams=2)
