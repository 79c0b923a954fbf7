"""Rejection sampling in three launches: each node's filter, its draw split over the vocabulary, and the walk."""

from __future__ import annotations

import torch
from torch import Tensor

from ._triton import ALL_REGISTERS, Block, Pointer, Tuple, ceil_div, jit, next_power_of_2, tl
from .backend import launch
from .sampling import Sampling

_DRAW_BLOCK = 4096
_FILTER_BLOCK = 1024
_KEY_BITS = {torch.float32: 32, torch.float16: 20, torch.bfloat16: 16}  # the float32 bits that a dtype can set


@jit
def _scramble(x: Block) -> Block:
    x = (x ^ (x >> 16)) * 0x7FEB352D
    x = (x ^ (x >> 15)) * 0x846CA68B
    return x ^ (x >> 16)


@jit
def _uniforms(seed: Block, position: Block, ids: Block, STREAM: tl.constexpr) -> Block:
    step = position.to(tl.uint32)
    first = _scramble(seed.to(tl.uint32) ^ _scramble(step * 4 + (STREAM + 1)))
    second = _scramble((seed >> 32).to(tl.uint32) + _scramble(first + step))
    bits = _scramble(_scramble(ids.to(tl.uint32) ^ first) + second)
    return tl.minimum(((bits >> 1).to(tl.float32) + 0.5) * 4.656612873077393e-10, 0.9999999403953552)


@jit
def _load_scores(logits: Pointer, ids: Block, vocabulary: int, KEY_BITS: tl.constexpr) -> Block:
    """The scores, and unsigned keys in the same order."""
    scores = tl.load(logits + ids, mask=ids < vocabulary, other=float("-inf")).to(tl.float32)
    bits = tl.where(scores == 0, 0.0, scores).to(tl.uint32, bitcast=True)
    return scores, tl.where(bits >> 31 == 1, bits ^ 0xFFFFFFFF, bits | 0x80000000) >> (32 - KEY_BITS)


