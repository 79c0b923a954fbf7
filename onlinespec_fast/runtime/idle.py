"""Tells a learner whether the engine is idle."""

import threading
import time

_LEAST_SECONDS = 0.02  # a shorter gap is only a caller preparing its next request


class IdleTracker:
    """Tracks the idle time between the end of the last sequence and the arrival of the next."""

    def __init__(self) -> None:
        self._has_ended, self._began = threading.Event(), 0.0
        self.end()

    def begin(self) -> None:
        self._began = time.monotonic()
        self._has_ended.clear()

    def end(self) -> None:
        self._has_ended.set()

    def is_idle(self) -> bool:
        """Returns whether the engine is idle. If it has only just become so, this waits briefly for a new request."""
        return not self._has_ended.wait(max(self._began + _LEAST_SECONDS - time.monotonic(), 0))
