"""Attention of a draft tree over the cached prefix and its own ancestors, in one pass.

query [batch, nodes, heads, head size]; keys, values [batch, KV heads, capacity, head size], already holding
the new tokens; lengths [batch], the prefix before them. `tree.py` describes `ancestors`. With a `table`, keys and
values are [pages, KV heads, page size, head size], as `paging.py` describes. Float32 queries may read a 16-bit cache.
"""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from . import flash, sdpa
from ._triton import ALL_REGISTERS, INTERPRETED, Block, Pointer, Tuple, ceil_div, jit, next_power_of_2, tl
from .backend import backend_for, launch, run_native
from .chains import Chains
from .checks import check, output, unit_stride
from .gpus import predates_ampere
from .paging import find_slots, gather_rows, launch_arguments
from .timing import Ways, first_is_faster
from .tree import MAX_TREE_NODES, check_cache, count_bits, highest_bit, visible_keys

MAX_HEAD_SIZE = 512
_PROGRAMS_WANTED = 256  # about two for each multiprocessor of an A100 or H100
_KEYS_PER_SPLIT = 256
_MAX_SPLITS, _MOST_QUERIES = 32, 64
_TIMED_LENGTH, _TIMED_TOKENS = 1024, 2**14  # a row's prefix when flash-attn is timed, and the most that all rows hold


@jit
def _attend(
    q: Block,
    state: Block,
    pointers: Block,
    present: Block,
    visible: Block,
    scale: float,
    WIDEN: tl.constexpr,
) -> Block:
    """Folds one block of keys into the running (largest score, sum of weights, weighted values), in base 2."""
    largest, total, acc = state
    k = tl.load(pointers[0], mask=present, other=0.0)
    v = tl.load(pointers[1], mask=present, other=0.0)
    if WIDEN:
        k, v = k.to(tl.float32), v.to(tl.float32)
    scores = tl.where(visible, tl.dot(q, tl.trans(k), input_precision="ieee") * scale, float("-inf"))
    new_largest = tl.maximum(largest, tl.max(scores, 1))
    shift = tl.where(new_largest == float("-inf"), 0.0, new_largest)
    weights = tl.exp2(scores - shift[:, None])
    decay = tl.exp2(largest - shift)
    acc = tl.dot(weights.to(v.dtype), v, acc * decay[:, None], input_precision="ieee")
    return new_largest, total * decay + tl.sum(weights, 1), acc


