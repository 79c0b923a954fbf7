"""`submit`, and the one way that every request takes into the engine."""

import threading
from dataclasses import replace
from functools import partial

import peft
import pytest
import torch
import transformers
from serving_helpers import PATIENCE, assert_all_pages_are_back, new_tokens

from onlinespec_fast import Cancelled, Engine
from onlinespec_fast.core.sequence import FinishReason, Status
from onlinespec_fast.engine_core.core import EngineCore
from tiny import prompt, tiny_model

pytestmark = pytest.mark.filterwarnings("error:decoding without speculation")


def test_submitted_requests_share_rounds_and_can_be_awaited_in_any_order(model, passes):
    engine, prompts = Engine(model, "none"), [prompt(5 + seed, seed) for seed in range(3)]
    handles = [engine.submit(ids, max_new_tokens=4) for ids in prompts]
    assert not passes
    assert [each.result()[0] for each in handles[::-1]] == [new_tokens(model, ids, 4) for ids in prompts[::-1]]
    assert passes == [("prefill", [4, 5, 6]), *[("round", [5, 6, 7])] * 4]
    assert handles[0].result() is handles[0].result()
    assert engine.stats.requests == 3


def test_a_sequence_goes_from_waiting_to_finished(model):
    engine, seen = Engine(model, "none"), []
    end = new_tokens(model, prompt(), 3)[-1]
    handles = [
        engine.submit(prompt(), max_new_tokens=9, eos_token_id=end, on_token=lambda _: seen.append(rows[1].status)),
        engine.submit(prompt(), max_new_tokens=9),
        engine.submit(prompt(), max_new_tokens=9),
    ]
    rows = engine.core.scheduler.sequences
    assert {(each.status, each.finish_reason) for each in rows} == {(Status.WAITING, None)}
    handles[0].result(), handles[2].cancel(), handles[1].result()
    assert set(seen) == {Status.RUNNING}
    assert {each.status for each in rows} == {Status.FINISHED}
    assert [each.finish_reason for each in rows] == [FinishReason.STOP, FinishReason.LENGTH, FinishReason.CANCELLED]


def test_a_handle_can_be_cancelled_from_another_thread_while_it_is_awaited(model):
    engine = Engine(model, "none")

    def cancel(token):
        (thread := threading.Thread(target=handle.cancel)).start()
        thread.join(PATIENCE)

    handle = engine.submit(prompt(), max_new_tokens=50, on_token=cancel)
    with pytest.raises(Cancelled):
        handle.result()
    assert engine.stats.requests == 0
    assert_all_pages_are_back(engine)


def test_a_result_outlasts_a_late_cancel(model):
    handle = Engine(model, "none").submit(prompt(), max_new_tokens=3)
    answer = handle.result()
    handle.cancel()
    assert handle.result() == answer


@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: peft.get_peft_model(model, lora())])
def test_only_generate_goes_through_transformers_generate(monkeypatch, wrap):
    calls, generate = [], transformers.GenerationMixin.generate
    monkeypatch.setattr(transformers.GenerationMixin, "generate", lambda *a, **k: calls.append(1) or generate(*a, **k))
    engine = Engine(wrap(tiny_model()).eval(), "ngram", nodes=16)
    tokens = engine.complete(prompt(), max_new_tokens=5)[0]
    assert [answer for answer, _ in engine.map([prompt()], max_new_tokens=5)] == [tokens]
    assert (calls, engine.stats.requests) == ([], 2)
    assert engine.generate(prompt(), max_new_tokens=5)[0, -5:].tolist() == tokens
    assert (calls, engine.stats.requests) == ([1], 3)


def lora(**options):
    return peft.LoraConfig(
        target_modules=["q_proj", "v_proj"], init_lora_weights=False, task_type="CAUSAL_LM", **options
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"max_length": 14},
        {"max_new_tokens": 5, "do_sample": True, "seed": 1, "top_p": 0.9, "min_p": 0.1, "num_return_sequences": 2},
        {"max_new_tokens": 5, "repetition_penalty": 1.2, "presence_penalty": 0.5, "eos_token_id": [3, 4]},
        {"max_new_tokens": 5, "min_new_tokens": 2, "eos_token_id": 3, "suppress_tokens": [5], "max_time": 99},
        {"generation_config": transformers.GenerationConfig(max_new_tokens=4, no_repeat_ngram_size=2), "learn": False},
    ],
)
def test_complete_and_generate_make_the_same_request(model, monkeypatch, settings):
    def outline(request):
        kinds = [list(map(type, each or [])) for each in (request.processors, request.criteria)]
        return kinds, replace(request, input_ids=request.input_ids.tolist(), processors=None, criteria=[], timer=None)

    engine, requests, submit = Engine(model, "none"), [], EngineCore.submit
    monkeypatch.setattr(EngineCore, "submit", lambda core, request: requests.append(request) or submit(core, request))
    engine.complete(prompt(), **settings), engine.generate(prompt(), **settings)
    first, second = map(outline, requests)
    assert first == second


def test_a_replaced_generate_still_decides_what_a_request_means():
    model = tiny_model()
    model.generate = partial(model.generate, max_new_tokens=7, repetition_penalty=3.0)
    engine, expected = Engine(model, "ngram", nodes=16), model.generate(prompt())[0, -7:].tolist()
    assert [tokens for tokens, _ in engine.map([prompt()] * 2)] == [expected] * 2
    assert engine.stats.requests == 2


def test_a_wrapper_that_calls_twice_gets_no_placeholder_from_a_refusal():
    model = tiny_model()
    inner = model.generate
    model.generate = lambda **given: inner(**given | {"input_ids": inner(**given, num_beams=2), "attention_mask": None})
    with pytest.warns(UserWarning, match="beam search"):
        output = Engine(model, "ngram", nodes=16).generate(input_ids=prompt(), max_new_tokens=3)
    assert torch.equal(output, model.generate(input_ids=prompt(), max_new_tokens=3))


def test_an_adapter_that_peft_activates_inside_generate_is_not_skipped():
    model = peft.get_peft_model(tiny_model(), lora(alora_invocation_tokens=prompt()[0, 3:5].tolist())).eval()
    expected = new_tokens(model, prompt(), 12)
    with model.disable_adapter():
        assert new_tokens(model, prompt(), 12) != expected
    with pytest.warns(UserWarning, match="has a hook"):
        assert Engine(model, "ngram", nodes=16).complete(prompt(), max_new_tokens=12)[0] == expected


def test_a_bad_prompt_is_refused_at_once(model):
    with pytest.raises(IndexError, match="outside the model's vocabulary"):
        Engine(model, "none").submit(torch.tensor([[1, 64]]), max_new_tokens=1)


def test_the_prefix_cache_can_be_cleared_and_its_memory_read(model, passes):
    with Engine(model, "none", reuse_prefix=True) as engine:
        before = engine.cache_bytes
        for clears in (False, True, False):
            engine.complete(prompt(40), max_new_tokens=1)
            if clears:
                engine.clear_prefix_cache()
        assert [sizes for kind, sizes in passes if kind == "prefill"] == [[39], [39]]
        assert engine.cache_bytes > before
    assert engine.cache_bytes == 0
