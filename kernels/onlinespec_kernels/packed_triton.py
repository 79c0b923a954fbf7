"""The GPU's kernels for packed weights. They widen the codes in registers, and never write floats of them to memory.

A product sums each of up to four segments of its inputs, and then adds those sums in order. With few tiles, each
segment has its own programs. The additions are the same either way, so a row's result does not depend on the others.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from ._triton import ALL_REGISTERS, INTERPRETED, Block, Pointer, Tuple, ceil_div, jit, tl
from .backend import launch
from .gpus import predates_ampere
from .packing import FORMATS, PANEL, Packed

_FEW_ROWS = 16
_PROGRAMS_WANTED = 512  # four for each multiprocessor of an RTX 4090, so that some compute while others wait for memory
_SEGMENTS, _SEGMENT_STEP, _ADDED = 4, 256, 512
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


@jit
def _multiply_tile(
    x: Block,  # the pointer to each of this program's rows, their indices, and which of them exist
    panels: Pointer,
    order: Pointer,
    bias: Pointer,
    out: Pointer,
    out_row: int,
    output: Block,
    outputs: int,
    inputs: int,
    segment: int,
    FORMAT: tl.constexpr,
    INPUTS: tl.constexpr,
    WIDEN: tl.constexpr,
) -> None:
    stored = output % ((outputs + 15) // 16 * 16)  # a tile that overhangs the last panel reads the first
    totals = tl.zeros((output.shape[0], x[1].shape[0]), tl.float32)
    if bias is not None:
        is_added = output < tl.where(tl.program_id(2) == 0, outputs, 0)
        totals += tl.load(bias + output, mask=is_added, other=0.0).to(tl.float32)[:, None]
    for begin in range(tl.program_id(2) * segment, inputs, tl.num_programs(2) * segment):
        sums = tl.zeros_like(totals)
        for first in range(begin, tl.minimum(begin + segment, inputs), INPUTS):
            column = _columns(order, first, inputs, INPUTS)[:, None]
            values = tl.load(x[0][None, :] + column, mask=x[2][None, :] & (column < inputs), other=0.0)
            if WIDEN:
                values = values.to(tl.float32)
            weights = load_weights(panels, stored, first, inputs, FORMAT, INPUTS).to(values.dtype)
            sums = tl.dot(weights, values, sums, input_precision="ieee")
        totals += sums
    tl.store(out + x[1][None, :] * out_row + output[:, None], totals, mask=(output < outputs)[:, None] & x[2][None, :])


@jit(do_not_specialize=["rows"])
def _packed_linear_kernel(
    x: Pointer,
    order: Pointer,
    panels: Tuple,  # these have an item for each weight
    biases: Tuple,
    outs: Tuple,  # [rows, outputs], or float32 [segments * rows, outputs] if each segment has its own programs
    out_rows: Tuple,
    outputs: Tuple,
    x_row: int,
    rows: int,
    inputs: int,
    segment: int,
    FORMATS: tl.constexpr,
    ROWS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    INPUTS: tl.constexpr,
    WIDEN: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    own = x + row * x_row, tl.program_id(2).to(tl.int64) * rows + row, row < rows
    first = tl.program_id(1) * OUTPUTS  # the tiles of the weights are numbered end to end
    for i in tl.static_range(len(FORMATS)):
        if (first >= 0) & (first < outputs[i]):
            _multiply_tile(
                own,
                panels[i],
                order,
                biases[i],
                outs[i],
                out_rows[i],
                first + tl.arange(0, OUTPUTS),
                outputs[i],
                inputs,
                segment,
                tl.constexpr(FORMATS[i]),
                INPUTS,
                WIDEN,
            )
        first -= tl.cdiv(outputs[i], OUTPUTS) * OUTPUTS


@jit
def _add_segments_kernel(
    parts: Tuple, outs: Tuple, out_rows: Tuple, outputs: Tuple, SEGMENTS: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    row, output = tl.program_id(0).to(tl.int64), tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    for i in tl.static_range(len(parts)):
        totals = tl.zeros([BLOCK], tl.float32)
        for segment in tl.static_range(SEGMENTS):
            place = (segment * tl.num_programs(0) + row) * outputs[i] + output
            totals += tl.load(parts[i] + place, mask=output < outputs[i], other=0.0)
        tl.store(outs[i] + row * out_rows[i] + output, totals, mask=output < outputs[i])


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


def tile_for(rows: int, device: torch.device) -> tuple[int, int, int]:
    """Returns the rows, outputs and inputs of a tile. Few rows are bound by memory, and need many tiles."""
    if predates_ampere(device):  # without tensor cores, a larger tile does not fit in registers
        return _FEW_ROWS, 32, 32
    return (_FEW_ROWS, 32, 128) if rows <= _FEW_ROWS else (64, 64, 64)


def launch_products(x: Tensor, products: Sequence[tuple[Packed, Tensor | None, Tensor]]) -> None:
    """Computes (weight, bias, out) for weights that share their `order`, in one launch or with a second that adds."""
    weights, biases, outs = zip(*products, strict=True)
    (rows, inputs), outputs, tile = x.shape, tuple(each.outputs for each in weights), tile_for(len(x), x.device)
    grid = ceil_div(rows, tile[0]), sum(ceil_div(count, tile[1]) for count in outputs)
    segment = max(ceil_div(inputs, _SEGMENTS * _SEGMENT_STEP) * _SEGMENT_STEP, _SEGMENT_STEP)
    splits = ceil_div(inputs, segment) if grid[0] * grid[1] < _PROGRAMS_WANTED else 1
    parts = outs if splits == 1 else tuple(x.new_empty(splits * rows, count, dtype=torch.float32) for count in outputs)
    launch(
        _packed_linear_kernel,
        (*grid, splits),
        *(x, weights[0].order, tuple(each.panels for each in weights), biases, parts),
        *(tuple(each.stride(0) for each in parts), outputs, x.stride(0), rows, inputs, segment),
        FORMATS=tuple(described(each.format) for each in weights),
        **dict(zip(("ROWS", "OUTPUTS", "INPUTS"), tile, strict=True)),
        WIDEN=INTERPRETED and x.dtype == torch.bfloat16,  # the interpreter's bf16 dot is wrong
        num_warps=4 if tile[0] == _FEW_ROWS else 8,  # with four, a large tile leaves some formats too few registers
        **ALL_REGISTERS,
    )
    if splits > 1:
        arguments = parts, outs, tuple(each.stride(0) for each in outs), outputs
        launch(_add_segments_kernel, (rows, ceil_div(max(outputs), _ADDED)), *arguments, SEGMENTS=splits, BLOCK=_ADDED)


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
