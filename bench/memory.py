"""Measures resident memory over a long stream, and how time and memory grow with the prompt's length."""

import argparse
import statistics
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import psutil
import torch
from common import add_stream_options, machine, peak_resident, table

from onlinespec_fast import Engine
from onlinespec_fast.commands.prompts import read_prompts
from onlinespec_fast.hf.loading import demo_model_file, encode_prompt, load_model

MB = 2**20


def resident():
    return psutil.Process().memory_info().rss


def loaded(arguments):
    model, tokenizer = load_model(arguments.model or demo_model_file(), "bfloat16", "cpu")
    prompts = [prompt for path in arguments.prompts for prompt in read_prompts(path)]
    return model, tokenizer, prompts


def long_stream(arguments):
    model, tokenizer, prompts = loaded(arguments)
    engine, sizes = Engine(model), []
    for index in range(arguments.requests):
        ids = encode_prompt(tokenizer, prompts[index % len(prompts)].messages)
        engine.complete(ids, max_new_tokens=arguments.max_new_tokens, do_sample=False)
        sizes.append(resident() / MB)
    half, tenth = sizes[len(sizes) // 2 :], max(len(sizes) // 10, 1)
    print(table(["Requests", "Resident MB"], [[n, f"{sizes[n - 1]:.0f}"] for n in range(tenth, len(sizes) + 1, tenth)]))
    print(f"Second half: {min(half):.0f} to {max(half):.0f} MB, a spread of {max(half) / min(half) - 1:.1%}.")
    print(f"{engine.stats.tokens} tokens, {engine.stats.updates} updates.\n")


def at_length(arguments, length):
    """Measures prefill and round times, and the peak resident memory, in a process of its own."""
    model, tokenizer, prompts = loaded(arguments)
    text = tokenizer("\n".join(prompt.text for prompt in prompts[: length // 2]), return_tensors="pt")["input_ids"]
    engine = Engine(model)
    Path("/proc/self/clear_refs").write_text("5")  # restarts the peak, which loading has set
    stats = [engine.complete(ids[None], max_new_tokens=32)[1] for ids in text[0].split(length)[:4]][1:]
    rounds = [each.draft_seconds + each.verify_seconds for each in stats]
    prefill = statistics.median(each.decode_seconds - own for each, own in zip(stats, rounds, strict=True))
    each_round = statistics.median(own / each.rounds for each, own in zip(stats, rounds, strict=True))
    peak = peak_resident()

    config, layers = model.config, model.config.num_hidden_layers
    dense = sum(parameter.numel() for parameter in model.model.layers.parameters())
    attention = 2 * layers * config.num_attention_heads * config.head_dim  # multiply-adds per query and key
    cache = 2 * layers * config.num_key_value_heads * config.head_dim * length * torch.bfloat16.itemsize
    return prefill, length * (dense + attention * length / 2) / 1e9, each_round * 1e3, peak / MB, cache / MB


def prompt_lengths(arguments):
    rows = []
    for length in (arguments.length, 10 * arguments.length):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            rows.append([length, *pool.submit(at_length, arguments, length).result()])
    rows.append([long / short for short, long in zip(*rows, strict=True)])
    header = ["", "Prompt tokens", "Prefill, s", "Its multiply-adds, G", "A round, ms", "Peak MB", "KV entries, MB"]
    print(
        table(
            header,
            [[name, *(f"{x:.4g}" for x in row)] for name, row in zip(["Usual", "Long", "Ratio"], rows, strict=True)],
        )
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["stream", "lengths"])
    parser.add_argument("prompts", nargs="+", help="prompt files, read one after another")
    add_stream_options(parser, max_new_tokens=16)
    parser.add_argument("--requests", type=int, default=2000)
    parser.add_argument("--length", type=int, default=100, help="the usual prompt length")
    arguments = parser.parse_args()
    print(machine())
    (long_stream if arguments.part == "stream" else prompt_lengths)(arguments)


if __name__ == "__main__":
    main()
