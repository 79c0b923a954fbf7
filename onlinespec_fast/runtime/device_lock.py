"""One thread at a time on GPUs, and things destroyed only between turns.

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
_depth = 0  # of the turns that the lock's holder is inside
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
    """Calls it now if no turn is under way, and otherwise when that ends. It never waits."""
    _disposals.append(lambda: disposal(*arguments))
    _dispose_if_free()


@contextmanager
def device_lock(device: torch.device) -> Iterator[None]:
    """The work inside follows that of the last turn, whatever stream that was on."""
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
