"""Quantised matrices, in the layout that the kernels read. It holds GGUF's values, rearranged.

A *panel* is 16 outputs, and a *block* is 32 inputs. A panel is a run of *records*, one for each of GGUF's blocks.
Every field of a record has an item for each of the 16 outputs, side by side, so that a vector's lanes are outputs:

    scale              float16
    minimum            float16, if the format has one
    scale factors      int8, for each group of inputs; only in the K formats
    minimum factors    int8, for each block; only in the K formats
    lines              `bits` 32-bit words for each block

A weight is scale * factor * (code - zero), plus the minimum, or in the K formats less minimum * factor.
A *quad* is the codes of four inputs, a byte each. With 8 bits, line q is quad q. Otherwise line q holds the low four
bits of quads q and q + 4, and the lines after the fourth hold the remaining bits of quads 0, 1, ... from bit 0 of each
byte upwards. The records of the two float formats hold only their values, input by input.
"""

from functools import cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ._triton import ceil_div

PANEL, BLOCK = 16, 32
_CHUNK_BYTES = 2**21  # how many are rearranged at a time, so that the steps stay in cache


class Format(NamedTuple):
    """The packed layout of one GGUF type."""

    bits: int
    blocks: int = 1  # in a record
    groups: int = 1  # in a block: the stretches that have a scale of their own
    zero: int = 0
    has_minimum: bool = False
    floats: torch.dtype | None = None

    @property
    def record_inputs(self) -> int:
        return self.blocks * BLOCK

    @property
    def fields(self) -> list[int]:
        """The size in bytes of each field of a record, for one output."""
        factors = self.blocks if self.blocks > 1 else 0
        sizes = [2, 2 * self.has_minimum, factors * self.groups, factors * self.has_minimum]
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
}
# The bytes of the fields of GGUF's block, in their order there.
_GGUF_FIELDS = {
    "Q4_0": {"scale": 2, "low": 16},
    "Q4_1": {"scale": 2, "minimum": 2, "low": 16},
    "Q5_0": {"scale": 2, "high": 4, "low": 16},
    "Q5_1": {"scale": 2, "minimum": 2, "high": 4, "low": 16},
    "Q8_0": {"scale": 2, "low": 32},
    "Q4_K": {"scale": 2, "minimum": 2, "factors": 12, "low": 128},
    "Q5_K": {"scale": 2, "minimum": 2, "factors": 12, "high": 32, "low": 128},
    "Q6_K": {"low": 128, "high": 64, "factors": 16, "scale": 2},
    "F16": {"values": 64},
    "BF16": {"values": 64},
}
_ITEMS = {"low": torch.int32, "high": torch.int32, "factors": torch.uint8}  # the other fields are 16-bit floats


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


