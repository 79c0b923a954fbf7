"""Reads a model's file on an idle core while a command's imports run, which take seconds.

What it reads is of no use, but two things are then done that loading would wait for: the system has the file in its
cache, and the memory that it was read into is backed, which a virtual machine may take seconds a gigabyte to do.
This module must not import torch.
"""

import mmap
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .host_memory import free_host_memory, huge_mapping

_STEP = 2**25  # bytes between two looks at whether to stop
_GROWTH = 1.04  # the most that a file's weights grow when they are packed


class _Reader(threading.Thread):
    def __init__(self, path: str) -> None:
        super().__init__(name="onlinespec-head-start", daemon=True)
        self._path, self.stops = path, threading.Event()
        self.memory = huge_mapping(min(int(os.path.getsize(path) * _GROWTH), max(free_host_memory() // 2, 0)))

    def run(self) -> None:
        with suppress(OSError), open(self._path, "rb", buffering=0) as file:  # loading will report the error
            for start in range(0, len(self.memory), _STEP):
                if self.stops.is_set() or not file.readinto(memoryview(self.memory)[start : start + _STEP]):
                    return


_readers: list[_Reader] = []


def take_backed_memory() -> mmap.mmap | None:
    """Stops the reading, and hands over its memory, if there is any. Its contents are undefined."""
    if not _readers:
        return None
    (reader := _readers.pop()).stops.set()
    reader.join()
    return reader.memory


@contextmanager
def head_start(path: str | None) -> Iterator[None]:
    """Starts reading, if the path is that of a file."""
    if path is not None and os.path.isfile(path):
        with suppress(OSError, ValueError):  # it is empty, or there is no memory to spare
            _readers.append(_Reader(path))
            _readers[-1].start()
    try:
        yield
    finally:
        take_backed_memory()
