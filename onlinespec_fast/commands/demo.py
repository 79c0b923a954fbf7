"""Watch a cold drafter learn on SmolLM2-135M-Instruct, beside transformers."""

import argparse
import copy
import itertools
import math
import random
import time
from typing import Any

import torch
import transformers

from ..core.stats import RequestStats
from ..engine import Engine
from ..hf.loading import DEMO_MODEL, demo_model_file, encode_prompt, load_model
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
_ROW, _COMPARED = 6, 2  # prompts in a row, and those of them that the second drafter answers too
_PROMPTS, _SECONDS = 60, 70  # by default no row starts after this long, so that a slow machine ends in time too


def demo_prompts() -> list[str]:
    """A stream of distinct coding requests, as one team's traffic might be."""
    rng = random.Random(0)
    prompts = [rng.choice(_TASKS).format(what=what, where=where) for what, where in itertools.product(_WHAT, _WHERE)]
    rng.shuffle(prompts)
    return prompts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", help=f"a hub id, a folder or a GGUF file; default: {DEMO_MODEL}")
    parser.add_argument(
        "--limit", type=positive, metavar="N", help=f"prompts; default: {_PROMPTS}, or fewer on a slow machine"
    )
    parser.add_argument("--max-new-tokens", type=positive, default=96, metavar="N", help="default: %(default)s")


def _load(name: str | None) -> tuple[Any, Any]:
    print(f"Loading {name or f'{DEMO_MODEL} (270 MB to download, once)'}...", flush=True)
    try:
        return load_model(name or DEMO_MODEL)
    except OSError as error:
        if name is not None:
            raise
        try:
            installed = demo_model_file()
        except FileNotFoundError:
            raise OSError(f"{DEMO_MODEL} could not be fetched, so give --model a folder ({error})") from None
    print(f"The hub did not give it, so {installed} is used.", flush=True)
    return load_model(installed)


def _transformers_speed(model: Any, ids: torch.Tensor, length: int) -> float:
    """In the faster of two dtypes, by a short trial that also warms it up."""

    def speed(each: Any, ids: torch.Tensor, length: int) -> float:
        started = time.perf_counter()
        tokens = each.generate(ids.to(each.device), max_new_tokens=length, do_sample=False)[0, ids.shape[1] :].tolist()
        return len(tokens) / (time.perf_counter() - started)

    forms = (model, copy.deepcopy(model).float())
    return speed(max(forms, key=lambda each: max(speed(each, ids[:, :4], 6) for _ in range(2))), ids, length)


def _answer(engine: Engine, prompts: list[torch.Tensor], **settings: Any) -> tuple[list[int], RequestStats]:
    """The last answer, and the statistics of all. Learning that outlasts the answers is counted."""
    total = RequestStats()
    for ids in prompts:
        new, stats = engine.complete(ids, do_sample=False, **settings)
        total.add(stats)
    started = time.perf_counter()
    engine.sync_weights()
    total.learn_seconds += time.perf_counter() - started
    return new, total


def main(arguments: argparse.Namespace) -> None:
    deadline = math.inf if arguments.limit else time.monotonic() + _SECONDS
    transformers.logging.disable_progress_bar()
    model, tokenizer = _load(arguments.model)
    texts, length = demo_prompts()[: arguments.limit or _PROMPTS], arguments.max_new_tokens
    prompts = [encode_prompt(tokenizer, [{"role": "user", "content": text}]) for text in texts]
    print("\nThe drafter starts cold and sees each prompt once. Its learning is inside the time.")
    print(f"Each row shows its last {_COMPARED} prompts, beside a drafter that keeps nothing between requests.\n")
    print(f"{'':9}  {'tokens per pass':^22}  {'tokens/s':^22}")
    print(f"{'prompts':>9}" + f"  {'not learning':>12}  {'learning':>8}" * 2, flush=True)
    engine, forgetful = Engine(model), Engine(model)
    forgetful.complete(prompts[0], max_new_tokens=1)  # so that it too has the chat template's start in its cache
    for start in range(0, len(prompts), _ROW):
        row = prompts[start : start + _ROW]
        if earlier := row[:-_COMPARED]:
            _answer(engine, earlier, max_new_tokens=length)
        new, ours = _answer(engine, row[-_COMPARED:], max_new_tokens=length)
        _, cold = _answer(forgetful, row[-_COMPARED:], max_new_tokens=length, learn=False)
        print(
            f"{f'{start + 1}-{start + len(row)}':>9}  {cold.accepted_length:12.2f}  {ours.accepted_length:8.2f}"
            f"  {cold.tokens_per_second:12.1f}  {ours.tokens_per_second:8.1f}  {'#' * round(4 * ours.accepted_length)}",
            flush=True,
        )
        if time.monotonic() > deadline:
            break
    print(f"\nThe last prompt: {texts[start + len(row) - 1]}\n\n{tokenizer.decode(new, skip_special_tokens=True)}")
    plain = _transformers_speed(model, row[-1], length)
    print(f"\ntransformers, in its faster dtype, answers it at {plain:.1f} tokens/s.", end=" ")
    print(f"The last row was {ours.tokens_per_second / plain:.1f} times as fast.")
