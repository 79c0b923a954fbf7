"""Serves requests: `submit` takes one in, and `wait` steps until it has its tokens, then counts it and learns from it.

This is the only place where decoding and learning meet. Any thread may call it. Locks are taken in this order: the
monitor's, learning's, the step lock, the device's.
"""

import threading
import warnings
from collections.abc import Callable, Collection
from typing import Any

from torch import Tensor

from onlinespec_kernels.backend import dismiss_team

from ..core.feedback import Episode, Labels
from ..core.report import TOP_TOKENS
from ..core.sequence import FinishReason, Sequence
from ..core.stats import Stats
from ..decoding.decoder import Decoder
from ..decoding.draft_length import DraftLengthRule
from ..decoding.scheduler import Scheduler
from ..drafters import Drafter
from ..learners import Ogd
from ..learners.learning import Learning
from .listener import Cancelled
from .model_monitor import ModelMonitor
from .oom_recovery import OomRecovery
from .request import Request
from .request_state import RequestState
from .settings import Settings
from .step_lock import StepLock, engine_modes


class EngineCore:
    def __init__(
        self,
        model: Any,
        drafter: Drafter | None,
        learner: Ogd | None,
        settings: Settings,
        stats: Stats,
        optimiser: dict[str, Tensor],
    ) -> None:
        """Without a `drafter` it takes the default. `stats` and `optimiser` are what it goes on from."""
        self.stats, self.stats_lock, self._thread = stats, threading.Lock(), threading.local()
        self.scheduler, self.step_lock = Scheduler(), StepLock(model)
        self.learning = Learning(learner, settings.learn_on, optimiser, stats.updates, self.scheduler.idle)
        self._oom = OomRecovery(self.scheduler, self.learning, self.step_lock)
        self.monitor = ModelMonitor(
            model, drafter, settings, stats, self.scheduler, self.learning, self.step_lock, self._oom
        )
        self._draft_length = DraftLengthRule() if settings.draft_length == "auto" else None
        dismiss_team()  # requests may come from other threads than this

    @property
    def drafter(self) -> Drafter:
        return self.monitor.drafter

    @property
    def decoder(self) -> Decoder:
        return self.monitor.current_decoder()

    def obstacle(self) -> str | None:
        """Gets ready for a request from this thread, and returns why none can be speculated, if anything."""
        if getattr(self._thread, "is_waiting", False):
            return "`generate` was called from inside another call"
        return self.monitor.refresh_for_request()

    def submit(self, request: Request) -> RequestState:
        """Queues a request that was made for the present decoder. It advances while any thread is in `wait`."""
        pages, longest = self.scheduler.decoder.pages, max(map(len, request.prompts))
        if pages.needed_for(longest) > pages.per_row:
            raise pages.memory_error(longest)
        state = RequestState(request, self.monitor.watch.writes() if request.runs_callers_code else 0)
        for sequence in () if request.only_scores else self._worth_learning_from(state.sequences):
            sequence.labels = Labels()
        self.scheduler.add(state.sequences)
        return state

    def _worth_learning_from(self, sequences: list[Sequence]) -> list[Sequence]:
        if not (sequences[0].learn and self.learning.wants_episodes):
            return []
        if not self.learning.budget.is_scarce:
            return sequences
        return [] if any(each.labels for each in self.scheduler.sequences) else sequences[:1]

    def wait(self, states: Collection[RequestState]) -> None:
        """Steps for everyone, and delivers the tokens of these requests, until one of them has ended."""
        if self.step_lock.is_mine:
            raise RuntimeError("a drafter cannot wait for a request of the engine that it drafts for")
        was_waiting = getattr(self._thread, "is_waiting", False)
        try:
            self._thread.is_waiting = True
            while not any(state.has_ended for state in states):
                self.step_until(lambda: any(state.needs_caller() for state in states))
                for state in [state for state in states if state.needs_caller()]:
                    self._deliver(state)
        finally:
            self._thread.is_waiting = was_waiting

    def step_until(self, is_done: Callable[[], bool]) -> None:
        """Serves the scheduler's sequences, whichever threads they came from, until `is_done()`."""
        self._oom.run(lambda: self.step_lock.run_until(is_done, self._step, self.scheduler.delay))

    def _step(self) -> None:
        self.learning.swap()
        self.scheduler.step()

    def _deliver(self, state: RequestState) -> None:
        try:
            state.deliver()
            if state.has_ended and not (state.error or state.fallback_reason):
                self._finish(state)
        except Exception as error:  # it is raised to this request's caller, who may be waiting for others too
            state.fail(error)
        if state.has_ended:
            self.cancel(state)

    def _finish(self, state: RequestState) -> None:
        """Counts a request that has all its tokens, and has it learned from."""
        stats, rows, speedup = state.stats, state.output.tokens(), self.scheduler.decoder.planner.speedup
        if state.request.runs_callers_code and self.monitor.watch.has_changed(state.model_writes):
            warnings.warn("the model was changed during a call, whose tokens may not follow that change", stacklevel=2)
        stats.requests, stats.tokens = len(rows), sum(map(len, rows))
        with engine_modes():
            stats.learn_seconds = self.learning.take(state.take_episodes(), stats.decode_seconds, speedup)
        if self._draft_length is not None:
            with self.step_lock.paused():
                self.drafter.set_depth(self._draft_length.observe(stats, self.drafter.max_depth))
        with self.stats_lock:
            if not state.request.only_scores:
                stats.updates = self.learning.new_updates()
                self.stats.add(stats)
        dismiss_team()

    def cancel(self, state: RequestState) -> None:
        """Ends a request, unless it has ended, and frees whatever pages it still holds."""
        if not state.has_ended:
            state.fail(Cancelled())
        unfinished = [each for each in state.sequences if not each.is_finished]
        for sequence in unfinished:
            sequence.ended_by_caller = FinishReason.CANCELLED
        if unfinished and not self.step_lock.is_mine:
            self._oom.run(self._collect)
            dismiss_team()

    def _collect(self) -> None:
        with self.step_lock.paused():
            self.scheduler.collect()

    def learn(self, episodes: list[Episode], decode_seconds: float) -> None:
        """Learns, before it returns, from requests that another engine has served."""
        with self.step_lock.paused():
            for episode in episodes:
                self.drafter.study(episode)
        with engine_modes():
            self.learning.learn_now(episodes, decode_seconds)
        self.take_updates()

    def take_updates(self) -> None:
        """Gives the drafter the learner's latest weights, and counts the steps behind them."""
        with self.step_lock.paused(), self.stats_lock:
            self.learning.swap()
            self.stats.updates += self.learning.new_updates()

    def sync_weights(self) -> None:
        """Waits for the learner to catch up, and takes its weights."""
        self.learning.drain()
        self.take_updates()

    def clear_prefix_cache(self) -> None:
        with self.step_lock.paused():
            if self.monitor.has_attached:
                self.scheduler.prefix_cache.clear()

    def warm_up(self, rows: int, length: int) -> None:
        decoder = self.decoder
        with self.learning.lock, self.step_lock.paused():
            decoder.warm_up(rows, length)
            if (stamps := self.scheduler.prefix_cache.stamps) is not None:
                stamps.compute()
            for trainer in () if self.learning.trains_copy else self.learning.trainers:
                trainer.warm_up(decoder.features, min(TOP_TOKENS, decoder.target.vocabulary))
        dismiss_team()
