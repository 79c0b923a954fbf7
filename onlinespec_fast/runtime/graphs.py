"""Runs each distinct region of work once in Python and replays it from then on.

A region takes no arguments and returns nothing: it reads and writes tensors that outlive it. Graphs share
one memory pool, so anything allocated inside one is scratch that the next may overwrite.
"""

import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

import torch

from onlinespec_kernels.backend import explain_backend

from .profiling import phase
from .tape import Tape

Region = Callable[[], None]
_gpu_lock = threading.RLock()
_last_streams: dict[torch.device, torch.cuda.Stream] = {}


@contextmanager
def device_turn(device: torch.device) -> Iterator[None]:
    """One thread at a time on GPUs, and after the work of the last, whatever stream that was on.

    Graphs that share a pool must not overlap, and a process can have only one capture under way.
    """
    if device.type != "cuda":
        yield
        return
    with _gpu_lock:
        stream = torch.cuda.current_stream(device)
        if _last_streams.setdefault(device, stream) != stream:
            stream.wait_stream(_last_streams[device])
            _last_streams[device] = stream
        yield


class Graphs:
    """Runs regions eagerly. The subclasses replay them."""

    def __init__(self) -> None:
        self.recording_seconds = 0.0  # a one-off cost, which should not count against a time budget
        self._replays: dict[Hashable, Region] = {}

    def __len__(self) -> int:
        return len(self._replays)

    def _record(self, region: Region) -> Region | None:
        """Has the effect of running `region` exactly once, and returns its replay."""
        region()
        return None

    def run(self, key: Hashable, region: Region, capturable: bool = True) -> None:
        """`key` must differ whenever the shapes, addresses or host values that `region` uses do."""
        if not capturable:
            return region()
        if key in self._replays:
            return self._replays[key]()
        started = time.perf_counter()
        replay = self._record(region)
        if replay is not None:
            self._replays[key] = replay
            self.recording_seconds += time.perf_counter() - started

    def clear(self) -> None:
        """Forgets everything recorded; needed once a tensor that a region uses has been replaced."""
        self._replays.clear()


class TapeGraphs(Graphs):
    def _record(self, region: Region) -> Region:
        tape = Tape()
        with phase("record"), tape.recording():
            region()
        return tape.replay


class CudaGraphs(Graphs):
    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device, self._stream = device, torch.cuda.Stream(device)
        self._pool = torch.cuda.graph_pool_handle()

    def _record(self, region: Region) -> Region:
        # The warm-up, which compiles kernels and allocates workspaces, is the real run. Capture executes
        # nothing, so no weight, optimiser state or cache entry moves twice and none needs restoring.
        current = torch.cuda.current_stream(self._device)
        self._stream.wait_stream(current)
        with torch.cuda.stream(self._stream):
            region()
        current.wait_stream(self._stream)
        graph = torch.cuda.CUDAGraph()
        capture = torch.cuda.graph(graph, self._pool, self._stream, capture_error_mode="thread_local")
        with phase("record"), torch.cuda.device(self._device), capture:
            region()
        return graph.replay

    def clear(self) -> None:
        super().clear()
        self._pool = torch.cuda.graph_pool_handle()  # a pool dies with its last graph


def make_graphs(device: torch.device, enabled: bool) -> Graphs:
    # The references read values on the host, so they cannot be recorded.
    if not enabled or explain_backend(device)[0] == "reference":
        return Graphs()
    return CudaGraphs(device) if device.type == "cuda" else TapeGraphs()
