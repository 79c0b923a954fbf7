"""Decides which requests run, queue or are refused. Each running answer has a thread, and they share rounds."""

import asyncio
import threading
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.requests import ClientDisconnect, Request

from .errors import ApiError
from .service import Choice, End, Service

OUTCOMES = ("answered", "refused", "disconnected", "failed")


class RequestLimiter(Collector):
    """Limits and counts running and queued requests, one per answer. Change it only from the event loop's thread."""

    def __init__(self, running: int, waiting: int) -> None:
        self.limit, self.taken, self.running = running + waiting, 0, 0
        self.semaphore, self.threads = asyncio.Semaphore(running), ThreadPoolExecutor(running, "onlinespec-answer")
        self.outcomes = Counter[str]()

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("onlinespec_server_running", "Answers being written.", self.running)
        yield GaugeMetricFamily("onlinespec_server_waiting", "Answers in the queue.", self.taken - self.running)
        ended = CounterMetricFamily("onlinespec_server_requests", "Requests, by how they ended.", labels=["outcome"])
        for outcome in OUTCOMES:
            ended.add_metric([outcome], self.outcomes[outcome])
        yield ended


class Ticket:
    """One request's reservation in the limiter, and its running answers. `close` releases it however it ends."""

    def __init__(self, limiter: RequestLimiter) -> None:
        self._limiter, self._held, self._unfinished = limiter, 0, 0
        self._cancel, self._tasks = threading.Event(), list[asyncio.Task[None]]()
        self._news = asyncio.Queue[tuple[int, list[Any]] | Exception]()
        self.outcome = "disconnected"  # unless another is reached first

    def reserve(self, answers: int) -> None:
        """Reserves room for `answers`, or refuses the request: with 429 if the queue is full, 400 if it never fits."""
        limiter = self._limiter
        if answers > limiter.limit:
            raise ApiError(400, f"the request asks for {answers} answers, and the limit is {limiter.limit}", None, "n")
        if limiter.taken + answers > limiter.limit:
            problem = f"the server is full, with {limiter.taken} of {limiter.limit} answers running or queued"
            raise ApiError(429, problem, "queue_full")
        limiter.taken, self._held = limiter.taken + answers, answers

    def start(self, request: Request, service: Service, choices: list[Choice], is_streamed: bool) -> None:
        self._unfinished = len(choices)
        answers = (self._answer(service, index, choice, is_streamed) for index, choice in enumerate(choices))
        self._tasks = list(map(asyncio.create_task, (self._watch(request), *answers)))

    async def _watch(self, request: Request) -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass
        self._news.put_nowait(ClientDisconnect())

    async def _answer(self, service: Service, index: int, choice: Choice, is_streamed: bool) -> None:
        loop, limiter, unsent = asyncio.get_running_loop(), self._limiter, list[Any]()

        def send(pieces: list[Any]) -> None:
            loop.call_soon_threadsafe(self._news.put_nowait, (index, pieces))

        async with limiter.semaphore:
            limiter.running += 1
            try:
                emit = send if is_streamed else unsent.extend
                last = await loop.run_in_executor(limiter.threads, service.write, choice, emit, self._cancel)
                self._news.put_nowait((index, unsent + last))
            except Exception as error:
                self._news.put_nowait(error)
            finally:
                limiter.running -= 1
        limiter.taken, self._held = limiter.taken - 1, self._held - 1

    @property
    def is_finished(self) -> bool:
        return not self._unfinished

    async def news(self) -> dict[int, list[Any]]:
        """Waits for new pieces, and returns all that there are, by choice. Raises any error that ended the request."""
        pieces: dict[int, list[Any]] = {}
        while not self.is_finished and not (pieces and self._news.empty()):
            if isinstance(item := await self._news.get(), Exception):
                raise item
            pieces.setdefault(item[0], []).extend(item[1])
            self._unfinished -= isinstance(item[1][-1], End)
        return pieces

    async def close(self) -> None:
        self._cancel.set()
        for task in self._tasks:
            task.cancel()
        self._limiter.outcomes[self.outcome] += 1
        try:
            await asyncio.gather(*self._tasks, return_exceptions=True)
        finally:
            self._limiter.taken -= self._held
