"""Prompts of different lengths that one pass caches together."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import torch
from torch import Tensor


class Chains:
    """Causal chains that lie end to end in tensors [1, tokens, ...]. Chain r continues row r of a paged cache."""

    def __init__(self, sizes: Sequence[int], device: torch.device) -> None:
        if not sizes or min(sizes) < 1:
            raise ValueError(f"there must be chains, each of at least one token, not of {list(sizes)}")
        self.sizes, self._device = tuple(sizes), device

    @cached_property
    def offsets(self) -> Tensor:
        """Where each chain starts, and where the last ends. They are uploaded once for all of a pass's layers."""
        return torch.tensor(list(accumulate(self.sizes, initial=0)), device=self._device)

    def spans(self) -> Iterator[tuple[slice, slice]]:
        """Yields each chain's row of the cache, and its tokens."""
        for row, (start, end) in enumerate(pairwise(accumulate(self.sizes, initial=0))):
            yield slice(row, row + 1), slice(start, end)
