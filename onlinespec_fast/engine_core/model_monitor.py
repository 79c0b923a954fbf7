"""Builds the decoder for a model, and builds it again whenever anything about that model has changed."""

import threading
import warnings
from typing import Any

import torch

from onlinespec_kernels.backend import explain_backend, instruction_set

from ..core.stats import Runner, Stats
from ..decoding.decoder import Decoder
from ..decoding.scheduler import Scheduler
from ..drafters import Drafter, Pretrained, feature, make_drafter
from ..drafters.pretrained.sources import own_head
from ..kv_cache.prefix_cache import PrefixCache
from ..learners.learning import Learning
from ..runtime.graphs import make_graphs
from ..runtime.memory import describe_oom, is_out_of_memory
from ..targets import Target, Unsupported, Watch, make_target, unwrapped
from .oom_recovery import OomRecovery
from .settings import Settings
from .step_lock import StepLock
from .weight_stamps import make_stamps


def _callers_autocast(device: torch.device) -> torch.dtype | None:
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if is_on else None


class ModelMonitor:
    """What the drafter has learned carries over from one decoder to the next."""

    def __init__(
        self,
        model: Any,
        drafter: Drafter | None,
        settings: Settings,
        stats: Stats,
        scheduler: Scheduler,
        learning: Learning,
        step_lock: StepLock,
        oom: OomRecovery,
    ) -> None:
        """Without a `drafter`, it takes the best one that suits the model. It keeps `stats.runner` up to date."""
        self._model, self._settings, self._stats = model, settings, stats
        self._scheduler, self._learning, self._step_lock, self._oom = scheduler, learning, step_lock, oom
        self.drafter, self._is_default_drafter = drafter or make_drafter("auto"), drafter is None
        self.watch, self._lock, self._decoder_class = Watch(unwrapped(model)), threading.RLock(), Decoder
        self._autocast = _callers_autocast(model.device)  # that of the latest request
        self._built_for: Any = None  # the kernels, the autocast and the model's facts; None if a rebuild is due
        self.has_attached = False  # whether the model has ever been one that can be speculated
        self.obstacle: str | None = None  # why it cannot be now
        self.refresh(is_first=True)

    def refresh_for_request(self) -> str | None:
        """Refreshes under this thread's autocast. If memory ran out some requests ago, it tries everything again."""
        with self._lock:
            if self._oom.is_time_to_retry():
                if self.obstacle is None:
                    self._oom.retry()
                else:
                    self._built_for = None
            self._autocast = _callers_autocast(self._model.device)
            return self.refresh()

    def refresh(self, is_first: bool = False) -> str | None:
        """Brings the decoder up to date with the model. Returns why the model cannot be speculated, if it cannot."""
        kernels = explain_backend(self._model.device)[0], instruction_set()
        with self._lock:
            before, self.watch = self._built_for, self.watch.renewed()
            if before != (kernels, self._autocast, self.watch.facts):
                self._built_for = None
                self._learning.drain()
                with self._learning.lock, self._step_lock.paused():
                    self._learning.swap()
                    self._rebuild(is_first, may_keep_decoder=before is not None and before[0] == kernels)
                self.watch = self.watch.renewed()  # running a model may change some of its state
            self._built_for = kernels, self._autocast, self.watch.facts
            return self.obstacle

    def current_decoder(self) -> Decoder:
        """Returns the decoder for the model as it is now, or raises Unsupported if there can be none."""
        if (obstacle := self.refresh()) is not None:
            raise Unsupported(obstacle)
        return self._scheduler.decoder

    def use_decoder(self, kind: type[Decoder]) -> Decoder:
        """Decodes with a subclass from now on, as benchmarks do to watch the target or to stand in for it."""
        self._decoder_class, self._built_for = kind, None
        return self.current_decoder()

    def _rebuild(self, is_first: bool, may_keep_decoder: bool) -> None:
        """Makes a new runner. A drafter or a limit that does not fit is an error at first, and later an obstacle."""
        try:
            target = make_target(self._model, self._autocast, watch=self.watch)
            if may_keep_decoder and self.obstacle is None and target.can_replace(self._scheduler.decoder.target):
                decoder = self._scheduler.decoder
                decoder.replace_target(target)
            else:
                decoder = self._new_decoder(target)
            stamps = make_stamps(target, self._settings.reuse_prefix, decoder.graphs)
            self._scheduler.attach(decoder, PrefixCache(decoder.pages, stamps, self._settings.memory_limit is not None))
            self.obstacle, self._stats.runner, self.has_attached = None, target.runner, True
            self._stats.drafter = self.drafter.name
        except Exception as reason:
            is_callers_fault = is_first and (isinstance(reason, ValueError) or not self._is_default_drafter)
            if is_out_of_memory(reason):
                self._learning.offload_if_training()
                self._oom.report(describe_oom(reason), "the model's own `generate` serves")
            elif is_callers_fault and not isinstance(reason, Unsupported):
                raise
            self.obstacle = "memory ran out" if is_out_of_memory(reason) else str(reason)
            self._stats.runner, self._stats.drafter = Runner("plain", self.obstacle), None

    def _attach_default(self, target: Target) -> Drafter:
        """Attaches the head in the model's own files if there is one, and else blend, or if need be n-grams."""
        drafter = self.drafter
        if (reason := feature.obstacle(target)) is not None:
            warnings.warn(f"drafting with n-grams alone, because {reason}", stacklevel=2)
            drafter = make_drafter("ngram")
        try:
            if reason is None and own_head(target.model.config) is not None:
                (head := Pretrained()).attach(target)
                return head
        except ValueError as error:
            warnings.warn(f"drafting with {drafter.name}, because {error}", stacklevel=2)
        drafter.attach(target)
        return drafter

    def _new_decoder(self, target: Target) -> Decoder:
        settings, learning = self._settings, self._learning
        learning.detach()
        if self._is_default_drafter and not self.has_attached:
            self.drafter = self._attach_default(target)
        else:
            self.drafter.attach(target)
        drafter = self.drafter
        drafter.load_starting_state()
        if isinstance(settings.draft_length, int):
            drafter.set_depth(settings.draft_length)
        graphs = make_graphs(target.device, settings.graphs)
        self._oom.start_learning(drafter, target, graphs)  # first, since the cache is sized by the memory that is left
        return self._decoder_class(
            target, drafter, graphs, settings.nodes, settings.memory_limit, learning.is_competing
        )
