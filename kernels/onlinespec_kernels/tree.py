"""Draft trees as tensors.

A tree is `parents` [batch, nodes]: node 0 is the root, every other node follows its parent, and -1 marks
padding. Node j occupies cache slot `length + j`. Kernels take the tree as `ancestors` [batch, nodes], in
which bit j is set when node j is the node itself or lies above it. So the highest bit gives the node's
slot, the number of bits gives its depth plus one, and 0 is padding.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ._triton import Block, Pointer, jit, next_power_of_2, tl
from .backend import backend_for, launch, run_native
from .chains import Chains
from .checks import check, check_writable, unit_stride
from .paging import check_table

MAX_TREE_NODES = 64


@jit
def count_bits(x: Block) -> Block:
    x = x - ((x >> 1) & 0x5555555555555555)
    x = (x & 0x3333333333333333) + ((x >> 2) & 0x3333333333333333)
    x = (x + (x >> 4)) & 0x0F0F0F0F0F0F0F0F
    x = x + (x >> 32)
    x = x + (x >> 16)
    return ((x + (x >> 8)) & 0x7F).to(tl.int32)


@jit
def highest_bit(x: Block) -> Block:
    for step in tl.static_range(6):
        x = x | (x >> (1 << step))
    return count_bits(x) - 1


@jit
def _ancestors_kernel(parents: Pointer, ancestors: Pointer, parents_row: int, nodes: int, BLOCK: tl.constexpr) -> None:
    row = tl.program_id(0).to(tl.int64)
    node = tl.arange(0, BLOCK).to(tl.int64)
    one = tl.full([BLOCK], 1, tl.int64)
    # Every node climbs towards the root at once; one that meets padding on the way is padding too.
    cursor = tl.where(node < nodes, node, -1)
    masks = one << node
    while tl.max(cursor) > 0:
        climbing = cursor > 0
        parent = tl.load(parents + row * parents_row + cursor, mask=climbing, other=0)
        cursor = tl.where(climbing, tl.where(parent < cursor, parent, -1), cursor)
        masks |= one << tl.maximum(cursor, 0)
    tl.store(ancestors + row * nodes + node, tl.where(cursor == 0, masks, 0), mask=node < nodes)


def tree_ancestors_reference(parents: Tensor) -> Tensor:
    masks = torch.zeros_like(parents)
    masks[:, 0] = 1
    for node in range(1, parents.shape[1]):
        parent = parents[:, node]
        above = masks.gather(1, parent.clamp(0, node)[:, None])[:, 0] * (parent >= 0)
        masks[:, node] = torch.where(above != 0, above | (torch.ones_like(above) << node), 0)
    return masks


def tree_ancestors(parents: Tensor) -> Tensor:
    """Returns the ancestor masks of a batch of trees of at most 64 nodes."""
    check("parents", parents, (None, None), torch.int64, parents)
    batch, nodes = parents.shape
    if nodes > MAX_TREE_NODES:
        raise ValueError(f"a tree has at most {MAX_TREE_NODES} nodes, not {nodes}")
    backend = backend_for(parents)
    if backend == "reference":
        return tree_ancestors_reference(parents)
    parents, ancestors = unit_stride(parents), parents.new_empty(batch, nodes)
    if backend == "native":
        run_native("tree_ancestors", parents, ancestors)
    else:
        block = next_power_of_2(nodes)
        launch(_ancestors_kernel, (batch,), parents, ancestors, parents.stride(0), nodes, BLOCK=block, num_warps=1)
    return ancestors


def ancestor_bits(ancestors: Tensor, slots: int = MAX_TREE_NODES) -> Tensor:
    """Expands ancestor masks [...] to int64 zeros and ones [..., slots]."""
    return (ancestors[..., None] >> torch.arange(slots, device=ancestors.device)) & 1


def token_places(lengths: Tensor, ancestors: Tensor | None, nodes: int) -> tuple[Tensor, Tensor]:
    """Returns each token's cache slot and text position, [batch, nodes]. Without `ancestors` they form a chain."""
    if ancestors is None:
        slots = lengths[:, None] + torch.arange(nodes, device=lengths.device)
        return slots, slots
    bits = ancestor_bits(ancestors)
    highest = (bits * torch.arange(MAX_TREE_NODES, device=bits.device)).amax(-1)
    return lengths[:, None] + highest, lengths[:, None] + (bits.sum(-1) - 1).clamp(min=0)


def visible_keys(lengths: Tensor, ancestors: Tensor | None, nodes: int, keys: int, window: int | None) -> Tensor:
    """Builds the dense attention mask [batch, nodes, keys], which the kernels never need."""
    positions = token_places(lengths, ancestors, nodes)[1][..., None]
    key = torch.arange(keys, device=lengths.device)
    if ancestors is None:
        visible = key <= positions
    else:
        slot = (key - lengths[:, None, None]).expand(-1, nodes, -1)
        in_tree = (slot < MAX_TREE_NODES) & ((ancestors[..., None] >> slot.clamp(0, MAX_TREE_NODES - 1)) & 1 == 1)
        visible = torch.where(slot < 0, ancestors[..., None] != 0, in_tree)
    # A token sees one key per position, in order, so counting them gives each key's position.
    return visible if window is None else visible & (visible.cumsum(-1) - 1 > positions - window)


def check_cache(
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    lengths: Tensor,
    ancestors: Tensor | None,
    table: Tensor | None,
    chains: Chains | None = None,
) -> None:
    check("query", query, (None, None, None, None), None, query)
    batch, nodes, heads, head_size = query.shape
    if chains is not None:
        if ancestors is not None or table is None:
            raise ValueError("chains need a page table, and have no ancestors")
        check("query", query, (1, sum(chains.sizes), None, None), None, query)
        batch = len(chains.sizes)
    dtype = None if query.dtype == torch.float32 else query.dtype  # the cache may be narrower than the queries
    check("keys", keys, (check_table(table, batch, query), None, None, head_size), dtype, query)
    check("values", values, tuple(keys.shape), keys.dtype, query)
    check("lengths", lengths, (batch,), torch.int64, query)
    if ancestors is not None:
        check("ancestors", ancestors, (batch, nodes), torch.int64, query)
    if heads % keys.shape[1]:
        raise ValueError(f"{keys.shape[1]} KV heads do not divide {heads} query heads")


def check_cache_layout(keys: Tensor, values: Tensor) -> None:
    check_writable("keys", keys)
    if keys.stride() != values.stride():
        raise ValueError("keys and values must have the same strides")
