"""Answer the prompts in a file, learning on the way."""

import argparse
import math
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, redirect_stdout
from pathlib import Path
from typing import Any

import torch
from prometheus_client import write_to_textfile
from torch import Tensor
from tqdm import tqdm

from ..core.stats import Tally
from ..engine import BATCH_SIZE, Engine
from ..hf.loading import load_without_weights
from ..metrics import Metrics
from ..runtime.profiling import profiled
from . import options
from .results import appending, finished_results, write_result

Serving = tuple[Any, Iterator[tuple[list[int], Tally]]]  # what keeps the statistics, and its answers in order


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model_options(parser)
    options.add_prompt_options(parser)
    options.add_engine_options(parser)
    parser.add_argument("--temperature", type=float, default=0.0, help="default: 0, which is greedy")
    parser.add_argument(
        "--batch-size",
        type=options.positive,
        metavar="N",
        help=f"prompts in flight, on each replica; default: {BATCH_SIZE}, or 1 with --method or --profile",
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="JSONL results, resumed if it exists; default: stdout")
    parser.add_argument("--metrics", type=Path, metavar="FILE", help="keep statistics here, in Prometheus's format")
    parser.add_argument("--replicas", type=options.positive, metavar="N", help="N engines on Ray, with one learner")
    parser.add_argument("--ray-address", metavar="ADDRESS", help="a running cluster; default: a local Ray on loopback")
    parser.add_argument(
        "--profile",
        nargs="?",
        const="nsight",
        metavar="TRACE.json",
        help="warm up, then open Nsight's capture range or, given a file, write a torch.profiler trace",
    )


def _check(arguments: argparse.Namespace) -> None:
    if arguments.ray_address and not arguments.replicas:
        raise ValueError("--ray-address needs --replicas")
    if arguments.profile and arguments.replicas:
        raise ValueError("--profile sees this process alone, so it cannot go with --replicas")
    if arguments.profile == "nsight" and not torch.cuda.is_available():
        raise ValueError("--profile alone is for Nsight and needs a GPU; use --profile trace.json for torch.profiler")
    if not 0 <= arguments.temperature < math.inf:
        raise ValueError(f"--temperature must be 0 or more, not {arguments.temperature}")
    if arguments.metrics and not arguments.metrics.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {arguments.metrics.parent} for --metrics")


def _settings(arguments: argparse.Namespace) -> dict[str, Any]:
    settings = {"max_new_tokens": arguments.max_new_tokens, "do_sample": bool(arguments.temperature)}
    return settings | ({"temperature": arguments.temperature} if arguments.temperature else {})


def _batch_size(arguments: argparse.Namespace) -> int:
    """The paper's methods learn from each request before the next, and a profile is easiest to read for one."""
    return int(arguments.batch_size or (1 if arguments.method or arguments.profile else BATCH_SIZE))


def _serve_here(
    arguments: argparse.Namespace, choices: dict[str, Any], prompts: list[Tensor], stack: ExitStack
) -> Serving:
    engine = stack.enter_context(Engine(options.model_from(arguments)[0], **choices))
    batch_size = _batch_size(arguments)
    if arguments.profile and prompts:
        engine.warm_up(min(batch_size, len(prompts)), max(ids.shape[1] for ids in prompts) + arguments.max_new_tokens)
        stack.enter_context(profiled(None if arguments.profile == "nsight" else Path(arguments.profile)))
    return engine, stack.enter_context(closing(engine.map(prompts, batch_size, **_settings(arguments))))


def _serve_on_ray(
    arguments: argparse.Namespace, choices: dict[str, Any], prompts: list[Tensor], stack: ExitStack
) -> Serving:
    from ..replicas import Replicas  # Ray is optional

    stack.enter_context(redirect_stdout(sys.stderr))  # Ray prints its notices where the results may be going
    place = {"address": arguments.ray_address, "dtype": arguments.dtype, "device": arguments.device}
    choices = choices | {"batch_size": _batch_size(arguments), "quantize": arguments.quantize}
    replicas = stack.enter_context(Replicas(arguments.model, arguments.replicas, **place, **choices))
    return replicas, stack.enter_context(closing(replicas.map(prompts, **_settings(arguments))))


def main(arguments: argparse.Namespace) -> None:
    _check(arguments)
    choices, prompts = options.engine_options(arguments), options.prompts_from(arguments)
    done, total = len(finished_results(arguments.out, prompts)), Tally()
    config, tokenizer = load_without_weights(arguments.model)
    encoded = options.encode_all(prompts, tokenizer, config, arguments.max_new_tokens)
    serve, stdout = _serve_on_ray if arguments.replicas else _serve_here, sys.stdout
    with ExitStack() as stack:
        server, answers = serve(arguments, choices, encoded[done:], stack)
        out = stack.enter_context(appending(arguments.out)) if arguments.out else stdout
        progress = stack.enter_context(tqdm(total=len(prompts), initial=done, unit="prompt"))
        for prompt, (new, tally) in zip(prompts[done:], answers, strict=True):
            total.add(tally)
            text = tokenizer.decode(new, skip_special_tokens=True)
            write_result(out, {"prompt": prompt.text, "text": text, **tally.summary()})
            if arguments.metrics:
                write_to_textfile(str(arguments.metrics), Metrics(server))
            progress.set_postfix_str(f"{total.accepted_length:.2f} tokens/pass, {total.tokens_per_second:.0f} tokens/s")
            progress.update()
    where = " on each replica" if arguments.replicas else f", on the {server.stats.runner}"
    print(f"{total.requests} prompts, {total.tokens} tokens: {total}{where}", file=sys.stderr)
