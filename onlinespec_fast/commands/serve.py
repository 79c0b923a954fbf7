"""Serve OpenAI's and Anthropic's APIs, and learn from its traffic."""

import argparse
import gc
import os
import signal
import socket
import sys
from contextlib import ExitStack
from importlib.util import find_spec
from typing import Any

from onlinespec_kernels.backend import dismiss_team

from ..chat.encoder import context_of
from ..engine import Engine
from ..hf.loading import load_config, load_without_weights
from ..runtime.collector import without_collecting
from ..runtime.memory import as_memory_allows, share_one_heap
from . import options

_KEY_VARIABLE = "ONLINESPEC_API_KEY"


def _count(text: str) -> int:
    return 0 if text == "0" else options.positive(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model_options(parser)
    options.add_engine_options(parser)
    options.add_replica_options(parser)
    parser.add_argument("--name", help="what clients call the model; default: as given to --model")
    parser.add_argument("--host", default="127.0.0.1", help="default: %(default)s, which only this machine reaches")
    parser.add_argument("--port", type=_count, default=8000, help="0 takes a free one; default: %(default)s")
    parser.add_argument("--api-key", metavar="KEY", help=f"what clients must send; default: ${_KEY_VARIABLE}, or none")
    parser.add_argument(
        "--cors-origin", action="append", default=[], metavar="URL", help="let pages from here call; may be repeated"
    )
    parser.add_argument("--ignore-store", action="store_true", help="learn even from requests that say store: false")
    options.add_template_option(parser)
    parser.add_argument("--max-context", type=options.positive, metavar="TOKENS", help="default: the model's own")
    for flag, kind, default, meaning in (
        ("--batch-size", options.positive, 32, "answers written at once, on each replica"),
        ("--max-queue", _count, 256, "answers that may wait in the queue"),
        ("--max-body", options.positive, 4 * 2**20, "bytes in a request"),
        ("--save-seconds", _count, 60, "seconds within which --state-dir gets what was learned"),
        ("--drain-seconds", options.positive, 300, "seconds that requests get to finish after SIGTERM"),
    ):
        parser.add_argument(flag, type=kind, default=default, metavar="N", help=f"{meaning}; default: %(default)s")


def _bound_socket(host: str, port: int) -> socket.socket:
    """Binds the socket before the model loads, so that a port in use is reported at once. It does not listen yet."""
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        if port != address[1]:
            raise OSError("there is no such port")
        bound = socket.socket(family, kind, protocol)
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.bind(address)
    except OSError as error:
        raise OSError(f"cannot listen on {host}, port {port}: {error.strerror or error}") from None
    return bound


def _context(given: int | None, config: Any) -> int:
    own = context_of(config)
    if given and own and given > own:
        raise ValueError(f"--max-context {given} is more than the model's context of {own}")
    if (context := given or own) is None:
        raise ValueError("the model does not state its context, so give --max-context")
    return context


def _source(arguments: argparse.Namespace, choices: dict[str, Any], stack: ExitStack) -> tuple[Any, Any]:
    """Returns what answers the requests, and its tokenizer."""
    if arguments.replicas:
        choices = choices | {"batch_size": arguments.batch_size, "save_seconds": arguments.save_seconds}
        tokenizer = load_without_weights(arguments.model)[1]
        return stack.enter_context(options.replicas_from(arguments, **choices)), tokenizer
    model, tokenizer = options.model_from(arguments)
    engine = stack.enter_context(Engine(model, **choices))
    engine.save_seconds = arguments.save_seconds
    # A GPU has kernels to compile. A CPU captures each graph while it first runs it, at little more cost.
    if engine.runner.name != "plain" and model.device.type != "cpu":
        with as_memory_allows("the warm-up"):
            engine.warm_up(arguments.batch_size)
    dismiss_team()
    return engine, tokenizer


def main(arguments: argparse.Namespace) -> None:
    if missing := [name for name in ("fastapi", "uvicorn") if find_spec(name) is None]:
        raise ImportError(f"serve needs {' and '.join(missing)}: install the extra, as in pip install '.[serve]'")
    with without_collecting():
        import uvicorn

        from ..server.app import make_app
        from ..server.limiter import RequestLimiter
        from ..server.service import Service

    options.check_replica_options(arguments)
    if (api_key := os.environ.get(_KEY_VARIABLE) if arguments.api_key is None else arguments.api_key) == "":
        raise ValueError(f"the API key is empty; give one, or leave out --api-key and {_KEY_VARIABLE}")
    choices, template = options.engine_options(arguments), options.chat_template_from(arguments)
    origins = [origin.rstrip("/") for origin in arguments.cors_origin]
    share_one_heap()
    with ExitStack() as stack:
        bound = stack.enter_context(_bound_socket(arguments.host, arguments.port))
        with without_collecting():
            context = _context(arguments.max_context, load_config(arguments.model))
            source, tokenizer = _source(arguments, choices, stack)
        gc.freeze()  # else each full collection would walk all that the start has made, and stall a request
        stack.callback(gc.unfreeze)
        tokenizer.chat_template = template or tokenizer.chat_template
        service = Service(arguments.name or arguments.model, source, tokenizer, context, not arguments.ignore_store)
        limiter = RequestLimiter(arguments.batch_size * (arguments.replicas or 1), arguments.max_queue)
        stack.enter_context(limiter.threads)  # they end before the state is saved
        app = make_app(service, limiter, api_key, arguments.max_body, origins)
        settings = uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=arguments.drain_seconds)
        # uvicorn drains, and then raises the signal again. This handler lets the stack unwind, which saves.
        signal.signal(signal.SIGTERM, lambda *ignored: sys.exit(0))
        bound.listen(settings.backlog)
        host, port = bound.getsockname()[:2]
        address = f"http://{f'[{host}]' if ':' in host else host}:{port}"
        print(f"Serving {service.name} at {address}/v1, with its report at {address}/", file=sys.stderr, flush=True)
        uvicorn.Server(settings).run([bound])
