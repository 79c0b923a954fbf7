"""Measures the time to a prompt's first token, beside transformers in its faster dtype. Every prompt is new to both."""

import argparse
import statistics

import torch
from common import machine, plain_decoder, synced, table, take_turns

from onlinespec_fast import Engine
from onlinespec_fast.hf.loading import demo_model_file, load_model

LENGTHS = (128, 1024, 4096)
HEADER = ["Prompt tokens", "First token, ms", "transformers' time over ours", "Its faster dtype"]


def measure(source, lengths=LENGTHS, prompts=3):
    """Returns a row for each length. Prompts are random tokens, which cost what text does and are in no cache."""
    model, wide = (load_model(source, dtype)[0] for dtype in ("bfloat16", "float32"))
    peers = {"bfloat16": plain_decoder(model), "float32": plain_decoder(wide)}
    ours, rows = {"ours": synced(Engine(model))}, []
    torch.manual_seed(0)
    for length in lengths:
        warm_up, *timed = torch.randint(100, model.config.vocab_size // 2, (1 + prompts, 1, length))
        take_turns([warm_up], ours, peers, 1, 1)
        seconds = {
            name: statistics.median(each.decode_seconds + each.learn_seconds for each in stats.values())
            for name, stats in take_turns(timed, ours, peers, 1, 1)[1].items()
        }
        dtype = min(peers, key=seconds.get)
        rows.append([f"{length:,}", f"{seconds['ours'] * 1e3:.0f}", f"{seconds[dtype] / seconds['ours']:.2f}", dtype])
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", help="a hub id, folder or .gguf file; default: SmolLM2-135M-Instruct")
    parser.add_argument("--lengths", type=int, nargs="+", default=LENGTHS)
    parser.add_argument("--prompts", type=int, default=3, help="of each length; the median counts")
    arguments = parser.parse_args()
    rows = measure(arguments.model or demo_model_file(), arguments.lengths, arguments.prompts)
    print(machine())
    print(table(HEADER, rows))


if __name__ == "__main__":
    with torch.no_grad():
        main()
