"""Many calls from one thread: some are kept in flight, and their results come out in order."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..core.stats import RequestStats
from ..targets import Unsupported
from .handle import Call, wait_for_any

Job = Tensor | tuple[Tensor, dict[str, Any]]  # a prompt, perhaps with settings of its own
Answer = tuple[list[int], RequestStats]
_AHEAD = 4  # batches that may be finished or under way behind one slow prompt; an interruption loses no more


def split(job: Job, settings: dict[str, Any]) -> tuple[Tensor, dict[str, Any]]:
    """Its prompt, and these settings under its own."""
    return (job[0], settings | job[1]) if isinstance(job, tuple) else (job, settings)


@dataclass
class _Place:
    prompt: Job | None
    outcome: Call | Answer | Exception  # a call until it has ended


def _attend(place: _Place, call: Call) -> None:
    try:
        call.attend()
    except Exception as error:  # raised in its turn, after the answers before it
        call.cancel()
        place.outcome = error
    if call.has_ended:
        place.outcome = call.transcript.rows[0][: call.transcript.width], call.stats


def answer_in_order(
    prompts: Iterable[Job],
    batch_size: int,
    begin: Callable[[Job], Call | Answer],
    without_speculation: Callable[[Job, Unsupported], Answer],
    serving: Callable[[], AbstractContextManager[None]],
) -> Generator[Answer, None, None]:
    """`begin` makes a prompt's call or, if that cannot be speculated, answers it at once. Calls are served inside
    `serving()`. One that the runner turns out unable to serve goes to `without_speculation`.
    """
    places, remaining = deque[_Place](), iter(prompts)

    def in_flight() -> dict[Call, _Place]:
        return {place.outcome: place for place in places if isinstance(place.outcome, Call)}

    def start_next() -> bool:
        try:
            if (job := next(remaining, None)) is not None:
                places.append(place := _Place(job, begin(job)))
                if isinstance(place.outcome, Call):
                    place.outcome.start()
        except Exception as error:
            places.append(_Place(None, error))
            return False
        return job is not None

    has_more = True
    try:
        while has_more or places:
            if places and not isinstance(outcome := places[0].outcome, Call):
                prompt = places.popleft().prompt
                if isinstance(outcome, Unsupported) and prompt is not None:
                    outcome = without_speculation(prompt, outcome)
                if isinstance(outcome, Exception):
                    raise outcome
                yield outcome
            elif has_more and len(in_flight()) < batch_size and len(places) < _AHEAD * batch_size:
                has_more = start_next()
            else:
                calls = in_flight()
                with serving():
                    for call in wait_for_any(calls):
                        _attend(calls[call], call)
    finally:
        for call in in_flight():
            call.cancel()
