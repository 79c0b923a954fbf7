"""Check each operation on this device against its reference, and try a model beside transformers."""

import argparse
import platform
import time
import warnings
from importlib import metadata
from pathlib import Path

import torch

from onlinespec_kernels import gpus
from onlinespec_kernels.backend import FLOAT_DTYPES, THREAD_RUNTIME, instruction_sets

from ..hf.loading import DTYPES
from ..runtime.devices import usable_device
from . import options
from .doctor_checks import all_checks
from .doctor_trial import try_model

_PACKAGE = Path(__file__).parents[1]


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"{package} not installed"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model_options(parser, required=False)
    parser.add_argument("--drafter", help="with --model; as in `run`")
    parser.add_argument(
        "--max-new-tokens", type=options.positive, default=64, metavar="N", help="with --model; default: %(default)s"
    )


def _describe(device: torch.device) -> None:
    print(", ".join(map(_version, ("onlinespec-fast", "torch", "triton", "flash-attn", "transformers"))))
    print(f"Python {platform.python_version()} on {platform.platform()}")
    threads = f"{torch.get_num_threads()} threads ({THREAD_RUNTIME})"
    print(f"CPU: {threads}, instruction sets {', '.join(instruction_sets())}")
    if device.type == "cuda":
        platform_name = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        print(f"GPU: {torch.cuda.get_device_name(device)}, {gpus.architecture(device)}, {platform_name}")
        free, total = (size / 2**30 for size in torch.cuda.mem_get_info(device))
        print(f"GPU memory: {free:.1f} of {total:.1f} GiB free")
    if gpus.predates_ampere(device):
        print("Warning: Triton uses no tensor cores before sm_80, so transformers may be faster on this GPU.")


def _check_kernels(device: torch.device, dtype: torch.dtype) -> list[str]:
    """Prints a line for each operation, and returns what failed. A GPU takes one dtype, since each is compiled anew."""
    dtypes = FLOAT_DTYPES if device.type == "cpu" else [dtype]
    failures = []
    for name, implementation, checks in all_checks(device, dtypes):
        failed = []
        for case, check in checks.items():
            try:
                check()
            except Exception as error:  # whatever went wrong belongs in the report
                failed.append(f"{name} in {case}: {type(error).__name__}: {error}")
        print(f"{name:<16}{'FAILED' if failed else 'ok':<8}{implementation}", flush=True)
        failures += failed
    return failures


def _is_own(warning: warnings.WarningMessage) -> bool:
    """Returns whether the engine gave it, as it does whenever it falls back. torch's C++ blames its caller too."""
    is_from_here = _PACKAGE in Path(warning.filename).parents and "Triggered internally" not in str(warning.message)
    return is_from_here and warning.category is UserWarning


def main(arguments: argparse.Namespace) -> int:
    if arguments.drafter and not arguments.model:
        raise ValueError("--drafter needs a --model")
    device, started = usable_device(arguments.device), time.monotonic()
    loaded = options.model_from(arguments) if arguments.model else None
    dtype = loaded[0].dtype if loaded else DTYPES.get(arguments.dtype, gpus.half_dtype(device))
    print("```text")  # so that an issue keeps the columns
    _describe(device)
    print()
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", category=UserWarning, module="onlinespec")
        failures = _check_kernels(device, dtype)
        if loaded is not None:
            print()
            try:
                failures += try_model(arguments.model, *loaded, arguments.max_new_tokens, arguments.drafter or "auto")
            except Exception as error:
                failures.append(f"{arguments.model}: {type(error).__name__}: {error}")
    for message, is_own in {str(each.message): _is_own(each) for each in caught}.items():
        if is_own:
            failures.append(f"It warned: {message}")
        else:
            print(f"A library warned: {message}")
    print("", *failures or ["All checks passed."], f"That took {time.monotonic() - started:.0f} s.", "```", sep="\n")
    return int(bool(failures))