@jit(
    do_not_specialize=["nodes", "tokens", "table_row", "pages", "capacity", "ancestors_row"],
    do_not_specialize_on_alignment=["lengths", "ancestors"],
)
def _attention_kernel(
    query: Pointer,
    keys: Pointer,
    values: Pointer,
    lengths: Pointer,
    ancestors: Pointer,  # None for a chain
    table: Pointer,
    sinks: Pointer,
    prefix_out: Pointer,  # with prefix_lse: attention over the prefix, if flash-attn has computed it
    prefix_lse: Pointer,
    out: Pointer,  # contiguous [splits, batch, nodes, heads, head size]
    out_lse: Pointer,  # None if there is one split
    chain_offsets: Pointer,  # of `Chains`
    query_strides: Tuple,
    cache_strides: Tuple,
    ancestors_row: int,
    nodes: int,
    tokens: int,  # of all rows
    table_row: int,
    pages: int,
    capacity: int,
    scale: float,
    PAGE: tl.constexpr,
    KV_HEADS: tl.constexpr,
    GROUP: tl.constexpr,
    HEAD_SIZE: tl.constexpr,
    WINDOW: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_D: tl.constexpr,
    WIDEN: tl.constexpr,
) -> None:
    row = (tl.program_id(1) // KV_HEADS).to(tl.int64)
    kv_head = (tl.program_id(1) % KV_HEADS).to(tl.int64)
    split, splits = tl.program_id(2), tl.num_programs(2)
    if chain_offsets is None:
        first = row * nodes
        query += row * query_strides[0]
    else:
        first = tl.load(chain_offsets + row)
        nodes = (tl.load(chain_offsets + row + 1) - first).to(tl.int32)
        query += first * query_strides[1]
    # The query heads that share this KV head are packed into the rows of one tile.
    packed = tl.program_id(0) * BLOCK_M + tl.arange(0, BLOCK_M)
    node, head = packed // GROUP, kv_head * GROUP + packed % GROUP
    dim = tl.arange(0, BLOCK_D)
    in_tile = (node < nodes)[:, None] & (dim < HEAD_SIZE)[None, :]
    query += node.to(tl.int64) * query_strides[1] + head * query_strides[2]
    q = tl.load(query[:, None] + dim[None, :], mask=in_tile, other=0.0)
    if WIDEN:
        q = q.to(tl.float32)
    keys += kv_head * cache_strides[1]
    values += kv_head * cache_strides[1]

    length = tl.minimum(tl.maximum(tl.load(lengths + row), 0), capacity).to(tl.int32)
    if ancestors is None:
        position = length + node
        last = tl.where(node < nodes, position, -1)
    else:
        masks = tl.load(ancestors + row * ancestors_row + node, mask=node < nodes, other=0)
        position = length + count_bits(masks) - 1
        last = tl.where(masks != 0, length - 1, -1)
    end = tl.minimum(tl.max(last) + 1, capacity)
    begin = tl.maximum(tl.min(position) - WINDOW + 1, 0) if WINDOW else 0

    token = (first + node) * (KV_HEADS * GROUP) + head
    if prefix_out is None:
        state = (
            tl.full([BLOCK_M], float("-inf"), tl.float32),
            tl.zeros([BLOCK_M], tl.float32),
            tl.zeros([BLOCK_M, BLOCK_D], tl.float32),
        )
        if sinks is not None:  # a sink is one more key, with a value of zero, which the first split takes
            sink = tl.load(sinks + head).to(tl.float32) * 1.4426950408889634
            state = tl.where(split == 0, sink, state[0]), tl.where(split == 0, 1.0, state[1]), state[2]
        span = tl.cdiv(tl.cdiv(tl.maximum(end - begin, 0), splits), BLOCK_N) * BLOCK_N
        stop = tl.minimum(begin + (split + 1) * span, end)
        for start in range(begin + split * span, stop, BLOCK_N):
            key = start + tl.arange(0, BLOCK_N)
            visible = key[None, :] <= tl.minimum(last, stop - 1)[:, None]
            if WINDOW:
                visible &= key[None, :] > (position - WINDOW)[:, None]
            page, offset, found = find_slots(table, table_row, row, key, key < stop, pages, PAGE)
            offsets = (page * cache_strides[0] + offset * cache_strides[2])[:, None] + dim[None, :]
            present = found[:, None] & (dim < HEAD_SIZE)[None, :]
            state = _attend(q, state, (keys + offsets, values + offsets), present, visible, scale, WIDEN)
    else:
        # An empty prefix comes back with a log-sum-exp of +inf, so it is not read.
        seen = last >= 0
        lse = tl.load(prefix_lse + (row * (KV_HEADS * GROUP) + head) * nodes + node, mask=seen, other=float("-inf"))
        acc = tl.load(prefix_out + token[:, None] * HEAD_SIZE + dim[None, :], mask=in_tile & seen[:, None], other=0.0)
        state = lse * 1.4426950408889634, seen.to(tl.float32), acc.to(tl.float32)

    if ancestors is not None:
        if WINDOW and WINDOW < 64:
            for _ in range(64 - WINDOW):
                masks = tl.where(count_bits(masks) > WINDOW, masks & (masks - 1), masks)
        slots = tl.where(split == splits - 1, tl.max(highest_bit(masks)) + 1, 0)
        for start in range(0, slots, 16):
            slot = tl.arange(0, 16)
            visible = (((masks >> start) & 0xFFFF).to(tl.int32)[:, None] >> slot[None, :]) & 1 != 0
            key = length + start + slot
            # A slot that no query sees may hold anything, NaN included.
            used = (tl.max(visible.to(tl.int32), 0) > 0) & (key < capacity)
            page, offset, found = find_slots(table, table_row, row, key, used, pages, PAGE)
            offsets = (page * cache_strides[0] + offset * cache_strides[2])[:, None] + dim[None, :]
            present = found[:, None] & (dim < HEAD_SIZE)[None, :]
            state = _attend(q, state, (keys + offsets, values + offsets), present, visible, scale, WIDEN)

    largest, total, acc = state
    if out_lse is not None:  # a short text leaves most splits empty, and those store only their log-sum-exp of -inf
        in_tile &= (total != 0)[:, None]
    total = tl.where(total == 0, 1.0, total)
    token += split.to(tl.int64) * tokens * (KV_HEADS * GROUP)
    tl.store(out + token[:, None] * HEAD_SIZE + dim[None, :], acc / total[:, None], mask=in_tile)
    if out_lse is not None:
        tl.store(out_lse + token, largest + tl.log2(total), mask=node < nodes)


@jit(do_not_specialize=["splits"])
def _merge_kernel(
    parts: Pointer,
    lses: Pointer,
    out: Pointer,
    splits: int,
    HEAD_SIZE: tl.constexpr,
    BLOCK_S: tl.constexpr,
    BLOCK_D: tl.constexpr,
) -> None:
    token = tl.program_id(0).to(tl.int64)
    split = tl.arange(0, BLOCK_S)
    part = split.to(tl.int64) * tl.num_programs(0) + token
    dim = tl.arange(0, BLOCK_D)
    lse = tl.load(lses + part, mask=split < splits, other=float("-inf"))
    largest = tl.max(lse)
    weights = tl.exp2(lse - tl.where(largest == float("-inf"), 0.0, largest))
    stored = (lse != float("-inf"))[:, None] & (dim < HEAD_SIZE)[None, :]
    values = tl.load(parts + part[:, None] * HEAD_SIZE + dim[None, :], mask=stored, other=0.0)
    merged = tl.sum(values * weights[:, None], 0) / tl.maximum(tl.sum(weights), 1.0)
    tl.store(out + token * HEAD_SIZE + dim, merged, mask=dim < HEAD_SIZE)


def _launch_settings(queries: int, query: Tensor) -> dict[str, int]:
    """Chooses tiles that fit 64 KB of shared memory. Without tensor cores, large ones spill far more registers."""
    block_d = max(next_power_of_2(query.shape[3]), 16)
    row_bytes, queries = block_d * query.element_size(), 16 if predates_ampere(query.device) else queries
    block_m = min(
        max(next_power_of_2(queries), 16), _MOST_QUERIES if row_bytes <= 256 else 32 if block_d <= 256 else 16
    )
    block_n = 64 if row_bytes <= 128 else 32 if row_bytes <= 512 else 16
    options = {"num_warps": 4 if block_d <= 128 else 8, "num_stages": 2 if row_bytes <= 1024 else 1} | ALL_REGISTERS
    return {"BLOCK_M": block_m, "BLOCK_N": block_n, "BLOCK_D": block_d} | options


def _ways_to_time(query: Tensor, keys: Tensor, ancestors: Tensor, table: Tensor | None, scale: float) -> Ways:
    """Returns attention with and without flash-attn, on typical lengths: the real ones are on the GPU, and grow."""
    (batch, nodes), size, cached = ancestors.shape, keys.shape[2], (keys, keys)
    length = min(_TIMED_LENGTH, launch_arguments(table, len(keys), size)[2] - nodes)
    if table is not None:  # only as many pages as have been used are backed by memory
        per_row = ceil_div(length + nodes, size)
        count = min(batch * per_row, ceil_div(_TIMED_TOKENS, size))
        cached = keys.new_zeros(count, *keys.shape[1:]), keys.new_zeros(count, *keys.shape[1:])
        first, page = (torch.arange(each, device=table.device) for each in table.shape)
        table = (first[:, None] * per_row + page) % count
    cache = *cached, ancestors.new_full((batch,), length), ancestors, table
    way = partial(_tree_attention_triton, query, *cache, scale, None, query.new_empty(query.shape))
    return partial(way, True), partial(way, False)


def _wants_flash(
    query: Tensor, keys: Tensor, ancestors: Tensor | None, table: Tensor | None, scale: float, window: int | None
) -> bool:
    """Returns whether to use flash-attn: always for a chain, and for a tree only if it wins a timing.

    For a tree, flash-attn neither packs grouped heads nor splits by length.
    """
    if flash.obstacle(query, 0 if table is None else keys.shape[2]) is not None:
        return False
    if ancestors is None or window is not None:  # it would slide a window by index in the tree, not by depth
        return ancestors is None
    case = query.shape, query.dtype, keys.shape[1:], None if table is None else table.shape
    return first_is_faster(
        case, query.device, partial(_ways_to_time, query, keys, ancestors, table, scale), untimed=False
    )


def _tree_attention_triton(
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    lengths: Tensor,
    ancestors: Tensor | None,
    table: Tensor | None,
    scale: float,
    window: int | None,
    out: Tensor,
    with_flash: bool,
    sinks: Tensor | None = None,
    chains: Chains | None = None,
) -> None:
    batch, nodes, heads, head_size = query.shape
    tokens = batch * nodes
    if chains is not None:
        batch, nodes = len(chains.sizes), max(chains.sizes)
    kv_heads, page_size = keys.shape[1], 0 if table is None else keys.shape[2]
    table_row, pages, capacity = launch_arguments(table, len(keys), keys.shape[2])
    prefix: tuple[Tensor, Tensor] | tuple[None, None] = (None, None)
    if with_flash:
        if ancestors is None:
            out.copy_(flash.attend_to_chain(query, keys, values, lengths, table, scale, window))
            return
        prefix = flash.attend_to_prefix(query, keys, values, lengths, table, scale)
    if keys.stride() != values.stride():
        keys, values = keys.contiguous(), values.contiguous()

    group = heads // kv_heads
    settings = _launch_settings(nodes * group if chains is None else _MOST_QUERIES, query)  # so prefill has one tile
    tiles = ceil_div(nodes * group, settings["BLOCK_M"])
    # From the capacity, not the lengths, so that a captured launch stays right as the prefix grows.
    most = min(_PROGRAMS_WANTED // (tiles * batch * kv_heads), min(capacity, window or capacity) // _KEYS_PER_SPLIT)
    splits = 1 if prefix[0] is not None else min(next_power_of_2(most), _MAX_SPLITS)
    parts = out if splits == 1 else query.new_empty((splits, *query.shape), dtype=torch.float32)
    lses = None if splits == 1 else parts.new_empty(parts.shape[:-1])
    launch(
        _attention_kernel,
        (tiles, batch * kv_heads, splits),
        *(
            query,
            keys,
            values,
            lengths,
            ancestors,
            table,
            sinks,
            *prefix,
            parts,
            lses,
            None if chains is None else chains.offsets,
            query.stride()[:3],
            keys.stride()[:3],
        ),
        *(
            0 if ancestors is None else ancestors.stride(0),
            nodes,
            tokens,
            table_row,
            pages,
            capacity,
            scale * 1.4426950408889634,
        ),
        PAGE=page_size,
        KV_HEADS=kv_heads,
        GROUP=group,
        HEAD_SIZE=head_size,
        WINDOW=window or 0,
        WIDEN=keys.dtype != query.dtype or (INTERPRETED and query.dtype == torch.bfloat16),  # its bf16 dot is wrong
        **settings,
    )
    if splits > 1:
        sizes = {"HEAD_SIZE": head_size, "BLOCK_S": _MAX_SPLITS, "BLOCK_D": settings["BLOCK_D"]}
        launch(_merge_kernel, (tokens * heads,), parts, lses, out, splits, **sizes)


def tree_attention_reference(
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    lengths: Tensor,
    ancestors: Tensor | None = None,
    table: Tensor | None = None,
    *,
    scale: float | None = None,
    window: int | None = None,
    sinks: Tensor | None = None,
) -> Tensor:
    if table is not None:
        slots = int(lengths.max()) + max(query.shape[1], MAX_TREE_NODES)
        keys, values = (gather_rows(plane, table, slots) for plane in (keys, values))
    visible = visible_keys(lengths, ancestors, query.shape[1], keys.shape[2], window)[:, None]
    group = query.shape[2] // keys.shape[1]
    used = visible.any(2)[..., None]
    k, v = (torch.where(used, cache.float(), 0).repeat_interleave(group, 1) for cache in (keys, values))
    scores = query.float().transpose(1, 2) @ k.mT * (query.shape[3] ** -0.5 if scale is None else scale)
    scores = scores.masked_fill(~visible, -torch.inf)
    if sinks is not None:
        scores = torch.cat([scores, sinks.float()[:, None, None].expand(*scores.shape[:3], 1)], 3)
    weights = torch.where(visible, scores.softmax(-1)[..., : k.shape[2]], 0)
    return (weights @ v).transpose(1, 2).to(query.dtype)


def tree_attention(
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    lengths: Tensor,
    ancestors: Tensor | None = None,
    table: Tensor | None = None,
    *,
    scale: float | None = None,
    window: int | None = None,
    sinks: Tensor | None = None,
    out: Tensor | None = None,
    chains: Chains | None = None,
) -> Tensor:
    """Attends each node to the prefix and its ancestors. Returns [batch, nodes, heads, head size], zero at padding.

    Without `ancestors` each row is a causal chain of any length, or the one row holds several `chains`. With `window`,
    a token sees only that many positions, its own included. `sinks` [heads] are further scores, which take their share
    of the softmax.
    """
    check_cache(query, keys, values, lengths, ancestors, table, chains)
    if query.shape[3] > MAX_HEAD_SIZE:
        raise ValueError(f"the head size must be at most {MAX_HEAD_SIZE}, not {query.shape[3]}")
    if window is not None and window < 1:
        raise ValueError(f"window must be at least 1, not {window}")
    if sinks is not None:
        check("sinks", sinks, (query.shape[2],), None, query)
        sinks = unit_stride(sinks)
    out = output(out, tuple(query.shape), query)
    if not out.is_contiguous():
        raise ValueError("out must be contiguous")
    scale = query.shape[3] ** -0.5 if scale is None else scale
    backend = backend_for(query)
    if chains is not None and table is not None:
        with_sdpa = backend == "triton" and predates_ampere(query.device) and window is None and sinks is None
        is_for_flash = len(chains.sizes) == 1 and sinks is None and flash.obstacle(query, keys.shape[2]) is None
        if backend != "triton" or with_sdpa or is_for_flash:  # these take one chain at a time
            for row, tokens in chains.spans():
                own, part = (query[:, tokens], keys, values, lengths[row]), out[:, tokens]
                if with_sdpa:
                    part.copy_(sdpa.attend_to_chain(*own, table[row], scale))
                else:
                    tree_attention(*own, None, table[row], scale=scale, window=window, sinks=sinks, out=part)
            return out
    if backend == "reference":
        cache = keys, values, lengths, ancestors, table
        return out.copy_(tree_attention_reference(query, *cache, scale=scale, window=window, sinks=sinks))
    query, keys, values, lengths = map(unit_stride, (query, keys, values, lengths))
    ancestors = None if ancestors is None else unit_stride(ancestors)
    if backend == "native":
        run_native("tree_attention", query, keys, values, lengths, ancestors, out, scale, window or 0, table, sinks)
    else:
        with_flash = sinks is None and chains is None and _wants_flash(query, keys, ancestors, table, scale, window)
        cache = keys, values, lengths, ancestors, table
        _tree_attention_triton(query, *cache, scale, window, out, with_flash, sinks, chains)
    return out
