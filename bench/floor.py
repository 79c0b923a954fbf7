"""Times a target pass beside just reading the weights and the cache, and measures the memory that it needs.

Named shapes have random weights in bfloat16, so they show cost only. A GGUF file can take a shape's place.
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
from transformers import AutoModelForCausalLM, LlamaConfig

from onlinespec_fast import Engine, load_gguf
from onlinespec_fast.core.sequence import PREFILL_CHUNK, CacheState, SamplingParams, Sequence
from onlinespec_fast.runtime.huge_pages import prefer_huge_pages
from onlinespec_kernels.checksum import checksum
from onlinespec_kernels.packed_tensor import stored

CONTEXTS, NODES = (256, 4096), (1, 2, 3, 4, 8, 16)
FIELDS = ("hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads", "num_key_value_heads")
SHAPES = {
    "SmolLM2-135M": ((576, 1536, 30, 9, 3), 49152, True),
    "Qwen2.5-0.5B": ((896, 4864, 24, 14, 2), 151936, True),
    "Llama-3.2-1B": ((2048, 8192, 16, 32, 8), 128256, True),
    "Llama-2-7B": ((4096, 11008, 32, 32, 32), 32000, False),
}
HEADER = ["Shape", "Context", "Floor, ms", "GB/s", *(f"{nodes}-node pass" for nodes in NODES)]
HEADER += ["A node, ms", "1 to 4 nodes over the larger time", "Peak memory"]


def llama_config(sizes, vocabulary, tied):
    return LlamaConfig(**dict(zip(FIELDS, sizes, strict=True)), vocab_size=vocabulary, tie_word_embeddings=tied)


@torch.no_grad()
def random_model(config):
    config.max_position_embeddings = 2 * max(CONTEXTS)
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
    model.to_empty(device="cpu").tie_weights()
    model.model.rotary_emb = type(model.model.rotary_emb)(config)
    noise = (torch.randn(2**20 + 7) * 0.02).bfloat16()  # drawing billions would take minutes
    for parameter in model.parameters():
        for piece in parameter.view(-1).split(len(noise)):
            piece.copy_(noise[: len(piece)] if parameter.dim() > 1 else 1)
    return model.eval()


@torch.no_grad()
def pass_jobs(model, context, rolls_back=False):
    """Returns a job for each tree size that runs one pass as the engine replays it, and their decoder."""
    decoder = Engine(model, "ngram", nodes=NODES[-1]).core.decoder
    assert decoder.target.runner.name == "fused", decoder.target.runner
    pages = [decoder.pages.take() for _ in range(decoder.pages.needed_for(context + 1))]
    cache = CacheState(pages, state_index=decoder.pages.states.take() or 0)
    sequence = Sequence([1] * (context + 1), SamplingParams(max_new_tokens=2**20), cache=cache)
    decoder.admit(sequence)
    decoder.prefill({sequence: min(context, PREFILL_CHUNK)})
    filled, cache.length = cache.length // decoder.pages.size, context
    for index in range(filled, len(pages)):  # computing the rest would take minutes, and cost a pass the same
        decoder.pages.copy(pages[index % filled], pages[index])
    decoder.target.cover(context + NODES[-1])
    batch = decoder.batches.load([sequence])
    batch.tree.tokens.copy_(torch.arange(NODES[-1]))
    batch.tree.parents.copy_((torch.arange(NODES[-1]) - 1) // 2)

    def target_pass(nodes):
        results = decoder.verifier.results(batch, nodes)

        def region():
            decoder.verifier.verify(batch, results, None)
            if rolls_back:
                decoder.verifier.roll_back(batch, results)
                batch.lengths.fill_(context)

        return partial(decoder.graphs.run, nodes, region)

    return {nodes: target_pass(nodes) for nodes in NODES}, decoder


def floor_jobs(decoder, context):
    """Returns two jobs that only read what a pass must, and the number of bytes. The floor is the faster job.

    They read the model's matrices, an untied embedding excepted, and as many bytes as the context has in the cache.
    """
    matrices = [stored(each.weight) for each in decoder.target.model.modules() if isinstance(each, torch.nn.Linear)]
    matrices.append(torch.ones(context * decoder.target.layout.token_bytes // 2, dtype=torch.bfloat16))
    prefer_huge_pages(matrices[-1:])
    sums = torch.zeros(len(matrices), 1, dtype=torch.int64)

    def read():
        for matrix, out in zip(matrices, sums, strict=True):
            checksum(matrix.view(-1), out)

    jobs = {
        "sum": lambda: [matrix.view(torch.float32).sum() for matrix in matrices],
        "checksum": lambda: decoder.graphs.run("floor", read),
    }
    return jobs, sum(matrix.nbytes for matrix in matrices)


@torch.no_grad()
def time_in_turns(jobs, seconds):
    """Returns each job's median seconds, without its first run, which captures the graph."""
    times, deadline = {key: [] for key in jobs}, time.perf_counter() + seconds
    while time.perf_counter() < deadline or min(map(len, times.values())) < 4:
        for key, job in jobs.items():
            started = time.perf_counter()
            job()
            times[key].append(time.perf_counter() - started)
    return {key: statistics.median(each[1:]) for key, each in times.items()}


def measure(name, context, seconds):
    before = psutil.Process().memory_info().rss
    model = random_model(llama_config(*SHAPES[name])) if name in SHAPES else load_gguf(name)[0]
    passes, decoder = pass_jobs(model, context)
    reads, size = floor_jobs(decoder, context)
    typical, token_bytes = time_in_turns(reads | passes, seconds), decoder.target.layout.token_bytes
    floor, slots = min(typical[key] for key in reads), decoder.pages.in_use * decoder.pages.size
    needed = sum(stored(parameter).nbytes for parameter in model.parameters()) + slots * token_bytes
    peak = peak_resident() - before - context * token_bytes
    ratios = [f"{typical[nodes] / floor:.2f}" for nodes in NODES]
    node = (typical[16] - typical[8]) / 8  # its arithmetic, since such passes do not wait for memory
    overlaps = ", ".join(f"{typical[nodes] / max(floor, nodes * node):.2f}" for nodes in NODES[:4])
    reading = f"{floor * 1e3:.1f}", f"{size / floor / 1e9:.0f}"
    return [name, f"{context:,}", *reading, *ratios, f"{node * 1e3:.1f}", overlaps, f"{peak / needed:.2f}"]


def measure_apart(name, context, seconds=8):
    """Measures in a process of its own, whose peak memory is then this shape's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, name, context, seconds).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shapes", nargs="+", default=list(SHAPES)[:-1], help=f"{', '.join(SHAPES)} or a file")
    parser.add_argument("--contexts", type=int, nargs="+", default=CONTEXTS, help="tokens, at least 32")
    parser.add_argument("--seconds", type=float, default=8, help="of timing for each row")
    arguments = parser.parse_args()
    rows = [measure_apart(name, each, arguments.seconds) for name in arguments.shapes for each in arguments.contexts]
    print(machine())
    print(table(HEADER, rows))


if __name__ == "__main__":
    main()
