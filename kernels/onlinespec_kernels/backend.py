"""Chooses the back end that runs an operation, and launches native and Triton kernels."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.utils._mode_utils import no_dispatch

from . import _native, _triton

BACKENDS = ("triton", "native", "reference")
FLOAT_DTYPES = (torch.float32, torch.float16, torch.bfloat16)


class Launcher(Protocol):
    """Intercepts kernel launches, to capture or inspect them."""

    def native(self, kernel: str, arguments: tuple[Any, ...]) -> None: ...

    def triton(self, kernel: Any, grid: tuple[int, ...], arguments: tuple[Any, ...], meta: dict[str, Any]) -> None: ...


_forced_backend = ContextVar("backend", default=os.environ.get("ONLINESPEC_BACKEND") or None)
_forced_instruction_set = ContextVar("instruction_set", default=os.environ.get("ONLINESPEC_ISA") or None)
_launcher: ContextVar[Launcher | None] = ContextVar("launcher", default=None)
_queue: ContextVar["NativeQueue | None"] = ContextVar("queue", default=None)
_INSTRUCTION_SETS = tuple(_native.instruction_sets())
# "GNU" or "LLVM" for torch's OpenMP runtime, or "own" for the extension's pool, which serves a torch that has none.
THREAD_RUNTIME = _native.use_threads_of("" if os.environ.get("ONLINESPEC_OWN_THREADS") == "1" else torch._C.__file__)


@contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def use_backend(name: str, instruction_set: str | None = None) -> Iterator[None]:
    """Forces "triton", "native" or "reference" in this thread; for "native", optionally an instruction set too."""
    chosen = instruction_set or _forced_instruction_set.get()
    with _setting(_forced_backend, name), _setting(_forced_instruction_set, chosen):
        yield


@contextmanager
def launching_through(launcher: Launcher) -> Iterator[None]:
    """Sends the kernel launches inside to `launcher` instead of running them."""
    with _setting(_launcher, launcher):
        yield


def instruction_sets() -> tuple[str, ...]:
    """Returns the native kernels' instruction sets that this processor can run, best first."""
    return _INSTRUCTION_SETS


def instruction_set() -> str:
    return _forced_instruction_set.get() or _INSTRUCTION_SETS[0]


def dismiss_team() -> None:
    """Ends the calling thread's workers, if it has any. Its next kernel starts new ones.

    Every thread that has run a kernel keeps a team. Once those outnumber the cores, GNU OpenMP puts workers to sleep
    after each parallel region, even if all other teams are idle. Waking them can double the time of a pass.
    """
    _native.dismiss_team()


def explain_backend(device: torch.device) -> tuple[str, str]:
    """Returns the back end for tensors on `device`, and the reason for it."""
    forced = _forced_backend.get()
    if forced is not None:
        if forced not in BACKENDS:
            raise ValueError(f"unknown back end {forced!r}: choose from {', '.join(BACKENDS)}")
        if forced == "native" and device.type != "cpu":
            raise ValueError(f"the native back end needs CPU tensors, not {device.type}")
        if forced == "triton" and not (_triton.INTERPRETED if device.type == "cpu" else _triton.AVAILABLE):
            raise ValueError("the triton back end needs triton and, for CPU tensors, TRITON_INTERPRET=1 before import")
        return forced, "it was asked for"
    if device.type == "cpu":
        return "native", "the tensors are on the CPU"
    if device.type != "cuda":
        return "reference", f"there are no kernels for {device.type}"
    if not _triton.AVAILABLE:
        raise ImportError("CUDA tensors need triton; install it, or set ONLINESPEC_BACKEND=reference to do without")
    return "triton", "the tensors are on a GPU"


def backend_for(tensor: Tensor) -> str:
    return explain_backend(tensor.device)[0]


def _as_array(tensor: Tensor) -> Any:
    tensor = tensor.detach() if tensor.requires_grad else tensor
    return (tensor.view(torch.uint16) if tensor.dtype is torch.bfloat16 else tensor).numpy()


def as_buffers(*values: Any) -> tuple[Any, ...]:
    """Converts each tensor to an array over the same memory, which also stops torch from resizing that memory."""
    with no_dispatch():  # these are only views, and showing them to a capture in Python would double its time
        return tuple([_as_array(value) if isinstance(value, Tensor) else value for value in values])


def as_buffer(value: Any) -> Any:
    return as_buffers(value)[0]


class NativeQueue:
    """Queues native kernels to run together, in one parallel region.

    A kernel sweeps the processor's caches, so the Python that issues the next one runs several times faster if no
    kernel has run in between.
    """

    def __init__(self) -> None:
        self._program: _native.Program | None = None

    def native(self, kernel: str, arguments: tuple[Any, ...]) -> None:
        self._program = self._program or _native.Program(instruction_set())
        getattr(self._program, kernel)(*arguments)

    def run(self) -> _native.Program | None:
        """Runs the queued kernels. Returns them as a program that can be run again, or None if there were none."""
        program, self._program = self._program, None
        if program is not None:
            program.run(torch.get_num_threads())
        return program


@contextmanager
def queueing_native(enabled: bool) -> Iterator[None]:
    """Defers the native kernels inside to the block's end. Until then torch must not touch any of their tensors."""
    queue = NativeQueue()
    with _setting(_queue, queue if enabled else None):
        yield
    queue.run()


def run_native(kernel: str, *arguments: Any) -> None:
    """Runs a native kernel now, or hands it to the active launcher or queue."""
    buffers = as_buffers(*arguments)
    for taker in (_launcher.get(), _queue.get()):
        if taker is not None:
            return taker.native(kernel, buffers)
    queue = NativeQueue()
    queue.native(kernel, buffers)
    queue.run()


def launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **meta: Any) -> None:
    """Launches a Triton kernel on the device of its first argument, or of the first in that tuple."""
    launcher, meta["enable_fp_fusion"] = _launcher.get(), True  # its default differs between Triton releases
    if launcher is not None:
        launcher.triton(kernel, grid, arguments, meta)
        return
    with torch.cuda.device_of(arguments[0][0] if isinstance(arguments[0], tuple) else arguments[0]):
        kernel[grid](*arguments, **meta)
