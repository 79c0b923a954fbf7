"""Where speculation may not pay: default settings beside `drafter="none"`, each case from a cold engine."""

import argparse
import random
import time

import torch
from common import add_stream_options, machine, table

from onlinespec_fast import Engine
from onlinespec_fast.models import demo_model_file, encode_prompt, load_model
from onlinespec_fast.prompts import read_prompts


class RandomGuesses:
    def __init__(self, vocabulary):
        self.vocabulary, self.random = range(vocabulary), random.Random(0)

    def draft(self, tokens):
        return self.random.sample(self.vocabulary, 5)


def compare(model, drafter, calls, settings):
    engines, seconds = [Engine(model, drafter), Engine(model, "none")], [0.0, 0.0]
    same = 0
    for call, inputs in enumerate(calls):
        outputs = {}
        for index in (0, 1) if call % 2 else (1, 0):
            torch.manual_seed(call)
            started = time.perf_counter()
            outputs[index] = engines[index].generate(**inputs.to(model.device), **settings).tolist()
            seconds[index] += time.perf_counter() - started
        same += outputs[0] == outputs[1]
    ours, plain = (engine.stats.tokens / spent for engine, spent in zip(engines, seconds, strict=True))
    return [
        f"{ours:.1f}",
        f"{plain:.1f}",
        f"{ours / plain:.2f}",
        f"{engines[0].stats.accepted_length:.2f}",
        f"{same}/{len(calls)}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts", help="a prompt file")
    add_stream_options(parser, max_new_tokens=128)
    parser.add_argument("--scale", type=int, default=1, help="multiplies the number of calls in each case")
    arguments = parser.parse_args()
    model, tokenizer = load_model(arguments.model or demo_model_file(), "bfloat16")
    prompts = read_prompts(arguments.prompts)
    encoded = [encode_prompt(tokenizer, prompt.messages)[0].tolist() for prompt in prompts]
    text = tokenizer("\n".join(prompt.text for prompt in prompts))["input_ids"]
    long = [text[start : start + 4000] for start in range(0, len(text) - 4000, 4000)]

    def batches(rows, size, calls):
        starts = range(0, size * calls * arguments.scale, size)
        return [
            tokenizer.pad({"input_ids": rows[i : i + size]}, padding_side="left", return_tensors="pt") for i in starts
        ]

    cases = {
        "An always-wrong drafter": (RandomGuesses(model.config.vocab_size), batches(encoded, 1, 10), {}),
        "Temperature 1": ("auto", batches(encoded, 1, 10), {"do_sample": True, "top_k": 0}),
        "Batch 8": ("auto", batches(encoded, 8, 4), {}),
        "Batch 32": ("auto", batches(encoded, 32, 2), {}),
        "4,000 tokens of context": ("auto", batches(long, 1, 2), {}),
    }
    greedy = {"max_new_tokens": arguments.max_new_tokens, "do_sample": False}
    rows = [
        [name, *compare(model, drafter, calls, greedy | settings)] for name, (drafter, calls, settings) in cases.items()
    ]
    print(machine())
    print(table(["Case", "Tokens/s", "With `none`", "Ratio", "Tokens per pass", "Calls with the same output"], rows))


if __name__ == "__main__":
    main()
