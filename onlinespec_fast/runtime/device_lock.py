"""The device lock, which lets one thread at a time use the GPUs and defers destruction until it is free.

Graphs that share a pool must not overlap, and a process can have only one capture under way. Destroying a graph or
unmapping memory ruins a capture, and the garbage collector may ask for either at any moment, in any thread.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

from . import streams

_lock = threading.RLock()
_depth = 0  # how many times the lock's holder has entered it
_last_streams: dict[torch.device, torch.cuda.Stream] = {}
_disposals: deque[Callable[[], None]] = deque()


def _dispose_if_free() -> None:
    global _depth
    if not _disposals or not _lock.acquire(blocking=False):
        return
    try:
        _depth += 1  # a disposal may set off others, which wait in the queue
        is_free = _depth == 1 and not (torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing())
        while is_free and _disposals:
            _disposals.popleft()()
    finally:
        _depth -= 1
        _lock.release()


def when_unlocked(disposal: Callable[..., None], *arguments: object) -> None:
    """Calls `disposal` now if the device lock is free, and otherwise when it is released. It never waits."""
    _disposals.append(lambda: disposal(*arguments))
    _dispose_if_free()


@contextmanager
def device_lock(device: torch.device) -> Iterator[None]:
    """Holds the device lock. GPU work inside is ordered after the last holder's, whatever stream that was on."""
    global _depth
    if not streams.has_streams(device):
        yield
        return
    try:
        with _lock:
            stream, depth = torch.cuda.current_stream(device), _depth
            if _last_streams.setdefault(device, stream) != stream:
                stream.wait_stream(_last_streams[device])
                _last_streams[device] = stream
            try:
                _depth += 1
                yield
            finally:
                _depth = depth
    finally:
        _dispose_if_free()
