"""Check each operation on this device against its reference, and try a model beside transformers."""

import argparse
import platform
from importlib import metadata

import torch

from onlinespec_kernels.backend import instruction_sets

from ..runtime.devices import usable_device
from . import options
from .doctor_checks import all_checks
from .doctor_trial import try_model


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"{package} not installed"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model_options(parser, required=False)
    parser.add_argument(
        "--max-new-tokens", type=options.positive, default=64, metavar="N", help="with --model; default: %(default)s"
    )


def main(arguments: argparse.Namespace) -> int:
    device = usable_device(arguments.device)
    print(", ".join(map(_version, ("onlinespec-fast", "torch", "triton", "flash-attn", "transformers"))))
    print(f"Python {platform.python_version()} on {platform.platform()}")
    print(f"CPU: {torch.get_num_threads()} threads, instruction sets {', '.join(instruction_sets())}")
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        print(f"GPU: {torch.cuda.get_device_name(device)}, sm_{major}{minor}, CUDA {torch.version.cuda}")
        free, total = (size / 2**30 for size in torch.cuda.mem_get_info(device))
        print(f"GPU memory: {free:.1f} of {total:.1f} GiB free")
    loaded = options.model_from(arguments) if arguments.model else None
    print()
    failures = []
    for name, implementation, checks in all_checks(device):
        failed = []
        for dtype, check in checks.items():
            try:
                check()
            except Exception as error:  # whatever went wrong belongs in the report
                failed.append(f"{name} in {dtype}: {type(error).__name__}: {error}")
        print(f"{name:<16}{'FAILED' if failed else 'ok':<8}{implementation}", flush=True)
        failures += failed
    if loaded is not None:
        print()
        try:
            failures += try_model(arguments.model, *loaded, arguments.max_new_tokens)
        except Exception as error:
            failures.append(f"{arguments.model}: {type(error).__name__}: {error}")
    print("", *failures or ["All checks passed."], sep="\n")
    return int(bool(failures))
