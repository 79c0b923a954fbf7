"""What an 8B model and its learning drafter allocate on a GPU, counted on the meta device."""

from pathlib import Path

import pytest
import torch
from abstract import abstract_gpu
from test_counts import run_rounds
from traffic import Traffic, meta_model, q4_k_m

from onlinespec_fast import Engine
from onlinespec_fast.core.feedback import Labels
from onlinespec_fast.core.report import TOP_TOKENS
from onlinespec_fast.core.sequence import FinishReason, SamplingParams, Sequence
from onlinespec_fast.drafters import Eagle3, Pretrained
from onlinespec_fast.drafters.layer_config import LayerConfig
from onlinespec_fast.drafters.pretrained.sources import FolderSource
from onlinespec_fast.quantised.weights import fill_buffers
from onlinespec_fast.runtime.memory import Reservation

GIB = 2**30
DOCS = (Path(__file__).parents[2] / "docs" / "gpu.md").read_text()
CONTEXT_BYTES = 0.5 * GIB  # an allowance for the driver, the libraries and their workspaces
LAYER = {"hidden_size": 4096, "intermediate_size": 12288, "num_attention_heads": 32, "num_key_value_heads": 8}
LAYER |= {"head_dim": 128, "vocab_size": 151936, "max_position_embeddings": 40960}


class EmptyDFlash(FolderSource):
    """The shapes of z-lab's head for Qwen3-8B, with no weights."""

    def __init__(self):
        own = {"block_size": 16, "mask_token_id": 151669, "target_layer_ids": [1, 9, 17, 25, 33]}
        self.name, self.head_kind, self.has_model, self.head_tensors = "dflash", "dflash", False, {}
        self.config = LAYER | {"num_hidden_layers": 5, "dflash_config": own}

    def read_head(self, model, borrowed):
        fill_buffers(model)


def eagle3_checkpoint():
    """The shapes of the published heads for Qwen3-8B, which have an output matrix of their own for 32,000 tokens."""

    def start(drafter, target):
        drafter.config = LayerConfig(**LAYER, num_hidden_layers=1)
        with torch.device("meta"):
            tensors = drafter.initial_weights(torch.ones(4096), None) | {"lm_head.weight": torch.empty(32000, 4096)}
            tensors |= {"draft_tokens": torch.arange(32000), "token_counts": torch.zeros(151936)}
            drafter.adopt(drafter.config, drafter.default_taps(36), tensors | {"input_scale": torch.ones(3 * 4096)})

    (drafter := Eagle3()).start = start
    return drafter


def sibling():
    sizes = {"hidden_size": 1024, "intermediate_size": 3072, "num_hidden_layers": 28, "num_attention_heads": 16}
    return Pretrained(meta_model("Qwen3-8B", **sizes, tie_word_embeddings=True))


CASES = {
    "bfloat16, by default": (lambda: "auto", 24),
    "bfloat16, with DFlash": (lambda: Pretrained(EmptyDFlash()), 24),
    "bfloat16, with an EAGLE-3 checkpoint": (eagle3_checkpoint, 24),
    "bfloat16, with a cold `eagle3`": (lambda: "eagle3", 24),
    "Q4_K_M, with Qwen3-0.6B": (sibling, 12),
}


@pytest.mark.parametrize("case", CASES)
def test_qwen3_8b_fits_its_card_with_learning_on(monkeypatch, case):
    (make_drafter, card), model, traffic, reserve = CASES[case], meta_model("Qwen3-8B"), Traffic(), Reservation.__init__
    model = q4_k_m(model) if "Q4_K_M" in case else model

    def only_addresses(*arguments):
        traffic.counts_memory = False
        reserve(*arguments)
        traffic.counts_memory = True

    monkeypatch.setattr(Reservation, "__init__", only_addresses)
    for module in ("kv_cache.pages", "learners.replay"):
        monkeypatch.setattr(f"onlinespec_fast.{module}.free_memory", lambda _: int((card - 1) * GIB - traffic.live))
    monkeypatch.setattr("onlinespec_fast.kv_cache.pages.safe_to_exhaust", lambda device: card * GIB)
    for tensor in (*model.parameters(), *model.buffers()):
        traffic.hold(tensor)
    drafter = make_drafter()
    with abstract_gpu(monkeypatch) as (launches, _), traffic:
        launches.triton = lambda *launch: None  # a kept launch would keep its scratch too
        engine = Engine(model, drafter, nodes=32)
        decoder, (trainer,) = engine.core.decoder, engine.core.learning.trainers
        traffic.peak = traffic.live
        sequence = Sequence([5] * 8188, SamplingParams(32768, temperature=0.6, top_k=20, top_p=0.95), labels=Labels())
        run_rounds(engine, [sequence], 4)
        decoding_scratch, sequence.ended_by_caller = traffic.peak - traffic.live, FinishReason.STOP
        engine.core.step_until(lambda: sequence.is_finished)
        held = traffic.peak = traffic.live
        trainer.warm_up(decoder.features, TOP_TOKENS)
    assert len(sequence.episode.tokens) == 8192
    assert decoder.pages.capacity > 8192 + 32768
    # Scratch counts twice: the graphs' pool keeps it, and a first, eager run takes it from the allocator.
    tensors = held + 2 * max(decoding_scratch, traffic.peak - held)
    total = (tensors + decoder.pages.nbytes + trainer._sampler._room + CONTEXT_BYTES) / GIB
    assert total < card
    assert f"| {case} | {total:.1f} |" in DOCS
