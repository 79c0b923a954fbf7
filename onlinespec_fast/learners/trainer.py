"""Decides what a drafter trains on and for how long."""

import copy
import random
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext

from torch import Tensor

from ..core.feedback import Episode, Window, blank_windows, windows
from ..core.tensors import copy_into, nested
from ..drafters.student import Student
from ..runtime.graphs import Graphs
from .descent import Ogd
from .guard import DivergenceGuard
from .stepper import Stepper

_REPLAY_TOKENS = 2**15


class Trainer:
    def __init__(
        self,
        student: Student,
        learner: Ogd,
        graphs: Graphs,
        turn: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> None:
        """All work on the device is done inside `turn()`, a step at a time, so that rounds can come between."""
        self._turn = turn
        self.student, self.learner = student, copy.copy(learner)
        self.learner.start(student.flat, learner.rate_for(student.default_rate))
        self._guard = DivergenceGuard(student.flat)
        self._graphs, self._stepper = graphs, Stepper(student, self.learner, graphs)
        self._replay: deque[Window] = deque()
        self._pending: list[Episode] = []
        self._credit = 0.0
        self._random = random.Random(0)

    def state_dict(self) -> dict[str, Tensor]:
        return nested({self.learner.name: self.learner.state_dict()})

    def resume(self, state: Mapping[str, Tensor]) -> None:
        """Takes over a saved state of the same rule. Another rule starts afresh from the drafter's weights."""
        own = self.state_dict()
        if {name: t.shape for name, t in own.items()} == {name: t.shape for name, t in state.items()}:
            copy_into(own, state)

    def warm_up(self, features: Tensor, top: int) -> None:
        """Records the update for every window shape, leaving weights and optimiser as they were."""
        for window in blank_windows(self.student.max_context, features, top) if self.learner.capturable else ():
            self._stepper.step(window, unseen=False)

    def take_whole_device(self) -> None:
        """Learning that slows no decoding may take as long as decoding does."""
        self.learner.budget = self.learner.budget and 1.0

    def _clock(self) -> float:
        return time.perf_counter() - self._graphs.recording_seconds

    def _windows(self, episode: Episode) -> Iterator[Window]:
        # Greedy traffic needs only the argmax, but the runners-up carry information too.
        temperature = 0.0 if self.learner.loss == "ce" else episode.temperature or 1.0
        return windows(episode, self.student.max_context, temperature, self.learner.rejected_only)

    def _schedule(self, new: list[Window]) -> Iterator[tuple[Window, bool]]:
        """The chunk's epochs; then old windows at random."""
        for epoch in range(self.learner.epochs):
            yield from ((window, epoch == 0) for window in new)
        # A few windows repeated without end would only be memorised.
        for _ in range(min(len(self._replay), self.learner.replay * len(new))):
            yield self._random.choice(self._replay), False

    def _publish(self) -> None:
        if not self._guard.settle(self.student.flat):
            warnings.warn("the drafter diverged: its last updates are undone and its rate is halved", stacklevel=2)
            self.learner.restart(self.student.flat)
        self.student.publish()

    def learn(self, episodes: Sequence[Episode], decode_seconds: float) -> int:
        """Takes a request's episodes and returns the number of updates made."""
        budget, started = self.learner.budget, self._clock()
        self._credit += (budget or 0) * decode_seconds
        self._pending += episodes
        if len(self._pending) < self.learner.chunk:
            return 0
        chunk, self._pending = self._pending, []
        with self._turn():
            for episode in chunk:
                self.student.absorb(episode)
            new = [window for episode in chunk for window in self._windows(episode)]
        updates = 0
        for window, unseen in self._schedule(new):
            if budget is not None and self._clock() - started >= self._credit:
                break
            with self._turn():
                loss = float(self._stepper.step(window, unseen))  # the read also makes the clock wait for a GPU
            updates += 1
            if self._guard.has_diverged(loss):
                break
        if updates:
            with self._turn():
                self._publish()
        self._replay += new if self.learner.replay else []
        while sum(len(window.tokens) for window in self._replay) > _REPLAY_TOKENS:
            self._replay.popleft()
        # A step that overran is paid off from later requests; unused time is not saved up.
        self._credit = min(self._credit - (self._clock() - started), 0) if budget is not None else 0
        return updates


def train_all(trainers: Sequence[Trainer], episodes: Sequence[Episode], decode_seconds: float) -> int:
    """The trainers share the budget equally. Returns the number of updates."""
    return sum(trainer.learn(episodes, decode_seconds / len(trainers)) for trainer in trainers)
