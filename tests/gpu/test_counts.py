"""The figures that the docs state for a GPU: a round's transfers, launches and serial steps."""

import builtins
import math
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from abstract import abstract_gpu
from specialisation import target_of, variants
from traffic import CONFIGS, HostData, Traffic, meta_model, q4_k_m
from transformers import Gemma3TextConfig

from onlinespec_fast import Engine
from onlinespec_fast.commands import serve
from onlinespec_fast.core.constraint import Constraint
from onlinespec_fast.core.feedback import Labels
from onlinespec_fast.core.sequence import CacheState, Penalty, SamplingParams, Sequence
from onlinespec_fast.decoding.decoder import Decoder
from onlinespec_fast.drafters import DRAFTERS, Pretrained
from onlinespec_fast.engine_core.listener import Listener
from onlinespec_fast.engine_core.output import RequestOutput
from onlinespec_fast.hf.loading import load_model
from onlinespec_fast.quantised.weights import activations_dtype
from onlinespec_kernels import Sampling, candidates, filter_triton, gpus, use_backend, verify_tree
from onlinespec_kernels._triton import INTERPRETED
from tiny import prompt, save_with_tokenizer, tiny_model

DOCS = (Path(__file__).parents[2] / "docs" / "gpu.md").read_text()


def run_rounds(engine, sequences, count):
    engine.core.scheduler.add(sequences)
    engine.core.step_until(lambda: all(len(each.tokens) >= each.prompt_length + count for each in sequences))


def transfers_of_rounds(monkeypatch, drafter, params, **options):
    """Rows grow into a new page on the way. A sequence's first round also shows its prompt to the drafter."""
    traffic, rounds, one_round = Traffic(), [], Decoder.round

    def noted_round(*arguments):
        rounds.append(list(traffic.transfers))
        traffic.transfers.clear()
        return one_round(*arguments)

    monkeypatch.setattr(Decoder, "round", noted_round)
    with abstract_gpu(monkeypatch):
        engine = Engine(tiny_model().to("meta"), drafter, reuse_prefix=False, **options)
        sequences = [Sequence(prompt(186, seed)[0].tolist(), params, labels=Labels()) for seed in range(4)]
        with traffic, HostData(traffic.transfers):
            run_rounds(engine, sequences, 12)
    assert {len(each.cache.pages) for each in sequences} == {2}
    return rounds[-9:]


@pytest.mark.parametrize("drafter", DRAFTERS)
def test_a_round_makes_one_upload_and_one_read(monkeypatch, drafter):
    assert transfers_of_rounds(monkeypatch, drafter, SamplingParams(100)) == [["upload", "read"]] * 9


@pytest.mark.parametrize(("drafter", "reads"), [("ngram", 1), ("eagle3", 2)])
def test_a_grammar_costs_one_more_upload_and_a_read_of_the_devices_drafts(monkeypatch, drafter, reads):
    rounds = transfers_of_rounds(monkeypatch, drafter, SamplingParams(100, constraint=Constraint()), nodes=8)
    assert list(map(Counter, rounds)) == [{"upload": 2, "read": reads}] * 9


def test_following_an_answer_token_by_token_costs_no_transfer():
    ids, heard, traffic = prompt().to("meta"), [], Traffic()
    request = SimpleNamespace(input_ids=ids, prompts=[[]], params=[SamplingParams(9)], pad_id=None, keep_scores=False)
    request.criteria, request.streamer = [Listener(heard.append, None)], None
    with traffic, HostData(traffic.transfers):
        (output := RequestOutput(request)).extend(0, [4, 5, 6])
        output.flush()
    assert (heard, traffic.transfers, traffic.operations) == ([4, 5, 6], [], [])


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


