"""Memory that grows without moving, because captured graphs hold its addresses."""

import ctypes
import math
import mmap
import platform
import sys
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from . import cuda_range
from .host_memory import free_host_memory, give_back, huge_pages_allowed

_MAP_NORESERVE = 0x4000 if sys.platform == "linux" else 0  # without it, large ranges can make a fork fail
_M_ARENA_MAX = -8  # as in malloc.h

# A library that allocates for itself, and torch on a CPU, raise a plain RuntimeError with one of these.
_OOM_MESSAGES = ("out of memory", "_ALLOC_FAILED", "can't allocate memory", "not enough memory")


class OverLimitError(MemoryError):
    """A text is longer than the cache may ever hold. No memory has run out."""


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return not isinstance(error, OverLimitError)
    return isinstance(error, RuntimeError) and any(words in str(error) for words in _OOM_MESSAGES)


def describe_oom(error: BaseException) -> str:
    """Shortens an out-of-memory error for a warning, since torch's message runs to a paragraph."""
    return textwrap.shorten(f"{type(error).__name__}: {error}", 200, placeholder=" ...")


@contextmanager
def as_memory_allows(work: str) -> Iterator[None]:
    """Ends optional work with a warning if memory runs out."""
    try:
        yield
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        warnings.warn(f"memory ran out, so {work} is cut short ({describe_oom(error)})", stacklevel=3)


def free_memory(device: torch.device) -> int:
    """Returns the device's free memory in bytes."""
    if device.type == "cuda":
        unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + unused
    return free_host_memory()


def safe_to_exhaust(device: torch.device) -> int:
    """Returns how many bytes one may try to take: all of a GPU, and none of a host.

    A full GPU raises an error, but a full host kills the process.
    """
    return torch.cuda.mem_get_info(device)[1] if device.type == "cuda" else 0


def return_free_memory(device: torch.device) -> None:
    """Hands what the allocators keep for reuse back to the system."""
    if device.type == "cuda":
        torch.cuda.empty_cache()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def share_one_heap() -> None:
    """Makes all threads share one glibc heap. Use it in a process of our own, where many threads run rounds.

    glibc gives each thread a heap that keeps the most it ever held, so memory would creep up until every one of them
    had run the largest round.
    """
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def growth_obstacle(device: torch.device) -> str | None:
    """Returns why a Reservation on this device must take all of its memory at once, or None if it can grow."""
    if device.type == "cuda":
        return cuda_range.obstacle(device)
    return None if device.type in ("cpu", "meta") else f"{device.type} cannot reserve addresses"


class Reservation:
    """A tensor of zeros whose addresses are set aside at once, and whose memory is taken from the front as needed."""

    def __init__(
        self, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, is_sparse: bool = False
    ) -> None:
        """One that `is_sparse` will have rows discarded, so it gets no huge pages."""
        self._row_bytes, self._range, self._mapping = math.prod(shape[1:]) * dtype.itemsize, None, None
        size = shape[0] * self._row_bytes
        if not size or device.type == "meta" or growth_obstacle(device) is not None:
            self.tensor = torch.zeros(shape, dtype=dtype, device=device)
            return
        if device.type == "cuda":
            self._range = cuda_range.CudaRange(size, device)
            octets = self._range.as_tensor()
        else:  # the system backs a page when it is first written
            memory = self._mapping = mmap.mmap(-1, size, mmap.MAP_PRIVATE | _MAP_NORESERVE)
            if huge_pages_allowed():
                memory.madvise(mmap.MADV_NOHUGEPAGE if is_sparse else mmap.MADV_HUGEPAGE)
            octets = torch.frombuffer(memory, dtype=torch.uint8)
        self.tensor = octets[:size].view(dtype).view(shape)

    def back(self, rows: int) -> bool:
        """Makes `tensor[:rows]` usable. Returns False if the device has no memory left for that."""
        return self._range is None or self._range.back(rows * self._row_bytes)

    def discard(self, row: int) -> None:
        """On a CPU, gives back the memory of one row, whose values are then undefined."""
        start, end = row * self._row_bytes, (row + 1) * self._row_bytes
        start, end = start + -start % mmap.PAGESIZE, end - end % mmap.PAGESIZE
        if self._mapping is not None and start < end:
            give_back(self._mapping, start, end)

    def shrink(self, rows: int) -> None:
        """Gives back what memory it can of all that follows `tensor[:rows]`."""
        size = rows * self._row_bytes
        if self._range is not None:
            self._range.shrink(size)
        elif self._mapping is not None and (start := size + -size % mmap.PAGESIZE) < len(self._mapping):
            give_back(self._mapping, start, len(self._mapping))


class Buffers:
    """Scratch tensors of any size that share memory. A shape always gets the same addresses.

    A larger shape adds a buffer rather than replacing one. Sizes double, so all of them together stay small.
    """

    def __init__(self, dtype: torch.dtype, device: torch.device) -> None:
        self._buffers = [torch.empty(0, dtype=dtype, device=device)]

    def take(self, *shape: int) -> Tensor:
        size, largest = math.prod(shape), self._buffers[-1]
        if size > len(largest):
            self._buffers.append(largest.new_empty(max(size, 2 * len(largest))))
        return next(buffer for buffer in self._buffers if len(buffer) >= size)[:size].view(shape)
