"""Tells a learner whether the engine has time on its hands."""

import threading
import time

_LEAST_SECONDS = 0.02  # a shorter gap is only a caller preparing its next request


class IdleTracker:
    """The time between the end of the last sequence and the arrival of the next."""

    def __init__(self) -> None:
        self._has_ended, self._began = threading.Event(), 0.0
        self.end()

    def begin(self) -> None:
        self._began = time.monotonic()
        self._has_ended.clear()

    def end(self) -> None:
        self._has_ended.set()

    def lasts(self) -> bool:
        """If it has only just begun, this waits a moment to see."""
        return not self._has_ended.wait(max(self._began + _LEAST_SECONDS - time.monotonic(), 0))
