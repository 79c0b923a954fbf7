"""The GPU's kernels for packed weights. They widen the codes in registers, and never write floats of them to memory.

Both go through the inputs in order, with no atomic additions, so a row's result does not depend on the other rows.
"""

from __future__ import annotations

import struct
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from ._triton import ALL_REGISTERS, INTERPRETED, Block, Pointer, ceil_div, jit, tl
from .backend import launch
from .packing import FORMATS, PANEL, Packed

_FEW_ROWS = 16
# Rows, outputs and inputs of a tile. With few rows the product is bound by memory, and needs many programs.
FEW_TILE, MANY_TILE = (_FEW_ROWS, 32, 128), (64, 64, 64)
_UNPACKED_ROWS, _UNPACKED_INPUTS = 4, 256


@jit
def _load_field(record: Block, offset: Block, present: Block, dtype: tl.constexpr) -> Block:
    return tl.load((record + offset).to(tl.pointer_type(dtype)), mask=present, other=0)


@jit
def _level(codes: Block, A: tl.constexpr, B: tl.constexpr, C: tl.constexpr, D: tl.constexpr) -> Block:
    """Looks codes up in a table of 16 signed bytes, which is held in four words."""
    word = tl.where(codes < 8, tl.where(codes < 4, A, B), tl.where(codes < 12, C, D))
    return word << (24 - 8 * (codes & 3)) >> 24


