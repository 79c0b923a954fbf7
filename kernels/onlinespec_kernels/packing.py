"""Quantised matrices, in the layout that the kernels read. It holds GGUF's values, rearranged.

A *panel* is 16 outputs, and a *block* is 32 inputs. A panel is a run of *records*, one for each of GGUF's blocks.
Every field of a record has an item for each of the 16 outputs, side by side, so that a vector's lanes are outputs:

    scale              float16; for MXFP4 a byte, which stands for 2 ^ (byte - 128)
    minimum            float16, if the format has one
    scale factors      int8, for each group of inputs; only if a record has several blocks
    minimum factors    int8, for each block, likewise; Q2_K has them in the high halves of its scale factors
    lines              `bits` 32-bit words for each block

A weight is scale * factor * (code - zero), plus the minimum, or with factors less minimum * factor. In a format with
`levels`, the code's level takes its place.

A *quad* is the codes of four inputs, a byte each. With 8 bits, line q is quad q. Otherwise the first n lines hold the
codes' n low bits, where n is 4 or else 2: line q has quads q, q + n, ... The later lines hold the remaining bits of
quads 0, 1, ... Both fill each byte from bit 0 upwards. The float formats hold only their values, input by input.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from . import _native
from ._triton import ceil_div
from .backend import NativeQueue, as_buffers
from .checks import unit_stride

PANEL, BLOCK = 16, 32
IQ4_LEVELS = (-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113)
FP4_LEVELS = (0, 1, 2, 3, 4, 6, 8, 12, 0, -1, -2, -3, -4, -6, -8, -12)  # twice the values of a 4-bit float


class Format(NamedTuple):
    """The packed layout of one GGUF type."""

    bits: int
    blocks: int = 1  # in a record
    groups: int = 1  # in a block: the stretches that have a scale of their own
    zero: int = 0
    has_minimum: bool = False
    floats: torch.dtype | None = None
    levels: tuple[int, ...] = ()  # what each code stands for, if not for itself

    @property
    def low_bits(self) -> int:
        return 2 if self.bits < 4 else 4

    @property
    def record_inputs(self) -> int:
        return self.blocks * BLOCK

    @property
    def fields(self) -> list[int]:
        """The size in bytes of each field of a record, for one output."""
        factors = self.blocks if self.blocks > 1 else 0
        scale, minimum_factors = 1 if self.levels == FP4_LEVELS else 2, factors * self.has_minimum * (self.groups == 1)
        sizes = [scale, 2 * self.has_minimum, factors * self.groups, minimum_factors]
        return [*([0] * 4 if self.floats else sizes), 4 * self.bits * self.blocks]

    def panel_bytes(self, inputs: int) -> int:
        return inputs // self.record_inputs * PANEL * sum(self.fields)


# By GGUF's names, and in the order of csrc/packing.h.
FORMATS = {
    "Q4_0": Format(4, zero=8),
    "Q4_1": Format(4, has_minimum=True),
    "Q5_0": Format(5, zero=16),
    "Q5_1": Format(5, has_minimum=True),
    "Q8_0": Format(8),
    "Q4_K": Format(4, blocks=8, has_minimum=True),
    "Q5_K": Format(5, blocks=8, has_minimum=True),
    "Q6_K": Format(6, blocks=8, groups=2, zero=32),
    "F16": Format(16, floats=torch.float16),
    "BF16": Format(16, floats=torch.bfloat16),
    "Q2_K": Format(2, blocks=8, groups=2, has_minimum=True),
    "Q3_K": Format(3, blocks=8, groups=2, zero=4),
    "IQ4_NL": Format(4, levels=IQ4_LEVELS),
    "IQ4_XS": Format(4, blocks=8, levels=IQ4_LEVELS),
    "MXFP4": Format(4, levels=FP4_LEVELS),
}
FORMAT_NUMBERS = {name: number for number, name in enumerate(FORMATS)}


class Packed(NamedTuple):
    """A matrix [outputs, inputs] in the packed layout that this module describes."""

    panels: Tensor  # uint8 [panels, panel bytes]; zeros fill up the last panel
    format: str
    outputs: int
    inputs: int
    order: Tensor | None = None  # int64 [inputs / 32]: where each stored block lies among the inputs, if not in order


def format_named(name: str) -> Format:
    if name not in FORMATS:
        raise ValueError(f"unknown format {name!r}: choose from {', '.join(FORMATS)}")
    return FORMATS[name]


def pack(blocks: Tensor, format: str, *, allocate: Callable[[int], Tensor] | None = None) -> Packed:
    """Packs a matrix as GGUF stores it, uint8 [outputs, row bytes] on the CPU, for the kernels. No value changes.

    `allocate` may provide the memory: so many bytes, which start on a cache line.
    """
    layout, block_bytes = format_named(format), _native.gguf_block_bytes(FORMAT_NUMBERS[format])
    if blocks.dtype != torch.uint8 or blocks.dim() != 2 or 0 in blocks.shape or blocks.shape[1] % block_bytes:
        raise ValueError(f"{format} needs rows of {block_bytes}-byte blocks, not {blocks.dtype} {list(blocks.shape)}")
    outputs, inputs = len(blocks), blocks.shape[1] // block_bytes * layout.record_inputs
    shape = ceil_div(outputs, PANEL), layout.panel_bytes(inputs)
    panels = (allocate or blocks.new_empty)(shape[0] * shape[1]).view(shape)
    queue = NativeQueue()  # whatever the back end is, since GGUF's bytes are on the host
    queue.native("pack", as_buffers(unit_stride(blocks), FORMAT_NUMBERS[format], panels))
    queue.run()
    return Packed(panels, format, outputs, inputs)


def _fields(matrix: Packed) -> list[Tensor]:
    """Returns views of the five fields of a matrix's records, each [panels, records, items, 16]."""
    format = FORMATS[matrix.format]
    scale = torch.uint8 if format.levels == FP4_LEVELS else torch.float16
    dtypes = scale, torch.float16, torch.int8, torch.int8, format.floats or torch.int32
    records = matrix.panels.view(len(matrix.panels), matrix.inputs // format.record_inputs, -1)
    parts = zip(records.split([PANEL * size for size in format.fields], 2), dtypes, strict=True)
    return [part.view(dtype).unflatten(2, (part.shape[2] // dtype.itemsize // PANEL, PANEL)) for part, dtype in parts]


def copy_packed_rows(source: Packed, ids: Tensor, destination: Packed, places: Tensor) -> None:
    """Copies rows `ids` to the rows `places` of a matrix with the same format and inputs. No value changes."""
    for read, written in zip(_fields(source), _fields(destination), strict=True):
        written[places // PANEL, :, :, places % PANEL] = read[ids // PANEL, :, :, ids % PANEL]


def _codes(format: Format, stored: Tensor) -> Tensor:
    """Returns float32 [rows, blocks, 32], the level of each code less the zero, given the rows' lines."""
    codes = lines = stored.contiguous().view(torch.int8).view(len(stored), -1, format.bits, 4)
    if format.bits < 8:
        low = format.low_bits
        codes = torch.cat([lines[:, :, :low] >> shift & 2**low - 1 for shift in range(0, 8, low)], 2)
        if high := format.bits - low:
            tops = [lines[:, :, low:] >> shift & 2**high - 1 for shift in range(0, 8, high)]
            codes = codes | torch.stack(tops, 3).flatten(2, 3) << low
    codes = codes.new_tensor(format.levels)[codes.long()] if format.levels else codes
    return codes.flatten(2).float() - format.zero


def unpack_reference(matrix: Packed, ids: Tensor) -> Tensor:
    """Returns the rows `ids` of a packed matrix in float32."""
    format, fields = FORMATS[matrix.format], (each[ids // PANEL, :, :, ids % PANEL] for each in _fields(matrix))
    scale, minimum, scale_factors, minimum_factors, stored = fields  # each [ids, records, items]
    if format.floats is not None:
        values = stored.float()
    else:
        if format.levels == FP4_LEVELS:
            scale = (scale.double() - 128).exp2()
        if format.bits == 2:
            scale_factors, minimum_factors = scale_factors & 15, scale_factors >> 4 & 15
        codes = _codes(format, stored).view(*scale.shape[:2], format.blocks * format.groups, -1)
        values = codes * (scale.float() * (scale_factors if format.blocks > 1 else 1))[..., None]
        if format.has_minimum:
            values = values + (-(minimum.float() * minimum_factors) if format.blocks > 1 else minimum)[..., None]
    values = values.reshape(len(ids), -1, BLOCK)
    if matrix.order is not None:
        values = torch.empty_like(values).index_copy_(1, matrix.order, values)
    return values.flatten(1)
