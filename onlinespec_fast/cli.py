"""The `onlinespec` command."""

import argparse
import io
import sys
from collections.abc import Sequence
from importlib import import_module, metadata

COMMANDS = ("run", "serve", "demo", "train", "report", "export", "reason", "doctor")


def _version() -> str:
    """Reads the installed version, which comes from pyproject.toml. A bare source tree has none."""
    try:
        return metadata.version("onlinespec-fast")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="onlinespec", description="Speculative decoding that learns as it runs.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {_version()}")
    subparsers = parser.add_subparsers(required=True, metavar="command")
    for name in COMMANDS:
        module = import_module(f"onlinespec_fast.commands.{name}")
        subparser = subparsers.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(subparser)
        subparser.set_defaults(main=module.main)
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
