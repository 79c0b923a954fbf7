"""A target pass beside the time that it takes just to read the weights and the cache, and the memory that it needs.

The large shapes have random weights, so they show cost only.
"""

import argparse
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import psutil
import torch
from common import machine, peak_resident, table
from transformers import LlamaConfig, LlamaForCausalLM

from onlinespec_fast import Engine
from onlinespec_fast.core.sequence import PREFILL_CHUNK, Sequence
from onlinespec_fast.runtime.huge_pages import prefer_huge_pages
from onlinespec_kernels.checksum import checksum

CONTEXTS, NODES = (256, 4096), (1, 4, 8, 16)
FIELDS = ("hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads", "num_key_value_heads")
SHAPES = {
    "SmolLM2-135M": ((576, 1536, 30, 9, 3), 49152, True),
    "Qwen2.5-0.5B": ((896, 4864, 24, 14, 2), 151936, True),
    "Llama-3.2-1B": ((2048, 8192, 16, 32, 8), 128256, True),
    "Llama-2-7B": ((4096, 11008, 32, 32, 32), 32000, False),
}
HEADER = ["Shape", "Context", "Floor, ms", "GB/s", *(f"{nodes}-node pass" for nodes in NODES), "Peak memory"]


def random_model(sizes, vocabulary, tied):
    config = LlamaConfig(**dict(zip(FIELDS, sizes, strict=True)), vocab_size=vocabulary, tie_word_embeddings=tied)
    config.max_position_embeddings = 2 * max(CONTEXTS)
    with torch.device("meta"):
        model = LlamaForCausalLM(config).bfloat16()
    model.to_empty(device="cpu").tie_weights()
    model.model.rotary_emb = type(model.model.rotary_emb)(config)
    noise = (torch.randn(2**20 + 7) * 0.02).bfloat16()  # drawing billions would take minutes
    for parameter in model.parameters():
        for piece in parameter.view(-1).split(len(noise)):
            piece.copy_(noise[: len(piece)] if parameter.dim() == 2 else 1)
    return model.eval()


@torch.no_grad()
def measure(name, context, seconds):
    before = psutil.Process().memory_info().rss
    model = random_model(*SHAPES[name])
    decoder = Engine(model, "ngram", nodes=NODES[-1]).speculator.decoder
    pages = [decoder.pages.take() for _ in range(decoder.pages.needed_for(context + 1))]
    sequence = Sequence([1] * (context + 1), max_new_tokens=1, pages=pages)
    decoder.admit(sequence)
    decoder.prefill({sequence: min(context, PREFILL_CHUNK)})
    filled, sequence.cached = sequence.cached // decoder.pages.size, context
    for index in range(filled, len(pages)):  # computing the rest would take minutes, and cost a pass the same
        decoder.pages.copy(pages[index % filled], pages[index])
    decoder.target.cover(context + NODES[-1])
    batch = decoder.batches.load([sequence])
    batch.tree.tokens.copy_(torch.arange(NODES[-1]))
    batch.tree.parents.copy_((torch.arange(NODES[-1]) - 1) // 2)

    # The floor is the faster of two ways to read the same matrices, an untied embedding excepted, and as
    # many bytes as the context has in the cache.
    matrices = [module.weight for module in model.modules() if isinstance(module, torch.nn.Linear)]
    cached = context * decoder.target.entry_shape.nbytes
    matrices.append(torch.ones(cached // 2, dtype=torch.bfloat16))
    prefer_huge_pages(matrices[-1:])
    sums = torch.zeros(len(matrices), 1, dtype=torch.int64)

    def read():
        for matrix, out in zip(matrices, sums, strict=True):
            checksum(matrix.view(-1), out)

    def target_pass(nodes):
        region = partial(decoder.verifier.verify, batch, decoder.verifier.results(batch, nodes), None)
        return lambda: decoder.graphs.run(nodes, region)

    jobs = {
        "sum": lambda: [matrix.view(torch.float32).sum() for matrix in matrices],
        "checksum": lambda: decoder.graphs.run("floor", read),
        **{nodes: target_pass(nodes) for nodes in NODES},
    }
    times, deadline = {key: [] for key in jobs}, time.perf_counter() + seconds
    while time.perf_counter() < deadline or len(times["sum"]) < 4:
        for key, job in jobs.items():
            started = time.perf_counter()
            job()
            times[key].append(time.perf_counter() - started)
    typical = {key: statistics.median(each[1:]) for key, each in times.items()}  # the first run records
    floor, size = min(typical["sum"], typical["checksum"]), sum(matrix.nbytes for matrix in matrices)
    needed = sum(parameter.nbytes for parameter in model.parameters()) + len(pages) * batch.cache.entries[:, 0].nbytes
    peak = peak_resident() - before - cached
    ratios = [f"{typical[nodes] / floor:.2f}" for nodes in NODES]
    return [name, f"{context:,}", f"{floor * 1e3:.1f}", f"{size / floor / 1e9:.0f}", *ratios, f"{peak / needed:.2f}"]


def measure_apart(name, context, seconds=8):
    """In a process of its own, whose peak memory is then this shape's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, name, context, seconds).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES)[:-1], help="7B needs 19 GB")
    parser.add_argument("--contexts", type=int, nargs="+", default=CONTEXTS, help="tokens, at least 32")
    parser.add_argument("--seconds", type=float, default=8, help="of timing for each row")
    arguments = parser.parse_args()
    rows = [measure_apart(name, each, arguments.seconds) for name in arguments.shapes for each in arguments.contexts]
    print(machine())
    print(table(HEADER, rows))


if __name__ == "__main__":
    main()
