"""The figures that the docs state for a GPU: memory, and a round's transfers, operations and serial steps."""

import builtins
from collections import Counter
from pathlib import Path

import pytest
import torch
from abstract import abstract_gpu
from traffic import CONFIGS, HostData, Traffic, meta_model

from onlinespec_fast import Engine
from onlinespec_fast.core.feedback import Labels
from onlinespec_fast.core.report import TOP_TOKENS
from onlinespec_fast.core.sequence import FinishReason, Penalty, SamplingParams, Sequence
from onlinespec_fast.decoding.decoder import Decoder
from onlinespec_fast.drafters import DRAFTERS
from onlinespec_fast.runtime.memory import Reservation
from onlinespec_kernels import Sampling, candidates, filter_triton, use_backend, verify_tree
from onlinespec_kernels._triton import INTERPRETED
from tiny import prompt, tiny_model

GIB = 2**30
DOCS = (Path(__file__).parents[2] / "docs" / "gpu.md").read_text()
CONTEXT_BYTES = 0.5 * GIB  # an allowance for the driver, the libraries and their workspaces


def run_rounds(engine, sequences, count):
    engine.core.scheduler.add(sequences)
    engine.core.step_until(lambda: all(len(each.tokens) >= each.prompt_length + count for each in sequences))


@pytest.mark.parametrize("drafter", DRAFTERS)
def test_a_round_makes_one_upload_and_one_read(monkeypatch, drafter):
    """Rows grow into a new page on the way. A sequence's first round also shows its prompt to the drafter."""
    traffic, rounds, one_round = Traffic(), [], Decoder.round

    def noted_round(*arguments):
        rounds.append(list(traffic.transfers))
        traffic.transfers.clear()
        return one_round(*arguments)

    monkeypatch.setattr(Decoder, "round", noted_round)
    with abstract_gpu(monkeypatch):
        engine = Engine(tiny_model().to("meta"), drafter, reuse_prefix=False)
        sequences = [Sequence(prompt(186, seed)[0].tolist(), SamplingParams(100), labels=Labels()) for seed in range(4)]
        with traffic, HostData(traffic.transfers):
            run_rounds(engine, sequences, 12)
    assert {len(each.cache.pages) for each in sequences} == {2}
    assert rounds[-9:] == [["upload", "read"]] * 9


@pytest.mark.parametrize("name", CONFIGS)
def test_operations_in_a_round(monkeypatch, name):
    """With the default drafter, sampling and penalties. Each is a node of a graph."""
    with abstract_gpu(monkeypatch) as (launches, graphs):
        engine = Engine(meta_model(name), reuse_prefix=False, nodes=16)
        sequence = Sequence([5], SamplingParams(100, temperature=0.6, top_k=20, top_p=0.95, penalty=Penalty(1.1)))
        with Traffic() as traffic:
            run_rounds(engine, [sequence], 1)
            for log in (graphs, launches, traffic.operations):
                log.clear()
            engine.core.step_until(lambda: len(sequence.tokens) == 3)
    products = sum(kernel.fn.__name__ == "_products_kernel" for kernel, _, _ in launches)
    products += traffic.operations.count(torch.ops.aten.mm.out) - 1  # the head is no layer's
    assert products == 4 * CONFIGS[name].num_hidden_layers
    assert f"| {name} | {len(launches) + len(traffic.operations)} |" in DOCS


@pytest.mark.skipif(not INTERPRETED, reason="only the interpreter's loops can be counted")
@pytest.mark.parametrize(("dtype", "top_k"), [(torch.bfloat16, 20), (torch.float32, 50), (torch.bfloat16, 0)])
def test_serial_steps_in_the_sampler(monkeypatch, dtype, top_k):
    """The turns of every loop, nested ones included, on the longest way through a Qwen3's sampler."""
    steps = Counter()

    def counting(module):
        def counted_range(*bounds):
            for value in builtins.range(*bounds):
                steps[module] += 1
                yield value

        monkeypatch.setattr(module, "range", counted_range, raising=False)

    counting(candidates), counting(filter_triton)
    logits, root = (3 * torch.randn(1, 1, 151936)).to(dtype), torch.zeros(1, 1, dtype=torch.int64)
    arguments = logits, root, root - 1, Sampling.create(1, temperature=0.6, top_k=top_k, top_p=0.95), root[0]
    with use_backend("triton"):
        assert verify_tree(*arguments).tolist()
    splits = -(-151936 // candidates.SPLIT)  # which run side by side
    assert 0 < steps[candidates] / splits + steps[filter_triton] <= (80 if dtype == torch.bfloat16 else 150)


@pytest.mark.parametrize(("drafter", "most"), [("auto", 22), ("eagle3", 26)])
@pytest.mark.parametrize("name", CONFIGS)
def test_the_memory_that_an_8b_model_takes_with_learning_on(monkeypatch, name, drafter, most):
    model, traffic, reserve = meta_model(name), Traffic(), Reservation.__init__

    def only_addresses(*arguments):
        traffic.counts_memory = False
        reserve(*arguments)
        traffic.counts_memory = True

    monkeypatch.setattr(Reservation, "__init__", only_addresses)
    for module in ("kv_cache.pages", "learners.replay"):
        monkeypatch.setattr(f"onlinespec_fast.{module}.free_memory", lambda device: int(23 * GIB - traffic.live))
    monkeypatch.setattr("onlinespec_fast.kv_cache.pages.safe_to_exhaust", lambda device: 24 * GIB)
    for tensor in (*model.parameters(), *model.buffers()):
        traffic.hold(tensor)
    with abstract_gpu(monkeypatch), traffic:
        engine = Engine(model, drafter)
        decoder, (trainer,) = engine.core.decoder, engine.core.learning.trainers
        engine.core.decoder.verifier.results(
            decoder.batches.load([Sequence([0], SamplingParams(0))]), 32
        )  # the largest tree
        sequence = Sequence([5] * 7996, SamplingParams(32768, temperature=0.6, top_k=20, top_p=0.95), labels=Labels())
        run_rounds(engine, [sequence], 4)
        sequence.ended_by_caller = FinishReason.STOP
        engine.core.step_until(lambda: sequence.is_finished)
        decoding_peak, held = traffic.peak, traffic.live
        traffic.peak = held
        trainer.warm_up(decoder.features, TOP_TOKENS)
    assert len(sequence.episode.tokens) == 8000
    assert decoder.pages.capacity > 8000 + 32768
    # A step's scratch counts twice: the graphs' pool keeps it, and the first, eager run leaves it in the allocator.
    tensors = max(decoding_peak, traffic.peak) + traffic.peak - held
    total = tensors + decoder.pages.nbytes + trainer._sampler._room + CONTEXT_BYTES
    assert total < most * GIB


@pytest.mark.parametrize(("learner", "copies"), [("ogd", 3), ("none", 0)])
def test_eagle3_keeps_few_float32_copies_on_the_device(monkeypatch, learner, copies):
    with abstract_gpu(monkeypatch), Traffic() as traffic:
        engine = Engine(tiny_model(hidden_size=256).to("meta", torch.bfloat16), "eagle3", learner, nodes=16)
    size = engine.drafter.flat.nbytes
    assert sum(storage.nbytes() // size for storage in traffic._storages if storage.nbytes() % size == 0) == copies
