"""Sampling settings, filters and keyed noise, in PyTorch. The kernels follow these definitions.

A token is drawn as the argmax of probability / exponential noise. The noise is a hash of (seed, position,
stream, token), so no generator has to advance, and a draw does not depend on the draws before it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .checks import check

TARGET_STREAM, ACCEPTANCE_STREAM, DRAFT_STREAM = 0, 1, 2
_LOW_32 = 0xFFFFFFFF


class Sampling(NamedTuple):
    """Each row's sampling settings, held in tensors so that a captured graph can be replayed with new values."""

    temperature: Tensor  # float32; 0 is greedy
    top_k: Tensor  # int64; 0 keeps every token
    top_p: Tensor  # float32; 1 keeps every token
    seeds: Tensor  # int64

    @classmethod
    def create(
        cls,
        batch: int,
        device: torch.device | str = "cpu",
        *,
        temperature: float = 0.0,
        top_k: int = 0,
        top_p: float = 1.0,
        seed: int = 0,
    ) -> "Sampling":
        """Makes the same settings for every row. Row i gets the seed `seed + i`."""
        if not 0 <= temperature < torch.inf or top_k < 0 or not 0 <= top_p <= 1:
            raise ValueError(f"need temperature >= 0, top_k >= 0 and top_p in [0, 1], not {temperature, top_k, top_p}")
        return cls(
            torch.full((batch,), temperature, dtype=torch.float32, device=device),
            torch.full((batch,), top_k, dtype=torch.int64, device=device),
            torch.full((batch,), top_p, dtype=torch.float32, device=device),
            torch.arange(batch, device=device) + seed,
        )

    def check(self, batch: int, like: Tensor) -> None:
        dtypes = (torch.float32, torch.int64, torch.float32, torch.int64)
        for name, tensor, dtype in zip(self._fields, self, dtypes, strict=True):
            check(name, tensor, (batch,), dtype, like)


def _scramble(x: Tensor) -> Tensor:
    x = x & _LOW_32
    x = (x ^ x >> 16) * 0x7FEB352D & _LOW_32
    x = (x ^ x >> 15) * 0x846CA68B & _LOW_32
    return x ^ x >> 16


def token_uniforms(seeds: Tensor, positions: Tensor, stream: int, tokens: Tensor) -> Tensor:
    """Hashes keys, which are broadcast, to float32 in (0, 1). Values near 0, which win a draw, have 31 bits."""
    first = _scramble(seeds ^ _scramble(positions * 4 + stream + 1))
    second = _scramble((seeds >> 32) + _scramble(first + positions))
    bits = _scramble(_scramble(tokens ^ first) + second)
    return (((bits >> 1).float() + 0.5) * 2.0**-31).clamp(max=1 - 2.0**-24)


def keyed_uniforms(seeds: Tensor, positions: Tensor, stream: int, count: int) -> Tensor:
    """Returns `token_uniforms` [batch, count] of the first tokens, for keys [batch]."""
    return token_uniforms(seeds[:, None], positions[:, None], stream, torch.arange(count, device=seeds.device))


def draw(weights: Tensor, seeds: Tensor, positions: Tensor, stream: int) -> Tensor:
    """Draws one token per row of `weights` [batch, vocabulary], in proportion to them."""
    return (weights / -torch.log1p(-keyed_uniforms(seeds, positions, stream, weights.shape[-1]))).argmax(-1)


def filtered_probs(logits: Tensor, sampling: Sampling, min_p: Tensor | None = None) -> Tensor:
    """Returns the distribution [batch, vocabulary] after temperature, top-k, top-p and min-p; one-hot where greedy.

    As in transformers, top-k keeps all ties, and top-p drops the lower ids among ties first.
    """
    scores, vocabulary = logits.float(), logits.shape[-1]
    temperature, top_k, top_p, _ = (setting[:, None] for setting in sampling)
    ascending, order = scores.sort(stable=True)
    kth = ascending.gather(1, torch.where(top_k > 0, (vocabulary - top_k).clamp(min=0), 0))
    scaled = (ascending - ascending[:, -1:]) / torch.where(temperature > 0, temperature, 1)
    probs = scaled.masked_fill(ascending < kth, -torch.inf).softmax(-1)
    rank = torch.arange(vocabulary, device=logits.device)
    probs = probs.masked_fill((probs.cumsum(-1) <= 1 - top_p) & (rank < vocabulary - 1), 0)
    if min_p is not None:
        probs = probs.masked_fill(ascending < ascending[:, -1:] + temperature * min_p[:, None].log(), 0)
    probs = torch.empty_like(probs).scatter_(1, order, probs / probs.sum(-1, keepdim=True))
    return torch.where(temperature > 0, probs, (rank == scores.argmax(-1, keepdim=True)).float())