@jit
def _highest_cutoff(
    logits: Pointer,
    vocabulary: int,
    goal: Block,
    softmax: Block,
    BY_MASS: tl.constexpr,
    KEY_BITS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> Block:
    """The highest key from which on the tokens' count or mass reaches `goal`, found four bits a pass."""
    largest, temperature = softmax
    digit = tl.arange(0, 16).to(tl.uint32)
    cutoff = tl.full([], 0, tl.uint32)
    for done in range(4, KEY_BITS + 1, 4):
        pivots = cutoff | (digit << tl.full([], KEY_BITS - done, tl.uint32))
        reached = tl.zeros([16, BLOCK // 4], tl.float32)
        for start in range(0, vocabulary, BLOCK // 4):
            scores, keys = _load_scores(logits, start + tl.arange(0, BLOCK // 4), vocabulary, KEY_BITS)
            amount = tl.exp((scores - largest) / temperature) if BY_MASS else tl.full([BLOCK // 4], 1.0, tl.float32)
            reached += tl.where(keys[None, :] >= pivots[:, None], amount[None, :], 0.0)
        totals = tl.sum(reached, 1)
        cutoff = tl.max(tl.where((totals >= goal) & (totals > 0), pivots, cutoff))
    return cutoff


@jit
def _mass_around(
    logits: Pointer, vocabulary: int, cutoff: Block, softmax: Block, KEY_BITS: tl.constexpr, BLOCK: tl.constexpr
) -> Block:
    """The mass above a key, the number of tokens at it, and the mass of one of those."""
    largest, temperature = softmax
    above, ties, each = tl.zeros([BLOCK], tl.float32), tl.zeros([BLOCK], tl.int32), tl.zeros([BLOCK], tl.float32)
    for start in range(0, vocabulary, BLOCK):
        scores, keys = _load_scores(logits, start + tl.arange(0, BLOCK), vocabulary, KEY_BITS)
        mass = tl.exp((scores - largest) / temperature)
        above += tl.where(keys > cutoff, mass, 0.0)
        ties += (keys == cutoff).to(tl.int32)
        each = tl.where(keys == cutoff, mass, each)
    return tl.sum(above), tl.sum(ties), tl.max(each)


@jit
def _survives(keys: Block, ids: Block, cutoff: Block, first_tie: Block) -> Block:
    return (keys > cutoff) | ((keys == cutoff) & (ids >= first_tie))


@jit(do_not_specialize=["nodes"])
def _filter_kernel(
    logits: Pointer,
    tokens: Pointer,
    draft_probs: Pointer,
    sampling: Tuple,
    positions: Pointer,
    cutoffs: Pointer,  # out, per node: cutoff key, first id kept at it, draft token under the ratio test, accepted
    normalisers: Pointer,  # out, per node: largest score, mass kept
    logits_strides: Tuple,
    draft_strides: Tuple,
    nodes: int,
    vocabulary: int,
    KEY_BITS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    index = tl.program_id(0).to(tl.int64)
    row, node = index // nodes, index % nodes
    logits += row * logits_strides[0] + node * logits_strides[1]
    temperature, top_k, top_p = tl.load(sampling[0] + row), tl.load(sampling[1] + row), tl.load(sampling[2] + row)
    cutoff, first_tie = tl.full([], 0, tl.uint32), tl.full([], 0, tl.int32)
    draft_token, accepted = tl.full([], -1, tl.int64), tl.full([], 0, tl.int64)

    if (temperature > 0) & (top_k > 0) & (top_k < vocabulary):
        cutoff = _highest_cutoff(logits, vocabulary, top_k.to(tl.float32), (0.0, 1.0), False, KEY_BITS, BLOCK)
    if (temperature > 0) & ((top_p < 1) | (draft_probs is not None)):
        running = tl.full([BLOCK], float("-inf"), tl.float32)
        for start in range(0, vocabulary, BLOCK):
            running = tl.maximum(running, _load_scores(logits, start + tl.arange(0, BLOCK), vocabulary, KEY_BITS)[0])
        softmax = tl.max(running), temperature
        above, ties, each = _mass_around(logits, vocabulary, cutoff, softmax, KEY_BITS, BLOCK)
        total = above + ties * each
        if top_p < 1:
            goal = top_p * total
            cutoff = tl.maximum(cutoff, _highest_cutoff(logits, vocabulary, goal, softmax, True, KEY_BITS, BLOCK))
            above, ties, each = _mass_around(logits, vocabulary, cutoff, softmax, KEY_BITS, BLOCK)
            kept = tl.minimum(tl.maximum(tl.ceil((goal - above) / tl.maximum(each, 1e-37)), 1.0), ties.to(tl.float32))
            total = above + kept * each
            to_drop = ties - kept.to(tl.int32)
            start = 0
            while (to_drop > 0) & (start < vocabulary):
                ids = start + tl.arange(0, BLOCK)
                tied = (_load_scores(logits, ids, vocabulary, KEY_BITS)[1] == cutoff).to(tl.int32)
                first_tie = tl.max(tl.where((tied == 1) & (tl.cumsum(tied) <= to_drop), ids + 1, first_tie))
                to_drop -= tl.sum(tied)
                start += BLOCK

        if draft_probs is not None:
            tl.store(normalisers + 2 * index, softmax[0])
            tl.store(normalisers + 2 * index + 1, total)
            token = tl.load(tokens + index + 1, mask=node + 1 < nodes, other=-1)
            if (token >= 0) & (token < vocabulary):
                draft_row = draft_probs + row * draft_strides[0] + node * draft_strides[1]
                broken = tl.zeros([BLOCK], tl.int32)
                for offset in range(0, vocabulary, BLOCK):
                    column = offset + tl.arange(0, BLOCK)
                    q = tl.load(draft_row + column, mask=column < vocabulary, other=0.0)
                    broken |= (q != q).to(tl.int32)
                if tl.max(broken) == 0:
                    score, key = _load_scores(logits, token, vocabulary, KEY_BITS)
                    p = tl.where(
                        _survives(key, token, cutoff, first_tie), tl.exp((score - softmax[0]) / temperature), 0
                    )
                    uniform = _uniforms(tl.load(sampling[3] + row), tl.load(positions + row) + node, node * 0, 1)
                    draft_token, accepted = token, (uniform * tl.load(draft_row + token) < p / total).to(tl.int64)

    tl.store(cutoffs + 4 * index, cutoff.to(tl.int64))
    tl.store(cutoffs + 4 * index + 1, first_tie)
    tl.store(cutoffs + 4 * index + 2, draft_token)
    tl.store(cutoffs + 4 * index + 3, accepted)


@jit(do_not_specialize=["nodes"])
def _draw_kernel(
    logits: Pointer,
    parents: Pointer,
    draft_probs: Pointer,
    sampling: Tuple,
    positions: Pointer,
    cutoffs: Pointer,
    normalisers: Pointer,
    best_scores: Pointer,  # out, [batch * nodes, splits]
    best_ids: Pointer,  # out, likewise; -1 where the logits are unusable
    logits_strides: Tuple,
    draft_strides: Tuple,
    nodes: int,
    vocabulary: int,
    KEY_BITS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    index, split = tl.program_id(0).to(tl.int64), tl.program_id(1)
    row, node = index // nodes, index % nodes
    ids = split * BLOCK + tl.arange(0, BLOCK)
    scores, keys = _load_scores(logits + row * logits_strides[0] + node * logits_strides[1], ids, vocabulary, KEY_BITS)
    temperature = tl.load(sampling[0] + row)
    broken = (tl.max((scores != scores).to(tl.int32)) > 0) | ((tl.max(scores) == float("inf")) & (temperature > 0))
    if temperature > 0:
        position, cursor = tl.load(positions + row), node
        while cursor > 0:
            cursor = tl.minimum(tl.load(parents + row * nodes + cursor), cursor - 1)
            position += 1
        kept = _survives(keys, ids, tl.load(cutoffs + 4 * index).to(tl.uint32), tl.load(cutoffs + 4 * index + 1))
        log_weights = tl.where(kept, scores / temperature, float("-inf"))
        if draft_probs is not None:
            draft_token = tl.load(cutoffs + 4 * index + 2)
            if draft_token >= 0:
                p = tl.where(kept, tl.exp((scores - tl.load(normalisers + 2 * index)) / temperature), 0.0)
                draft_row = draft_probs + row * draft_strides[0] + node * draft_strides[1]
                residual = p / tl.load(normalisers + 2 * index + 1) - tl.load(draft_row + ids, ids < vocabulary, 0.0)
                rejected = 1 - tl.load(cutoffs + 4 * index + 3)
                eligible = (residual * rejected > 0) & (ids != draft_token)
                log_weights = tl.where(eligible, tl.log(tl.maximum(residual, 1e-37)), float("-inf"))
        u = _uniforms(tl.load(sampling[3] + row), position, ids, 0)
        noise = tl.where(u < 0.015625, u * (1 + u * (0.5 + u * (1 / 3 + u * 0.25))), -tl.log(1 - u))  # -log1p(-u)
        scores = log_weights - tl.log(noise)
    best, offset = tl.max(tl.where(broken, 0.0, scores), 0, return_indices=True)
    tl.store(best_scores + index * tl.num_programs(1) + split, best)
    tl.store(best_ids + index * tl.num_programs(1) + split, tl.where(broken, -1, split * BLOCK + offset))


@jit(do_not_specialize=["nodes"])
def _walk_kernel(
    tokens: Pointer,
    parents: Pointer,
    cutoffs: Pointer,
    best_scores: Pointer,
    best_ids: Pointer,
    verdict: Pointer,
    nodes: int,
    SPLITS: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_S: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    each, split = tl.arange(0, BLOCK_N), tl.arange(0, BLOCK_S)
    node_tokens = tl.load(tokens + row * nodes + each, mask=each < nodes, other=-1)
    node_parents = tl.load(parents + row * nodes + each, mask=each < nodes, other=-1)
    path, emitted = tl.full([BLOCK_N], -1, tl.int32), tl.full([BLOCK_N], -1, tl.int32)
    node, count, failed = tl.full([], 0, tl.int32), tl.full([], 0, tl.int32), tl.full([], 0, tl.int32)
    while (node < nodes) & (failed == 0):
        index = row * nodes + node
        scores = tl.load(best_scores + index * SPLITS + split, mask=split < SPLITS, other=float("-inf"))
        ids = tl.load(best_ids + index * SPLITS + split, mask=split < SPLITS, other=0x7FFFFFFF)
        best = tl.max(scores)
        # With no candidate left, the draft under the ratio test stands; without one this is -1.
        draft_token = tl.load(cutoffs + 4 * index + 2).to(tl.int32)
        token = tl.where(best == float("-inf"), draft_token, tl.min(tl.where(scores == best, ids, 0x7FFFFFFF)))
        failed = ((token < 0) | (tl.min(ids) < 0)).to(tl.int32)
        here = each == tl.where(failed == 0, count, -1)
        path, emitted = tl.where(here, node, path), tl.where(here, token, emitted)
        count += 1 - failed
        node = tl.min(tl.where((each > node) & (node_parents == node) & (node_tokens == token), each, BLOCK_N))
    verdict += row * (2 + 2 * nodes)
    tl.store(verdict, count)
    tl.store(verdict + 1, failed)
    tl.store(verdict + 2 + each, path, mask=each < nodes)
    tl.store(verdict + 2 + nodes + each, emitted, mask=each < nodes)


def verify_triton(
    logits: Tensor,
    tokens: Tensor,
    parents: Tensor,
    draft_probs: Tensor | None,
    sampling: Sampling,
    positions: Tensor,
    verdict: Tensor,
) -> None:
    batch, nodes, vocabulary = logits.shape
    width = max(next_power_of_2(vocabulary), 16)
    splits = ceil_div(vocabulary, _DRAW_BLOCK)
    cutoffs = tokens.new_empty(batch * nodes, 4)
    normalisers = logits.new_empty((batch * nodes, 2), dtype=torch.float32)
    best = normalisers.new_empty(batch * nodes, splits), tokens.new_empty((batch * nodes, splits), dtype=torch.int32)
    shared = (draft_probs, tuple(sampling), positions, cutoffs, normalisers)
    sizes = (logits.stride()[:2], (0, 0) if draft_probs is None else draft_probs.stride()[:2], nodes, vocabulary)
    settings = {"KEY_BITS": _KEY_BITS[logits.dtype], "num_warps": 8} | ALL_REGISTERS
    launch(
        _filter_kernel, (batch * nodes,), logits, tokens, *shared, *sizes, BLOCK=min(width, _FILTER_BLOCK), **settings
    )
    grid = (batch * nodes, splits)
    launch(_draw_kernel, grid, logits, parents, *shared, *best, *sizes, BLOCK=min(width, _DRAW_BLOCK), **settings)
    blocks = {"SPLITS": splits, "BLOCK_N": next_power_of_2(nodes), "BLOCK_S": next_power_of_2(splits)}
    launch(_walk_kernel, (batch,), tokens, parents, cutoffs, *best, verdict, nodes, **blocks, num_warps=1)
