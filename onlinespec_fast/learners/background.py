"""Learning beside decoding: feedback goes to a thread that nobody waits for, and weights come back by version."""

import warnings
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.feedback import Episode
from ..core.tensors import nested, section
from ..drafters import Drafter
from ..runtime.worker import Worker
from .trainer import Trainer, train_all

QUEUE_LENGTH = 8  # calls to `generate`, the one being learned from included


class Update(NamedTuple):
    version: int  # how many steps the learner has taken
    # As from `learned_weights`. Empty if there is nothing new, and None if the drafter itself was trained.
    weights: dict[str, Tensor] | None
    texts: Sequence[Episode] = ()  # what other engines have served, without features


# A tutor is whatever learns from a call's episodes, given the decoding time that its budget is a share of.
Tutor = Callable[[list[Episode], float], Update]


def learned_weights(trainers: Sequence[Trainer], rounded: bool) -> dict[str, Tensor]:
    return nested({str(index): trainer.student.learned(rounded) for index, trainer in enumerate(trainers)})


class LocalTutor:
    """Trains in this process: the serving drafters themselves or, given their device as `serving`, copies of them."""

    def __init__(self, trainers: Sequence[Trainer], serving: torch.device | None, version: int) -> None:
        self._trainers, self._serving, self._version = trainers, serving, version
        self._device = trainers[0].student.flat.device

    def __call__(self, episodes: list[Episode], decode_seconds: float) -> Update:
        try:
            updates = train_all(self._trainers, [episode.to(self._device) for episode in episodes], decode_seconds)
        except Exception:
            for trainer in self._trainers if self._serving is None else ():
                trainer.student.revert()
            raise
        self._version += updates
        if self._serving is None:
            return Update(self._version, None)
        weights = learned_weights(self._trainers, rounded=False) if updates else {}  # the serving side saves them
        return Update(self._version, {name: each.to(self._serving, copy=True) for name, each in weights.items()})


class Background:
    """`version` counts the steps behind the weights that now draft, `dropped` the requests that were never learned
    from, and `error` is what killed the learner, if anything has."""

    def __init__(self, version: int, lock: AbstractContextManager[Any]) -> None:
        """`lock` is held while a tutor works."""
        self.version, self.dropped = version, 0
        self.error: Exception | None = None
        self._lock, self._worker, self._stopped = lock, Worker("onlinespec-learner"), False
        self._newest: deque[Update] = deque(maxlen=1)  # a version that was never swapped in is simply replaced
        self._texts: deque[Episode] = deque()

    @property
    def is_busy(self) -> bool:
        return len(self._worker) > 0

    def learn(self, tutor: Tutor, episodes: list[Episode], decode_seconds: float) -> None:
        """In the thread that calls it. A tutor's error ends learning, never a call."""
        with self._lock, torch.no_grad():
            if self._stopped or self.error is not None:
                return
            try:
                update = tutor(episodes, decode_seconds)
            except Exception as error:
                self.error = error
                warnings.warn(f"the learner died ({error!r}); decoding goes on with its last weights", stacklevel=2)
                return
            self._texts += update.texts
            if update.weights is None:
                self.version = update.version
            elif update.weights:
                self._newest.append(update)

    def offer(self, tutor: Tutor, episodes: list[Episode], decode_seconds: float) -> None:
        """Never waits: what finds the queue full is dropped."""
        if self.error is not None or len(self._worker) >= QUEUE_LENGTH:
            self.dropped += len(episodes)
            return
        if episodes[0].features.is_cuda:  # the thread does not share the caller's stream
            torch.cuda.current_stream(episodes[0].features.device).synchronize()
        self._worker.submit(partial(self.learn, tutor, episodes, decode_seconds))

    def swap(self, drafter: Drafter) -> None:
        """Between rounds, gives the drafter any newer weights, and the texts that others have served."""
        while self._texts:
            drafter.study(self._texts.popleft())
        if self._newest:
            update = self._newest.pop()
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
