"""Several products of a few rows in one launch, each weight read where it lies: q, k and v, or a gate with its up."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ._triton import ALL_REGISTERS, INTERPRETED, Block, Pointer, Tuple, ceil_div, jit, next_power_of_2, tl
from .backend import launch
from .gpus import is_amd
from .swiglu import activate

MOST_ROWS = 128  # past these a product is bound by arithmetic, and one launch more or less no longer shows
_BLOCK_N = 32  # narrow, so that even q, k and v give every multiprocessor a program


@jit
def _load_tile(
    matrix: Pointer, starts: Block, present: Block, k: Block, INPUTS: tl.constexpr, WIDEN: tl.constexpr
) -> Block:
    tile = tl.load(matrix + starts[:, None] + k[None, :], mask=present[:, None] & (k < INPUTS)[None, :], other=0.0)
    if WIDEN:
        tile = tile.to(tl.float32)
    return tile


@jit
def _biased(sums: Block, bias: Pointer, column: Block, present: Block) -> Block:
    if bias is not None:
        sums += tl.load(bias + column, mask=present, other=0.0).to(tl.float32)[None, :]
    return sums


@jit
def _multiply_tile(
    x: Block,  # the pointer, then the indices, offsets and mask of this program's rows
    weight: Pointer,
    bias: Pointer,
    up: Pointer,  # if given, `weight` is the gate
    up_bias: Pointer,
    out: Pointer,
    out_row: int,
    column: Block,
    OUTPUTS: tl.constexpr,
    INPUTS: tl.constexpr,
    ACTIVATION: tl.constexpr,
    BLOCK_K: tl.constexpr,
    WIDEN: tl.constexpr,
) -> None:
    row, present, starts = x[1], column < OUTPUTS, column.to(tl.int64) * INPUTS
    sums = tl.zeros([row.shape[0], column.shape[0]], tl.float32)
    up_sums = tl.zeros([row.shape[0], column.shape[0]], tl.float32)
    for start in range(0, INPUTS, BLOCK_K):
        k = start + tl.arange(0, BLOCK_K)
        inputs = _load_tile(x[0], x[2], x[3], k, INPUTS, WIDEN)
        sums = tl.dot(
            inputs, tl.trans(_load_tile(weight, starts, present, k, INPUTS, WIDEN)), sums, input_precision="ieee"
        )
        if up is not None:
            ups = tl.trans(_load_tile(up, starts, present, k, INPUTS, WIDEN))
            up_sums = tl.dot(inputs, ups, up_sums, input_precision="ieee")
    sums = _biased(sums, bias, column, present)
    if up is not None:
        sums = activate(sums, ACTIVATION) * _biased(up_sums, up_bias, column, present)
    tl.store(out + row[:, None] * out_row + column[None, :], sums, mask=x[3][:, None] & present[None, :])


@jit(do_not_specialize=["rows"])
def _products_kernel(
    x: Pointer,
    weights: Tuple,  # three; an unused one has 0 outputs
    bias0: Pointer,
    bias1: Pointer,
    bias2: Pointer,
    outs: Tuple,
    row_strides: Tuple,  # of the outs, and of x
    rows: int,
    OUTPUTS0: tl.constexpr,
    OUTPUTS1: tl.constexpr,
    OUTPUTS2: tl.constexpr,
    INPUTS: tl.constexpr,
    ACTIVATION: tl.constexpr,  # if given, the first output is activation(first product) * second product
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_K: tl.constexpr,
    WIDEN: tl.constexpr,
) -> None:
    row = (tl.program_id(0) * BLOCK_M + tl.arange(0, BLOCK_M)).to(tl.int64)
    own, each = (x, row, row * row_strides[3], row < rows), tl.arange(0, BLOCK_N)
    # The tiles of the weights are numbered end to end. These are where this one would start in each.
    first = tl.program_id(1) * BLOCK_N
    second = first - (OUTPUTS0 + BLOCK_N - 1) // BLOCK_N * BLOCK_N
    third = second - (OUTPUTS1 + BLOCK_N - 1) // BLOCK_N * BLOCK_N
    if ACTIVATION is not None:
        _multiply_tile(
            own,
            weights[0],
            bias0,
            weights[1],
            bias1,
            outs[0],
            row_strides[0],
            first + each,
            OUTPUTS0,
            INPUTS,
            ACTIVATION,
            BLOCK_K,
            WIDEN,
        )
    elif second < 0:
        _multiply_tile(
            own,
            weights[0],
            bias0,
            None,
            None,
            outs[0],
            row_strides[0],
            first + each,
            OUTPUTS0,
            INPUTS,
            None,
            BLOCK_K,
            WIDEN,
        )
    elif third < 0:
        _multiply_tile(
            own,
            weights[1],
            bias1,
            None,
            None,
            outs[1],
            row_strides[1],
            second + each,
            OUTPUTS1,
            INPUTS,
            None,
            BLOCK_K,
            WIDEN,
        )
    else:
        _multiply_tile(
            own,
            weights[2],
            bias2,
            None,
            None,
            outs[2],
            row_strides[2],
            third + each,
            OUTPUTS2,
            INPUTS,
            None,
            BLOCK_K,
            WIDEN,
        )


def launch_products(
    x: Tensor, products: Sequence[tuple[Tensor, Tensor | None, Tensor]], activation: str | None
) -> None:
    """Computes two or three products in one launch. Each is (contiguous weight, bias, out)."""
    weights, biases, outs = zip(*[*products, products[-1]][:3], strict=True)
    widths = [*(len(weight) for weight, _, _ in products), 0]
    block_m = min(max(next_power_of_2(len(x)), 16), 64)
    tiles = sum(ceil_div(width, _BLOCK_N) for width in (widths if activation is None else widths[:1]))
    launch(
        _products_kernel,
        (ceil_div(len(x), block_m), tiles),
        *(x, weights, *biases, outs, tuple(each.stride(0) for each in (*outs, x)), len(x), *widths[:3], x.shape[1]),
        ACTIVATION=activation,
        BLOCK_M=block_m,
        BLOCK_N=_BLOCK_N,
        BLOCK_K=min(max(next_power_of_2(x.shape[1]), 16), 32 if x.dtype == torch.float32 else 128),
        WIDEN=INTERPRETED and x.dtype == torch.bfloat16,  # the interpreter's bf16 dot is wrong
        num_warps=4,
        # Within the 64 KB of shared memory of AMD's GPUs, and the 99 KB of sm_86 and sm_89.
        num_stages=2 if is_amd(x.device) else 4 if block_m < 64 else 3,
        **ALL_REGISTERS,
    )
