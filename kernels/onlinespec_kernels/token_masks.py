"""Token masks, with which a grammar rules tokens out at each node of a tree.

A mask is uint8 [ceil(vocabulary / 8)]. Token i is allowed if bit i % 8 of byte i // 8 is set, so these are the bytes of
llguidance's and xgrammar's bitmasks. A token that is ruled out scores -inf, after the penalties and before the filters.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ._triton import Block, Pointer, jit, tl


def mask_bytes(vocabulary: int) -> int:
    return -(-vocabulary // 8)


def mask_reference(scores: Tensor, masks: Tensor) -> Tensor:
    """Returns scores [..., vocabulary] with -inf wherever masks [..., bytes] rule a token out."""
    bits = masks[..., None] >> torch.arange(8, dtype=torch.uint8, device=masks.device) & 1
    return scores.masked_fill(bits.flatten(-2)[..., : scores.shape[-1]] == 0, -torch.inf)


@jit
def masked(scores: Block, mask: Pointer, ids: Block, vocabulary: int) -> Block:
    """Returns one node's scores at `ids`, with -inf for those that its mask rules out."""
    octets = tl.load(mask + (ids >> 3), mask=ids < vocabulary, other=0).to(tl.int32)
    return tl.where((octets >> (ids & 7)) & 1 == 1, scores, float("-inf"))
