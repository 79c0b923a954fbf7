"""A drafter that runs on the target's device, with a cache of its own."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from onlinespec_kernels.tree import MAX_TREE_NODES

from ..core.batch import Batch
from ..core.plan import Plan
from ..core.sequence import PREFILL_CHUNK, Sequence
from ..core.tensors import host_copy
from ..kv_cache.pages import HEADROOM, Pages
from .base import Draft, Drafter
from .student import Student, Weights

CATCH_UP_WIDTHS = (2, 4, 8, 16, 32)


class NeuralDrafter(Student, Drafter):
    """Drafts from a copy of its weights in the target's dtype."""

    max_nodes = MAX_TREE_NODES

    @property
    def max_steps(self) -> int:
        return self.depth

    @property
    def students(self) -> list[Student]:
        return [self]

    def spec(self) -> dict[str, Any]:
        return Drafter.spec(self)

    @classmethod
    @abstractmethod
    def restore(cls, spec: dict[str, Any], state: Weights) -> NeuralDrafter: ...

    def place(self, device: torch.device, dtype: torch.dtype) -> None:
        self._served = self.flat.to(dtype, copy=True).to(device)
        self.weights = self.layout.views(self._served)

    def keep_weights_on(self, device: torch.device | None) -> None:
        if device is not None:
            self.flat = self.flat.to(device)
        elif not self.flat.is_cpu:
            self.flat = host_copy(self.flat)

    def publish(self) -> None:
        self._served.copy_(self.flat)

    def revert(self) -> None:
        self.flat.copy_(self._served)

    def learned(self, rounded: bool = False) -> dict[str, Tensor]:
        return super().learned() | {"flat": self._served if rounded else self.flat}

    # The drafter's cache is brought up to date from the batch's text and features at the start of its round.
    # Speculative entries lie past that point and are simply overwritten, which is its rollback.
    # Sequences that share a page write the same entries to it.

    def allocate(self, pages: Pages) -> None:
        self._cached: dict[int, int] = {}  # by sequence number

    def admit(self, sequence: Sequence) -> None:
        self._cached[sequence.number] = 0

    def release(self, sequence: Sequence) -> None:
        self._cached.pop(sequence.number, None)

    def prepare(self, batch: Batch, plan: Plan) -> Draft:
        """Sets the steps of `propose`, and how many of the latest positions it reads. A longer gap is closed here."""
        self.cover(max(sequence.length for sequence in batch.sequences) + HEADROOM)
        widest = 0
        if any(each.length - self._cached[each.number] > CATCH_UP_WIDTHS[-1] for each in batch.sequences):
            batch.upload()
        for row, sequence in enumerate(batch.sequences):
            cached, length = self._cached[sequence.number], sequence.length
            if length - cached > CATCH_UP_WIDTHS[-1]:
                for start in range(cached, length, PREFILL_CHUNK):
                    starts = batch.lengths.new_full((1,), start)
                    self.prefill(batch, slice(row, row + 1), starts, min(PREFILL_CHUNK, length - start))
            else:
                widest = max(widest, length - cached)
            self._cached[sequence.number] = length
        self.catch_up = next(width for width in CATCH_UP_WIDTHS if width >= widest)
        self.steps = min(plan.steps, self.depth)
        return Draft((id(self), self.catch_up, self.steps))

    @abstractmethod
    def cover(self, length: int) -> None:
        """Extends its tables to this many positions, outside captured graphs."""

    @abstractmethod
    def prefill(self, batch: Batch, rows: slice, starts: Tensor, width: int) -> object:
        """Caches `width` positions of some rows, from each one's start."""
