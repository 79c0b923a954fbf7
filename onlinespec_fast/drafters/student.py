"""A drafter with weights that a learner can train."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from typing import Any

import torch
from torch import Tensor

from onlinespec_kernels.tree import MAX_TREE_NODES

from ..batch import Batch
from ..feedback import Episode, Window
from ..request import Request
from ..targets import Target
from ..tensors import copy_into
from .base import Drafter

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

    def twin(self, target: Target) -> Student:
        """A copy on `target`'s device, to be trained while this one drafts."""
        twin = self.restore(self.spec(), self.state_dict())
        twin.attach(target, self.first_tap)
        twin.load_state_dict(self.state_dict())
        return twin

    def learned(self, rounded: bool = False) -> dict[str, Tensor]:
        """All that training changes; if `rounded`, with the weights in the dtype from which they draft."""
        changing = {name: tensor for name, tensor in self.buffers().items() if not name.endswith(".weight")}
        return changing | {"flat": self._served if rounded else self.flat}

    def take_over(self, learned: Weights) -> None:
        """Adopts what a twin has `learned`, in place, so that recorded regions stay valid."""
        copy_into(self.learned(), learned)
        self.publish()

    def state_dict(self) -> dict[str, Tensor]:
        return self.layout.views(self.flat) | self.buffers()

    def load_state_dict(self, state: Weights) -> None:
        copy_into(self.state_dict(), state)
        self.publish()

    # The drafter's cache is brought up to date from the batch's text and features at the start of its round.
    # Speculative entries lie past that point and are simply overwritten, which is its rollback.

    def begin(self, request: Request) -> None:
        self._cached = [0] * len(request.prompts)

    def prepare(self, batch: Batch) -> Hashable:
        """Chooses how many of the latest positions `propose` reads again; a longer gap is closed here."""
        for row, length in enumerate(batch.host_lengths):
            if length - self._cached[row] > CATCH_UP_WIDTHS[-1]:
                self.prefill(batch, row, self._cached[row], length)
                self._cached[row] = length
        gap = max(length - cached for length, cached in zip(batch.host_lengths, self._cached, strict=True))
        self._cached = list(batch.host_lengths)
        self.catch_up = next(width for width in CATCH_UP_WIDTHS if width >= gap)
        return id(self), self.catch_up, self.depth

    @abstractmethod
    def prefill(self, batch: Batch, row: int, start: int, end: int) -> None:
        """Caches one row's positions from `start` to `end`."""
