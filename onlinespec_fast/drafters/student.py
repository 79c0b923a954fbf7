"""A drafter with weights that a learner can train."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from onlinespec_kernels.tree import MAX_TREE_NODES

from ..core.batch import Batch
from ..core.feedback import Episode, Window
from ..core.sequence import PREFILL_CHUNK, Sequence
from ..core.tensors import copy_into
from ..decoding.pages import HEADROOM, Pages
from ..targets import Target
from .base import Draft, Drafter

Weights = Mapping[str, Tensor]
CATCH_UP_WIDTHS = (2, 4, 8, 16, 32)
_ALIGNMENT = 64  # items; every tensor of a flat vector starts on a cache line, as matrix products prefer


class FlatLayout:
    """Named tensors laid end to end, so that an update is one kernel however many there are."""

    def __init__(self, tensors: Weights) -> None:
        self._places: dict[str, tuple[slice, torch.Size]] = {}
        self.names, self.size = list(tensors), 0
        for name, tensor in sorted(tensors.items()):  # a saved optimiser state relies on the order
            self._places[name] = slice(self.size, self.size + tensor.numel()), tensor.shape
            self.size += -(-tensor.numel() // _ALIGNMENT) * _ALIGNMENT

    def views(self, flat: Tensor) -> dict[str, Tensor]:
        return {name: flat[items].view(shape) for name, (items, shape) in self._places.items()}


class Student(Drafter, ABC):
    """Keeps float32 weights for the learner, and a copy in the target's dtype from which it drafts."""

    max_nodes = MAX_TREE_NODES
    max_context = 128  # tokens before a training window that the drafter gets to see
    first_tap = 0  # as it was attached
    default_rate: float  # for AdamW
    flat: Tensor
    layout: FlatLayout

    @property
    def students(self) -> list[Student]:
        return [self]

    def set_weights(self, weights: Weights) -> None:
        self.layout = FlatLayout(weights)
        self.flat = torch.zeros(self.layout.size, dtype=torch.float32, device=next(iter(weights.values())).device)
        copy_into(self.layout.views(self.flat), weights)

    def place(self, device: torch.device, dtype: torch.dtype) -> None:
        self.flat = self.flat.to(device)
        self._served = self.flat.to(dtype, copy=True)
        self.weights = self.layout.views(self._served)

    def publish(self) -> None:
        """Makes the learner's weights the ones that draft, in place."""
        self._served.copy_(self.flat)

    def revert(self) -> None:
        """Drops whatever the learner has done since it last published."""
        self.flat.copy_(self._served)

    def absorb(self, episode: Episode) -> None:
        """Learns what needs no gradient, before an episode is first trained on."""

    @abstractmethod
    def loss(self, weights: Weights, window: Window) -> Tensor:
        """The mean loss of any weights in this layout. It must be safe to capture."""

    @classmethod
    @abstractmethod
    def restore(cls, spec: dict[str, Any], state: Weights) -> Student:
        """The inverse of `spec` and `state_dict`."""

    def buffers(self) -> dict[str, Tensor]:
        """Learned state besides the weights."""
        return {}

    def copy_on(self, target: Target) -> Student:
        """A copy on `target`'s device, to be trained while this one drafts."""
        other = self.restore(self.spec(), self.state_dict())
        other.attach(target, self.first_tap)
        other.load_state_dict(self.state_dict())
        return other

    def learned(self, rounded: bool = False) -> dict[str, Tensor]:
        """All that training changes; if `rounded`, with the weights in the dtype from which they draft."""
        changing = {name: tensor for name, tensor in self.buffers().items() if not name.endswith(".weight")}
        return changing | {"flat": self._served if rounded else self.flat}

    def take_over(self, learned: Weights) -> None:
        """Adopts what a copy has `learned`, in place, so that recorded regions stay valid."""
        copy_into(self.learned(), learned)
        self.publish()

    def state_dict(self) -> dict[str, Tensor]:
        return self.layout.views(self.flat) | self.buffers()

    def load_state_dict(self, state: Weights) -> None:
        copy_into(self.state_dict(), state)
        self.publish()

    # The drafter's cache is brought up to date from the batch's text and features at the start of its round.
    # Speculative entries lie past that point and are simply overwritten, which is its rollback.
    # Sequences that share a page write the same entries to it.

    def allocate(self, pages: Pages) -> None:
        self._cached: dict[int, int] = {}  # by sequence number

    def admit(self, sequence: Sequence) -> None:
        self._cached[sequence.number] = 0

    def release(self, sequence: Sequence) -> None:
        self._cached.pop(sequence.number, None)

    def prepare(self, batch: Batch, budget: int) -> Draft:
        """Chooses how many of the latest positions `propose` reads again; a longer gap is closed here."""
        self.cover(max(sequence.length for sequence in batch.sequences) + HEADROOM)
        widest = 0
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
        return Draft((id(self), self.catch_up, self.depth))

    @abstractmethod
    def cover(self, length: int) -> None:
        """As `Target.cover`."""

    @abstractmethod
    def prefill(self, batch: Batch, rows: slice, starts: Tensor, width: int) -> object:
        """Caches `width` positions of some rows, from each one's start."""
