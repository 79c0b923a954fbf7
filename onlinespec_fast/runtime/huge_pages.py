"""Asks Linux to back a model's weights with huge pages: as they are allocated, or else where they lie.

A pass reads every weight once, so with small pages it misses the TLB all the way through.
"""

import ctypes
import mmap
from collections import Counter
from collections.abc import Iterable

import torch
from torch import Tensor

from .host_memory import give_back, huge_mapping, huge_pages_allowed

_PAGE, _BLOCK = 2**21, 2**28
_MADV_COLLAPSE = 25  # Linux 6.1; earlier kernels refuse it


class HugeArena:
    """Allocates tensors of bytes end to end, in huge pages from the start. Collapsing them later would copy them."""

    def __init__(self, first_block: mmap.mmap | None = None) -> None:
        self._memory, self._used = first_block, 0

    def __call__(self, size: int) -> Tensor:
        if self._memory is None or self._used + size > len(self._memory):
            self.trim()
            self._memory, self._used = huge_mapping(max(size, _BLOCK)), 0  # it is freed with its last tensor
        start, self._used = self._used, self._used + size + -size % 64
        return torch.frombuffer(self._memory, dtype=torch.uint8, count=size, offset=start)

    def trim(self) -> None:
        """Gives back the unused part of the current block."""
        if self._memory is not None and (end := self._used + -self._used % _PAGE) < len(self._memory):
            give_back(self._memory, end, len(self._memory))


def pages_to_collapse(spans: Iterable[tuple[int, int]]) -> list[int]:
    """Returns the huge pages that these (address, size) spans nearly fill, so that collapsing adds little memory."""
    covered = Counter[int]()
    for start, size in spans:
        for page in range(start // _PAGE * _PAGE, start + size, _PAGE):
            covered[page] += min(start + size, page + _PAGE) - max(start, page)
    return [page for page, size in covered.items() if size >= _PAGE * 3 // 4]


def prefer_huge_pages(tensors: Iterable[Tensor]) -> int:
    """Asks for huge pages, and returns how many bytes got them. The system may decline, as for a mapped file."""
    spans = {(tensor.data_ptr(), tensor.nbytes) for tensor in tensors if tensor.is_cpu and tensor.is_contiguous()}
    pages = pages_to_collapse(spans)
    if not pages or not huge_pages_allowed():
        return 0
    madvise = ctypes.CDLL(None).madvise
    madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    return _PAGE * sum(madvise(page, _PAGE, _MADV_COLLAPSE) == 0 for page in pages)
