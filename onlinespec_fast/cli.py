"""The `onlinespec` command."""

import argparse
import io
import sys
from collections.abc import Sequence
from importlib import import_module, metadata
from itertools import pairwise
from typing import Any

from .runtime.collector import without_collecting
from .runtime.head_start import head_start

COMMANDS = {
    "run": "Answer the prompts in a file, learning on the way.",
    "serve": "Serve OpenAI's API, and learn from its traffic.",
    "demo": "Watch a cold drafter learn on SmolLM2-135M-Instruct, beside transformers.",
    "train": "Warm a drafter up offline, on the model's own answers to the prompts in a file.",
    "report": "Draw the learning curves of one or more runs on a self-contained HTML page.",
    "export": "Write a learned drafter as a checkpoint that vLLM and SGLang load.",
    "reason": "Answer with Lookahead Reasoning, which speculates whole steps. This is not lossless.",
    "doctor": "Check each operation on this device against its reference, and try a model beside transformers.",
}


def _version() -> str:
    """Reads the installed version, which comes from pyproject.toml. A bare source tree has none."""
    try:
        return metadata.version("onlinespec-fast")
    except metadata.PackageNotFoundError:
        return "(not installed)"


class _CommandParser(argparse.ArgumentParser):
    """Imports a command's module, which takes seconds, only once that command has been chosen."""

    def __init__(self, command: str, **settings: Any) -> None:
        super().__init__(**settings)
        self._command = command

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if self.get_default("main") is None:
            with without_collecting():
                module = import_module(f"onlinespec_fast.commands.{self._command}")
            module.add_arguments(self)
            self.set_defaults(main=module.main)
        return super().parse_known_args(args, namespace)


def _model_loaded_here(argv: Sequence[str]) -> str | None:
    """Returns the model that this process will load, before the command's own parser has been imported."""
    words = [part for word in argv for part in (word.split("=", 1) if word.startswith("--") else [word])]
    if words[:1] not in (["run"], ["serve"]) or any(word.startswith("--repl") for word in words):  # or replicas will
        return None
    return next((value for flag, value in pairwise(words) if flag == "--model"), None)


def main(argv: Sequence[str] | None = None) -> int:
    with head_start(_model_loaded_here(sys.argv[1:] if argv is None else argv)):
        return _run_command(argv)


def _run_command(argv: Sequence[str] | None) -> int:
    parser = argparse.ArgumentParser(prog="onlinespec", description="Speculative decoding that learns as it runs.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {_version()}")
    subparsers = parser.add_subparsers(required=True, metavar="command", parser_class=_CommandParser)
    for name, summary in COMMANDS.items():
        subparsers.add_parser(name, help=summary, description=summary, command=name)
    arguments = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # results are UTF-8 whatever the locale
    try:
        return arguments.main(arguments) or 0
    except (OSError, ValueError, ImportError, FloatingPointError, MemoryError) as error:
        print(f"onlinespec: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("onlinespec: interrupted", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(main())
