"""Answer the prompts in a file, learning on the way."""

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from prometheus_client import write_to_textfile
from torch import Tensor
from tqdm import tqdm

from ..chat.answers import guidance, make_reply
from ..chat.bodies import Body, ChatBody, CompletionBody, Sampling, StructuredOutputs
from ..chat.encoder import Encoder, context_of
from ..chat.reply import Reply
from ..chat.validation import BodyError
from ..core.stats import RequestStats
from ..engine import BATCH_SIZE, Engine
from ..grammars import Grammar
from ..hf.loading import load_without_weights
from ..metrics import Metrics
from ..runtime.profiling import profiled
from . import options
from .prompts import Prompt, PromptError
from .results import appending, finished_results, write_result

Serving = tuple[Any, Iterator[tuple[list[int], RequestStats]]]  # what keeps the statistics, and its answers in order
_SAMPLING = {
    "top_p": (float, "sample from the likeliest tokens that make up this probability"),
    "top_k": (int, "sample from this many tokens; 0 keeps all"),
    "min_p": (float, "sample from the tokens that are at least this share as likely as the best"),
    "repetition_penalty": (float, "as in transformers"),
    "presence_penalty": (float, "as in OpenAI's API"),
    "frequency_penalty": (float, "as in OpenAI's API"),
    "seed": (int, "makes sampling repeatable; each prompt adds its number to it"),
}
_SHAPE_THE_TEXT = {"stop_token_ids", "skip_special_tokens", "continue_final_message"}


class _Job(NamedTuple):
    input_ids: Tensor
    settings: dict[str, Any]
    make_reply: Callable[[], Reply] | None  # None if its text is just its tokens decoded


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model_options(parser)
    options.add_prompt_options(parser)
    options.add_engine_options(parser)
    parser.add_argument("--temperature", type=float, default=0.0, help="default: 0, which is greedy")
    for name, (kind, meaning) in _SAMPLING.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=kind, help=meaning)
    parser.add_argument("--stop", action="append", metavar="TEXT", help="end an answer before this; may be repeated")
    formats = parser.add_mutually_exclusive_group()
    formats.add_argument("--json-schema", type=Path, metavar="FILE", help="answer in JSON that fits this schema")
    formats.add_argument("--regex", metavar="PATTERN", help="answer with a text that matches this")
    formats.add_argument("--grammar", type=Path, metavar="FILE", help="answer within this Lark grammar")
    options.add_template_option(parser)
    parser.add_argument(
        "--batch-size",
        type=options.positive,
        metavar="N",
        help=f"prompts in flight, on each replica; default: {BATCH_SIZE}, or 1 with --method or --profile",
    )
    parser.add_argument("--out", type=Path, metavar="FILE", help="JSONL results, resumed if it exists; default: stdout")
    parser.add_argument("--metrics", type=Path, metavar="FILE", help="keep statistics here, in Prometheus's format")
    options.add_replica_options(parser)
    parser.add_argument(
        "--profile",
        nargs="?",
        const="nsight",
        metavar="TRACE.json",
        help="warm up, then open Nsight's capture range or, given a file, write a torch.profiler trace",
    )


def _check(arguments: argparse.Namespace) -> None:
    options.check_replica_options(arguments)
    if arguments.profile and arguments.replicas:
        raise ValueError("--profile sees this process alone, so it cannot go with --replicas")
    if arguments.profile == "nsight" and not torch.cuda.is_available():
        raise ValueError("--profile alone is for Nsight and needs a GPU; use --profile trace.json for torch.profiler")
    if arguments.metrics and not arguments.metrics.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {arguments.metrics.parent} for --metrics")


def _sampling(arguments: argparse.Namespace) -> Sampling:
    try:
        sampling = Sampling.read({name: getattr(arguments, name) for name in (*_SAMPLING, "temperature", "stop")})
    except BodyError as error:
        raise ValueError(f"--{error.parameter.split('.')[0].replace('_', '-')} {error.problem}") from None
    if not sampling.temperature and (filters := sampling.model_fields_set & {"top_p", "top_k", "min_p"}):
        raise ValueError(f"--{min(filters).replace('_', '-')} has no effect without a --temperature")
    return sampling


def _output_format(arguments: argparse.Namespace, tokenizer: Any) -> StructuredOutputs | None:
    """Returns what the flags demand of every answer, once it is known to compile."""
    flag = next((name for name in ("json_schema", "regex", "grammar") if getattr(arguments, name) is not None), None)
    if flag is None:
        return None
    value, name = getattr(arguments, flag), f"--{flag.replace('_', '-')}"
    text = options.read_text(value, name) if isinstance(value, Path) else value
    try:
        given = StructuredOutputs.read({"json": json.loads(text)} if flag == "json_schema" else {flag: text})
        given.make_grammar().compile(tokenizer)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} {value}: {error}") from None
    return given


