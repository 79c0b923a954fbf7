"""One round's view of some sequences, as device tensors."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from onlinespec_kernels import Penalties, Sampling
from onlinespec_kernels.paging import locate

from .cache import Cache
from .sequence import Sequence
from .tree import HostTree, Tree


@dataclass(frozen=True)
class Batch:
    """The inputs of one round. Batches with as many rows share their tensors, so that captured graphs stay valid.

    Rows past the sequences are padding. They are empty, and what they write goes to a spare page.
    """

    sequences: list[Sequence]
    cache: Cache  # the target's, with each row's length and page table
    text: Tensor  # [pages, page size]
    features: Tensor  # [pages, page size, taps * hidden], for the cached tokens
    roots: Tensor  # [rows]: each row's newest token
    ends: Tensor  # [rows]: the cache length at which a row stops advancing
    learns: Tensor  # float32 [rows]: 1 where a row may be learned from
    sampling: Sampling
    min_p: Tensor
    penalties: Penalties | None  # None unless a row has any
    tree: Tree
    host_trees: Mapping[Hashable, tuple[HostTree, Tree]]  # by drafter: its tree on the host, and the device's copy
    upload: Callable[[], None]  # copies the inputs to the device; until then the tensors describe an earlier round

    @property
    def rows(self) -> int:
        return self.tree.tokens.shape[0]

    @property
    def nodes(self) -> int:
        return self.tree.tokens.shape[1]

    @property
    def lengths(self) -> Tensor:
        return self.cache.lengths

    @property
    def table(self) -> Tensor:
        return self.cache.table

    def span(self, starts: Tensor, width: int, rows: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Returns the index into `text` or `features` of `width` positions from each row's start."""
        positions = starts[:, None] + torch.arange(width, device=starts.device)
        return locate(self.table[rows], positions, self.text.shape[1])
