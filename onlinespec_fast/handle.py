"""Handles on submitted requests, and a way to keep many of them in flight from one thread."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from typing import Any

from torch import Tensor

from .core.stats import RequestStats
from .engine_core.core import EngineCore
from .engine_core.listener import Cancelled
from .engine_core.request_state import RequestState

Job = Tensor | tuple[Tensor, dict[str, Any]]  # a prompt, perhaps with settings of its own
Answer = tuple[list[int], RequestStats]
_AHEAD = 4  # batches that may be finished or under way behind one slow prompt; an interruption loses no more


def split(job: Job, settings: dict[str, Any]) -> tuple[Tensor, dict[str, Any]]:
    """Returns a job's prompt, and these settings under its own."""
    return (job[0], settings | job[1]) if isinstance(job, tuple) else (job, settings)


class RequestHandle:
    """A request from `Engine.submit`. It advances while any thread waits for a result from that engine."""

    def __init__(self, core: EngineCore, state: RequestState | None, answer: Callable[[], Answer]) -> None:
        """A request that cannot be speculated has no `state`. `answer` waits for either kind."""
        self._core, self._state, self._answer = core, state, answer
        self._result: Answer | None = None
        self._lock, self._is_cancelled = threading.Lock(), False

    def result(self) -> Answer:
        """Waits for the new tokens and the statistics. The request's callbacks run here, and its error is raised."""
        with self._lock:
            if self._result is None:
                if self._is_cancelled:
                    raise Cancelled
                self._result = self._answer()
            return self._result

    def cancel(self) -> None:
        """Drops a request that has no result yet, and frees its pages. Any thread may. `result` raises Cancelled."""
        self._is_cancelled = True
        if self._state is not None:
            self._core.cancel(self._state)


def answer_in_order(submitted: Iterator[RequestHandle], batch_size: int) -> Generator[Answer, None, None]:
    """Yields results in order, and takes handles so that `batch_size` are in flight. An error waits for its turn."""
    handles, has_more = deque[RequestHandle](), True
    failure: Exception | None = None
    try:
        while has_more or handles:
            in_flight = [each._state for each in handles if each._state is not None and not each._state.has_ended]
            if handles and handles[0]._state not in in_flight:
                yield handles.popleft().result()
            elif has_more and len(in_flight) < batch_size and len(handles) < _AHEAD * batch_size:
                try:
                    handles.append(next(submitted))
                except Exception as error:
                    has_more, failure = False, None if isinstance(error, StopIteration) else error
            else:
                handles[0]._core.wait(in_flight)
        if failure is not None:
            raise failure
    finally:
        for handle in handles:
            handle.cancel()
