"""A 32-bit checksum of a tensor's bytes, at the speed of reading them. It notices accidents, not forgeries."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .backend import backend_for, run_native
from .checks import check

_MASK = 2**32 - 1


def checksum_reference(values: Tensor) -> Tensor:
    """The sum over 32-bit words of mix(word ^ key(position)), so that a swap of two words shows too."""
    octets = values.view(torch.uint8)
    words = F.pad(octets, (0, -len(octets) % 4)).clone().view(torch.int32).long() & _MASK
    mixed = (words ^ torch.arange(len(words), device=words.device) * 0x9E3779B1) * 0x2C1B3C6D & _MASK
    return (mixed ^ mixed >> 15).sum() & _MASK


def checksum(values: Tensor, out: Tensor) -> None:
    """Writes the checksum of contiguous `values` [size] to int64 `out` [1]. Off the CPU this is the reference."""
    check("values", values, (None,), None, values)
    check("out", out, (1,), torch.int64, values)
    if backend_for(values) == "native":
        run_native("checksum", values, out)
    else:
        out.copy_(checksum_reference(values))
