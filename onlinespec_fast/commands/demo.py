"""Watch a cold drafter learn on SmolLM2-135M-Instruct, beside transformers."""

import argparse
import copy
import itertools
import random
import time
from typing import Any

import torch
import transformers

from ..core.stats import Tally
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
_CHUNK = 8


def demo_prompts() -> list[str]:
    """A stream of distinct coding requests, as one team's traffic might be."""
    rng = random.Random(0)
    prompts = [rng.choice(_TASKS).format(what=what, where=where) for what, where in itertools.product(_WHAT, _WHERE)]
    rng.shuffle(prompts)
    return prompts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", help=f"a hub id, a folder or a .gguf file; default: {DEMO_MODEL}")
    parser.add_argument("--limit", type=positive, default=48, metavar="N", help="prompts; default: %(default)s")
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
    """In the faster of two dtypes, after a warm-up."""
    speeds = []
    for each in (model, copy.deepcopy(model).float()):
        each.generate(ids[:, :4].to(each.device), max_new_tokens=2, do_sample=False)
        started = time.perf_counter()
        tokens = each.generate(ids.to(each.device), max_new_tokens=length, do_sample=False)[0, ids.shape[1] :].tolist()
        speeds.append(len(tokens) / (time.perf_counter() - started))
    return max(speeds)


def _answer(engine: Engine, prompts: list[torch.Tensor], **settings: Any) -> tuple[list[int], Tally]:
    """The last answer, and the statistics of all. Learning that outlasts the answers is counted."""
    total = Tally()
    for ids in prompts:
        new, tally = engine.complete(ids, do_sample=False, **settings)
        total.add(tally)
    started = time.perf_counter()
    engine.speculator.settle()
    total.learn_seconds += time.perf_counter() - started
    return new, total


def main(arguments: argparse.Namespace) -> None:
    transformers.logging.disable_progress_bar()
    model, tokenizer = _load(arguments.model)
    texts, length = demo_prompts()[: arguments.limit], arguments.max_new_tokens
    prompts = [encode_prompt(tokenizer, [{"role": "user", "content": text}]) for text in texts]
    plain = _transformers_speed(model, prompts[0], length)
    print(f"\ntransformers writes {plain:.1f} tokens/s on the first prompt, in the faster of bfloat16 and float32.")
    print("The drafter starts cold and sees each prompt once. Its learning is inside the time.")
    print("A second drafter keeps nothing between requests, and answers each row's last two prompts.\n")
    print(f"{'':9}  {'tokens per pass':^22}  {'tokens/s':^22}")
    print(f"{'prompts':>9}" + f"  {'not learning':>12}  {'learning':>8}" * 2 + "  over transformers")
    engine, forgetful = Engine(model), Engine(model)
    forgetful.complete(prompts[0], max_new_tokens=1)  # so that it too has the chat template's start in its cache
    for start in range(0, len(prompts), _CHUNK):
        chunk = prompts[start : start + _CHUNK]
        new, ours = _answer(engine, chunk, max_new_tokens=length)
        _, cold = _answer(forgetful, chunk[-2:], max_new_tokens=length, learn=False)
        span, speed = f"{start + 1}-{start + len(chunk)}", ours.tokens_per_second
        print(
            f"{span:>9}  {cold.accepted_length:12.2f}  {ours.accepted_length:8.2f}  {cold.tokens_per_second:12.1f}"
            f"  {speed:8.1f}  {speed / plain:5.1f}x {'#' * min(round(speed / plain), 20)}",
            flush=True,
        )
    print(f"\nThe last prompt: {texts[-1]}\n\n{tokenizer.decode(new, skip_special_tokens=True)}")
