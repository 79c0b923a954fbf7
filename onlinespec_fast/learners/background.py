"""Learning beside decoding: feedback goes to a thread that nobody waits for, and weights come back by version."""

import time
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.feedback import Episode
from ..core.tensors import nested, section
from ..drafters import Drafter
from ..runtime.memory import is_out_of_memory
from ..runtime.streams import SideStreams, borrow, completion
from ..runtime.worker import Worker
from .trainer import Trainer, train_all

QUEUE_LENGTH = 8  # calls to `generate`, the one being learned from included
_SYNC_BYTES_PER_SECOND = 2**28  # taking weights over then uses a small part of any GPU's bandwidth


class Update(NamedTuple):
    version: int  # how many steps the learner has taken
    # As from `learned_weights`. Empty if there is nothing new, and None if the drafter itself was trained.
    weights: dict[str, Tensor] | None
    texts: Sequence[Episode] = ()  # what other engines have served, without features


# A train is whatever learns from a call's episodes, given the decoding time that its budget is a share of.
TrainFn = Callable[[list[Episode], float], Update]


def learned_weights(trainers: Sequence[Trainer], rounded: bool) -> dict[str, Tensor]:
    return nested({str(index): trainer.student.learned(rounded) for index, trainer in enumerate(trainers)})


class TrainInPlace:
    """Trains the serving drafters themselves."""

    def __init__(self, trainers: Sequence[Trainer], version: int) -> None:
        self._trainers, self._version = trainers, version

    def __call__(self, episodes: list[Episode], decode_seconds: float) -> Update:
        device = self._trainers[0].student.flat.device
        try:
            self._version += train_all(self._trainers, [episode.to(device) for episode in episodes], decode_seconds)
        except Exception:
            for trainer in self._trainers:
                trainer.student.revert()
            raise
        return Update(self._version, None)


class TrainCopy:
    """Trains copies of them on streams of its own, and now and then sends rounded weights to the `serving` device."""

    def __init__(self, trainers: Sequence[Trainer], serving: torch.device, version: int) -> None:
        self._trainers, self._serving, self._device = trainers, serving, trainers[0].student.flat.device
        self._version = self._sent = self._sent_exactly = version
        self._streams, self._sync_due = SideStreams(serving, self._device), 0.0

    def _weights(self, rounded: bool) -> dict[str, Tensor]:
        self._sent, weights = self._version, learned_weights(self._trainers, rounded)
        for name, tensor in weights.items():
            is_halved = rounded and tensor.dtype == torch.float32 and name.endswith((".flat", ".average"))
            weights[name] = (tensor.bfloat16() if is_halved else tensor).to(self._serving, copy=True)
        return weights

    def __call__(self, episodes: list[Episode], decode_seconds: float) -> Update:
        with self._streams.working():
            self._version += train_all(self._trainers, [each.to(self._device) for each in episodes], decode_seconds)
            if self._sent == self._version or time.monotonic() < self._sync_due:
                return Update(self._version, {})
            weights = self._weights(rounded=True)
        self._sync_due = time.monotonic() + sum(each.nbytes for each in weights.values()) / _SYNC_BYTES_PER_SECOND
        return Update(self._version, weights)

    def catch_up(self, episodes: list[Episode], decode_seconds: float) -> Update:
        """A train that learns nothing, and sends the latest weights unrounded, since the serving side saves them."""
        with self._streams.working():
            weights = self._weights(rounded=False) if self._sent_exactly != self._version else {}
        self._sent_exactly = self._version
        return Update(self._version, weights)


class Background:
    """`version` counts the steps behind the weights that now draft, `dropped` the requests that were never learned
    from, and `error` is what killed the learner, if anything has."""

    def __init__(self, version: int, lock: AbstractContextManager[Any], can_be_shed: bool = False) -> None:
        """`lock` is held while a train works. If it `can_be_shed`, running out of memory only pauses it."""
        self.version, self.dropped, self._can_be_shed = version, 0, can_be_shed
        self.error: Exception | None = None
        self._lock, self._worker, self._stopped = lock, Worker("onlinespec-learner"), False
        self._newest: deque[Update] = deque(maxlen=1)  # a version that was never swapped in is simply replaced
        self._texts: deque[Episode] = deque()

    @property
    def is_busy(self) -> bool:
        return len(self._worker) > 0

    def learn(self, train: TrainFn, episodes: list[Episode], decode_seconds: float) -> None:
        """In the thread that calls it. A train's error ends learning, never a call."""
        with self._lock, torch.no_grad():
            if self._stopped or self.error is not None:
                return
            try:
                update = train(episodes, decode_seconds)
            except Exception as error:
                self.error = error
                if self._can_be_shed and is_out_of_memory(error):
                    traceback.clear_frames(error.__traceback__)  # they hold the step's tensors
                else:
                    warnings.warn(f"the learner died ({error!r}); decoding goes on with its last weights", stacklevel=2)
                return
            self._texts += update.texts
            if update.weights is None:
                self.version = update.version
            elif update.weights:
                self._newest.append(update)

    def offer(self, train: TrainFn, episodes: list[Episode], decode_seconds: float) -> None:
        """Never waits: what finds the queue full is dropped."""
        if self.error is not None or len(self._worker) >= QUEUE_LENGTH:
            self.dropped += len(episodes)
            return
        wait = completion(episodes[0].features.device)  # the thread does not share the caller's stream

        def job() -> None:
            wait()
            self.learn(train, episodes, decode_seconds)

        self._worker.submit(job)

    def swap(self, drafter: Drafter) -> None:
        """Between rounds, gives the drafter any newer weights, and the texts that others have served."""
        while self._texts:
            drafter.study(self._texts.popleft())
        if self._newest:
            update = self._newest.pop()
            for tensor in (update.weights or {}).values():
                borrow(tensor)
            for index, student in enumerate(drafter.students):
                student.take_over(section(update.weights or {}, str(index)))
            self.version = update.version

    def drain(self, timeout: float | None = None) -> None:
        """Waits until all that was offered has been learned from."""
        self._worker.drain(timeout)

    def stop(self) -> None:
        """Discards what has not been started."""
        self._stopped = True
        self._newest.clear()