@cache
def _spread_bits() -> Tensor:
    """Returns a table that maps each 16-bit number to the word in which its bit 4q + i is bit q of byte i."""
    numbers = torch.arange(2**16, dtype=torch.int32, device="cpu")
    return torch.stack([(numbers >> bit & 1) << (bit % 4 * 8 + bit // 4) for bit in range(16)]).sum(0).int()


def _squeezed(quads: Tensor, bits: int, dim: int) -> Tensor:
    """Joins the quads along `dim`, whose bytes hold `bits` each, into one, from bit 0 upwards."""
    line = quads.select(dim, 0).clone()
    for index in range(1, quads.shape[dim]):
        line |= quads.select(dim, index) << bits * index
    return line


def _k_lines(format: Format, low: Tensor, high: Tensor | None) -> Tensor:
    """Rearranges a K format's codes from GGUF's words [records, words, 16] to lines [records, blocks, bits, 16]."""
    # The low halves of a stretch of GGUF's bytes are one block, or two for Q6_K, and the high halves as many more.
    stretches = low.view(len(low), -1, 1, format.groups, 8, PANEL)
    quads = torch.cat([stretches & 0x0F0F0F0F, stretches >> 4 & 0x0F0F0F0F], 2).view(len(low), 8, 2, 4, PANEL)
    lines = _squeezed(quads, 4, 2)
    if high is None:
        return lines
    # Each byte of `high` has a field of the remaining bits for each of the next blocks.
    bits, words = format.bits - 4, high.view(len(high), -1, 1, 8, PANEL)
    fields = [words >> shift & 0x01010101 * (2**bits - 1) for shift in range(0, 8, bits)]
    return torch.cat([lines, _squeezed(torch.cat(fields, 2).view(len(low), 8, bits, -1, PANEL), bits, 3)], 2)


def _k_factors(factors: Tensor) -> Tensor:
    """Widens the 12 bytes that hold eight 6-bit scales and as many minimums to one byte for each."""
    scales, minimums, rest = factors.chunk(3, 1)
    later = [rest & 15 | scales >> 6 << 4, rest >> 4 | minimums >> 6 << 4]
    return torch.cat([scales & 63, later[0], minimums & 63, later[1]], 1)


def _records(name: str, rows: Tensor) -> Tensor:
    """Rearranges GGUF's bytes [rows, row bytes], in whole panels, into records [records, record bytes]."""
    format, sizes = FORMATS[name], _GGUF_FIELDS[name]
    halves = rows.view(torch.int16).view(len(rows) // PANEL, PANEL, -1, sum(sizes.values()) // 2)
    fields = {}  # each [records, items, 16]
    for field, part in zip(sizes, halves.split([size // 2 for size in sizes.values()], 3), strict=True):
        items = part.clone(memory_format=torch.contiguous_format).view(_ITEMS.get(field, torch.int16))
        fields[field] = items.permute(0, 2, 3, 1).contiguous().flatten(0, 1)
    high = fields.pop("high", None)
    if format.blocks > 1:
        fields["low"] = _k_lines(format, fields["low"], high)
        fields["factors"] = _k_factors(fields["factors"]) if format.has_minimum else fields["factors"]
    elif high is not None:
        fields["high"] = _spread_bits()[high & 0xFFFF] | _spread_bits()[high >> 16 & 0xFFFF] << 4
    names = "scale", "minimum", "factors", "low", "high", "values"
    return torch.cat([fields[field].flatten(1).view(torch.uint8) for field in names if field in fields], 1)


def pack(blocks: Tensor, format: str) -> Packed:
    """Packs a matrix as GGUF stores it, uint8 [outputs, row bytes] on the CPU, for the kernels. No value changes."""
    layout, block_bytes = format_named(format), sum(_GGUF_FIELDS[format].values())
    if blocks.dtype != torch.uint8 or blocks.dim() != 2 or 0 in blocks.shape or blocks.shape[1] % block_bytes:
        raise ValueError(f"{format} needs rows of {block_bytes}-byte blocks, not {blocks.dtype} {list(blocks.shape)}")
    outputs, inputs = len(blocks), blocks.shape[1] // block_bytes * layout.record_inputs
    panels = blocks.new_empty(ceil_div(outputs, PANEL), layout.panel_bytes(inputs))
    step = ceil_div(_CHUNK_BYTES, panels.shape[1])
    for rows, out in zip(blocks.split(step * PANEL), panels.split(step), strict=True):
        out.copy_(_records(format, F.pad(rows, (0, 0, 0, -len(rows) % PANEL)).contiguous()).view(out.shape))
    return Packed(panels, format, outputs, inputs)


def _fields(matrix: Packed) -> list[Tensor]:
    """Returns views of the five fields of a matrix's records, each [panels, records, items, 16]."""
    format = FORMATS[matrix.format]
    dtypes = torch.float16, torch.float16, torch.int8, torch.int8, format.floats or torch.int32
    records = matrix.panels.view(len(matrix.panels), matrix.inputs // format.record_inputs, -1)
    parts = zip(records.split([PANEL * size for size in format.fields], 2), dtypes, strict=True)
    return [part.view(dtype).unflatten(2, (part.shape[2] // dtype.itemsize // PANEL, PANEL)) for part, dtype in parts]


def copy_packed_rows(source: Packed, ids: Tensor, destination: Packed, places: Tensor) -> None:
    """Copies rows `ids` to the rows `places` of a matrix with the same format and inputs. No value changes."""
    for read, written in zip(_fields(source), _fields(destination), strict=True):
        written[places // PANEL, :, :, places % PANEL] = read[ids // PANEL, :, :, ids % PANEL]


def unpack_reference(matrix: Packed, ids: Tensor) -> Tensor:
    """Returns the rows `ids` of a packed matrix in float32."""
    format = FORMATS[matrix.format]
    scale, minimum, scale_factors, minimum_factors, stored = (
        field[ids // PANEL, :, :, ids % PANEL] for field in _fields(matrix)
    )  # each [ids, records, items]
    if format.floats is not None:
        values = stored.float()
    else:
        lines = stored.contiguous().view(torch.int8).view(len(ids), -1, format.bits, 4)
        codes = lines if format.bits == 8 else torch.cat([lines[:, :, :4] & 15, lines[:, :, :4] >> 4 & 15], 2)
        if bits := format.bits % 4:
            tops = [lines[:, :, 4:] >> shift & 2**bits - 1 for shift in range(0, 8, bits)]
            codes = codes | torch.stack(tops, 3).flatten(2, 3) << 4
        codes = codes.reshape(len(ids), scale.shape[1], format.blocks * format.groups, -1).float() - format.zero
        scales = scale.float() * (scale_factors if format.blocks > 1 else 1)
        values = codes * scales[..., None]
        if format.has_minimum:
            minimums = minimum.float()
            values = values + (-(minimums * minimum_factors) if format.blocks > 1 else minimums)[..., None]
    values = values.reshape(len(ids), -1, BLOCK)
    if matrix.order is not None:
        values = torch.empty_like(values).index_copy_(1, matrix.order, values)
    return values.flatten(1)
