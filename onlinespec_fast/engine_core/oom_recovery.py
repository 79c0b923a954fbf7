"""Gives things up when memory runs out, so that every request still gets its answer, and later takes them up again."""

import gc
import math
import warnings
from collections.abc import Callable

from ..decoding.scheduler import Scheduler
from ..drafters import Drafter
from ..learners.learning import Learning
from ..runtime.graphs import Graphs
from ..runtime.memory import describe_oom, is_out_of_memory, return_free_memory
from ..targets import Target, Unsupported
from .step_lock import StepLock

FIRST_WAIT = 16  # requests, until everything is tried again


class OomRecovery:
    def __init__(self, scheduler: Scheduler, learning: Learning, lock: StepLock) -> None:
        self._scheduler, self._learning, self._lock = scheduler, learning, lock
        self._errors = 0
        self._requests_left, self._wait = math.inf, FIRST_WAIT

    def run(self, work: Callable[[], None]) -> None:
        """Does the scheduler's `work`, and after each out-of-memory error frees memory and does it again."""
        while True:
            errors, cause = self._errors, self._learning.out_of_memory
            try:
                if cause is None:
                    return work()
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                cause = describe_oom(error)
            # Only now has the traceback let go of the failed step's tensors.
            with self._learning.lock, self._lock.paused():
                if self._errors == errors:  # else another thread has already handled this error
                    self._free_memory(cause)

    def report(self, cause: str, consequence: str | None) -> None:
        """Warns of an out-of-memory error, and starts the wait until everything is tried again."""
        self._errors, self._requests_left = self._errors + 1, self._wait
        if consequence is not None:
            warnings.warn(
                f"memory ran out, so {consequence} for the next {self._wait} requests ({cause})", stacklevel=2
            )

    def is_time_to_retry(self) -> bool:
        """Counts a request. Every try doubles the next wait, so a device that is too small is seldom tried."""
        self._requests_left -= 1
        if self._requests_left >= 0:
            return False
        self._requests_left, self._wait = math.inf, 2 * self._wait
        return True

    def retry(self) -> None:
        """Takes up again all that was given up."""
        scheduler, decoder = self._scheduler, self._scheduler.decoder
        with self._learning.lock, self._lock.paused():
            if self._learning.is_offloaded:
                self.start_learning(decoder.drafter, decoder.target, decoder.graphs)
            scheduler.prefix_cache.is_enabled = decoder.speculates = True
            scheduler.admission.most_running = math.inf
            decoder.pages.refit()

    def start_learning(self, drafter: Drafter, target: Target, graphs: Graphs) -> None:
        """Starts learning if there is memory for it."""
        try:
            self._learning.attach(drafter, target, graphs)
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            self._learning.offload()
            self.report(describe_oom(error), "learning stops")

    def _free_memory(self, cause: str) -> None:
        """Gives up one more thing, and empties the cache. Sequences under way are recomputed from their tokens."""
        consequence, decoder = self._give_up_next(cause), self._scheduler.decoder
        self._scheduler.preempt_all()
        decoder.free_scratch()
        gc.collect()
        return_free_memory(decoder.target.device)
        decoder.pages.shrink()
        decoder.pages.refit()
        self.report(cause, consequence)

    def _give_up_next(self, cause: str) -> str | None:
        scheduler, running = self._scheduler, self._scheduler.running
        if self._learning.offload_if_training():
            return "learning stops"
        if scheduler.prefix_cache.is_enabled:
            scheduler.prefix_cache.is_enabled = False
            return "the cache shrinks and keeps no prefixes"
        if scheduler.decoder.speculates and scheduler.decoder.drafter.max_nodes > 1:
            scheduler.decoder.speculates = False
            return "speculation stops"
        if len(running) > 1:
            scheduler.admission.most_running = most = len(running) // 2
            return f"texts run {most} at a time"
        for sequence in running or [each for each in scheduler.sequences if not each.finish_reason][:1]:
            sequence.error = Unsupported("memory ran out")  # which leaves the request to the model's own `generate`
            sequence.error.__cause__ = MemoryError(cause)
        return None
