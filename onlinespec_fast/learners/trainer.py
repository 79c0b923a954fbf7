"""Decides for how long a drafter trains, and when its new weights draft."""

import copy
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext

from torch import Tensor

from ..core.feedback import Episode
from ..core.tensors import copy_into, nested
from ..drafters.student import Student
from ..runtime.graphs import Graphs
from ..runtime.lull import Lull
from .descent import Ogd
from .guard import DivergenceGuard
from .stepper import Stepper
from .syllabus import make_syllabus


class Trainer:
    def __init__(
        self,
        student: Student,
        learner: Ogd,
        graphs: Graphs,
        turn: Callable[[], AbstractContextManager[None]] = nullcontext,
        lull: Lull | None = None,
    ) -> None:
        """All work on the device is done inside `turn()`, a step at a time, so that rounds can come between.

        Steps that are taken during a `lull` do not count against the budget.
        """
        self._turn, self._lull = turn, lull or Lull()
        self.student, self.learner = student, copy.copy(learner)
        self.learner.start(student.flat, learner.rate_for(student.default_rate))
        self._guard = DivergenceGuard(student.flat)
        self._graphs, self._stepper = graphs, Stepper(student, self.learner, graphs)
        self._syllabus = make_syllabus(student, self.learner)
        self._pending: list[Episode] = []
        self._credit = 0.0

    def state_dict(self) -> dict[str, Tensor]:
        return nested({self.learner.name: self.learner.state_dict()})

    def resume(self, state: Mapping[str, Tensor]) -> None:
        """Takes over a saved state of the same rule. Another rule starts afresh from the drafter's weights."""
        own = self.state_dict()
        if {name: t.shape for name, t in own.items()} == {name: t.shape for name, t in state.items()}:
            copy_into(own, state)

    def warm_up(self, features: Tensor, top: int) -> None:
        """Records the update for every window shape, leaving weights and optimiser as they were."""
        for window in self._syllabus.blanks(features, top) if self.learner.capturable else ():
            self._stepper.step(window, unseen=False)

    def take_whole_device(self) -> None:
        """Learning that slows no decoding may take as long as decoding does."""
        self.learner.budget = self.learner.budget and 1.0

    def _clock(self) -> float:
        return time.perf_counter() - self._graphs.recording_seconds

    def _publish(self, updates: int) -> None:
        if self._guard.settle(self.student.flat):
            self.student.average(updates)
        else:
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
            plan = self._syllabus.plan(chunk)
        updates = 0
        for make_window, unseen in plan:
            waited_from = self._clock()
            is_free = budget is None or self._lull.lasts()
            if not is_free and (waited_from - started if updates else 0) >= self._credit:  # any credit buys one step
                break
            with self._turn():
                loss = float(self._stepper.step(make_window(), unseen))  # the read makes the clock wait for a GPU
            updates += 1
            if is_free:
                started += self._clock() - waited_from
            if self._guard.has_diverged(loss):
                break
        if updates:
            with self._turn():
                self._publish(updates)
        # A step that overran is paid off from later requests; unused time is not saved up.
        self._credit = min(self._credit - (self._clock() - started), 0) if budget is not None else 0
        return updates


def train_all(trainers: Sequence[Trainer], episodes: Sequence[Episode], decode_seconds: float) -> int:
    """The trainers share the budget equally. Returns the number of updates."""
    return sum(trainer.learn(episodes, decode_seconds / len(trainers)) for trainer in trainers)