class _Jobs:
    """Encodes prompts with their settings. What a line of a batch file asks for comes before the flags."""

    def __init__(self, arguments: argparse.Namespace, flags: Sampling, encoder: Encoder) -> None:
        self._flags, self._encoder, self._max_new_tokens = flags, encoder, arguments.max_new_tokens
        self._format = _output_format(arguments, encoder.tokenizer)
        self._grammars: dict[str, Grammar] = {}  # by definition, so that a file's many copies of one are not all kept

    def _body(self, prompt: Prompt) -> Body:
        """Returns the request that a prompt and the flags make together."""
        if (body := prompt.body) is None:
            body = ChatBody.model_construct(messages=prompt.messages, tools=prompt.tools if self._format else [])
        flags = {name: getattr(self._flags, name) for name in self._flags.model_fields_set - body.model_fields_set}
        is_free = not body.model_fields_set & {"response_format", "structured_outputs"}
        return body.model_copy(update=flags | ({"structured_outputs": self._format} if is_free else {}))

    def make(self, prompt: Prompt, index: int) -> _Job:
        body, encoder, given = self._body(prompt), self._encoder, prompt.body.model_fields_set if prompt.body else set()
        limit = (body.token_limit if given & {"max_tokens", "max_completion_tokens"} else None) or self._max_new_tokens
        input_ids = options.encode(prompt, encoder, limit)
        settings: dict[str, Any] = body.settings(0 if "seed" in given else index) | {"max_new_tokens": limit}
        try:
            settings |= guidance(encoder, body, input_ids[0].tolist())
        except ValueError as error:
            raise PromptError(f"{prompt.place}: {error}") from None
        if (grammar := settings.get("grammar")) is not None:
            settings["grammar"] = self._grammars.setdefault(grammar.definition, grammar)
        is_plain = not (body.stop or isinstance(body, CompletionBody) or given & _SHAPE_THE_TEXT)
        ends = [encoder.tokenizer.eos_token_id]
        reply = partial(make_reply, encoder, body, input_ids[0].tolist(), ends, is_parsed=False)
        return _Job(input_ids, settings, None if is_plain else reply)


def _requests(jobs: list[_Job], tokenizer: Any) -> Iterator[tuple[Tensor, dict[str, Any]]]:
    """Yields each prompt with the engine's settings. Replicas get no `tokenizer`, since they have their own."""
    for job in jobs:
        stopping = {} if job.make_reply is None else {"on_token": job.make_reply().stops_at}
        needs_tokenizer = "grammar" in job.settings and tokenizer is not None
        yield job.input_ids, job.settings | stopping | ({"tokenizer": tokenizer} if needs_tokenizer else {})


def _text(job: _Job, new: list[int], tokenizer: Any) -> str:
    return tokenizer.decode(new, skip_special_tokens=True) if job.make_reply is None else job.make_reply().whole(new)


def _batch_size(arguments: argparse.Namespace) -> int:
    """Returns the prompts in flight. The paper's methods learn from each before the next, and a profile wants one."""
    return int(arguments.batch_size or (1 if arguments.method or arguments.profile else BATCH_SIZE))


def _serve(
    arguments: argparse.Namespace, choices: dict[str, Any], jobs: list[_Job], tokenizer: Any, stack: ExitStack
) -> Serving:
    batch_size, prompts = _batch_size(arguments), _requests(jobs, None if arguments.replicas else tokenizer)
    if arguments.replicas:
        stack.enter_context(redirect_stdout(sys.stderr))  # Ray prints its notices where the results may be going
        replicas = stack.enter_context(options.replicas_from(arguments, batch_size=batch_size, **choices))
        return replicas, stack.enter_context(closing(replicas.map(prompts)))
    engine = stack.enter_context(Engine(options.model_from(arguments)[0], **choices))
    if arguments.profile and jobs:
        longest = max(job.input_ids.shape[1] + job.settings["max_new_tokens"] for job in jobs)
        engine.warm_up(min(batch_size, len(jobs)), longest)
        stack.enter_context(profiled(None if arguments.profile == "nsight" else Path(arguments.profile)))
    return engine, stack.enter_context(closing(engine.map(prompts, batch_size)))


def main(arguments: argparse.Namespace) -> None:
    _check(arguments)
    flags, choices, prompts = _sampling(arguments), options.engine_options(arguments), options.prompts_from(arguments)
    done, total = len(finished_results(arguments.out, prompts)), RequestStats()
    config, tokenizer = load_without_weights(arguments.model)
    tokenizer.chat_template = options.chat_template_from(arguments) or tokenizer.chat_template
    maker, stdout = _Jobs(arguments, flags, Encoder(tokenizer, context_of(config))), sys.stdout
    jobs = [maker.make(prompt, index) for index, prompt in enumerate(prompts)]
    with ExitStack() as stack:
        server, answers = _serve(arguments, choices, jobs[done:], tokenizer, stack)
        out = stack.enter_context(appending(arguments.out)) if arguments.out else stdout
        progress = stack.enter_context(tqdm(total=len(prompts), initial=done, unit="prompt"))
        for prompt, job, (new, stats) in zip(prompts[done:], jobs[done:], answers, strict=True):
            total.add(stats)
            result = {"prompt": prompt.text, "text": _text(job, new, tokenizer)}
            write_result(out, result | prompt.identity | stats.summary())
            if arguments.metrics:
                write_to_textfile(str(arguments.metrics), Metrics(server))
            progress.set_postfix_str(f"{total.accepted_length:.2f} tokens/pass, {total.tokens_per_second:.0f} tokens/s")
            progress.update()
    where = " on each replica" if arguments.replicas else f", on the {server.stats.runner}"
    print(f"{total.requests} prompts, {total.tokens} tokens: {total}{where}", file=sys.stderr)
