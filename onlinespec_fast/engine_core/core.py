"""Holds a drafter, its learning and the scheduler together, and keeps them in step with a changing model.

This is also the internal interface, `engine.core`, for the commands, the replicas and the benchmarks.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from onlinespec_kernels.backend import explain_backend, instruction_set

from ..core.feedback import Episode
from ..core.sequence import Sequence
from ..core.stats import RequestStats, Runner, Stats, best_draft_length
from ..core.tensors import Squeezed, host_copies, nested, section
from ..decoding.decoder import Decoder
from ..decoding.scheduler import Scheduler
from ..decoding.step_lock import StepLock
from ..decoding.weight_stamps import make_stamps
from ..drafters import Drafter, feature, make_drafter, resumed_drafter
from ..kv_cache.prefix_cache import PrefixCache
from ..learners import learner_spec, make_learner
from ..learners.background import Background
from ..learners.learning import Learning
from ..runtime.device_lock import device_lock
from ..runtime.graphs import Graphs, make_graphs
from ..runtime.memory import describe_oom, is_out_of_memory
from ..runtime.teams import dismiss_team
from ..storage.saver import Snapshot
from ..storage.state import StateError
from ..targets import Target, Unsupported, Watch, make_target, unwrapped
from .oom_recovery import OomRecovery
from .settings import Settings

_PATIENCE_AT_CLOSE = 10.0  # seconds for the learner's last step, which holds the drafter's memory until it ends


@contextmanager
def _own_modes() -> Iterator[None]:
    """Outside inference mode and autocast, whatever the caller's: tensors made here are later trained on."""
    with torch.inference_mode(False), torch.no_grad(), torch._C._DisableAutocast():
        yield


def _callers_autocast(device: torch.device) -> torch.dtype | None:
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if is_on else None


class PutAway(NamedTuple):
    """What is left of a EngineCore once its engine is closed."""

    stats: Stats
    background: Background | None
    successor: Callable[[], "EngineCore"]  # holds the drafter's state, on the host


