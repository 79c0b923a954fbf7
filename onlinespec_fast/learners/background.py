"""Learning beside decoding: feedback goes to a thread that nobody waits for, and weights come back by version."""

import contextvars
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple

import torch
from torch import Tensor

from ..drafters.student import Student
from ..feedback import Episode
from ..tensors import nested, section
from .trainer import Trainer, train_all

QUEUE_LENGTH = 8  # calls to `generate`, the one being learned from included


class Update(NamedTuple):
    version: int  # how many steps the learner has taken
    weights: dict[str, Tensor]  # as from `learned_weights`; empty if there is nothing new
    texts: Sequence[Episode] = ()  # what other engines have served, without features


# Learns from a call's episodes, given the decoding time that its budget is a share of.
Tutor = Callable[[list[Episode], float], Update]


def learned_weights(trainers: Sequence[Trainer], rounded: bool) -> dict[str, Tensor]:
    return nested({str(index): trainer.student.learned(rounded) for index, trainer in enumerate(trainers)})


class LocalTutor:
    """Trains twins of the serving drafters, which may be on another device."""

    def __init__(self, trainers: Sequence[Trainer], serving: torch.device, version: int) -> None:
        self._trainers, self._serving, self._version = trainers, serving, version
        self._device = trainers[0].student.flat.device

    def __call__(self, episodes: list[Episode], decode_seconds: float) -> Update:
        updates = train_all(self._trainers, [episode.to(self._device) for episode in episodes], decode_seconds)
        self._version += updates
        weights = learned_weights(self._trainers, rounded=False) if updates else {}  # the serving side saves them
        return Update(self._version, {name: each.to(self._serving, copy=True) for name, each in weights.items()})


class Background:
    """`version` counts the steps behind the weights that now draft, `dropped` the requests that were never learned
    from, and `error` is what killed the learner, if anything has."""

    def __init__(self, version: int) -> None:
        self.version, self.dropped = version, 0
        self.error: BaseException | None = None
        self._thread = ThreadPoolExecutor(1, "onlinespec-learner")
        self._queue: deque[Future[None]] = deque()
        self._newest: deque[Update] = deque(maxlen=1)  # a version that was never swapped in is simply replaced
        self._texts: deque[Episode] = deque()

    def _learn(self, tutor: Tutor, episodes: list[Episode], decode_seconds: float) -> None:
        if self.error is not None:
            return
        try:
            with torch.no_grad():
                update = tutor(episodes, decode_seconds)
        except BaseException as error:
            self.error = error
            raise
        self._texts += update.texts
        if update.weights:
            self._newest.append(update)

    def _reap(self) -> None:
        while self._queue and self._queue[0].done():
            if self._queue.popleft().exception() is not None:
                message = f"the background learner died ({self.error!r}); decoding goes on with its last weights"
                warnings.warn(message, stacklevel=2)

    def offer(self, tutor: Tutor, episodes: list[Episode], decode_seconds: float) -> None:
        """Never waits: what finds the queue full is dropped."""
        self._reap()
        if self.error is not None or len(self._queue) >= QUEUE_LENGTH:
            self.dropped += len(episodes)
            return
        if episodes[0].features.is_cuda:  # the thread does not share the caller's stream
            torch.cuda.current_stream(episodes[0].features.device).synchronize()
        settings = contextvars.copy_context()  # any back end that the caller has forced
        self._queue.append(self._thread.submit(settings.run, self._learn, tutor, episodes, decode_seconds))

    def swap(self, students: Sequence[Student]) -> int:
        """Copies any newer weights over those that draft, and returns how many steps newer they are."""
        self._reap()
        if not self._newest:
            return 0
        update, before = self._newest.pop(), self.version
        for index, student in enumerate(students):
            student.take_over(section(update.weights, str(index)))
        self.version = update.version
        return max(update.version - before, 0)  # a restarted learner goes back to its last save

    def texts(self) -> list[Episode]:
        return [self._texts.popleft() for _ in range(len(self._texts))]

    def drain(self) -> None:
        """Waits until all that was offered has been learned from."""
        wait(self._queue)

    def stop(self) -> None:
        """Discards what has not been started."""
        while self._queue:
            self._queue.pop().cancel()
