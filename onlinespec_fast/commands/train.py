"""Warm a drafter up offline, on the model's own answers to the prompts in a file."""

import argparse
import hashlib
import json
import sys
from pathlib import Path

from tqdm import tqdm

from ..drafters import make_drafter
from ..engine import Engine
from ..learners import Ogd
from . import options


class _OfflineLearner(Ogd):
    """A learner's subclass is saved as the default, so serving from the folder does not inherit its schedule."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model_options(parser)
    options.add_prompt_options(parser)
    parser.add_argument(
        "--drafter",
        default="auto",
        help="as for `run`, but a causal LM is trained whole unless it is given as sibling:MODEL",
    )
    parser.add_argument("--rate", type=float, help="default: the drafter's own")
    parser.add_argument("--passes", type=options.positive, default=4, help="updates per answer; default: %(default)s")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a state folder, resumed if it exists")


def main(arguments: argparse.Namespace) -> None:
    prompts = options.prompts_from(arguments)
    model, tokenizer = options.model_from(arguments)
    encoded = options.encode_all(prompts, tokenizer, model.config, arguments.max_new_tokens)

    digests = [""]  # of the first n prompts, so that a longer --limit carries on where a shorter one stopped
    for prompt in prompts:
        digests.append(hashlib.sha256(json.dumps([digests[-1], prompt.messages]).encode()).hexdigest())

    learner = _OfflineLearner(rate=arguments.rate, replay=arguments.passes - 1, budget=None)
    drafter = "auto" if arguments.drafter == "auto" else make_drafter(arguments.drafter, trains_whole=True)
    with Engine(model, drafter, learner, arguments.out) as engine:
        reached = engine.notes.get("trained_on", "")
        done = digests.index(reached) if reached in digests else 0  # another file is trained on from its start
        for index in tqdm(range(done, len(prompts)), total=len(prompts), initial=done, unit="prompt"):
            engine.complete(encoded[index], max_new_tokens=arguments.max_new_tokens, do_sample=False)
            engine.notes["trained_on"] = digests[index + 1]
    print(
        f"Trained on {len(prompts) - done} prompts. Use it with --drafter or --state-dir {arguments.out}",
        file=sys.stderr,
    )
