"""LoRA's update to a projection's output: out += scale * (x @ down.T) @ up.T. On a GPU these are torch's products."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .backend import backend_for, run_native
from .checks import check, check_writable, unit_stride


class LowRank(NamedTuple):
    """One LoRA adapter's update. Its matrices may have another dtype than x: PEFT keeps them in float32."""

    down: Tensor  # [rank, inputs]
    up: Tensor  # [outputs, rank]
    scale: float


def add_low_rank_reference(x: Tensor, update: LowRank, out: Tensor) -> None:
    out.copy_(out.float() + update.scale * (x.float() @ update.down.float().T @ update.up.float().T))


def add_low_rank(x: Tensor, updates: Sequence[LowRank], outs: Sequence[Tensor]) -> None:
    """Adds each of up to three updates of x [rows, inputs] to an `out` of its own. Not differentiable."""
    check("x", x, (None, None), None, x)
    for (down, up, _), out in zip(updates, outs, strict=True):
        check("down", down, (None, x.shape[1]), None, x)
        check("up", up, (None, len(down)), down.dtype, x)
        check("out", out, (len(x), len(up)), x.dtype, x)
        check_writable("out", out)
    backend, pairs = backend_for(x), list(zip(updates, outs, strict=True))
    if backend == "native":
        middle = x.new_empty(len(x), sum(len(update.down) for update in updates), dtype=torch.float32)
        fields = (
            field for (down, up, scale), out in pairs for field in (unit_stride(down), unit_stride(up), scale, out)
        )
        run_native("add_low_rank", unit_stride(x), middle, *fields)
        return
    for update, out in pairs:
        if backend == "reference":
            add_low_rank_reference(x, update, out)
        else:
            out.add_(x.to(update.down.dtype) @ update.down.T @ update.up.T, alpha=update.scale)
