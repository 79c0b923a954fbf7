"""Watch a cold drafter learn on SmolLM2-135M-Instruct, beside transformers."""

import argparse
import itertools
import random
import time
from typing import Any

import torch
import transformers

from ..core.stats import Tally
from ..engine import Engine
from ..hf.loading import demo_model_file, encode_prompt, load_model
from .options import positive

_TASKS = (
    "Write a Python function that returns {what} in {where}.",
    "Write a Python function that prints {what} in {where}.",
    "Write a Python function to find {what} in {where}, and show how to call it.",
)
_WHAT = (
    *("the largest value", "the smallest value", "the number of even values", "the sum of the positive values"),
    *("the most frequent value", "the second largest value", "the average", "every repeated value"),
    *("the position of the first zero", "the product of the odd values", "the median", "the last negative value"),
)
_WHERE = (
    *("a list of prices", "a tuple of integers", "a list of exam scores", "a row of a matrix"),
    *("a list of temperatures", "a dictionary of ages", "a list of lap times"),
)
_CHUNK = 10


def demo_prompts() -> list[str]:
    """A stream of distinct coding requests, as one team's traffic might be."""
    rng = random.Random(0)
    prompts = [rng.choice(_TASKS).format(what=what, where=where) for what, where in itertools.product(_WHAT, _WHERE)]
    rng.shuffle(prompts)
    return prompts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--limit", type=positive, default=60, metavar="N", help="prompts; default: %(default)s")
    parser.add_argument("--max-new-tokens", type=positive, default=96, metavar="N", help="default: %(default)s")


def _plain_speed(model: Any, ids: torch.Tensor, settings: dict[str, Any]) -> float:
    started = time.perf_counter()
    tokens = model.generate(ids.to(model.device), **settings)[0, ids.shape[1] :].tolist()
    return len(tokens) / (time.perf_counter() - started)


def main(arguments: argparse.Namespace) -> None:
    transformers.logging.disable_progress_bar()
    print("Loading SmolLM2-135M-Instruct (converting it takes half a minute, once)...", flush=True)
    source = demo_model_file()
    (model, tokenizer), (wide_model, _) = load_model(source, "bfloat16"), load_model(source, "float32")
    engine, prompts = Engine(model), demo_prompts()[: arguments.limit]
    settings = {"max_new_tokens": arguments.max_new_tokens, "do_sample": False}
    print("\nThe drafter starts cold and sees each prompt once. Its learning is inside the time.")
    print("transformers runs the last prompt of each row, in bfloat16 and float32; the faster one is shown.\n")
    print(f"{'prompts':>9}  {'tokens/pass':>11}  {'tokens/s':>8}  {'transformers':>12}  {'speed-up':>8}")
    for start in range(0, len(prompts), _CHUNK):
        chunk = Tally()
        for prompt in prompts[start : start + _CHUNK]:
            ids = encode_prompt(tokenizer, [{"role": "user", "content": prompt}])
            new, tally = engine.complete(ids, **settings)
            chunk.add(tally)
        started = time.perf_counter()
        engine.speculator.settle()  # learning that outlasts the answers is counted, and must not slow transformers
        chunk.learn_seconds += time.perf_counter() - started
        plain = max(_plain_speed(each, ids, settings) for each in (model, wide_model))
        span, speed = f"{start + 1}-{start + chunk.requests}", chunk.tokens_per_second
        bar = "#" * round(4 * chunk.accepted_length)
        print(
            f"{span:>9}  {chunk.accepted_length:11.2f}  {speed:8.1f}  {plain:12.1f}  {speed / plain:7.1f}x  {bar}",
            flush=True,
        )
    print(f"\nThe last prompt: {prompt}\n\n{tokenizer.decode(new, skip_special_tokens=True)}")
