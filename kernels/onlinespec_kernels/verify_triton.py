"""Rejection sampling on a GPU: after the filters, each node's draw is split over the vocabulary, and then walked."""

from __future__ import annotations

import torch
from torch import Tensor

from ._triton import ALL_REGISTERS, Block, Pointer, Tuple, ceil_div, jit, next_power_of_2, tl
from .backend import launch
from .candidates import KEY_BITS, SPLIT, load_scores
from .filter_triton import find_cutoffs, survives
from .sampling import Sampling


@jit
def _scramble(x: Block) -> Block:
    x = (x ^ (x >> 16)) * 0x7FEB352D
    x = (x ^ (x >> 15)) * 0x846CA68B
    return x ^ (x >> 16)


@jit
def uniforms(seed: Block, position: Block, ids: Block, STREAM: tl.constexpr) -> Block:
    step = position.to(tl.uint32)
    first = _scramble(seed.to(tl.uint32) ^ _scramble(step * 4 + (STREAM + 1)))
    second = _scramble((seed >> 32).to(tl.uint32) + _scramble(first + step))
    bits = _scramble(_scramble(ids.to(tl.uint32) ^ first) + second)
    return tl.minimum(((bits >> 1).to(tl.float32) + 0.5) * 4.656612873077393e-10, 0.9999999403953552)


@jit
def log_exponentials(u: Block) -> Block:
    """Returns the logarithm of -log1p(-u)."""
    return tl.log(tl.where(u < 0.015625, u * (1 + u * (0.5 + u * (1 / 3 + u * 0.25))), -tl.log(1 - u)))


@jit
def _probabilities(scored: Block, ids: Block, cutoffs: Pointer, normalisers: Pointer, temperature: Block) -> Block:
    weights = tl.where(survives(scored[1], ids, cutoffs), tl.exp((scored[0] - tl.load(normalisers)) / temperature), 0.0)
    return weights / tl.load(normalisers + 1)


