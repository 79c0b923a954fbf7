"""Opens an engine's core, from nothing or from a saved state, and takes snapshots of it, resets it and closes it."""

import threading
from typing import Any

from ..core.stats import Stats
from ..core.tensors import Squeezed, host_copies, nested, section
from ..drafters import Drafter, SmallLm, cold_drafter, lacks_weights, make_drafter, resumed_drafter
from ..learners import learner_spec, make_learner
from ..learners.background import Background
from ..runtime.device_lock import device_lock
from ..storage.saver import Snapshot
from ..storage.state import StateError
from .core import EngineCore
from .settings import Settings
from .step_lock import engine_modes

_WAIT_AT_CLOSE = 10.0  # seconds for the learner's last step, which holds the drafter's memory until it ends


@engine_modes()
def _starting_drafter(choice: Any, saved: Snapshot | None) -> Drafter | None:
    """Returns the drafter that the engine's argument and the saved state stand for, or None for the default."""
    # An earlier release made a SmallLm of any language model, and its states go on as that.
    is_whole = saved is not None and SmallLm.name in saved[0]["drafter"]["name"]
    # A drafter object is copied, so that the caller's stays cold and a reset can begin from it again.
    drafter = choice.fresh_copy() if isinstance(choice, Drafter) else None
    drafter = drafter or (None if choice == "auto" else make_drafter(choice, is_whole))
    if saved is None:
        return drafter
    spec, state = saved[0]["drafter"], section(saved[1], "drafter")
    if drafter is not None and drafter.name != spec["name"]:
        raise StateError(f"the state holds the drafter {spec['name']}, not {drafter.name}; use another folder")
    if drafter is None or not lacks_weights(spec):
        return resumed_drafter(spec, state)
    drafter.starting_state = state  # what the state leaves out has been passed again, and may have moved
    return drafter


class Lifecycle:
    """Owns the core, and what outlasts it: the statistics, and once it is closed, what its drafter had learned."""

    def __init__(self, model: Any, drafter: Any, learner: Any, settings: Settings, saved: Snapshot | None) -> None:
        """`drafter` and `learner` are the engine's arguments. Where they say "auto", a saved state has its way."""
        self._model, self._settings, self._lock = model, settings, threading.RLock()
        manifest = {} if saved is None else saved[0]
        self.stats = Stats.from_json(manifest["stats"]) if manifest else Stats()
        self.notes: dict[str, Any] = manifest.get("notes", {})
        self._learner = make_learner(**manifest["learner"]) if manifest and learner == "auto" else make_learner(learner)
        self.open_core: EngineCore | None = self._open(drafter, saved)  # None while it is closed
        self._drafter_choice = cold_drafter(manifest["drafter"]) if manifest and drafter == "auto" else drafter
        self._closed: tuple[dict[str, Any], dict[str, Squeezed], Background | None] | None = None

    def _open(self, drafter: Any, saved: Snapshot | None) -> EngineCore:
        optimiser = {} if saved is None else section(saved[1], "learner")
        start = _starting_drafter(drafter, saved)
        return EngineCore(self._model, start, self._learner, self._settings, self.stats, optimiser)

    @property
    def core(self) -> EngineCore:
        """The core, which is opened again if it was closed."""
        with self._lock:
            if self.open_core is None:
                assert self._closed is not None
                spec, kept, _ = self._closed
                saved = {"drafter": spec}, {name: tensor.restored() for name, tensor in kept.items()}
                self.open_core = self._open(self._drafter_choice if lacks_weights(spec) else "auto", saved)
                self._closed = None
            return self.open_core

    @property
    def background(self) -> Background | None:
        """The learner that trains a copy of the drafter, if there is one."""
        if (core := self.open_core) is not None:
            return core.learning.background if core.learning.trains_copy else None
        return self._closed and self._closed[2]

    def snapshot(self) -> Snapshot:
        """Returns a copy of the state, on the host. Learning stands still meanwhile; on a CPU, decoding does not."""
        core = self.core
        if not core.monitor.has_attached:
            raise ValueError(f"there is nothing to save, because {core.monitor.obstacle}")
        core.learning.drain()
        with core.learning.lock:
            core.take_updates()
            with core.stats_lock:
                contents = {"stats": core.stats.to_json(), "notes": dict(self.notes)}
            with device_lock(self._model.device):
                tensors = nested({"drafter": core.drafter.state_dict(), "learner": core.learning.state_dict()})
                specs = {"drafter": core.drafter.spec(), "learner": learner_spec(self._learner)}
                return specs | contents, host_copies(tensors)

    def reset(self) -> None:
        """Replaces the core with one that has learned nothing. Requests under way end on the old one."""
        with self._lock:
            if self.open_core is not None:
                self.open_core.learning.background.stop()
            self.stats, self.notes = Stats(), {}
            self.open_core, self._closed = self._open(self._drafter_choice, None), None

    def close(self) -> None:
        """Stops learning and lets go of the core. Its memory goes with its last user, which may be a request."""
        with self._lock:
            if (core := self.open_core) is None or not core.monitor.has_attached:
                return
            core.learning.background.stop()
            core.learning.background.drain(_WAIT_AT_CLOSE)
            with core.step_lock.paused():
                kept = {
                    name: Squeezed(each.cpu()) for name, each in nested({"drafter": core.drafter.state_dict()}).items()
                }
            self._closed, self.open_core = (core.drafter.spec(), kept, self.background), None
