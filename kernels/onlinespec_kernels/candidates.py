"""Device functions with which many programs share the search for a row's highest scores.

Each program takes one *split* of the vocabulary into registers and writes out its best few, the *candidates*. One
program then has only those to look through.
"""

from __future__ import annotations

import torch

from ._triton import Block, Pointer, jit, tl

SPLIT = 4096
KEY_BITS = {torch.float32: 32, torch.float16: 20, torch.bfloat16: 16}  # the float32 bits that a dtype can set


@jit
def keys_of(scores: Block, BITS: tl.constexpr) -> Block:
    """Maps float32 scores to unsigned integer keys that sort in the same order."""
    bits = tl.where(scores == 0, 0.0, scores).to(tl.uint32, bitcast=True)
    return tl.where(bits >> 31 == 1, bits ^ 0xFFFFFFFF, bits | 0x80000000) >> (32 - BITS)


@jit
def load_scores(logits: Pointer, ids: Block, size: int, BITS: tl.constexpr) -> Block:
    """Loads the scores at `ids` in float32, and returns them with their keys."""
    scores = tl.load(logits + ids, mask=ids < size, other=float("-inf")).to(tl.float32)
    return scores, keys_of(scores, BITS)


@jit
def store_best(scored: Block, ids: Block, out: Block, COUNT: tl.constexpr, BITS: tl.constexpr) -> Block:
    """Writes the COUNT best of (scores, keys) to out's (scores, ids), in their present order. Of ties, the first win.

    Returns the lowest key that was written. Everything above that key was written too.
    """
    scores, keys = scored
    bar = tl.full([], 0, tl.uint32)
    for done in range(1, BITS + 1):
        trial = bar | (tl.full([], 1, tl.uint32) << tl.full([], BITS - done, tl.uint32))
        bar = tl.where(tl.sum((keys >= trial).to(tl.int32)) >= COUNT, trial, bar)
    above, tied = (keys > bar).to(tl.int32), (keys == bar).to(tl.int32)
    chosen = above + tl.where(tl.cumsum(tied) <= COUNT - tl.sum(above), tied, 0)
    place = tl.cumsum(chosen) - 1
    tl.store(out[0] + place, scores, mask=chosen == 1)
    tl.store(out[1] + place, ids, mask=chosen == 1)
    return bar


@jit
def merge_masses(scores: Block, masses: Block, temperature: Block) -> Block:
    """Merges scores that each stand for some mass. Returns the largest, and the total in units of its mass."""
    largest = tl.max(scores)
    return largest, tl.sum(masses * tl.exp((scores - tl.where(largest == float("-inf"), 0.0, largest)) / temperature))
