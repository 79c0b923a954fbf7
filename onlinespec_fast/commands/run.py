"""Answer the prompts in a file, learning on the way."""

import argparse
import math
import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import torch
from tqdm import tqdm

from ..engine import Engine
from ..profiling import profiled
from ..stats import Tally
from . import options
from .results import appending, finished_results, write_result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model_options(parser)
    options.add_prompt_options(parser)
    options.add_engine_options(parser)
    parser.add_argument("--temperature", type=float, default=0.0, help="default: 0, which is greedy")
    parser.add_argument("--out", type=Path, metavar="FILE", help="JSONL results, resumed if it exists; default: stdout")
    parser.add_argument(
        "--profile",
        nargs="?",
        const="nsight",
        metavar="TRACE.json",
        help="warm up, then open Nsight's capture range or, given a file, write a torch.profiler trace",
    )


def main(arguments: argparse.Namespace) -> None:
    if arguments.profile == "nsight" and not torch.cuda.is_available():
        raise ValueError("--profile alone is for Nsight and needs a GPU; use --profile trace.json for torch.profiler")
    if not 0 <= arguments.temperature < math.inf:
        raise ValueError(f"--temperature must be 0 or more, not {arguments.temperature}")
    engine_options = options.engine_options(arguments)
    prompts = options.prompts_from(arguments)
    done = len(finished_results(arguments.out, prompts))
    model, tokenizer = options.model_from(arguments)
    encoded = options.encode_all(prompts, tokenizer, model.config, arguments.max_new_tokens)
    settings = {"max_new_tokens": arguments.max_new_tokens, "do_sample": bool(arguments.temperature)}
    settings |= {"temperature": arguments.temperature} if arguments.temperature else {}
    engine, total = Engine(model, **engine_options), Tally()
    profiler: AbstractContextManager[None] = nullcontext()
    if arguments.profile:
        engine.warm_up(1, max(ids.shape[1] for ids in encoded) + arguments.max_new_tokens)
        profiler = profiled(None if arguments.profile == "nsight" else Path(arguments.profile))
    with (
        engine,
        profiler,
        appending(arguments.out) as out,
        tqdm(total=len(prompts), initial=done, unit="prompt") as progress,
    ):
        for prompt, ids in zip(prompts[done:], encoded[done:], strict=True):
            new, tally = engine.complete(ids, **settings)
            total.add(tally)
            text = tokenizer.decode(new, skip_special_tokens=True)
            write_result(out, {"prompt": prompt.text, "text": text, **tally.summary()})
            progress.set_postfix_str(f"{total.accepted_length:.2f} tokens/pass, {total.tokens_per_second:.0f} tokens/s")
            progress.update()
    print(f"{total.requests} prompts, {total.tokens} tokens: {total}", file=sys.stderr)
