"""Writes an engine's state: when asked, and every so often in the background."""

import threading
import time
import warnings
from collections.abc import Callable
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

    def save_if_due(self, snapshot: Callable[[], Snapshot]) -> None:
        """Starts a periodic save if one is due. It runs in the background, where a failure is only a warning."""

        def save_or_warn() -> None:
            try:
                with self._lock:
                    if self.folder is not None:
                        self.save(snapshot)
            except Exception as error:
                warnings.warn(f"a periodic save failed: {error}", stacklevel=1)

        is_due = self.folder is not None and time.monotonic() - self._saved_at >= self.every_seconds
        if is_due and len(self._worker) < 2:  # one that is under way may have been taken before the latest request
            self._saved_at = time.monotonic()
            self._worker.submit(save_or_warn)

    def drain(self) -> None:
        """Waits for periodic saves that have been started."""
        self._worker.drain()

    def release(self) -> None:
        with self._lock:
            if self.folder is not None:
                self.folder.release()
                self.folder = None
