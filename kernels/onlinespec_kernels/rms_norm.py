"""RMSNorm fused with the residual add: residual += x; out = residual / rms(residual) * (offset + weight)."""

from __future__ import annotations

import torch
from torch import Tensor

from ._triton import Pointer, Tuple, jit, next_power_of_2, tl
from .backend import backend_for, launch, run_native
from .checks import check, check_writable, output, unit_stride


@jit
def _rms_norm_kernel(
    x: Pointer,
    residual: Pointer,
    weight: Pointer,
    out: Pointer,
    row_strides: Tuple,
    eps: float,
    OFFSET: tl.constexpr,
    SIZE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    column = tl.arange(0, BLOCK)
    inside = column < SIZE
    value = tl.load(x + row * row_strides[0] + column, mask=inside, other=0.0).to(tl.float32)
    if residual is not None:
        residual += row * row_strides[1] + column
        total = (value + tl.load(residual, mask=inside, other=0.0).to(tl.float32)).to(x.dtype.element_ty)
        tl.store(residual, total, mask=inside)
        value = total.to(tl.float32)
    value *= tl.rsqrt(tl.sum(value * value) / SIZE + eps)
    if weight is not None:
        value *= OFFSET + tl.load(weight + column, mask=inside, other=0.0).to(tl.float32)
    tl.store(out + row * row_strides[2] + column, value, mask=inside)


def rms_norm_reference(
    x: Tensor, weight: Tensor | None, eps: float, residual: Tensor | None = None, *, offset: float = 0.0
) -> Tensor:
    value = (x if residual is None else residual.add_(x)).float()
    gain = 1 if weight is None else offset + weight.float()
    return (value * torch.rsqrt(value.square().mean(-1, keepdim=True) + eps) * gain).to(x.dtype)


def rms_norm(
    x: Tensor,
    weight: Tensor | None,
    eps: float,
    residual: Tensor | None = None,
    *,
    offset: float = 0.0,
    out: Tensor | None = None,
) -> Tensor:
    """Normalises x [rows, size]. Given `residual`, adds x to it in place and normalises the sum.

    Without a weight the gain is 1.
    """
    check("x", x, (None, None), None, x)
    rows, size = x.shape
    if weight is not None:
        check("weight", weight, (size,), x.dtype, x)
    if residual is not None:
        check("residual", residual, (rows, size), x.dtype, x)
        check_writable("residual", residual)
    out = output(out, (rows, size), x)
    backend = backend_for(x)
    if backend == "reference":
        return out.copy_(rms_norm_reference(x, weight, eps, residual, offset=offset))
    x, weight = unit_stride(x), None if weight is None else unit_stride(weight)
    if backend == "native":
        run_native("rms_norm", x, residual, weight, out, eps, offset)
    else:
        strides = (x.stride(0), 0 if residual is None else residual.stride(0), out.stride(0))
        block = next_power_of_2(size)
        settings = {"OFFSET": float(offset), "SIZE": size, "BLOCK": block, "num_warps": min(max(block // 512, 1), 16)}
        launch(_rms_norm_kernel, (rows,), x, residual, weight, out, strides, eps, **settings)
    return out
