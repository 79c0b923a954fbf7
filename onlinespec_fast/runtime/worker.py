"""A thread for work that no caller waits for."""

import contextvars
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial


class Worker:
    """Runs jobs in order, on a thread that exists only while there are any, and so keeps no idle team of workers."""

    def __init__(self, name: str) -> None:
        self._name, self._lock = name, threading.Lock()
        self._jobs: deque[tuple[Callable[[], None], Future[None]]] = deque()  # the first is running

    def __len__(self) -> int:
        return len(self._jobs)

    def submit(self, job: Callable[[], None]) -> None:
        """Queues a job. It sees the caller's context variables, such as a forced back end."""
        try:
            with self._lock:
                if not self._jobs:
                    threading.Thread(target=self._work, name=self._name).start()
                self._jobs.append((partial(contextvars.copy_context().run, job), Future()))
        except RuntimeError:  # no thread can be started, as while Python shuts down
            job()

    def _work(self) -> None:
        with self._lock:
            more = bool(self._jobs)
        while more:
            try:
                self._jobs[0][0]()
            except BaseException as error:  # later jobs must still run
                threading.excepthook(threading.ExceptHookArgs((type(error), error, error.__traceback__, None)))
            with self._lock:
                self._jobs.popleft()[1].set_result(None)
                more = bool(self._jobs)

    def drain(self, timeout: float | None = None) -> None:
        """Waits for the jobs that have been submitted so far."""
        with self._lock:
            futures = [future for _, future in self._jobs]
        wait(futures, timeout)
