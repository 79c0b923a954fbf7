"""Half-split RoPE fused with the cache write.

query [batch, nodes, heads, head size] is rotated in place. key and value [batch, nodes, KV heads, head size]
go to their slots in the cache, the key rotated. cos and sin are float32 [positions, half], and the first 2 * half
items of a head are rotated. A layer that reads another's cache has neither key nor value.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ._triton import Block, Pointer, Tuple, jit, next_power_of_2, tl
from .backend import backend_for, launch, run_native
from .chains import Chains
from .checks import check, check_writable, unit_stride
from .paging import find_slots, launch_arguments, locate
from .rms_norm import rms_norm
from .tree import check_cache, check_cache_layout, count_bits, highest_bit, token_places


class HeadNorms(NamedTuple):
    """An RMSNorm of each query and key head before it is rotated, with the gain `offset + weight`."""

    query: Tensor  # [head size]
    key: Tensor
    eps: float
    offset: float = 0.0


@jit
def _rotate(
    source: Pointer, target: Pointer, angles: Block, mask: Block, weight: Pointer, norm: Block, HALF: tl.constexpr
) -> None:
    """Rotates [heads, dims] from `source` into `target`. With a norm's `weight`, the halves must be the whole head."""
    cos, sin = angles
    low = tl.load(source, mask=mask, other=0.0).to(tl.float32)
    high = tl.load(source + HALF, mask=mask, other=0.0).to(tl.float32)
    if weight is not None:
        dim = tl.arange(0, cos.shape[1])[None, :]
        scale = tl.rsqrt(tl.sum(low * low + high * high, 1) / (2 * HALF) + norm[0])[:, None]
        low *= scale * (norm[1] + tl.load(weight + dim, mask=dim < HALF, other=0.0).to(tl.float32))
        high *= scale * (norm[1] + tl.load(weight + HALF + dim, mask=dim < HALF, other=0.0).to(tl.float32))
    tl.store(target, low * cos - high * sin, mask=mask)
    tl.store(target + HALF, high * cos + low * sin, mask=mask)


@jit(
    do_not_specialize=["ancestors_row", "nodes", "table_row", "pages", "capacity", "positions"],
    do_not_specialize_on_alignment=["lengths", "ancestors"],
)
def _rope_kernel(
    query: Pointer,
    key: Pointer,
    value: Pointer,
    cos: Pointer,
    sin: Pointer,
    keys: Pointer,
    values: Pointer,
    lengths: Pointer,
    ancestors: Pointer,
    table: Pointer,
    offsets: Pointer,  # of `Chains`, the longest of which then has `nodes`
    query_weight: Pointer,
    key_weight: Pointer,
    eps: float,
    norm_offset: float,
    query_strides: Tuple,
    key_strides: Tuple,
    value_strides: Tuple,
    cache_strides: Tuple,
    ancestors_row: int,
    nodes: int,
    table_row: int,
    pages: int,
    capacity: int,
    positions: int,
    PAGE: tl.constexpr,
    GROUP: tl.constexpr,
    HEAD_SIZE: tl.constexpr,
    HALF: tl.constexpr,
    BLOCK_G: tl.constexpr,
    BLOCK_D: tl.constexpr,
    BLOCK_H: tl.constexpr,
) -> None:
    token, kv_head = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64)
    row, node = token // nodes, token % nodes
    length = tl.load(lengths + row)
    slot = length + node
    position = slot
    live = length >= 0
    if ancestors is not None:
        mask = tl.load(ancestors + row * ancestors_row + node)
        slot, position = length + highest_bit(mask), length + count_bits(mask) - 1
        live &= mask != 0
    if offsets is not None:
        node += tl.load(offsets + row)
        live &= node < tl.load(offsets + row + 1)
    page, offset, live = find_slots(table, table_row, row, slot, live & (slot < capacity), pages, PAGE)
    if offsets is not None:
        row *= 0
    dim = tl.arange(0, BLOCK_D)
    live &= position < positions
    inside = dim < tl.where(live, HALF, 0)
    c = tl.load(cos + position * HALF + dim, mask=inside, other=0.0)
    s = tl.load(sin + position * HALF + dim, mask=inside, other=0.0)
    angles, norm = (c[None, :], s[None, :]), (eps, norm_offset)

    member = tl.arange(0, BLOCK_G)[:, None]
    query += row * query_strides[0] + node * query_strides[1] + (kv_head * GROUP + member) * query_strides[2]
    query += dim[None, :]
    _rotate(query, query, angles, (member < GROUP) & inside[None, :], query_weight, norm, HALF)
    if key is not None:
        cached = page * cache_strides[0] + kv_head * cache_strides[1] + offset * cache_strides[2]
        key += row * key_strides[0] + node * key_strides[1] + kv_head * key_strides[2]
        value += row * value_strides[0] + node * value_strides[1] + kv_head * value_strides[2]
        _rotate(key + dim[None, :], keys + cached + dim[None, :], angles, inside[None, :], key_weight, norm, HALF)
        item = tl.arange(0, BLOCK_H)
        in_head = item < tl.where(live, HEAD_SIZE, 0)
        tl.store(values + cached + item, tl.load(value + item, mask=in_head, other=0.0), mask=in_head)
        if 2 * HALF < HEAD_SIZE:
            unrotated = in_head & (item >= 2 * HALF)
            tl.store(keys + cached + item, tl.load(key + item, mask=unrotated, other=0.0), mask=unrotated)


