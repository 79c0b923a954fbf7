"""Lets many threads share one scheduler, which has no thread of its own.

Whoever waits for an answer runs steps for everyone, until its own call needs it. Another waiting thread then takes
over. So a lone caller does all the work itself, and no caller's code ever runs while the scheduler is held.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..runtime.teams import dismiss_team
from .scheduler import Scheduler


class StepLock:
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler, self._changed = scheduler, threading.Condition()
        self._holder: int | None = None
        self._urgent: set[int] = set()  # threads that want a turn for something else than a step

    @property
    def is_mine(self) -> bool:
        return self._holder == threading.get_ident()

    def _hand_over(self) -> None:
        with self._changed:
            self._urgent.discard(threading.get_ident())
            if self.is_mine:
                self._holder = None
            self._changed.notify_all()

    def _wait_for_turn(self, is_needed: Callable[[], bool]) -> bool:
        with self._changed:
            while not is_needed():
                if self._holder is not None or self._urgent:
                    dismiss_team()
                    self._changed.wait()
                elif seconds := self._scheduler.patience():
                    self._changed.wait(seconds)
                else:
                    self._holder = threading.get_ident()
                    return True
        return False

    def step_until(self, is_needed: Callable[[], bool]) -> None:
        """Returns once `is_needed()`, which steps must bring about, whichever thread takes them."""
        try:
            while self._wait_for_turn(is_needed):
                self._scheduler.step()
                self._hand_over()
        finally:
            if self.is_mine:
                self._hand_over()

    @contextmanager
    def between_steps(self) -> Iterator[None]:
        """Holds the scheduler still. It waits for the step under way, and for no other."""
        if self.is_mine:
            yield
            return
        try:
            with self._changed:
                self._urgent.add(threading.get_ident())
                self._changed.wait_for(lambda: self._holder is None)
                self._holder = threading.get_ident()
            yield
        finally:
            self._hand_over()