@jit
def load_weights(
    panels: Pointer, outputs: Block, first: Block, inputs: int, FORMAT: tl.constexpr, COUNT: tl.constexpr
) -> Block:
    """Decodes float32 weights [outputs, COUNT], from stored input `first` on. Zeros follow the last input."""
    # FORMAT comes from `described`.
    BITS: tl.constexpr = FORMAT[0]
    BLOCKS: tl.constexpr = FORMAT[1]
    GROUPS: tl.constexpr = FORMAT[2]
    quad = (first // 4 + tl.arange(0, COUNT // 4))[None, :]
    lane, present = (outputs % 16)[:, None], 4 * quad < inputs
    block, own = quad // 8 % BLOCKS, quad % 8
    records = (outputs // 16).to(tl.int64)[:, None] * (inputs // (32 * BLOCKS)) + quad // (8 * BLOCKS)
    record, byte = panels + records * FORMAT[9], tl.arange(0, 4)[None, None, :]
    if BITS == 16:
        offset = 2 * (16 * (4 * own[:, :, None] + byte) + lane[:, :, None])
        halves = _load_field(record[:, :, None], offset, present[:, :, None], tl.int16)
        if FORMAT[10]:
            values = (halves.to(tl.int32) << 16).to(tl.float32, bitcast=True)
        else:
            values = halves.to(tl.float16, bitcast=True).to(tl.float32)
    else:
        lines = FORMAT[8] + 64 * BITS * block + 4 * lane
        if BITS == 8:
            codes = _load_field(record, lines + 64 * own, present, tl.int32)[:, :, None] << (24 - 8 * byte) >> 24
        else:
            LOW: tl.constexpr = 2 if BITS < 4 else 4
            word = _load_field(record, lines + 64 * (own % LOW), present, tl.int32) >> (own // LOW * LOW)
            word &= 0x01010101 * ((1 << LOW) - 1)
            if BITS > LOW:
                bit = own * (BITS - LOW)
                tops = _load_field(record, lines + 64 * (LOW + bit // 8), present, tl.int32) >> (bit % 8)
                word |= (tops & (0x01010101 * ((1 << (BITS - LOW)) - 1))) << LOW
            codes = (word[:, :, None] >> (8 * byte) & 0xFF) - FORMAT[3]
            if FORMAT[11]:
                codes = _level(codes, FORMAT[12], FORMAT[13], FORMAT[14], FORMAT[15])
        if FORMAT[5] == 16:  # a scale is one byte, and subnormal below 2
            exponent = _load_field(record, lane, present, tl.uint8).to(tl.int32)
            scale = tl.where(exponent < 2, (exponent + 1) << 21, (exponent - 1) << 23).to(tl.float32, bitcast=True)
        else:
            scale = _load_field(record, 2 * lane, present, tl.float16).to(tl.float32)
        if BLOCKS > 1:
            group = block * GROUPS + own * GROUPS // 8
            factor = _load_field(record, FORMAT[6] + 16 * group + lane, present, tl.int8).to(tl.int32)
            scale *= (factor & 15 if BITS == 2 else factor).to(tl.float32)
        values = codes.to(tl.float32) * scale[:, :, None]
        if FORMAT[4]:
            minimum = _load_field(record, FORMAT[5] + 2 * lane, present, tl.float16).to(tl.float32)
            if BITS == 2:
                values -= (minimum * (factor >> 4 & 15).to(tl.float32))[:, :, None]
            elif BLOCKS > 1:
                minimum *= _load_field(record, FORMAT[7] + 16 * block + lane, present, tl.int8).to(tl.float32)
                values -= minimum[:, :, None]
            else:
                values += minimum[:, :, None]
    return tl.reshape(values, (outputs.shape[0], COUNT))


@jit
def _columns(order: Pointer, first: Block, inputs: int, COUNT: tl.constexpr) -> Block:
    """Returns the column of x for each stored input from `first` on, or `inputs` for those past the end."""
    stored = first + tl.arange(0, COUNT)
    if order is not None:
        block = tl.load(order + stored // 32, mask=stored < inputs, other=-1)
        stored = tl.where((block >= 0) & (block < inputs // 32), 32 * block.to(tl.int32) + stored % 32, inputs)
    return stored


@jit(do_not_specialize=["rows"])
def _packed_linear_kernel(
    x: Pointer,
    panels: Pointer,
    order: Pointer,
    bias: Pointer,
    out: Pointer,
    rows: int,
    outputs: int,
    inputs: int,
    x_stride: int,
    out_stride: int,
    FORMAT: tl.constexpr,
    ROWS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    INPUTS: tl.constexpr,
    WIDEN: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    output = tl.program_id(1) * OUTPUTS + tl.arange(0, OUTPUTS)
    stored = output % ((outputs + 15) // 16 * 16)  # a tile that overhangs the last panel reads the first
    totals = tl.zeros((OUTPUTS, ROWS), tl.float32)
    for first in range(0, inputs, INPUTS):
        column = _columns(order, first, inputs, INPUTS)[:, None]
        values = tl.load(
            x + row[None, :] * x_stride + column, mask=(row < rows)[None, :] & (column < inputs), other=0.0
        )
        if WIDEN:
            values = values.to(tl.float32)
        weights = load_weights(panels, stored, first, inputs, FORMAT, INPUTS).to(values.dtype)
        totals = tl.dot(weights, values, totals, input_precision="ieee")
    if bias is not None:
        totals += tl.load(bias + output, mask=output < outputs, other=0.0).to(tl.float32)[:, None]
    inside = (output < outputs)[:, None] & (row < rows)[None, :]
    tl.store(out + row[None, :] * out_stride + output[:, None], totals, mask=inside)


@jit(do_not_specialize=["rows"])
def _unpack_rows_kernel(
    panels: Pointer,
    order: Pointer,
    ids: Pointer,
    out: Pointer,
    rows: int,
    outputs: int,
    inputs: int,
    out_stride: int,
    FORMAT: tl.constexpr,
    ROWS: tl.constexpr,
    INPUTS: tl.constexpr,
) -> None:
    row, first = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS), tl.program_id(1) * INPUTS
    output = tl.load(ids + row, mask=row < rows, other=0)
    exists = (output >= 0) & (output < outputs)
    values = load_weights(panels, tl.where(exists, output, 0).to(tl.int32), first, inputs, FORMAT, INPUTS)
    column = _columns(order, first, inputs, INPUTS)[None, :]
    inside = (row < rows)[:, None] & (column < inputs)
    tl.store(out + row[:, None] * out_stride + column, tl.where(exists[:, None], values, float("nan")), mask=inside)


def described(name: str) -> tuple[Any, ...]:
    """Returns a format as the kernels take it.

    That is its first five numbers, the ends of its five fields, whether it is bfloat16, whether it has levels, and
    those as four words.
    """
    format = FORMATS[name]
    ends = accumulate(PANEL * size for size in format.fields)
    words = struct.unpack("<4i", struct.pack("16b", *format.levels or [0] * 16))
    return *format[:5], *ends, format.floats == torch.bfloat16, bool(format.levels), *words


def launch_product(x: Tensor, weight: Packed, bias: Tensor | None, out: Tensor) -> None:
    rows, outputs, inputs = FEW_TILE if len(x) <= _FEW_ROWS else MANY_TILE
    launch(
        _packed_linear_kernel,
        (ceil_div(len(x), rows), ceil_div(weight.outputs, outputs)),
        *(x, weight.panels, weight.order, bias, out),
        *(len(x), weight.outputs, weight.inputs, x.stride(0), out.stride(0)),
        FORMAT=described(weight.format),
        ROWS=rows,
        OUTPUTS=outputs,
        INPUTS=inputs,
        WIDEN=INTERPRETED and x.dtype == torch.bfloat16,  # the interpreter's bf16 dot is wrong
        **ALL_REGISTERS,
    )


def launch_unpack(matrix: Packed, ids: Tensor, out: Tensor) -> None:
    launch(
        _unpack_rows_kernel,
        (ceil_div(len(ids), _UNPACKED_ROWS), ceil_div(matrix.inputs, _UNPACKED_INPUTS)),
        *(matrix.panels, matrix.order, ids, out),
        *(len(ids), matrix.outputs, matrix.inputs, out.stride(0)),
        FORMAT=described(matrix.format),
        ROWS=_UNPACKED_ROWS,
        INPUTS=_UNPACKED_INPUTS,
    )
