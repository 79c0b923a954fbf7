"""Options that several subcommands share, and what they build."""

import argparse
from pathlib import Path
from typing import Any

import transformers
from huggingface_hub.utils import are_progress_bars_disabled, enable_progress_bars
from jinja2 import TemplateError
from torch import Tensor
from transformers.utils.chat_template_utils import _compile_jinja_template

from ..chat.encoder import Encoder, context_of
from ..drafters import DRAFTERS
from ..hf.loading import DTYPES, load_model
from ..learners import LEARNERS, make_learner
from ..methods import METHODS
from ..quantised import QUANTIZATIONS
from .prompts import Prompt, PromptError, decode_text, read_prompts

_MAX_TEXT_BYTES = 2**20  # of a template, a schema or a grammar


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def add_model_options(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument("--model", required=required, help="a hub id, a folder, a GGUF file, or owner/repo:Q4_K_M")
    parser.add_argument(
        "--dtype",
        choices=DTYPES,
        help="default: bfloat16, or float16 before sm_80; a GGUF file stays quantised without it",
    )
    parser.add_argument(
        "--quantize", type=str.lower, choices=QUANTIZATIONS, help="quantise a model, which changes its output"
    )
    parser.add_argument("--device", help="default: cuda if there is one, else cpu")


def add_prompt_options(parser: argparse.ArgumentParser, max_new_tokens: int = 128) -> None:
    parser.add_argument("--prompts", required=True, metavar="FILE", help="JSONL, JSON, CSV, Parquet or plain lines")
    parser.add_argument("--prompt-key", metavar="KEY", help="the column that holds the prompt, if not a usual one")
    parser.add_argument("--encoding", help="of the prompt file, if it is not Unicode")
    parser.add_argument("--limit", type=positive, metavar="N", help="use the first N prompts")
    parser.add_argument(
        "--max-new-tokens", type=positive, default=max_new_tokens, metavar="N", help="default: %(default)s"
    )


def add_template_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--chat-template", type=Path, metavar="FILE", help="a Jinja template in place of the model's")


def read_text(path: Path, flag: str) -> str:
    """Reads the file that a flag names."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_TEXT_BYTES + 1)
        if len(data) > _MAX_TEXT_BYTES:
            raise ValueError(f"it has more than {_MAX_TEXT_BYTES} bytes")
        if not (text := decode_text(data, None)).strip():
            raise ValueError("it is empty")
    except (OSError, ValueError) as error:
        raise ValueError(f"{flag} {path} cannot be read: {getattr(error, 'strerror', None) or error}") from None
    return text


def chat_template_from(arguments: argparse.Namespace) -> str | None:
    if arguments.chat_template is None:
        return None
    template = read_text(arguments.chat_template, "--chat-template")
    try:
        _compile_jinja_template(template)
    except (TemplateError, RecursionError) as error:
        raise ValueError(f"--chat-template {arguments.chat_template} is no Jinja template: {error}") from None
    if "messages" not in template or template.lstrip().startswith('{"') or "{%" not in template:
        raise ValueError(f"--chat-template {arguments.chat_template} is no Jinja template that renders `messages`")
    return template


def add_learner_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rate", type=float, help="the learning rate")
    parser.add_argument("--chunk", type=positive, metavar="N", help="requests per update")
    parser.add_argument("--epochs", type=positive, metavar="N", help="passes over each chunk")


def learner_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name in ("rate", "chunk", "epochs") if (value := getattr(arguments, name)) is not None}


def add_engine_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--method", choices=METHODS, help="one of the paper's pairs of drafter and learner")
    parser.add_argument(
        "--drafter",
        default="auto",
        help=f"{', '.join(DRAFTERS)}, mtp, a union such as hydra+ngram, or a sibling or head, named as a model is",
    )
    parser.add_argument("--learner", default="auto", choices=LEARNERS)
    add_learner_options(parser)
    parser.add_argument(
        "--nodes", type=positive, metavar="N", help="a fixed tree size, at most 64; default: by measured cost"
    )
    parser.add_argument(
        "--draft-length", type=lambda text: text if text == "auto" else positive(text), metavar="N|auto"
    )
    parser.add_argument("--learn-on", metavar="DEVICE", help="learn in the background, on this device")
    parser.add_argument("--state-dir", metavar="DIR", help="resume from this folder, and save to it")
    parser.add_argument("--memory-limit", metavar="SIZE", help="for the cache, as in 4GiB; default: from free memory")
    parser.add_argument("--no-graphs", action="store_true", help="run every round eagerly")


def engine_options(arguments: argparse.Namespace) -> dict[str, Any]:
    names = ("method", "drafter", "learner", "nodes", "draft_length", "learn_on", "state_dir", "memory_limit")
    options = {name: getattr(arguments, name) for name in names} | {"graphs": not arguments.no_graphs}
    options["reuse_prefix"] = True  # a command owns its model, so nothing writes the weights, and none need a checksum
    if settings := learner_settings(arguments):
        preset = arguments.method and arguments.learner == "auto"
        learner = (
            METHODS[arguments.method].make_learner(**settings)
            if preset
            else make_learner(arguments.learner, **settings)
        )
        if learner is None:
            raise ValueError(f"--{min(settings)} has no effect on a frozen drafter")
        options["learner"] = learner
    return options


def prompts_from(arguments: argparse.Namespace) -> list[Prompt]:
    return read_prompts(arguments.prompts, arguments.encoding, arguments.prompt_key)[: arguments.limit]


def model_from(arguments: argparse.Namespace) -> tuple[Any, Any]:
    shows_downloads = not are_progress_bars_disabled()
    transformers.logging.disable_progress_bar()  # this also switches off the hub's
    if shows_downloads:
        enable_progress_bars()
    return load_model(arguments.model, arguments.dtype, arguments.device, quantize=arguments.quantize)


def encode(prompt: Prompt, encoder: Encoder, max_new_tokens: int) -> Tensor:
    try:
        if (body := prompt.body) is not None:
            return body.encode(encoder, max_new_tokens)[0]
        return encoder.chat(prompt.messages, prompt.tools, {}, max_new_tokens)
    except ValueError as error:
        raise PromptError(f"{prompt.place}: {error}") from None


def encode_all(prompts: list[Prompt], tokenizer: Any, config: Any, max_new_tokens: int) -> list[Tensor]:
    """Tokenises every prompt, refusing any that leaves no room for its answer."""
    return [encode(prompt, Encoder(tokenizer, context_of(config)), max_new_tokens) for prompt in prompts]


def add_replica_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--replicas", type=positive, metavar="N", help="N engines on Ray, with one learner")
    parser.add_argument("--ray-address", metavar="ADDRESS", help="a running cluster; default: a local Ray on loopback")


def check_replica_options(arguments: argparse.Namespace) -> None:
    if arguments.ray_address and not arguments.replicas:
        raise ValueError("--ray-address needs --replicas")


def replicas_from(arguments: argparse.Namespace, **choices: Any) -> Any:
    from ..replicas import Replicas  # Ray is optional

    place = {"address": arguments.ray_address, "dtype": arguments.dtype, "device": arguments.device}
    return Replicas(arguments.model, arguments.replicas, quantize=arguments.quantize, **place, **choices)
