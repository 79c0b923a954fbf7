"""SwiGLU: out = silu(gate) * up."""

from __future__ import annotations

import torch.nn.functional as F
from torch import Tensor

from ._triton import Pointer, Tuple, ceil_div, jit, tl
from .backend import backend_for, launch, run_native
from .checks import check, output, unit_stride

_BLOCK = 1024


@jit
def _swiglu_kernel(
    gate: Pointer, up: Pointer, out: Pointer, row_strides: Tuple, size: int, BLOCK: tl.constexpr
) -> None:
    row = tl.program_id(0).to(tl.int64)
    column = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    inside = column < size
    g = tl.load(gate + row * row_strides[0] + column, mask=inside, other=0.0).to(tl.float32)
    u = tl.load(up + row * row_strides[1] + column, mask=inside, other=0.0).to(tl.float32)
    tl.store(out + row * row_strides[2] + column, g * tl.sigmoid(g) * u, mask=inside)


def swiglu_reference(gate: Tensor, up: Tensor) -> Tensor:
    return (F.silu(gate.float()) * up.float()).to(gate.dtype)


def swiglu(gate: Tensor, up: Tensor, *, out: Tensor | None = None) -> Tensor:
    """gate, up: [rows, size]. `out` may be either of them."""
    check("gate", gate, (None, None), None, gate)
    rows, size = gate.shape
    check("up", up, (rows, size), gate.dtype, gate)
    out = output(out, (rows, size), gate)
    backend = backend_for(gate)
    if backend == "reference":
        return out.copy_(swiglu_reference(gate, up))
    gate, up = unit_stride(gate), unit_stride(up)
    if backend == "native":
        run_native("swiglu", gate, up, out)
    else:
        strides = (gate.stride(0), up.stride(0), out.stride(0))
        launch(_swiglu_kernel, (rows, ceil_div(size, _BLOCK)), gate, up, out, strides, size, BLOCK=_BLOCK)
    return out
