"""Lets many threads share one scheduler, which has no thread of its own.

Whoever waits for an answer runs steps for everyone, until its own request needs it. Another waiting thread then
takes over. So a lone caller does all the work itself, and no caller's code ever runs while the scheduler is held.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from onlinespec_kernels.backend import dismiss_team

from ..runtime.device_lock import device_lock


@contextmanager
def engine_modes() -> Iterator[None]:
    """Leaves the caller's inference mode and autocast, since tensors that the engine makes are later trained on."""
    with torch.inference_mode(False), torch.no_grad(), torch._C._DisableAutocast():
        yield


class StepLock:
    """The right to use the scheduler. Its holder also has the lock of the model's device, and the engine's modes."""

    def __init__(self, model: Any) -> None:
        self._model, self._changed = model, threading.Condition()
        self._holder: int | None = None
        self._urgent: set[int] = set()  # threads that want the lock for something else than a step

    @property
    def is_mine(self) -> bool:
        return self._holder == threading.get_ident()

    def run_until(self, is_done: Callable[[], bool], step: Callable[[], None], delay: Callable[[], float]) -> None:
        """Takes steps, or lets other threads take them, until `is_done()`. A step waits while `delay()` is not 0."""
        device = self._model.device
        try:
            with engine_modes():
                while self._acquire_unless(is_done, delay):
                    with device_lock(device):
                        step()
                    self._release()
        finally:
            if self.is_mine:
                self._release()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Holds the scheduler still. It waits for the step under way, and for no other."""
        was_mine = self.is_mine
        try:
            if not was_mine:
                with self._changed:
                    self._urgent.add(threading.get_ident())
                    self._changed.wait_for(lambda: self._holder is None)
                    self._holder = threading.get_ident()
            with device_lock(self._model.device), engine_modes():
                yield
        finally:
            if not was_mine:
                self._release()

    def _acquire_unless(self, is_done: Callable[[], bool], delay: Callable[[], float]) -> bool:
        with self._changed:
            while not is_done():
                if self._holder is not None or self._urgent:
                    dismiss_team()
                    self._changed.wait()
                elif seconds := delay():
                    self._changed.wait(seconds)
                else:
                    self._holder = threading.get_ident()
                    return True
        return False

    def _release(self) -> None:
        with self._changed:
            self._urgent.discard(threading.get_ident())
            if self.is_mine:
                self._holder = None
            self._changed.notify_all()
