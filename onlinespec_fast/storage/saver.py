"""Writes an engine's state: when asked, and in the background some time after it has changed."""

import threading
import time
import warnings
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch import Tensor

from ..runtime.worker import Worker
from .state import StateFolder

SAVE_EVERY_SECONDS = 300.0
Snapshot = tuple[dict[str, Any], dict[str, Tensor]]


class Saver:
    """Holds an engine's `state_dir`, if it has one. Snapshots are taken and written one at a time."""

    def __init__(self, model: Any, folder: Path | None) -> None:
        self._model, self.folder = model, None if folder is None else StateFolder(folder)
        self._lock, self._worker = threading.RLock(), Worker("onlinespec-saver")
        self.every_seconds, self._saved_at = SAVE_EVERY_SECONDS, time.monotonic()
        self._timer: threading.Timer | None = None  # for a save that is wanted, but not yet due
        self._timer_lock = threading.Lock()

    def read(self) -> Snapshot | None:
        return None if self.folder is None else self.folder.read(self._model)

    def save(self, snapshot: Callable[[], Snapshot], path: Path | None = None) -> None:
        """Takes a snapshot and writes it to `path`, by default the `state_dir`."""
        with self._lock:
            if self.folder is not None and (path is None or path.resolve() == self.folder.folder.resolve()):
                self._saved_at = time.monotonic()
                return self.folder.write(self._model, *snapshot())
            if path is None:
                raise ValueError("save needs a path, as this engine has no open state_dir")
            other = StateFolder(path)
            try:
                other.read(self._model)  # refuses a folder that is not ours to overwrite
                other.write(self._model, *snapshot())
            finally:
                other.release()

    def save_soon(self, snapshot: Callable[[], Snapshot]) -> None:
        """Saves a changed state as soon as `every_seconds` have passed since the last save. `snapshot` is a method."""
        with self._timer_lock:
            if self.folder is None:
                return
            if (wait := self._saved_at + self.every_seconds - time.monotonic()) <= 0:
                self._cancel_timer()
                self._save_in_background(snapshot)
            elif self._timer is None:  # it must keep neither the engine nor the process alive
                arguments = weakref.ref(self), weakref.WeakMethod(snapshot)
                self._timer = threading.Timer(min(wait, threading.TIMEOUT_MAX), Saver._on_timer, arguments)
                self._timer.daemon = True
                with suppress(RuntimeError):  # no thread can be started while Python shuts down
                    self._timer.start()

    @staticmethod
    def _on_timer(saver: "weakref.ref[Saver]", snapshot: weakref.WeakMethod[Any]) -> None:
        if (self := saver()) is not None and (method := snapshot()) is not None:
            with self._timer_lock:
                if self._timer is threading.current_thread():
                    self._timer = None
                    self._save_in_background(method)

    def _cancel_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _save_in_background(self, snapshot: Callable[[], Snapshot]) -> None:
        """A failure there is only a warning."""

        def save_or_warn() -> None:
            try:
                with self._lock:
                    if self.folder is not None:
                        self.save(snapshot)
            except Exception as error:
                warnings.warn(f"a periodic save failed: {error}", stacklevel=1)

        if len(self._worker) < 2:  # one that is under way may have been taken before the latest request
            self._saved_at = time.monotonic()
            self._worker.submit(save_or_warn)

    def drain(self) -> None:
        """Waits for periodic saves that have been started, and drops one that is not yet due."""
        with self._timer_lock:
            self._cancel_timer()
        self._worker.drain()

    def release(self) -> None:
        with self._lock:
            if self.folder is not None:
                self.folder.release()
                self.folder = None
