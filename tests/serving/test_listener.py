"""`on_token` and `cancel`, with speculation and without."""

import threading

import pytest

from onlinespec_fast import Cancelled, Engine
from onlinespec_fast.decoding.decoder import Decoder
from tiny import prompt, tiny_model

PATHS = pytest.mark.parametrize("settings", [{}, {"cache_implementation": "static", "disable_compile": True}])
pytestmark = pytest.mark.filterwarnings("ignore:decoding without speculation")


@PATHS
def test_on_token_sees_each_token_and_can_end_the_answer(settings):
    model, heard = tiny_model(), []
    engine = Engine(model, "ngram", nodes=16)
    new, _ = engine.complete(
        prompt(), max_new_tokens=20, on_token=lambda t: heard.append(t) or len(heard) == 7, **settings
    )
    assert new == heard == model.generate(prompt(), max_new_tokens=7)[0, -7:].tolist()
    assert engine.stats.requests == (0 if settings else 1)


@PATHS
def test_a_cancelled_call_raises_and_is_not_counted(settings):
    engine, cancel = Engine(tiny_model(), "ngram", nodes=16), threading.Event()
    with pytest.raises(Cancelled):
        engine.complete(prompt(), max_new_tokens=20, on_token=lambda _: cancel.set(), cancel=cancel, **settings)
    assert (engine.stats.requests, engine.core.scheduler.sequences) == (0, [])


def test_a_long_prompt_is_cancelled_between_its_chunks(monkeypatch):
    engine, cancel, chunks, prefill = Engine(tiny_model(), "ngram", nodes=16), threading.Event(), [], Decoder.prefill
    monkeypatch.setattr(Decoder, "prefill", lambda *given: (chunks.append(prefill(*given)), cancel.set()))
    with pytest.raises(Cancelled):
        engine.complete(prompt(200), max_new_tokens=5, prefill_chunk_size=16, cancel=cancel)
    assert len(chunks) == 1
