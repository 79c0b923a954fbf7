"""Appends the tokens that a round accepted, and their features, to each row's buffers."""

from __future__ import annotations

import torch
from torch import Tensor

from ._triton import Pointer, Tuple, ceil_div, jit, tl
from .backend import backend_for, launch, run_native
from .checks import check, check_writable, unit_stride
from .paging import check_table, find_slots, launch_arguments, locate
from .verify import Verdict

_BLOCK = 1024


@jit(do_not_specialize=["nodes", "table_row", "pages", "capacity"])
def _append_kernel(
    verdict: Pointer,
    lengths: Pointer,
    ends: Pointer,
    text: Pointer,
    features: Pointer,  # None if they have no width
    node_features: Pointer,
    counts: Pointer,
    table: Pointer,
    strides: Tuple,  # of a page of text, then two each of features and of node features
    nodes: int,
    table_row: int,
    pages: int,
    capacity: int,
    PAGE: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row, step, part = tl.program_id(0).to(tl.int64), tl.program_id(1), tl.program_id(2)
    verdict += row * (2 + 2 * nodes)
    length, count = tl.load(lengths + row), tl.load(verdict)
    slot, is_taken = length + step, (step < count) & (length >= 0)
    if part == 0:
        page, offset, found = find_slots(table, table_row, row, slot + 1, is_taken & (slot + 1 < capacity), pages, PAGE)
        tl.store(text + page * strides[0] + offset, tl.load(verdict + 2 + nodes + step), mask=found)
        tl.store(counts + row, tl.minimum(count, tl.maximum(tl.load(ends + row) - length, 0)), mask=step == 0)
    if features is not None:
        node, column = tl.load(verdict + 2 + step), part * BLOCK + tl.arange(0, BLOCK)
        page, offset, found = find_slots(table, table_row, row, slot, is_taken & (slot < capacity), pages, PAGE)
        inside = column < tl.where(found & (node >= 0) & (node < nodes), WIDTH, 0)
        values = tl.load(node_features + row * strides[3] + node * strides[4] + column, mask=inside, other=0.0)
        tl.store(features + page * strides[1] + offset * strides[2] + column, values, mask=inside)


def append_path_reference(
    verdict: Verdict,
    lengths: Tensor,
    ends: Tensor,
    text: Tensor,
    features: Tensor,
    node_features: Tensor,
    table: Tensor | None = None,
) -> Tensor:
    positions = lengths[:, None] + torch.arange(verdict.path.shape[1], device=text.device)
    text[locate(table, positions + 1, text.shape[1])] = verdict.tokens.clamp(min=0)
    if features.shape[2]:
        rows = torch.arange(len(lengths), device=text.device)[:, None]
        features[locate(table, positions, text.shape[1])] = node_features[rows, verdict.path.clamp(min=0)]
    return torch.minimum(verdict.counts, (ends - lengths).clamp(min=0))


def append_path(
    verdict: Verdict,
    lengths: Tensor,
    ends: Tensor,
    text: Tensor,
    features: Tensor,
    node_features: Tensor,
    table: Tensor | None = None,
) -> Tensor:
    """Writes the verdict's tokens after position `lengths` of text [pages, page size], and the path's node_features
    [batch, nodes, width] from that position on in features [pages, page size, width]. The width may be 0.

    Returns the counts, cut so that no length would pass `ends`. Past them, a tree's worth of positions may hold
    anything.
    """
    check("text", text, (check_table(table, len(verdict.packed), text), None), torch.int64, verdict.packed)
    check_writable("text", text)
    if (backend := backend_for(text)) == "reference":
        return append_path_reference(verdict, lengths, ends, text, features, node_features, table)
    counts, tapped = lengths.new_empty(len(lengths)), (features, node_features) if features.shape[2] else (None, None)
    tensors = verdict.packed.contiguous(), unit_stride(lengths), unit_stride(ends), text, *tapped, counts, table
    if backend == "native":
        run_native("append_path", *tensors)
        return counts
    (batch, nodes), width = verdict.path.shape, features.shape[2]
    if width:
        check("features", features, (*text.shape, width), None, text)
        check("node_features", node_features, (batch, nodes, width), features.dtype, text)
        check_writable("features", features)
        check_writable("node_features", node_features)
    launch(
        _append_kernel,
        (batch, nodes, max(ceil_div(width, _BLOCK), 1)),
        *tensors,
        (text.stride(0), *features.stride()[:2], *node_features.stride()[:2]),
        *(nodes, *launch_arguments(table, *text.shape)),
        PAGE=0 if table is None else text.shape[1],
        WIDTH=width,
        BLOCK=_BLOCK,
    )
    return counts
