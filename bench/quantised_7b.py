"""Measures peak memory and a token's cost at the shapes and formats of a 7B Q4_K_M file. The weights are random.

It writes the file, 4.7 GB, to a temporary folder, and measures in a process of its own.
"""

import argparse
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context
from pathlib import Path

import gguf
import numpy as np
import torch
from common import machine, peak_resident, synced, table, take_turns
from quantised import start_llama
from tokenizers import pre_tokenizers

from onlinespec_fast import Engine, load_gguf

HIDDEN, INNER, LAYERS, HEADS, KV_HEADS, VOCABULARY = 3584, 18944, 28, 28, 4, 152064  # Qwen2.5-7B
LONG_PROMPT, SHORT_PROMPT, NEW_TOKENS, TURNS = 512, 64, 33, 3


def tensor_table():
    """Returns each tensor's format and shape. Half of the layers have more bits in two of their matrices."""
    kv = HIDDEN // HEADS * KV_HEADS
    tensors = {"token_embd.weight": ("Q4_K", VOCABULARY, HIDDEN), "output.weight": ("Q6_K", VOCABULARY, HIDDEN)}
    for index in range(LAYERS):
        finer = "Q6_K" if index % 2 else "Q4_K"
        layer = {"attn_q": ("Q4_K", HIDDEN, HIDDEN), "attn_k": ("Q4_K", kv, HIDDEN), "attn_v": (finer, kv, HIDDEN)}
        tensors |= {f"blk.{index}.{name}.bias": ("F32", outputs) for name, (_, outputs, _) in layer.items()}
        layer |= {"attn_output": ("Q4_K", HIDDEN, HIDDEN), "ffn_down": (finer, HIDDEN, INNER)}
        layer |= dict.fromkeys(["ffn_gate", "ffn_up"], ("Q4_K", INNER, HIDDEN))
        layer |= dict.fromkeys(["attn_norm", "ffn_norm"], ("F32", HIDDEN))
        tensors |= {f"blk.{index}.{name}.weight": each for name, each in layer.items()}
    return tensors | {"output_norm.weight": ("F32", HIDDEN)}


def random_bytes(format, shape, rng):
    if format == "F32":
        return np.ones(shape, np.float32).view(np.uint8)
    blocks = rng.integers(256, size=(4099, gguf.GGML_QUANT_SIZES[gguf.GGMLQuantizationType[format]][1]), dtype=np.uint8)
    blocks.view(np.float16)[:, [-1] if format == "Q6_K" else [0, 1]] = 1e-4 * rng.choice([-1, 1], (len(blocks), 1))
    return np.resize(blocks, (shape[0], shape[1] // 256 * blocks.shape[1]))  # drawing billions would take minutes


def write_file(path):
    writer, rng, tensors = gguf.GGUFWriter(path, "qwen2"), np.random.default_rng(0), tensor_table()
    settings = {"block_count": LAYERS, "embedding_length": HIDDEN, "feed_forward_length": INNER}
    settings |= {"attention.head_count": HEADS, "attention.head_count_kv": KV_HEADS, "context_length": 32768}
    for key, value in settings.items():
        writer.add_uint32(f"qwen2.{key}", value)
    writer.add_layer_norm_rms_eps(1e-6)
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    writer.add_tokenizer_model("gpt2")
    writer.add_token_list([*alphabet, "ab", *(f"token{index}" for index in range(VOCABULARY - len(alphabet) - 1))])
    writer.add_token_merges(["a b"])
    for name, (format, *shape) in tensors.items():
        kind = gguf.GGMLQuantizationType[format]
        sizes = gguf.quant_shape_to_byte_shape(shape, kind)
        writer.add_tensor_info(name, sizes, np.dtype(np.uint8), int(np.prod(sizes)), kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_ti_data_to_file()
    for format, *shape in tensors.values():
        writer.write_tensor_data(random_bytes(format, shape, rng))
    writer.close()


def memory_row(path):
    """Measures the whole process's peak while the default engine answers two long prompts and learns from them."""
    started = time.perf_counter()
    model, _tokenizer = load_gguf(path)
    seconds, loaded, engine = time.perf_counter() - started, peak_resident(), Engine(model)
    for ids in torch.randint(300, VOCABULARY, (2, 1, LONG_PROMPT)):
        synced(engine)(ids, max_new_tokens=NEW_TOKENS)
    decoder = engine.core.decoder
    cache = decoder.pages.in_use * decoder.pages.size * decoder.target.layout.token_bytes
    sizes = path.stat().st_size, cache, loaded, peak_resident()
    return model, [f"{seconds:.0f}", *(f"{each / 1e9:.2f}" for each in sizes), f"{sizes[3] / (sizes[0] + cache):.2f}"]


def speed_rows(model, peers):
    """Times a short prompt's first token, and each later one. Drafts of random weights would show nothing."""
    decoders = {"our `none`": Engine(model, "none").complete, **peers}
    medians = []
    for new_tokens in (1, NEW_TOKENS):
        stats = take_turns(torch.randint(300, VOCABULARY, (TURNS, 1, SHORT_PROMPT)), decoders, {}, 1, new_tokens)[1]
        assert all(each.tokens == new_tokens for runs in stats.values() for each in runs.values())
        medians.append(
            {name: statistics.median(each.decode_seconds for each in stats[name].values()) for name in decoders}
        )
    first, whole = medians
    return [
        [name, f"{first[name] * 1e3:.0f}", f"{(whole[name] - first[name]) / (NEW_TOKENS - 1) * 1e3:.0f}"]
        for name in decoders
    ]


@torch.no_grad()
def measure(arguments):
    torch.manual_seed(0)
    model, row = memory_row(arguments.model)
    header = ["Loading, s", "File, GB", "Cache, GB", "Peak while loading, GB", "Peak, GB", "Over file and cache"]
    print(f"{machine()}\n{table(header, [row])}", flush=True)
    if arguments.llama_python:
        with ExitStack() as stack:
            peers = {f"llama.cpp, {name}": peer.complete for name, peer in start_llama(arguments, stack).items()}
            header = ["", f"First token after {SHORT_PROMPT}, ms", "Each later token, ms"]
            print("\n" + table(header, speed_rows(model, peers)), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--llama-python", help="the interpreter of an environment with llama-cpp-python; needs 20 GB")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as pool:
        arguments.work, arguments.model = Path(folder), Path(folder) / "7b.gguf"
        write_file(arguments.model)
        pool.submit(measure, arguments).result()


if __name__ == "__main__":
    main()
