"""The functions that learn from a request's episodes: on the serving drafter itself, or on a copy of it."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.feedback import Episode
from ..core.tensors import nested
from ..drafters.student import Student
from ..runtime.streams import SideStreams
from .budget import LearningBudget
from .trainer import Trainer

_SYNC_BYTES_PER_SECOND = 2**28  # taking weights over then uses a small part of any GPU's bandwidth


class Update(NamedTuple):
    version: int  # how many steps the learner has taken
    # As from `learned_weights`. Empty if there is nothing new, and None if the drafter itself was trained.
    weights: dict[str, Tensor] | None
    texts: Sequence[Episode] = ()  # what other engines have served, without features


# Learns from a request's episodes, given the seconds that it took to decode.
TrainFn = Callable[[list[Episode], float], Update]


def learned_weights(students: Iterable[Student], rounded: bool) -> dict[str, Tensor]:
    """Returns all that training changes in these students, for others to `take_over`."""
    return nested({str(index): student.learned(rounded) for index, student in enumerate(students)})


class TrainInPlace:
    """Trains the trainers' own students, which share the budget equally."""

    def __init__(self, trainers: Sequence[Trainer], budget: LearningBudget, version: int) -> None:
        self._trainers, self._budget, self._version = trainers, budget, version
        self._device = trainers[0].student.flat.device

    def __call__(self, episodes: list[Episode], decode_seconds: float) -> Update:
        try:
            episodes = [episode.to(self._device) for episode in episodes]
            for trainer in self._trainers:
                self._budget.earn(decode_seconds / len(self._trainers))
                self._version += trainer.learn(episodes)
        except Exception:
            for trainer in self._trainers:
                trainer.student.revert()
            raise
        return Update(self._version, None)


class TrainCopy(TrainInPlace):
    """Trains copies on streams of its own, and now and then sends rounded weights to the `serving` device."""

    def __init__(
        self, trainers: Sequence[Trainer], budget: LearningBudget, version: int, serving: torch.device
    ) -> None:
        super().__init__(trainers, budget, version)
        self._serving, self._streams = serving, SideStreams(serving, self._device)
        self._sent, self._sent_exactly, self._sync_due = version, version, 0.0

    def _weights(self, rounded: bool) -> dict[str, Tensor]:
        self._sent, weights = self._version, learned_weights((each.student for each in self._trainers), rounded)
        for name, tensor in weights.items():
            is_halved = rounded and tensor.dtype == torch.float32 and name.endswith((".flat", ".average"))
            weights[name] = (tensor.bfloat16() if is_halved else tensor).to(self._serving, copy=True)
        return weights

    def __call__(self, episodes: list[Episode], decode_seconds: float) -> Update:
        with self._streams.working():
            super().__call__(episodes, decode_seconds)
            if self._sent == self._version or time.monotonic() < self._sync_due:
                return Update(self._version, {})
            weights = self._weights(rounded=True)
        self._sync_due = time.monotonic() + sum(each.nbytes for each in weights.values()) / _SYNC_BYTES_PER_SECOND
        return Update(self._version, weights)

    def send_latest(self, episodes: list[Episode], decode_seconds: float) -> Update:
        """Sends the latest weights unrounded, since the serving side saves them. As a TrainFn, it trains nothing."""
        with self._streams.working():
            weights = self._weights(rounded=False) if self._sent_exactly != self._version else {}
        self._sent_exactly = self._version
        return Update(self._version, weights)
