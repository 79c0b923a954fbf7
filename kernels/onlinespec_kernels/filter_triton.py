"""Token masks, top-k, top-p and min-p on a GPU. The three filters become one cutoff for each node.

The cutoff is sought among the splits' candidates (see `candidates.py`) if those are sure to hold every token that
survives. Otherwise, as for a top-k in the hundreds or a wide nucleus, the same search reads the whole vocabulary.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ._triton import ALL_REGISTERS, Block, Pointer, Tuple, ceil_div, jit, next_power_of_2, tl
from .backend import launch
from .candidates import KEY_BITS, SPLIT, keys_of, load_scores, merge_masses, store_best
from .sampling import Sampling
from .token_masks import masked

_CANDIDATES = 128  # of each split


@jit(do_not_specialize=["nodes"])
def _select_kernel(
    logits: Pointer,
    masks: Pointer,  # [batch * nodes, bytes], or None
    masked_logits: Pointer,  # out if there are masks, [batch * nodes, vocabulary]: what the later kernels read
    sampling: Tuple,
    candidates: Tuple,  # out, [batch * nodes, splits]: COUNT scores, their ids, and the lowest of their keys
    masses: Pointer,  # out, [batch * nodes, splits, 2]: as from `merge_masses`
    logits_strides: Tuple,
    nodes: int,
    vocabulary: int,
    COUNT: tl.constexpr,
    BITS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    index, split = tl.program_id(0).to(tl.int64), tl.program_id(1)
    row, node, part = index // nodes, index % nodes, index * tl.num_programs(1) + split
    temperature, ids = tl.load(sampling[0] + row), split * BLOCK + tl.arange(0, BLOCK)
    logits += row * logits_strides[0] + node * logits_strides[1]
    if masks is not None:
        mask = masks + index * ((vocabulary + 7) // 8)
        allowed = masked(load_scores(logits, ids, vocabulary, BITS)[0], mask, ids, vocabulary)
        tl.store(masked_logits + index * vocabulary + ids, allowed, mask=ids < vocabulary)
    if temperature > 0:
        if masks is not None:  # noqa: SIM108  This test is made when compiling.
            scored = allowed, keys_of(allowed, BITS)
        else:
            scored = load_scores(logits, ids, vocabulary, BITS)
        largest, mass = merge_masses(scored[0], 1.0, temperature)
        tl.store(masses + 2 * part, largest)
        tl.store(masses + 2 * part + 1, mass)
        if COUNT:  # noqa: SIM102  The outer test is made when compiling.
            if (tl.load(sampling[1] + row) > 0) | (tl.load(sampling[2] + row) < 1):
                bar = store_best(scored, ids, (candidates[0] + part * COUNT, candidates[1] + part * COUNT), COUNT, BITS)
                tl.store(candidates[2] + part, bar.to(tl.int64))


@jit
def _highest_cutoff(
    source: Block, goal: Block, softmax: Block, BY_MASS: tl.constexpr, BITS: tl.constexpr, BLOCK: tl.constexpr
) -> Block:
    """Finds the highest key from which on the count or mass of (scores, size) reaches `goal`, two bits a pass."""
    largest, temperature = softmax
    cutoff = tl.full([], 0, tl.uint32)
    for done in range(2, BITS + 1, 2):
        step = tl.full([], 1, tl.uint32) << tl.full([], BITS - done, tl.uint32)
        first, second, third = cutoff + step, cutoff + 2 * step, cutoff + 3 * step
        low, middle, high = tl.zeros([BLOCK], tl.float32), tl.zeros([BLOCK], tl.float32), tl.zeros([BLOCK], tl.float32)
        for start in range(0, source[1], BLOCK):
            scores, keys = load_scores(source[0], start + tl.arange(0, BLOCK), source[1], BITS)
            amount = tl.exp((scores - largest) / temperature) if BY_MASS else tl.full([BLOCK], 1.0, tl.float32)
            low += tl.where(keys >= first, amount, 0.0)
            middle += tl.where(keys >= second, amount, 0.0)
            high += tl.where(keys >= third, amount, 0.0)
        cutoff = tl.where(tl.sum(low) >= goal, first, cutoff)
        cutoff = tl.where(tl.sum(middle) >= goal, second, cutoff)
        cutoff = tl.where(tl.sum(high) >= goal, third, cutoff)
    return cutoff


@jit
def _around(source: Block, cutoff: Block, softmax: Block, BITS: tl.constexpr, BLOCK: tl.constexpr) -> Block:
    """Returns the mass and count of the tokens above a key, the count at it, and the mass of one of those."""
    largest, temperature = softmax
    above, each = tl.zeros([BLOCK], tl.float32), tl.zeros([BLOCK], tl.float32)
    count, ties = tl.zeros([BLOCK], tl.int32), tl.zeros([BLOCK], tl.int32)
    for start in range(0, source[1], BLOCK):
        scores, keys = load_scores(source[0], start + tl.arange(0, BLOCK), source[1], BITS)
        mass = tl.exp((scores - largest) / temperature)
        above += tl.where(keys > cutoff, mass, 0.0)
        count += (keys > cutoff).to(tl.int32)
        ties += (keys == cutoff).to(tl.int32)
        each = tl.where(keys == cutoff, mass, each)
    return tl.sum(above), tl.sum(count), tl.sum(ties), tl.max(each)


@jit
def _after_ties(source: Block, cutoff: Block, count: Block, BITS: tl.constexpr, BLOCK: tl.constexpr) -> Block:
    """Returns the index just after the first `count` tokens whose key equals `cutoff`."""
    after = tl.full([], 0, tl.int32)
    for start in range(0, tl.where(count > 0, source[1], 0), BLOCK):
        places = start + tl.arange(0, BLOCK)
        tied = (load_scores(source[0], places, source[1], BITS)[1] == cutoff).to(tl.int32)
        after = tl.max(tl.where((tied == 1) & (tl.cumsum(tied) <= count), places + 1, after))
        count -= tl.sum(tied)
    return after


@jit
def _lowest_key_from(score: Block, BITS: tl.constexpr) -> Block:
    """Returns the lowest key whose scores reach `score`. A key drops the last bits, which lowers a positive score."""
    key = keys_of(score, BITS)
    return key + ((score > 0) & (key << (32 - BITS) != keys_of(score, 32))).to(tl.uint32)


@jit(do_not_specialize=["nodes"])
def _filter_kernel(
    logits: Pointer,
    sampling: Tuple,
    min_p: Pointer,
    candidates: Tuple,
    masses: Pointer,
    cutoffs: Pointer,  # out, per node: the lowest key that is kept, and the first id that is kept at it
    normalisers: Pointer,  # out, per node: the largest score, and the mass that is kept; None if nothing needs them
    logits_strides: Tuple,
    nodes: int,
    vocabulary: int,
    SPLITS: tl.constexpr,
    COUNT: tl.constexpr,
    BITS: tl.constexpr,
    BLOCK: tl.constexpr,
    BLOCK_S: tl.constexpr,
) -> None:
    index = tl.program_id(0).to(tl.int64)
    row, node = index // nodes, index % nodes
    temperature, top_k, top_p = tl.load(sampling[0] + row), tl.load(sampling[1] + row), tl.load(sampling[2] + row)
    if temperature > 0:
        part, present = index * SPLITS + tl.arange(0, BLOCK_S), tl.arange(0, BLOCK_S) < SPLITS
        tops = tl.load(masses + 2 * part, mask=present, other=float("-inf"))
        largest, total = merge_masses(tops, tl.load(masses + 2 * part + 1, mask=present, other=0.0), temperature)
        softmax, truncates = (largest, temperature), (top_k > 0) & (top_k < vocabulary)

        scores, size = logits + row * logits_strides[0] + node * logits_strides[1], tl.full([], vocabulary, tl.int32)
        suffice = tl.full([], 0, tl.int1)
        if COUNT:  # noqa: SIM102
            if truncates | (top_p < 1):
                pool = candidates[0] + index * (SPLITS * COUNT), tl.full([], SPLITS * COUNT, tl.int32)
                bar = tl.max(tl.load(candidates[2] + part, mask=present, other=0)).to(tl.uint32)
                sure = _around(pool, bar, softmax, BITS, BLOCK)
                suffice = tl.where(truncates, sure[1] >= top_k, sure[0] > top_p * total)
                if suffice:
                    scores, size = pool
        source = scores, size

        cutoff, first_tie = tl.full([], 0, tl.uint32), tl.full([], 0, tl.int32)
        if truncates:
            cutoff = _highest_cutoff(source, top_k.to(tl.float32), softmax, False, BITS, BLOCK)
            if (top_p < 1) | (normalisers is not None):
                top = _around(source, cutoff, softmax, BITS, BLOCK)
                total = top[0] + top[2] * top[3]
        if top_p < 1:
            goal = tl.maximum(top_p * total, 1e-30)
            cutoff = tl.maximum(cutoff, _highest_cutoff(source, goal, softmax, True, BITS, BLOCK))
            above, _, ties, each = _around(source, cutoff, softmax, BITS, BLOCK)
            kept = tl.minimum(tl.maximum(tl.ceil((goal - above) / tl.maximum(each, 1e-37)), 1.0), ties.to(tl.float32))
            total = above + kept * each
            first_tie = _after_ties(source, cutoff, ties - kept.to(tl.int32), BITS, BLOCK)
            if suffice & (first_tie > 0):
                first_tie = tl.load(candidates[1] + index * (SPLITS * COUNT) + first_tie - 1) + 1
        if min_p is not None:
            least = tl.load(min_p + row)
            lowest = _lowest_key_from(largest + temperature * tl.log(tl.maximum(least, 1e-37)), BITS)
            if (least > 0) & (lowest > cutoff):
                cutoff, first_tie = lowest, tl.full([], 0, tl.int32)
                if normalisers is not None:
                    likely = _around(source, cutoff, softmax, BITS, BLOCK)
                    total = likely[0] + likely[2] * likely[3]

        tl.store(cutoffs + 2 * index, cutoff.to(tl.int64))
        tl.store(cutoffs + 2 * index + 1, first_tie)
        if normalisers is not None:
            tl.store(normalisers + 2 * index, largest)
            tl.store(normalisers + 2 * index + 1, total)


@jit
def survives(keys: Block, ids: Block, cutoffs: Pointer) -> Block:
    """Returns which tokens pass the filters. `cutoffs` points to one node's pair from `find_cutoffs`."""
    cutoff = tl.load(cutoffs).to(tl.uint32)
    return (keys > cutoff) | ((keys == cutoff) & (ids >= tl.load(cutoffs + 1)))


