"""Compares default settings with `drafter="none"` where speculation may not pay, each case from a cold engine."""

import argparse
import random
import time

import torch
from common import add_stream_options, machine, table

from onlinespec_fast import Engine
from onlinespec_fast.commands.prompts import read_prompts
from onlinespec_fast.hf.loading import demo_model_file, encode_prompt, load_model

LONG = 4000


class RandomGuesses:
    def __init__(self, vocabulary):
        self.vocabulary, self.random = range(vocabulary), random.Random(0)

    def draft(self, tokens):
        return self.random.sample(self.vocabulary, 5)


def cases(model, tokenizer, prompts, scale):
    """Returns each case's drafter, rows of tokens for each call, and settings. `scale` multiplies the calls."""
    rows = [ids[0].tolist() for ids in prompts]
    text = [token for row in rows for token in tokenizer.encode(tokenizer.decode(row[-40:], skip_special_tokens=True))]
    long = [text[start : start + LONG] for start in range(0, len(text) - LONG, LONG)]

    def calls(source, size, count):
        return [source[start : start + size] for start in range(0, size * count * scale, size)]

    return {
        "An always-wrong drafter": (RandomGuesses(model.config.vocab_size), calls(rows, 1, 12), {}),
        "Temperature 1": (
            "auto",
            calls(rows, 1, 12),
            {"do_sample": True, "temperature": 1.0, "top_k": 0, "top_p": 1.0},
        ),
        f"{LONG:,} tokens of context": ("auto", calls(long, 1, 3), {}),
    }


def compare(model, tokenizer, case, max_new_tokens):
    """Measures a case's tokens/s with and without its drafter. Who goes first alternates."""
    drafter, calls, settings = case
    settings = {"max_new_tokens": max_new_tokens, "do_sample": False} | settings
    engines = {"ours": Engine(model, drafter), "none": Engine(model, "none")}
    seconds, same = dict.fromkeys(engines, 0.0), 0
    for call, rows in enumerate(calls):
        inputs, outputs = tokenizer.pad({"input_ids": rows}, padding_side="left", return_tensors="pt"), []
        for name in sorted(engines, reverse=bool(call % 2)):
            torch.manual_seed(call)
            started = time.perf_counter()
            outputs.append(engines[name].generate(**inputs.to(model.device), **settings).tolist())
            engines[name].sync_weights()
            seconds[name] += time.perf_counter() - started
        same += outputs[0] == outputs[1]
    speeds = {name: engine.stats.tokens / seconds[name] for name, engine in engines.items()}
    return {"speeds": speeds, "length": engines["ours"].stats.accepted_length, "same": f"{same}/{len(calls)}"}


def as_table(results):
    rows = []
    for name, case in results.items():
        ours, none = case["speeds"]["ours"], case["speeds"]["none"]
        rows.append([name, f"{ours:.0f}", f"{ours / none:.2f}", f"{case['length']:.2f}", case["same"]])
    return table(["Case", "Tokens/s", "Over `none`", "Tokens per pass", "Same output"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompts", help="a prompt file with at least 400 prompts")
    add_stream_options(parser, max_new_tokens=128)
    parser.add_argument("--scale", type=int, default=1, help="multiplies the number of calls")
    arguments = parser.parse_args()
    model, tokenizer = load_model(arguments.model or demo_model_file(), "bfloat16")
    prompts = [encode_prompt(tokenizer, each.messages) for each in read_prompts(arguments.prompts)]
    chosen = cases(model, tokenizer, prompts, arguments.scale)
    results = {name: compare(model, tokenizer, case, arguments.max_new_tokens) for name, case in chosen.items()}
    print(machine(), as_table(results), sep="\n")


if __name__ == "__main__":
    main()