@jit(do_not_specialize=["nodes"])
def _draw_kernel(
    logits: Pointer,
    tokens: Pointer,
    parents: Pointer,
    draft_probs: Pointer,
    sampling: Tuple,
    positions: Pointer,
    cutoffs: Pointer,
    normalisers: Pointer,
    best_scores: Pointer,  # out, [batch * nodes, splits, 2]: of the target's own draw, and of the ratio test's
    best_ids: Pointer,  # out, likewise; -1 where the logits are unusable, and where there is no ratio test
    logits_strides: Tuple,
    draft_strides: Tuple,
    nodes: int,
    vocabulary: int,
    BITS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    index, split = tl.program_id(0).to(tl.int64), tl.program_id(1)
    row, node, part = index // nodes, index % nodes, 2 * (index * tl.num_programs(1) + split)
    logits += row * logits_strides[0] + node * logits_strides[1]
    ids = split * BLOCK + tl.arange(0, BLOCK)
    scores, keys = load_scores(logits, ids, vocabulary, BITS)
    temperature, seed = tl.load(sampling[0] + row), tl.load(sampling[3] + row)
    broken = (tl.max((scores != scores).to(tl.int32)) > 0) | ((tl.max(scores) == float("inf")) & (temperature > 0))
    residual_best, residual_id = tl.full([], float("-inf"), tl.float32), tl.full([], -1, tl.int32)
    if temperature > 0:
        position, cursor = tl.load(positions + row), node
        while cursor > 0:
            cursor = tl.minimum(tl.load(parents + row * nodes + cursor), cursor - 1)
            position += 1
        noise = log_exponentials(uniforms(seed, position, ids, 0))
        if draft_probs is not None:
            draft = tl.load(tokens + index + 1, mask=node + 1 < nodes, other=-1)
            if (draft >= 0) & (draft < vocabulary):
                draft_row = draft_probs + row * draft_strides[0] + node * draft_strides[1]
                own_cutoffs, own_normalisers = cutoffs + 2 * index, normalisers + 2 * index
                drafted = load_scores(logits, draft, vocabulary, BITS)
                p = _probabilities(drafted, draft, own_cutoffs, own_normalisers, temperature)
                accepted = uniforms(seed, position, node * 0, 1) * tl.load(draft_row + draft) < p
                q = tl.load(draft_row + ids, mask=ids < vocabulary, other=0.0)
                residual = _probabilities((scores, keys), ids, own_cutoffs, own_normalisers, temperature) - q
                eligible = (tl.where(accepted, 0.0, residual) > 0) & (ids != draft)
                weights = tl.where(eligible, tl.log(tl.maximum(residual, 1e-37)) - noise, float("-inf"))
                residual_best, place = tl.max(weights, 0, return_indices=True)
                residual_id = tl.where(tl.max((q != q).to(tl.int32)) > 0, -1, split * BLOCK + place)
        scores = tl.where(survives(keys, ids, cutoffs + 2 * index), scores / temperature - noise, float("-inf"))
    best, offset = tl.max(tl.where(broken, 0.0, scores), 0, return_indices=True)
    tl.store(best_scores + part, best)
    tl.store(best_ids + part, tl.where(broken, -1, split * BLOCK + offset))
    tl.store(best_scores + part + 1, residual_best)
    tl.store(best_ids + part + 1, residual_id)


@jit
def _winner(best_scores: Pointer, best_ids: Pointer, SPLITS: tl.constexpr, BLOCK_S: tl.constexpr) -> Block:
    """Returns one draw's token, or -1 if it had no candidate, and whether every split has made that draw."""
    split = tl.arange(0, BLOCK_S)
    scores = tl.load(best_scores + 2 * split, mask=split < SPLITS, other=float("-inf"))
    ids = tl.load(best_ids + 2 * split, mask=split < SPLITS, other=0x7FFFFFFF)
    best = tl.max(scores)
    return tl.where(best == float("-inf"), -1, tl.min(tl.where(scores == best, ids, 0x7FFFFFFF))), tl.min(ids) >= 0


@jit(do_not_specialize=["nodes"])
def _walk_kernel(
    tokens: Pointer,
    parents: Pointer,
    best_scores: Pointer,
    best_ids: Pointer,
    verdict: Pointer,
    nodes: int,
    RATIO_TEST: tl.constexpr,
    SPLITS: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_S: tl.constexpr,
) -> None:
    row, each = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK_N)
    node_tokens = tl.load(tokens + row * nodes + each, mask=each < nodes, other=-1)
    node_parents = tl.load(parents + row * nodes + each, mask=each < nodes, other=-1)
    path, emitted = tl.full([BLOCK_N], -1, tl.int32), tl.full([BLOCK_N], -1, tl.int32)
    node, count, failed = tl.full([], 0, tl.int32), tl.full([], 0, tl.int32), tl.full([], 0, tl.int32)
    while (node < nodes) & (failed == 0):
        part = (row * nodes + node) * (2 * SPLITS)
        token, is_usable = _winner(best_scores + part, best_ids + part, SPLITS, BLOCK_S)
        failed = 1 - (is_usable & (token >= 0)).to(tl.int32)
        if RATIO_TEST:  # with no candidate left, the draft stands
            correction, was_tested = _winner(best_scores + part + 1, best_ids + part + 1, SPLITS, BLOCK_S)
            draft = tl.max(tl.where(each == node + 1, node_tokens, -1)).to(tl.int32)
            token = tl.where(was_tested, tl.where(correction < 0, draft, correction), token)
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
    min_p: Tensor | None,
    masks: Tensor | None,
    verdict: Tensor,
) -> None:
    batch, nodes, vocabulary = logits.shape
    parts = batch * nodes, ceil_div(vocabulary, SPLIT)
    normalisers = None if draft_probs is None else draft_probs.new_empty(batch * nodes, 2)
    logits, cutoffs = find_cutoffs(logits, masks, sampling, min_p, normalisers)
    best = logits.new_empty((*parts, 2), dtype=torch.float32), tokens.new_empty((*parts, 2), dtype=torch.int32)
    launch(
        _draw_kernel,
        parts,
        *(logits, tokens, parents, draft_probs, tuple(sampling), positions, cutoffs, normalisers, *best),
        *(logits.stride()[:2], (0, 0) if draft_probs is None else draft_probs.stride()[:2], nodes, vocabulary),
        BITS=KEY_BITS[logits.dtype],
        BLOCK=min(next_power_of_2(vocabulary), SPLIT),
        num_warps=8,
        **ALL_REGISTERS,
    )
    blocks = {"SPLITS": parts[1], "BLOCK_N": next_power_of_2(nodes), "BLOCK_S": next_power_of_2(parts[1])}
    arguments = tokens, parents, *best, verdict, nodes
    launch(_walk_kernel, (batch,), *arguments, RATIO_TEST=draft_probs is not None, **blocks, num_warps=1)