def find_cutoffs(
    logits: Tensor, masks: Tensor | None, sampling: Sampling, min_p: Tensor | None, normalisers: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Returns the logits under the contiguous `masks`, and each node's cutoff [batch * nodes, 2] for `survives`.

    The cutoffs of a greedy row are left unwritten.
    """
    batch, nodes, vocabulary = logits.shape
    splits = ceil_div(vocabulary, SPLIT)
    parts, count = (batch * nodes, splits), _CANDIDATES if splits > 1 else 0
    scores, masses = logits.new_empty(*parts, max(count, 1)), logits.new_empty((*parts, 2), dtype=torch.float32)
    candidates = scores, torch.empty_like(scores, dtype=torch.int32), logits.new_empty(parts, dtype=torch.int64)
    cutoffs, out = candidates[2].new_empty(batch * nodes, 2), None if masks is None else logits.new_empty(logits.shape)
    settings = {"COUNT": count, "BITS": KEY_BITS[logits.dtype], "BLOCK": min(next_power_of_2(vocabulary), SPLIT)}
    settings |= {"num_warps": 8} | ALL_REGISTERS
    inputs = logits, masks, out, tuple(sampling), candidates, masses, logits.stride()[:2]
    launch(_select_kernel, parts, *inputs, nodes, vocabulary, **settings)
    logits, settings = logits if out is None else out, settings | {"SPLITS": splits, "BLOCK_S": next_power_of_2(splits)}
    arguments = logits, tuple(sampling), min_p, candidates, masses, cutoffs, normalisers
    launch(_filter_kernel, parts[:1], *arguments, logits.stride()[:2], nodes, vocabulary, **settings)
    return logits, cutoffs
