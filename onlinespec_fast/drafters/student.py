"""Weights that a learner can train."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..core.feedback import Episode
from ..core.tensors import copy_into
from ..targets import Target

Weights = Mapping[str, Tensor]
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


class Student(ABC):
    """A drafter, or the part of one, that has weights. The learner's are float32, and drafts use a copy."""

    capturable = True
    taps: tuple[int, ...] = ()
    max_context = 128  # tokens before a training window that the drafter gets to see
    first_tap = 0  # as it was attached
    reads_draft_states = False  # of an episode, which has room for those of one drafter
    default_rate: float  # for AdamW
    flat: Tensor
    layout: FlatLayout

    def set_weights(self, weights: Weights) -> None:
        layout = FlatLayout(weights)
        flat = torch.zeros(layout.size, dtype=torch.float32, device=next(iter(weights.values())).device)
        copy_into(layout.views(flat), weights)
        self.layout, self.flat = layout, flat

    def keep_weights_on(self, device: torch.device | None) -> None:  # noqa: B027
        """Moves the learner's weights to where they are needed. With None, large ones go to the host."""

    @abstractmethod
    def attach(self, target: Target, first_tap: int = 0) -> None:
        """Fits it to a target, as `Drafter.attach` does."""

    def average(self, steps: int) -> None:  # noqa: B027
        """Updates any running average of the weights, after sound steps and before they are published."""

    @abstractmethod
    def publish(self) -> None:
        """Makes the learner's weights the ones that draft, in place."""

    @abstractmethod
    def revert(self) -> None:
        """Drops whatever the learner has done since it last published."""

    def absorb(self, episode: Episode) -> None:  # noqa: B027
        """Learns what needs no gradient, before an episode is first trained on."""

    @abstractmethod
    def loss(self, weights: Weights, window: Any) -> Tensor:
        """Returns the mean loss of any weights in this layout. It must be safe to capture."""

    @abstractmethod
    def spec(self) -> dict[str, Any]:
        """Returns JSON from which, with `state_dict`, it can be rebuilt."""

    @classmethod
    @abstractmethod
    def restore(cls, spec: dict[str, Any], state: Weights) -> Student:
        """Rebuilds what `spec` and `state_dict` described."""

    def buffers(self) -> dict[str, Tensor]:
        """Returns the learned state besides the weights."""
        return {}

    def copy_on(self, target: Target) -> Student:
        """Returns a copy on `target`'s device, to be trained while this one drafts."""
        other = self.restore(self.spec(), self.state_dict())
        other.attach(target, self.first_tap)
        other.keep_weights_on(target.device)
        other.load_state_dict(self.state_dict())
        return other

    def learned(self, rounded: bool = False) -> dict[str, Tensor]:
        """Returns all that training changes. If `rounded`, the weights may be in the precision in which they draft."""
        changing = {name: tensor for name, tensor in self.buffers().items() if not name.endswith(".weight")}
        return changing | {"flat": self.flat}

    def take_over(self, learned: Weights) -> None:
        """Adopts what a copy has `learned`, in place, so that captured graphs stay valid."""
        copy_into(self.learned(), learned)
        self.publish()

    def state_dict(self) -> dict[str, Tensor]:
        return self.layout.views(self.flat) | self.buffers()

    def load_state_dict(self, state: Weights) -> None:
        copy_into(self.state_dict(), state)
        self.publish()


class PositionStudent(Student):
    """A student that trains on single positions, in any order. Its examples are named tuples of tensors."""

    @abstractmethod
    def examples(self, episode: Episode, emitted_only: bool, rejected_only: bool) -> Any:
        """Returns an episode's examples, or None if it has none. An example of zeros carries no loss."""

    @abstractmethod
    def blank_examples(self, count: int, top: int) -> Any:
        """Returns examples on which no learner moves, for labels of `top` tokens."""
