"""SwiGLU, and its relatives with another activation: out = activation(gate) * up."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch.nn.functional as F
from torch import Tensor

from ._triton import Block, Pointer, Tuple, ceil_div, jit, tl
from .backend import backend_for, launch, run_native
from .checks import check, output, unit_stride

_BLOCK = 1024
# In the order of the extension's enumeration.
ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "silu": F.silu,
    "gelu_tanh": partial(F.gelu, approximate="tanh"),
    "sigmoid": F.sigmoid,
    "identity": lambda gate: gate,
}


@jit
def activate(g: Block, ACTIVATION: tl.constexpr) -> Block:
    if ACTIVATION == "silu":
        g *= tl.sigmoid(g)
    elif ACTIVATION == "gelu_tanh":  # (1 + tanh(z)) / 2 is sigmoid(2 z)
        g *= tl.sigmoid(1.5957691216057308 * (g + 0.044715 * g * g * g))
    elif ACTIVATION == "sigmoid":
        g = tl.sigmoid(g)
    return g


@jit
def _swiglu_kernel(
    gate: Pointer,
    up: Pointer,
    out: Pointer,
    row_strides: Tuple,
    size: int,
    ACTIVATION: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    column = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    inside = column < size
    g = tl.load(gate + row * row_strides[0] + column, mask=inside, other=0.0).to(tl.float32)
    u = tl.load(up + row * row_strides[1] + column, mask=inside, other=0.0).to(tl.float32)
    tl.store(out + row * row_strides[2] + column, activate(g, ACTIVATION) * u, mask=inside)


@jit
def _clamped_swiglu_kernel(
    pairs: Pointer, out: Pointer, row_strides: Tuple, size: int, alpha: float, limit: float, BLOCK: tl.constexpr
) -> None:
    row = tl.program_id(0).to(tl.int64)
    column = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    pairs += row * row_strides[0] + 2 * column
    g = tl.load(pairs, mask=column < size, other=0.0).to(tl.float32)
    u = tl.load(pairs + 1, mask=column < size, other=0.0).to(tl.float32)
    g, u = tl.where(g > limit, limit, g), tl.where(u > limit, limit, tl.where(u < -limit, -limit, u))
    tl.store(out + row * row_strides[1] + column, g * tl.sigmoid(alpha * g) * (u + 1), mask=column < size)


def check_activation(activation: str) -> None:
    if activation not in ACTIVATIONS:
        raise ValueError(f"unknown activation {activation!r}: choose from {', '.join(ACTIVATIONS)}")


def swiglu_reference(gate: Tensor, up: Tensor, *, activation: str = "silu") -> Tensor:
    return (ACTIVATIONS[activation](gate.float()) * up.float()).to(gate.dtype)


def swiglu(gate: Tensor, up: Tensor, *, activation: str = "silu", out: Tensor | None = None) -> Tensor:
    """Returns activation(gate) * up, for gate and up [rows, size]. `out` may be either of them."""
    check("gate", gate, (None, None), None, gate)
    rows, size = gate.shape
    check("up", up, (rows, size), gate.dtype, gate)
    check_activation(activation)
    out = output(out, (rows, size), gate)
    backend = backend_for(gate)
    if backend == "reference":
        return out.copy_(swiglu_reference(gate, up, activation=activation))
    gate, up = unit_stride(gate), unit_stride(up)
    if backend == "native":
        run_native("swiglu", gate, up, out, list(ACTIVATIONS).index(activation))
    else:
        strides = (gate.stride(0), up.stride(0), out.stride(0))
        launch(
            _swiglu_kernel,
            (rows, ceil_div(size, _BLOCK)),
            gate,
            up,
            out,
            strides,
            size,
            ACTIVATION=activation,
            BLOCK=_BLOCK,
        )
    return out


def clamped_swiglu_reference(pairs: Tensor, alpha: float, limit: float) -> Tensor:
    gate, up = pairs[:, ::2].float().clamp(max=limit), pairs[:, 1::2].float().clamp(-limit, limit)
    return (gate * F.sigmoid(alpha * gate) * (up + 1)).to(pairs.dtype)


def clamped_swiglu(pairs: Tensor, alpha: float, limit: float, *, out: Tensor | None = None) -> Tensor:
    """Returns gpt-oss's gate * sigmoid(alpha * gate) * (up + 1), with the gate at most `limit` and up within it.

    Gate and up take turns in pairs [rows, 2 * size].
    """
    check("pairs", pairs, (None, pairs.shape[-1] // 2 * 2), None, pairs)
    rows, size = len(pairs), pairs.shape[1] // 2
    out, backend, pairs = output(out, (rows, size), pairs), backend_for(pairs), unit_stride(pairs)
    if backend == "reference":
        out.copy_(clamped_swiglu_reference(pairs, alpha, limit))
    elif backend == "native":
        run_native("clamped_swiglu", pairs, out, alpha, limit)
    else:
        arguments = pairs, out, (pairs.stride(0), out.stride(0)), size, float(alpha), float(limit)
        launch(_clamped_swiglu_kernel, (rows, ceil_div(size, _BLOCK)), *arguments, BLOCK=_BLOCK)
    return out
