"""A KV cache, dense or paged, that keeps a tree's accepted path and drops the rest."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ._triton import Pointer, Tuple, jit, next_power_of_2, tl
from .backend import backend_for, launch, run_native
from .checks import check, check_writable, unit_stride
from .paging import check_table, find_slots, launch_arguments, locate
from .tree import MAX_TREE_NODES


@jit(do_not_specialize=["path_row", "nodes", "table_row", "pages", "capacity"])
def _commit_kernel(
    entries: Pointer,
    lengths: Pointer,
    path: Pointer,
    counts: Pointer,
    table: Pointer,
    strides: Tuple,
    path_row: int,
    nodes: int,
    table_row: int,
    pages: int,
    capacity: int,
    PAGE: tl.constexpr,
    HEAD_SIZE: tl.constexpr,
    BLOCK_D: tl.constexpr,
) -> None:
    plane, row, head = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64), tl.program_id(2).to(tl.int64)
    length = tl.load(lengths + row)
    room = tl.where(length >= 0, capacity - length, 0)
    count = tl.minimum(tl.load(counts + row), nodes).to(tl.int32)
    dim = tl.arange(0, BLOCK_D)[None, :]
    entries += plane * strides[0] + head * strides[2] + dim
    for start in range(0, count, 8):
        step = start + tl.arange(0, 8)
        source = tl.load(path + row * path_row + step, mask=step < count, other=-1)
        moves = (source > step) & (source < room)
        page, offset, moves = find_slots(table, table_row, row, length + source, moves, pages, PAGE)
        sources = entries + (page * strides[1] + offset * strides[3])[:, None]
        page, offset, moves = find_slots(table, table_row, row, length + step, moves, pages, PAGE)
        mask = moves[:, None] & (dim < HEAD_SIZE)
        moved = tl.load(sources, mask=mask, other=0.0)
        tl.debug_barrier()  # one step's target can be an earlier step's source
        tl.store(entries + (page * strides[1] + offset * strides[3])[:, None], moved, mask=mask)


def commit_path_reference(
    entries: Tensor, lengths: Tensor, path: Tensor, counts: Tensor, table: Tensor | None = None
) -> None:
    steps = torch.arange(path.shape[1], device=path.device)
    taken = steps < counts[:, None]
    (page, offset), (new_page, new_offset) = (
        [each[taken] for each in locate(table, (lengths[:, None] + nodes) * taken, entries.shape[3])]
        for nodes in (path, steps)
    )
    entries[:, new_page, :, new_offset] = entries[:, page, :, offset]
    lengths += counts


def commit_path(entries: Tensor, lengths: Tensor, path: Tensor, counts: Tensor, table: Tensor | None = None) -> None:
    """Moves slot `length + path[i]` to `length + i` for i < count, then adds the counts to the lengths.

    entries [planes, batch, heads, capacity, head size] or, with a `table` (see `paging.py`), [planes, pages, heads,
    page size, head size]; path [batch, nodes], increasing. The cost depends on the path alone, not on the context.
    """
    check("entries", entries, (None,) * 5, None, entries)
    planes, pages, heads, page_size, head_size = entries.shape
    check("lengths", lengths, (pages if table is None else None,), torch.int64, entries)
    batch = len(lengths)
    check_table(table, batch, entries)
    check("path", path, (batch, None), torch.int64, entries)
    check("counts", counts, (batch,), torch.int64, entries)
    check_writable("entries", entries)
    check_writable("lengths", lengths)
    if path.shape[1] > MAX_TREE_NODES:
        raise ValueError(f"a path has at most {MAX_TREE_NODES} nodes, not {path.shape[1]}")
    tensors = (entries, lengths, unit_stride(path), unit_stride(counts), table)
    backend = backend_for(entries)
    if backend == "reference":
        commit_path_reference(*tensors)
    elif backend == "native":
        run_native("commit_path", *tensors)
    else:
        sizes = (entries.stride()[:4], tensors[2].stride(0), path.shape[1], *launch_arguments(table, pages, page_size))
        settings = {"HEAD_SIZE": head_size, "BLOCK_D": next_power_of_2(head_size), "num_warps": 2}
        launch(
            _commit_kernel, (planes, batch, heads), *tensors, *sizes, PAGE=0 if table is None else page_size, **settings
        )
        lengths += counts


@dataclass(frozen=True)
class KVCache:
    """The keys and values of all layers, with each row's length."""

    entries: Tensor  # [2 * layers, batch, KV heads, capacity, head size]: each layer's keys, then its values
    lengths: Tensor  # [batch]
    table: Tensor | None = None  # with one, `entries` has pages in place of rows; see `paging.py`

    @classmethod
    def allocate(
        cls,
        layers: int,
        batch: int,
        kv_heads: int,
        capacity: int,
        head_size: int,
        dtype: torch.dtype,
        device: torch.device | str,
    ) -> KVCache:
        entries = torch.zeros(2 * layers, batch, kv_heads, capacity, head_size, dtype=dtype, device=device)
        return cls(entries, torch.zeros(batch, dtype=torch.int64, device=device))

    def layer(self, index: int) -> tuple[Tensor, Tensor]:
        return self.entries[2 * index], self.entries[2 * index + 1]

    def rows(self, rows: slice) -> KVCache:
        """Returns a view of some of the batch."""
        if self.table is not None:
            return KVCache(self.entries, self.lengths[rows], self.table[rows])
        return KVCache(self.entries[:, rows], self.lengths[rows])

    def commit(self, path: Tensor, counts: Tensor) -> None:
        commit_path(self.entries, self.lengths, path, counts, self.table)
