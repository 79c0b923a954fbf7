import pytest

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
