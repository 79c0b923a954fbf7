"""A 32-bit checksum of a tensor's bytes, at the speed of reading them. It notices accidents, not forgeries."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from ._triton import Pointer, ceil_div, jit, tl
from .backend import backend_for, launch, run_native
from .checks import check

_MASK = 2**32 - 1
_BLOCK = 4096  # words to a program


@jit(do_not_specialize=["count"])
def _checksum_kernel(halves: Pointer, sums: Pointer, count: int, BLOCK: tl.constexpr) -> None:
    """Sums one block of mixed words. It reads `count` 16-bit halves, as a half tensor may start or end mid-word."""
    word = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    half = 2 * word[:, None] + tl.arange(0, 2)[None, :]
    low, high = tl.split(tl.load(halves + half, mask=half < count, other=0).to(tl.int64) & 0xFFFF)
    mixed = (((low | high << 16) ^ word * 0x9E3779B1) * 0x2C1B3C6D) & 0xFFFFFFFF
    tl.store(sums + tl.program_id(0), tl.sum(tl.where(2 * word < count, mixed ^ mixed >> 15, 0)) & 0xFFFFFFFF)


def checksum_reference(values: Tensor) -> Tensor:
    """Sums mix(word ^ key(position)) over the 32-bit words, so that a swap of two words shows too."""
    octets = values.view(torch.uint8)
    words = F.pad(octets, (0, -len(octets) % 4)).clone().view(torch.int32).long() & _MASK
    mixed = (words ^ torch.arange(len(words), device=words.device) * 0x9E3779B1) * 0x2C1B3C6D & _MASK
    return (mixed ^ mixed >> 15).sum() & _MASK


def checksum(values: Tensor, out: Tensor) -> None:
    """Writes the checksum of contiguous `values` [size] to int64 `out` [1]."""
    check("values", values, (None,), None, values)
    check("out", out, (1,), torch.int64, values)
    backend = backend_for(values)
    if backend == "reference":
        out.copy_(checksum_reference(values))
    elif backend == "native":
        run_native("checksum", values, out)
    else:
        halves = values.view(torch.int16)
        sums = out.new_empty(ceil_div(len(halves), 2 * _BLOCK))
        launch(_checksum_kernel, (len(sums),), halves, sums, len(halves), BLOCK=_BLOCK, num_warps=8)
        out.copy_(sums.sum() & _MASK)