class EngineCore:
    """Any thread may call it. The order of locks is `_following`, learning's, the scheduler's turn, the device's."""

    def __init__(
        self, model: Any, drafter: Any, learner: Any, settings: Settings, saved: Snapshot | None = None
    ) -> None:
        self._model, self._settings, self._choices = model, settings, (drafter, learner)
        self.stats, self._recent, self._stats_lock = Stats(), RequestStats(), threading.Lock()
        self.notes: dict[str, Any] = {}  # saved with the state, for the commands that resume from it
        self.resumes_with: str | None = None  # the learner that the state names, if not the one in use
        self.scheduler, self._decoder_kind = Scheduler(), Decoder
        self._turns, self.has_state = StepLock(self.scheduler), False  # until the model is one that can be speculated
        self.watch, self._following = Watch(unwrapped(model)), threading.RLock()
        self._built_for: Any = None  # the kernels, the autocast and the model's facts; None until there is a runner
        self._autocast = _callers_autocast(model.device)  # that of the latest call
        self._obstacle: str | None = None
        with _own_modes():
            # A drafter object is copied, so that the caller's stays cold and `restarted` can begin from it again.
            self.drafter = drafter.fresh_copy() if isinstance(drafter, Drafter) else make_drafter(drafter)
            rule = make_learner(learner) if saved is None else self._resume(*saved)
        optimiser = {} if saved is None else section(saved[1], "learner")
        self.learning = Learning(rule, settings.learn_on, optimiser, self.scheduler.idle)
        self._shedding = OomRecovery(self.scheduler, self.learning)
        self._follow_model(self._autocast, is_first=True)
        dismiss_team()  # calls may come from other threads than this

    def _resume(self, manifest: dict[str, Any], tensors: dict[str, Tensor]) -> Any:
        """Returns the learner to go on with."""
        drafter, learner = self._choices
        spec, state = manifest["drafter"], section(tensors, "drafter")
        if drafter != "auto" and self.drafter.name != spec["name"]:
            raise StateError(f"the state holds the drafter {spec['name']}, not {self.drafter.name}; use another folder")
        if drafter == "auto" or "custom" not in spec["name"]:
            self.drafter = resumed_drafter(spec, state)
        else:  # the caller's own object cannot be saved, and has been passed again
            self.drafter.starting_state = state
        rule = make_learner(**manifest["learner"]) if learner == "auto" else make_learner(learner)
        self.stats, self.notes = Stats.from_json(manifest["stats"]), manifest["notes"]
        self._choices = spec["name"] if drafter == "auto" else drafter, rule or "none"
        return rule

    @contextmanager
    def _between_steps(self) -> Iterator[None]:
        with self._turns.between_steps(), device_lock(self._model.device), _own_modes():
            yield

    def _follow_model(self, autocast: torch.dtype | None, is_first: bool = False) -> None:
        """Rebuilds whatever refers to the model if anything about it has changed. Learning carries over."""
        kernels = explain_backend(self._model.device)[0], instruction_set()
        with self._following:
            before, self.watch = self._built_for, self.watch.renewed()
            if before != (kernels, autocast, self.watch.facts):
                self._built_for, self._autocast = None, autocast
                self.settle()
                with self.learning.lock, self._between_steps():
                    self._rebuild(is_first, may_keep=before is not None and before[0] == kernels)
                self.watch = self.watch.renewed()  # running a model may settle some of its state
            self._built_for = kernels, autocast, self.watch.facts

    def _rebuild(self, is_first: bool, may_keep: bool) -> None:
        """A drafter or a limit that does not fit the model is an error at first. Later it only stops speculation."""
        try:
            target = make_target(self._model, self._autocast, watch=self.watch)
            if may_keep and self._obstacle is None and target.can_replace(self.scheduler.decoder.target):
                self.scheduler.decoder.replace_target(target)
                self._schedule(self.scheduler.decoder)
            else:
                self._attach(target)
            self._obstacle, self.stats.runner = None, target.runner
        except Exception as reason:
            is_callers = is_first and (isinstance(reason, ValueError) or self._choices[0] != "auto")
            if is_out_of_memory(reason):
                self.learning.shed()
                self._shedding.note(describe_oom(reason), "the model's own `generate` serves")
            elif is_callers and not isinstance(reason, Unsupported):
                raise
            self._obstacle = "memory ran out" if is_out_of_memory(reason) else str(reason)
            self.stats.runner = Runner("plain", self._obstacle)

    def _attach(self, target: Target) -> None:
        if not self.has_state and self._choices[0] == "auto" and (reason := feature.obstacle(target)):
            warnings.warn(f"drafting with n-grams alone, because {reason}", stacklevel=2)
            self.drafter = make_drafter("ngram")
        self._take_updates()
        self.learning.detach()
        self.drafter.attach(target)
        self.drafter.load_starting_state()
        settings = self._settings
        if isinstance(settings.draft_length, int):
            self.drafter.set_depth(settings.draft_length)
        graphs = make_graphs(target.device, settings.graphs)
        self._start_learning(target, graphs)
        decoder = self._decoder_kind(target, self.drafter, self.learning, graphs, settings.nodes, settings.memory_limit)
        self._schedule(decoder)
        self.has_state = True

    def _start_learning(self, target: Target, graphs: Graphs) -> None:
        try:
            self.learning.attach(self.drafter, target, graphs, self.stats.updates)
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            self.learning.rest()
            self._shedding.note(describe_oom(error), "learning stops")

    def _take_up_again(self) -> None:
        """What was given up for want of memory."""
        if self._obstacle is not None:
            self._built_for = None
            return
        with self.learning.lock, self._between_steps():
            if self.learning.is_shed:
                self._start_learning(self.scheduler.decoder.target, self.scheduler.decoder.graphs)
            self._shedding.resume()

    def _shed(self, cause: str, shortages: int) -> None:
        """Unless another thread has, since there had been that many `shortages`."""
        with self._following:
            if self._shedding.shortages == shortages:
                with self.learning.lock, self._between_steps():
                    self._shedding.shed(cause)

    def _surviving_shortages(self, work: Callable[[], None]) -> None:
        """Does the scheduler's `work` again until memory suffices."""
        while True:
            shortages, cause = self._shedding.shortages, self.learning.shortage
            try:
                if cause is None:
                    return work()
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                cause = describe_oom(error)
            self._shed(cause, shortages)  # only now has the traceback let go of the failed step's tensors

    def _schedule(self, decoder: Decoder) -> None:
        """With an empty prefix cache. Sequences under way are recomputed."""
        stamps = make_stamps(decoder.target, self._settings.reuse_prefix, decoder.graphs)
        self.scheduler.attach(decoder, PrefixCache(decoder.pages, stamps, self._settings.memory_limit is not None))

    @property
    def background(self) -> Background | None:
        """The learner that trains a copy of the drafter, if there is one."""
        return self.learning.background if self.learning.trains_copy else None

    @property
    def decoder(self) -> Decoder:
        """Up to date with the model, or raises Unsupported."""
        return self._decoder_under(self._autocast)

    def decoder_for_call(self) -> Decoder:
        """As `decoder`, and under this thread's autocast."""
        with self._following:
            if self._shedding.is_time_to_retry():
                self._take_up_again()
        return self._decoder_under(_callers_autocast(self._model.device))

    def _decoder_under(self, autocast: torch.dtype | None) -> Decoder:
        self._follow_model(autocast)
        if (obstacle := self._obstacle) is not None:
            raise Unsupported(obstacle)
        return self.scheduler.decoder

    def use_decoder(self, kind: type[Decoder]) -> Decoder:
        """Decodes with a subclass from now on, as benchmarks do to watch the target or to stand in for it."""
        self._decoder_kind, self._built_for = kind, None
        return self.decoder

    def warm_up(self, rows: int, length: int) -> None:
        decoder = self.decoder
        with self.learning.lock, self._between_steps():
            decoder.warm_up(rows, length)
            if self.scheduler.prefixes.stamps is not None:
                self.scheduler.prefixes.stamps.record()
            for trainer in () if self.learning.trains_copy else self.learning.trainers:
                trainer.warm_up(decoder.features, decoder.verifier.top)
        dismiss_team()

    def forget_prefixes(self) -> None:
        """For one who has written the model's weights in a way that `reuse_prefix=True` cannot see."""
        with self._between_steps():
            self.scheduler.prefixes.forget()

    def step_until(self, is_needed: Callable[[], bool]) -> None:
        """Serves the sequences that have been added to the scheduler, by any thread, until `is_needed()`."""
        with _own_modes():
            self._surviving_shortages(partial(self._turns.step_until, is_needed))

    def decode(self, sequences: list[Sequence]) -> None:
        """Runs sequences that need nothing of their caller to their end. They are neither counted nor trained on."""
        self.scheduler.add(sequences)
        self.step_until(lambda: all(sequence.done for sequence in sequences))
        for sequence in sequences:
            if sequence.error is not None:
                raise sequence.error

    def cancel(self, sequences: list[Sequence]) -> None:
        for sequence in sequences:
            sequence.cancelled = True
        if not self._turns.is_mine and not all(sequence.done for sequence in sequences):
            self._surviving_shortages(self._collect)
            dismiss_team()

    def _collect(self) -> None:
        with self._between_steps():
            self.scheduler.collect()

    def conclude(self, tally: RequestStats, episodes: list[Episode]) -> None:
        """Counts a finished call, and has it learned from."""
        seconds, controller, learner = tally.decode_seconds, self.scheduler.decoder.controller, self.learning.learner
        if controller is not None and self.learning.shares_device:
            budget, updates = learner.budget if learner and learner.budget else 1.0, self.stats.updates
            seconds *= min(controller.learning_share(updates), controller.spare_share(updates) / budget)
        with _own_modes():
            tally.learn_seconds += self.learning.take(episodes, seconds)
        if self._settings.draft_length == "auto":
            with self._between_steps():
                self._adapt_depth(tally)
        with self._stats_lock:
            tally.updates += self.learning.new_updates()
            self.stats.add(tally)
        dismiss_team()

    def _adapt_depth(self, tally: RequestStats) -> None:
        self._recent = RequestStats(**{name: 0.9 * value for name, value in self._recent.counters().items()})
        self._recent.add(tally)
        self.drafter.set_depth(
            best_draft_length(self._recent.acceptance_rate, self._recent.cost_ratio, self.drafter.max_depth)
        )

    def _take_updates(self) -> None:
        with self._between_steps(), self._stats_lock:
            self.learning.swap()
            self.stats.updates += self.learning.new_updates()

    def settle(self) -> None:
        """Waits for the learner to catch up, and takes its weights."""
        self.learning.drain()
        self._take_updates()

    def _contents(self) -> dict[str, Any]:
        learner = make_learner(self.resumes_with) if self.resumes_with else self.learning.learner
        with self._stats_lock:
            contents = {"stats": self.stats.to_json(), "notes": dict(self.notes)}
        return {"drafter": self.drafter.spec(), "learner": learner_spec(learner)} | contents

    def snapshot(self) -> Snapshot:
        """A copy of the state, on the host. Learning stands still while it is made; on a CPU, decoding does not."""
        if not self.has_state:
            raise ValueError(f"there is nothing to save, because {self._obstacle}")
        self.learning.drain()
        with self.learning.lock:
            self._take_updates()
            with device_lock(self._model.device):
                tensors = nested({"drafter": self.drafter.state_dict(), "learner": self.learning.state_dict()})
                return self._contents(), host_copies(tensors)

    def restarted(self) -> "EngineCore":
        """A successor that has learned nothing. Calls under way end on this one."""
        self.learning.background.stop()
        return EngineCore(self._model, *self._choices, self._settings)

    def put_away(self) -> PutAway:
        """Stops learning. Its memory goes when its last user does, which may be a call under way."""
        self.learning.background.stop()
        self.learning.background.drain(_PATIENCE_AT_CLOSE)
        with self._between_steps():
            tensors = nested({"drafter": self.drafter.state_dict()})
            contents, kept = self._contents(), {name: Squeezed(each.cpu()) for name, each in tensors.items()}
        model, settings, choices, stats = self._model, self._settings, self._choices, self.stats
        drafter, learner = choices[0] if "custom" in self.drafter.name else "auto", self.learning.learner or "none"

        def successor() -> EngineCore:
            made = EngineCore(model, drafter, learner, settings, (contents, {n: t.restored() for n, t in kept.items()}))
            stats.runner = made.stats.runner
            made._choices, made.stats = choices, stats
            return made

        return PutAway(stats, self.background, successor)
