"""The tensors that persist from round to round, allocated once so that recorded regions stay valid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from onlinespec_kernels import KVCache, Sampling

from .targets import Target
from .tree import Tree


@dataclass(frozen=True)
class Batch:
    cache: KVCache  # the target's; it holds every token of a row but the newest
    text: Tensor  # [rows, capacity]
    features: Tensor  # [rows, capacity, taps * hidden], for the cached tokens
    ends: Tensor  # [rows]: the cache length at which a row stops advancing
    sampling: Sampling
    tree: Tree
    host_lengths: list[int]  # cache.lengths as of the last read, for the rows in use

    @classmethod
    def allocate(cls, target: Target, rows: int, capacity: int, nodes: int, taps: Sequence[int]) -> "Batch":
        text = torch.zeros(rows, capacity, dtype=torch.int64, device=target.device)
        return cls(
            cache=target.allocate(rows, capacity),
            text=text,
            features=text.new_zeros((rows, capacity, len(taps) * target.hidden_size), dtype=target.dtype),
            ends=text.new_zeros(rows),
            sampling=Sampling.create(rows, target.device),
            tree=Tree.empty(rows, nodes, target.device),
            host_lengths=[],
        )

    @property
    def rows(self) -> int:
        return self.text.shape[0]

    @property
    def capacity(self) -> int:
        return self.text.shape[1]

    @property
    def nodes(self) -> int:
        return self.tree.tokens.shape[1]

    @property
    def lengths(self) -> Tensor:
        return self.cache.lengths

    def first(self, rows: int) -> "Batch":
        """A view of the leading rows."""
        return replace(
            self,
            cache=self.cache.rows(slice(rows)),
            text=self.text[:rows],
            features=self.features[:rows],
            ends=self.ends[:rows],
            sampling=Sampling(*(setting[:rows] for setting in self.sampling)),
            tree=self.tree.part(rows),
        )

    def span(self, starts: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """The index of `width` positions from each row's start, into `text` or `features`."""
        device = starts.device
        return torch.arange(self.rows, device=device)[:, None], starts[:, None] + torch.arange(width, device=device)


def leading(buffer: Tensor, *shape: int) -> Tensor:
    """The start of a flat buffer as a contiguous tensor, so that one buffer serves every bucket."""
    return buffer[: math.prod(shape)].view(shape)
