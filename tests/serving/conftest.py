import pytest
from serving_helpers import new_tokens

from onlinespec_fast.decoding.decoder import Decoder
from tiny import tiny_model


@pytest.fixture(scope="module")
def model():
    return tiny_model()


@pytest.fixture
def passes(monkeypatch):
    """Every pass of any engine, in order: ("prefill", tokens for each row) or ("round", each row's prompt length)."""
    log, prefill, one_round = [], Decoder.prefill, Decoder.round

    def noted_prefill(decoder, sizes):
        log.append(("prefill", list(sizes.values())))
        return prefill(decoder, sizes)

    def noted_round(decoder, sequences):
        log.append(("round", [each.prompt_length for each in sequences]))
        return one_round(decoder, sequences)

    monkeypatch.setattr(Decoder, "prefill", noted_prefill)
    monkeypatch.setattr(Decoder, "round", noted_round)
    return log


@pytest.fixture
def computed(passes):
    def tokens_prefilled(engine, ids, **settings):
        passes.clear()
        assert engine.complete(ids, max_new_tokens=5, **settings)[0] == new_tokens(engine.model, ids, 5)
        return sum(sum(sizes) for kind, sizes in passes if kind == "prefill")

    return tokens_prefilled
