"""Decides for how long a drafter trains, and when its new weights draft."""

import copy
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

from torch import Tensor

from ..core.feedback import Episode
from ..core.tensors import copy_into, nested
from ..drafters.student import Student
from ..runtime.graphs import Graphs
from ..runtime.idle import IdleTracker
from .descent import Ogd
from .guard import DivergenceGuard
from .replay import Plan, make_sampler
from .stepper import Stepper

_INTAKE_SHARE = 0.25  # of the credit, after which no further episode is absorbed


class Trainer:
    def __init__(
        self,
        student: Student,
        learner: Ogd,
        graphs: Graphs,
        turn: Callable[[], AbstractContextManager[None]] = nullcontext,
        idle: IdleTracker | None = None,
    ) -> None:
        """All work on the device is done inside `turn()`, a step at a time, so that rounds can come between.

        Steps that are taken during a `idle` do not count against the budget.
        """
        self._turn, self._idle = turn, idle or IdleTracker()
        self.student, self.learner = student, copy.copy(learner)
        self.learner.start(student.flat, learner.rate_for(student.default_rate))
        self._guard = DivergenceGuard(student.flat)
        self._graphs, self._stepper = graphs, Stepper(student, self.learner, graphs)
        self._sampler = make_sampler(student, self.learner)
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
        for window in self._sampler.blanks(features, top) if self.learner.capturable else ():
            self._stepper.step(window, unseen=False)

    def take_whole_device(self) -> None:
        """Learning that slows no decoding may take as long as decoding does."""
        self.learner.budget = self.learner.budget and 1.0

    def _clock(self) -> float:
        return time.perf_counter() - self._graphs.capture_seconds

    def _publish(self, updates: int) -> None:
        if self._guard.settle(self.student.flat):
            self.student.average(updates)
        else:
            warnings.warn("the drafter diverged: its last updates are undone and its rate is halved", stacklevel=2)
            self.learner.restart(self.student.flat)
        self.student.publish()

    def _is_free(self) -> bool:
        return self.learner.budget is None or self._idle.lasts()

    @contextmanager
    def _charging(self, is_charged: bool) -> Iterator[None]:
        started = self._clock()
        yield
        self._credit -= (self._clock() - started) * is_charged

    def _take_in(self, episodes: Sequence[Episode]) -> Plan:
        """Of more episodes than the credit could ever train on, the rest are dropped."""
        is_free, reserve, taken = self._is_free(), self._credit * (1 - _INTAKE_SHARE), []
        for episode in episodes if is_free or self._credit > 0 else ():
            with self._charging(not is_free), self._turn():
                self.student.absorb(episode)
            taken.append(episode)
            if not is_free and self._credit < reserve:
                break
        with self._charging(not is_free), self._turn():
            return self._sampler.plan(taken)

    def learn(self, episodes: Sequence[Episode], decode_seconds: float) -> int:
        """Takes a request's episodes and returns the number of updates made."""
        self._credit += (self.learner.budget or 0) * decode_seconds
        self._pending += episodes
        if len(self._pending) < self.learner.chunk:
            return 0
        chunk, self._pending, updates, is_free = self._pending, [], 0, True
        for make_window, unseen in self._take_in(chunk):
            is_free = self._is_free()
            if updates and not is_free and self._credit <= 0:  # what has been taken in gets at least one step
                break
            with self._charging(not is_free), self._turn():
                loss = float(self._stepper.step(make_window(), unseen))  # the read makes the clock wait for a GPU
            updates += 1
            if self._guard.has_diverged(loss):
                break
        if updates:
            with self._charging(not is_free), self._turn():
                self._publish(updates)
        self._credit = min(self._credit, 0)  # an overrun is paid off from later requests; unused time is not saved up
        return updates


def train_all(trainers: Sequence[Trainer], episodes: Sequence[Episode], decode_seconds: float) -> int:
    """The trainers share the budget equally. Returns the number of updates."""
    return sum(trainer.learn(episodes, decode_seconds / len(trainers)) for trainer in trainers)
