"""out = gain * (factor * x + added), then optionally cap * tanh(out / cap). It also converts between dtypes."""

from __future__ import annotations

import torch
from torch import Tensor

from ._triton import Pointer, Tuple, ceil_div, jit, tl
from .backend import backend_for, launch, run_native
from .checks import check, check_writable, unit_stride

_BLOCK = 1024


@jit
def _scale_add_kernel(
    x: Pointer,
    added: Pointer,
    gain: Pointer,
    out: Pointer,
    row_strides: Tuple,
    size: int,
    factor: float,
    CAP: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    column = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    inside = column < size
    value = tl.load(x + row * row_strides[0] + column, mask=inside, other=0.0).to(tl.float32) * factor
    if added is not None:
        value += tl.load(added + row * row_strides[1] + column, mask=inside, other=0.0).to(tl.float32)
    if gain is not None:
        value *= tl.load(gain).to(tl.float32)
    if CAP > 0:
        value = CAP * (2 * tl.sigmoid(value * (2 / CAP)) - 1)
    tl.store(out + row * row_strides[2] + column, value, mask=inside)


def scale_add_reference(
    x: Tensor, factor: float = 1.0, added: Tensor | None = None, gain: Tensor | None = None, cap: float = 0.0
) -> Tensor:
    """Computes `scale_add` in PyTorch, and returns it in float32."""
    value = (x.float() * factor + (0 if added is None else added.float())) * (1 if gain is None else gain.float())
    return cap * torch.tanh(value / cap) if cap else value


def scale_add(
    x: Tensor,
    factor: float = 1.0,
    added: Tensor | None = None,
    gain: Tensor | None = None,
    cap: float = 0.0,
    *,
    out: Tensor,
) -> Tensor:
    """Writes gain * (factor * x + added) to `out`, soft-capped if there is a `cap`.

    x, added and out are [rows, size], and gain is [1]. Each has any float dtype, and `out` may be one of the others.
    """
    check("x", x, (None, None), None, x)
    rows, size = x.shape
    check("out", out, (rows, size), None, x)
    check_writable("out", out)
    if added is not None:
        check("added", added, (rows, size), None, x)
    if gain is not None:
        check("gain", gain, (1,), None, x)
    if cap < 0:
        raise ValueError(f"cap must not be negative, not {cap}")
    backend = backend_for(x)
    if backend == "reference":
        return out.copy_(scale_add_reference(x, factor, added, gain, cap))
    x, added = unit_stride(x), None if added is None else unit_stride(added)
    if backend == "native":
        run_native("scale_add", x, added, gain, out, factor, cap)
    else:
        strides, grid = (
            (x.stride(0), 0 if added is None else added.stride(0), out.stride(0)),
            (rows, ceil_div(size, _BLOCK)),
        )
        launch(_scale_add_kernel, grid, x, added, gain, out, strides, size, float(factor), CAP=float(cap), BLOCK=_BLOCK)
    return out