def test_prefill_launches_as_much_for_many_prompts_as_for_one(monkeypatch):
    counts = []
    with abstract_gpu(monkeypatch) as (launches, _):
        engine = Engine(meta_model("Qwen3-8B", num_hidden_layers=2), "none", reuse_prefix=False)
        for rows in (1, 1, 16):  # the first also extends RoPE's tables
            blanks = [Sequence([0], SamplingParams(0), cache=CacheState([0, 0])) for _ in range(rows)]
            launches.clear()
            with Traffic() as traffic:
                engine.core.decoder.prefill(dict.fromkeys(blanks, 512 // rows))
            names = [kernel.fn.__name__ for kernel, _, _ in launches if kernel.fn.__name__ != "_merge_kernel"]
            counts.append((names, len(traffic.operations), traffic.transfers))
    assert counts[1] == counts[2]
    assert counts[0][0].count("_rope_kernel") == 2


@pytest.mark.parametrize("nodes", [1, 16, 24, 64])
def test_each_packed_product_of_an_8b_model_fills_a_gpu(monkeypatch, nodes):
    with abstract_gpu(monkeypatch) as (launches, graphs):
        engine = Engine(q4_k_m(meta_model("Qwen3-8B", num_hidden_layers=1)), "ngram", nodes=nodes)
        graphs.clear(), launches.clear(), launches.grids.clear()
        with Traffic():
            run_rounds(engine, [Sequence([5], SamplingParams(9))], 1)
    pairs = zip(launches, launches.grids, strict=True)
    programs = [math.prod(grid) for (kernel, _, _), grid in pairs if kernel.fn.__name__ == "_packed_linear_kernel"]
    assert (len(programs), min(programs) >= 256) == (4 + 1, True)  # a layer's, and the head


@pytest.mark.parametrize("drafter", ["auto", "eagle3", "sibling"])
def test_traffic_after_a_warm_up_captures_and_compiles_nothing(monkeypatch, drafter):
    small = {"num_hidden_layers": 2, "hidden_size": 256, "intermediate_size": 512, "vocab_size": 8192}
    with abstract_gpu(monkeypatch) as (launches, graphs), Traffic():
        model = meta_model("Qwen3-8B", **small)
        engine = Engine(model, Pretrained(model) if drafter == "sibling" else drafter, "none", reuse_prefix=True)
        engine.warm_up(batch_size=4)
        captured, compiled = len(graphs), len(list(variants(launches, target_of("sm_89"))))
        for lengths in ([2], [4, 41], [17], [700, 9, 130], [300], [33, 33, 65, 6]):
            texts = [prompt(length, seed)[0].tolist() for seed, length in enumerate(lengths)]
            sequences = [
                Sequence(text, SamplingParams(5 + 6 * row, temperature=row / 2)) for row, text in enumerate(texts)
            ]
            engine.core.scheduler.add(sequences)
            engine.core.step_until(lambda: all(each.is_finished for each in sequences))  # noqa: B023
    assert len(graphs) == captured
    assert [(name, meta) for name, meta, _ in variants(launches, target_of("sm_89"))][compiled:] == []


def test_a_server_warms_up_a_full_batch_as_far_as_memory_allows(monkeypatch):
    def warm_up(engine, rows):
        raise torch.OutOfMemoryError(f"out of memory at {rows} rows")

    monkeypatch.setattr(Engine, "warm_up", warm_up)
    monkeypatch.setattr(serve.options, "model_from", lambda arguments: (tiny_model().to("meta"), None))
    arguments = SimpleNamespace(replicas=None, save_seconds=60, batch_size=24)
    with abstract_gpu(monkeypatch), pytest.warns(UserWarning, match="cut short.*at 24 rows"):
        serve._source(arguments, {}, ExitStack())  # an engine on the meta device cannot be closed


@pytest.mark.parametrize(
    ("gpu", "dtype"), [("sm_75", torch.float16), ("sm_80", torch.bfloat16), ("gfx942", torch.bfloat16)]
)
def test_a_model_is_loaded_in_a_dtype_that_the_gpu_has(monkeypatch, tmp_path, gpu, dtype):
    save_with_tokenizer(tiny_model(vocab_size=260), tmp_path)
    monkeypatch.setattr(gpus, "architecture", lambda device: gpu)
    model, device = load_model(tmp_path, None, "cpu")[0], torch.device("meta")
    assert model.dtype == activations_dtype(model.config, device) == dtype
    assert activations_dtype(Gemma3TextConfig(), device) == torch.bfloat16
    assert load_model(tmp_path, "bfloat16", "cpu")[0].dtype == torch.bfloat16


@pytest.mark.parametrize(("learner", "copies"), [("ogd", 3), ("none", 0)])
def test_eagle3_keeps_few_float32_copies_on_the_device(monkeypatch, learner, copies):
    with abstract_gpu(monkeypatch), Traffic() as traffic:
        engine = Engine(tiny_model(hidden_size=256).to("meta", torch.bfloat16), "eagle3", learner, nodes=16)
    size = engine.drafter.flat.nbytes
    assert sum(storage.nbytes() // size for storage in traffic._storages if storage.nbytes() % size == 0) == copies
