"""Trains one student on episodes, for as long as the budget allows, and publishes its new weights."""

import copy
import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

from torch import Tensor

from ..core.feedback import Episode
from ..core.tensors import copy_into, nested
from ..drafters.student import Student
from ..runtime.graphs import Graphs
from ..runtime.profiling import phase
from .budget import LearningBudget
from .descent import Ogd
from .guard import DivergenceGuard
from .replay import Steps, make_sampler
from .stepper import Stepper

_INTAKE_SHARE = 0.25  # of the available time, after which no further episode is absorbed


class Trainer:
    def __init__(
        self,
        student: Student,
        learner: Ogd,
        graphs: Graphs,
        budget: LearningBudget,
        lock: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> None:
        """All work on the device is done inside `lock()`, a step at a time, so that rounds can come between."""
        self._budget, self._lock = budget, lock
        self.student, self.learner = student, copy.copy(learner)
        self.learner.start(student.flat, learner.rate_for(student.default_rate))
        self._guard = DivergenceGuard(student.flat)
        self._graphs, self._stepper = graphs, Stepper(student, self.learner, graphs)
        self._sampler = make_sampler(student, self.learner)
        self._pending: list[Episode] = []

    def state_dict(self) -> dict[str, Tensor]:
        return nested({self.learner.name: self.learner.state_dict()})

    def resume(self, state: Mapping[str, Tensor]) -> None:
        """Takes over a saved state of the same rule. Another rule starts afresh from the drafter's weights."""
        own = self.state_dict()
        if {name: t.shape for name, t in own.items()} == {name: t.shape for name, t in state.items()}:
            copy_into(own, state)

    def warm_up(self, features: Tensor, top: int) -> None:
        """Captures the update for every window shape, leaving weights and optimiser as they were."""
        for window in self._sampler.blanks(features, top) if self.learner.capturable else ():
            with self._lock():
                self._stepper.step(window, unseen=False, may_capture=True)

    @property
    def lacks_graphs(self) -> bool:
        """Whether `warm_up` is due. `learn` never captures, since it may run while the user's code uses the GPU."""
        return self._stepper.lacks_graphs

    def _clock(self) -> float:
        return time.perf_counter() - self._graphs.capture_seconds

    def _publish(self, updates: int) -> None:
        if self._guard.commit_or_restore(self.student.flat):
            self.student.average(updates)
        else:
            warnings.warn("the drafter diverged: its last updates are undone and its rate is halved", stacklevel=2)
            self.learner.restart(self.student.flat)
        self.student.publish()

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Holds the device, and charges the time to the budget unless it is free. Waiting for it costs nothing."""
        with self._lock(), phase("train"):
            is_free, started = self._budget.available == math.inf, self._clock()
            yield
            self._budget.spend(0.0 if is_free else self._clock() - started)

    def _take_in(self, episodes: Sequence[Episode]) -> Steps:
        """Absorbs episodes and returns the steps for them. Those that the budget could never reach are dropped."""
        available, taken = self._budget.available, []
        for episode in episodes if available > 0 else ():
            with self._working():
                self.student.absorb(episode)
            taken.append(episode)
            if self._budget.available < available * (1 - _INTAKE_SHARE):
                break
        with self._working():
            return self._sampler.plan(taken)

    def learn(self, episodes: Sequence[Episode]) -> int:
        """Takes a request's episodes and returns the number of updates made."""
        self._pending += episodes
        if len(self._pending) < self.learner.chunk:
            return 0
        chunk, self._pending, updates = self._pending, [], 0
        for make_window, unseen in self._take_in(chunk):
            if updates and self._budget.available <= 0:  # what has been taken in gets at least one step
                break
            with self._working():
                loss = float(self._stepper.step(make_window(), unseen))  # the read makes the clock wait for a GPU
            updates += 1
            if self._guard.has_diverged(loss):
                break
        if updates:
            with self._working():
                self._publish(updates)
        self._budget.expire()
        return updates
