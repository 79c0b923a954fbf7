"""Learning beside decoding: feedback goes to a thread that nobody waits for, and weights come back by version."""

import traceback
import warnings
from collections import deque
from contextlib import AbstractContextManager
from typing import Any

import torch

from ..core.feedback import Episode
from ..core.tensors import section
from ..drafters import Drafter
from ..runtime.memory import is_out_of_memory
from ..runtime.streams import borrow, completion
from ..runtime.worker import Worker
from .train_fns import TrainFn, Update

QUEUE_LENGTH = 8  # requests, the one being learned from included


class Background:
    """Runs a TrainFn for an engine, and holds its results until the drafter takes them.

    `version` counts the steps behind the weights that now draft, `dropped` the requests that were never learned
    from, and `error` is what killed the learner, if anything has.
    """

    def __init__(self, version: int, lock: AbstractContextManager[Any], can_be_offloaded: bool = False) -> None:
        """`lock` is held during training. If that `can_be_offloaded`, running out of memory only pauses it."""
        self.version, self.dropped, self._can_be_offloaded = version, 0, can_be_offloaded
        self.error: Exception | None = None
        self._lock, self._worker, self._stopped = lock, Worker("onlinespec-learner"), False
        self._newest: deque[Update] = deque(maxlen=1)  # a version that was never swapped in is simply replaced
        self._texts: deque[Episode] = deque()

    @property
    def is_busy(self) -> bool:
        return len(self._worker) > 0

    def learn(self, train: TrainFn, episodes: list[Episode], decode_seconds: float) -> None:
        """Learns in the calling thread. An error ends learning, never a request."""
        with self._lock, torch.no_grad():
            if self._stopped or self.error is not None:
                return
            try:
                update = train(episodes, decode_seconds)
            except Exception as error:
                self.error = error
                if self._can_be_offloaded and is_out_of_memory(error):
                    traceback.clear_frames(error.__traceback__)  # they hold the step's tensors
                else:
                    warnings.warn(f"the learner died ({error!r}); decoding goes on with its last weights", stacklevel=2)
                return
            self.receive(update)

    def receive(self, update: Update) -> None:
        self._texts += update.texts
        if update.weights is None:
            self.version = update.version
        elif update.weights:
            self._newest.append(update)

    def offer(self, train: TrainFn, episodes: list[Episode], decode_seconds: float) -> None:
        """Queues episodes for the learner's thread. It never waits: what finds the queue full is dropped."""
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
