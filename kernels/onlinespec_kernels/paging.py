"""Caches that are cut into pages.

With `table` [batch, pages per row], row r keeps slot s at offset `s % page size` of page `table[r, s // page size]`.
Rows may share pages that they only read. A dense cache is the case without a table: row r is the one page r.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ._triton import Block, Pointer, jit, tl
from .checks import check


@jit
def find_slots(
    table: Pointer, table_row: int, row: Block, slots: Block, wanted: Block, pages: int, PAGE: tl.constexpr
) -> Block:
    """Returns the page and offset of each wanted slot, and whether that page exists. PAGE is 0 without a table."""
    if PAGE:
        page = tl.load(table + row * table_row + slots // PAGE, mask=wanted, other=0)
        return page, (slots % PAGE).to(tl.int64), wanted & (page >= 0) & (page < pages)
    else:
        return row + tl.zeros_like(slots), slots.to(tl.int64), wanted


def launch_arguments(table: Tensor | None, pages: int, page_size: int) -> tuple[int, int, int]:
    """Returns a kernel's `table_row`, `pages` and `capacity`. The last is how many slots a row can have."""
    return (0, pages, page_size) if table is None else (table.stride(0), pages, table.shape[1] * page_size)


def check_table(table: Tensor | None, batch: int, like: Tensor) -> int | None:
    """Checks a page table. Returns how many pages the cache must have, or None if any number will do."""
    if table is None:
        return batch
    check("table", table, (batch, None), torch.int64, like)
    if table.stride(1) != 1 and table.shape[1] != 1:
        raise ValueError("table must be contiguous in its last dimension")
    return None


def locate(table: Tensor | None, slots: Tensor, page_size: int) -> tuple[Tensor, Tensor]:
    """Converts slots [batch, n] to pages and offsets, each [batch, n]."""
    if table is None:
        return torch.arange(len(slots), device=slots.device)[:, None].expand_as(slots), slots
    return table.gather(1, slots // page_size), slots % page_size


def gather_rows(plane: Tensor, table: Tensor, slots: int) -> Tensor:
    """Copies each row's first slots from plane [pages, heads, page size, head size] to [batch, heads, slots, ...]."""
    return plane[table[:, : -(-slots // plane.shape[2])]].transpose(1, 2).flatten(2, 3)[:, :, :slots]