def rotate(x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    """Applies differentiable RoPE to x [..., head size], with cos and sin broadcast against its halves."""
    half = cos.shape[-1]
    low, high, rest = x.float().split([half, half, x.shape[-1] - 2 * half], -1)
    return torch.cat([low * cos - high * sin, high * cos + low * sin, rest], -1).to(x.dtype)


def rope_and_cache_reference(
    query: Tensor,
    key: Tensor | None,
    value: Tensor | None,
    cos: Tensor,
    sin: Tensor,
    keys: Tensor,
    values: Tensor,
    lengths: Tensor,
    ancestors: Tensor | None = None,
    table: Tensor | None = None,
) -> None:
    slots, positions = token_places(lengths, ancestors, query.shape[1])
    rows, nodes = torch.where(torch.ones_like(slots) if ancestors is None else ancestors)
    pages, offsets = (each[rows, nodes] for each in locate(table, slots, keys.shape[2]))
    positions = positions[rows, nodes, None]
    query[rows, nodes] = rotate(query[rows, nodes], cos[positions], sin[positions])
    if key is not None and value is not None:
        keys[pages, :, offsets] = rotate(key[rows, nodes], cos[positions], sin[positions]).to(keys.dtype)
        values[pages, :, offsets] = value[rows, nodes].to(values.dtype)


def rope_and_cache(
    query: Tensor,
    key: Tensor | None,
    value: Tensor | None,
    cos: Tensor,
    sin: Tensor,
    keys: Tensor,
    values: Tensor,
    lengths: Tensor,
    ancestors: Tensor | None = None,
    table: Tensor | None = None,
    *,
    norms: HeadNorms | None = None,
    chains: Chains | None = None,
) -> None:
    """Rotates the query in place, and writes the rotated key and the value to the cache.

    The cache arguments are those of `tree_attention`. Padding nodes are neither rotated nor cached. With `norms`, query
    and key must be contiguous, and the key may be overwritten. On a GPU the norms cost no launch.
    """
    check_cache(query, keys, values, lengths, ancestors, table, chains)
    check_cache_layout(keys, values)
    check_writable("query", query)
    batch, nodes, heads, head_size = query.shape
    check("cos", cos, (None, None), torch.float32, query)
    kv_heads, half = keys.shape[1], cos.shape[1]
    if head_size % 2:
        raise ValueError(f"the head size must be even, not {head_size}")
    if 2 * half > head_size:
        raise ValueError(f"cos is {half} wide, which is more than half the head size of {head_size}")
    if (key is None) != (value is None):
        raise ValueError("give both a key and a value, or neither")
    if key is not None and value is not None:
        check("key", key, (batch, nodes, kv_heads, head_size), query.dtype, query)
        check("value", value, tuple(key.shape), query.dtype, query)
    check("sin", sin, tuple(cos.shape), torch.float32, query)
    key, value, ancestors = (None if tensor is None else unit_stride(tensor) for tensor in (key, value, ancestors))
    lengths = unit_stride(lengths)
    tensors = (query, key, value, cos.contiguous(), sin.contiguous(), keys, values, lengths, ancestors, table)
    backend = backend_for(query)
    if chains is not None and table is not None and backend != "triton":
        for row, tokens in chains.spans():
            key_part, value_part = (None if each is None else each[:, tokens] for each in (key, value))
            cache = keys, values, lengths[row], None, table[row]
            rope_and_cache(query[:, tokens], key_part, value_part, cos, sin, *cache, norms=norms)
        return
    if norms is not None:
        for name, projected, weight in (("query", query, norms.query), ("key", key, norms.key)):
            check(f"the {name}'s norm", weight, (head_size,), query.dtype, query)
            if projected is None or not (projected.is_contiguous() and weight.is_contiguous()):
                raise ValueError(f"with norms, the {name} and its weight must be contiguous")
            if backend != "triton" or 2 * half < head_size:
                each_head = projected.view(-1, head_size)
                rms_norm(each_head, weight, norms.eps, offset=norms.offset, out=each_head)
    if backend == "reference":
        rope_and_cache_reference(*tensors)
    elif backend == "native":
        run_native("rope_and_cache", *tensors)
    else:
        group, nodes = heads // kv_heads, nodes if chains is None else max(chains.sizes)
        launch(
            _rope_kernel,
            (len(lengths) * nodes, kv_heads),
            *tensors,
            None if chains is None else chains.offsets,
            *(
                (*norms[:2], float(norms.eps), float(norms.offset))
                if norms and 2 * half == head_size
                else (None, None, 0.0, 0.0)
            ),
            *((query if tensor is None else tensor).stride()[:3] for tensor in (query, key, value, keys)),
            *(0 if ancestors is None else ancestors.stride(0), nodes),
            *launch_arguments(table, len(keys), keys.shape[2]),
            len(cos),
            PAGE=0 if table is None else keys.shape[2],
            GROUP=group,
            HEAD_SIZE=head_size,
            HALF=half,
            BLOCK_G=next_power_of_2(group),
            BLOCK_D=next_power_of_2(half),
            BLOCK_H=next_power_of_2(head_size),
            num_warps=1 if half <= 128 else 4,
        )
