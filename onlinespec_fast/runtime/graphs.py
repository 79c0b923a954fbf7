"""Captures a function as a graph the first time that it runs, and replays the graph from then on.

The function takes no arguments and returns nothing: it reads and writes tensors that outlive it. Graphs share one
memory pool, so anything allocated inside one is scratch that the next may overwrite.
"""

import gc
import time
import warnings
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress

import torch

from onlinespec_kernels.backend import explain_backend

from .device_lock import when_unlocked
from .profiling import phase
from .tape import Tape

GraphFn = Callable[[], None]
_living: "weakref.WeakSet[CudaGraphs]" = weakref.WeakSet()


class Graphs:
    """Runs functions eagerly. The subclasses capture and replay them."""

    captures = False

    def __init__(self) -> None:
        self.capture_seconds = 0.0  # a one-off cost, which should not count against a time budget
        self._replays: dict[Hashable, GraphFn] = {}

    def __len__(self) -> int:
        return len(self._replays)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._replays

    def _run_and_capture(self, work: GraphFn) -> GraphFn | None:
        """Has the effect of running `work` exactly once. Returns its replay, or None if it was not captured."""
        work()
        return None

    def run(self, key: Hashable, work: GraphFn, capturable: bool = True) -> None:
        """Runs `work`, or replays it. `key` must differ whenever the shapes, addresses or host values it uses do."""
        if not capturable:
            return work()
        if key in self._replays:
            return self._replays[key]()
        started = time.perf_counter()
        replay = self._run_and_capture(work)
        if replay is not None:
            self._replays[key] = replay
            self.capture_seconds += time.perf_counter() - started

    def clear(self) -> None:
        """Drops every captured graph. Call it once a tensor that a graph uses has been replaced."""
        self._replays.clear()


class TapeGraphs(Graphs):
    """Captures and replays on a CPU, with a `Tape` for each graph."""

    captures = True

    def _run_and_capture(self, work: GraphFn) -> GraphFn:
        tape = Tape()
        with phase("capture"), tape.capturing():
            work()
        return tape.replay


@contextmanager
def _without_collection() -> Iterator[None]:
    """Pauses the garbage collector, which might destroy a graph of the caller's and so ruin a capture."""
    was_enabled = gc.isenabled()
    try:
        gc.disable()
        yield
    finally:
        if was_enabled:
            gc.enable()


def _destroy(stream: torch.cuda.Stream, captured: list[torch.cuda.CUDAGraph]) -> None:
    """Destroys the `captured` graphs, and with them all others on their stream.

    A graph takes its stream's cuBLAS workspace with it (pytorch issue 193402), so all that use it must go too. torch
    has only 32 streams to hand out, so two engines can have the same.
    """
    for graphs in [each for each in _living if each.stream == stream] if captured else ():
        graphs.forget()
    captured.clear()


class CudaGraphs(Graphs):
    """Captures and replays CUDA graphs. Use it inside a `device_lock`. After two failed captures it runs eagerly."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        # Streams of high priority come from a pool of their own, so the caller's graphs are unlikely to share this one.
        self.stream, self._pool = torch.cuda.Stream(device, priority=-1), torch.cuda.graph_pool_handle()
        self._device, self.captures, self._has_failed = device, True, False
        self._captured: list[torch.cuda.CUDAGraph] = []  # outlives this object, until it is safe to destroy them
        _living.add(self)
        weakref.finalize(self, when_unlocked, _destroy, self.stream, self._captured).atexit = False

    @contextmanager
    def _on_own_stream(self) -> Iterator[None]:
        current = torch.cuda.current_stream(self._device)
        self.stream.wait_stream(current)
        try:
            with torch.cuda.stream(self.stream):
                yield
        finally:
            current.wait_stream(self.stream)

    def _capture(self, work: GraphFn) -> GraphFn:
        """Captures `work`. `torch.cuda.graph` is avoided: it leaves the stream switched if a capture cannot end."""
        self._captured.append(graph := torch.cuda.CUDAGraph())
        torch.cuda.empty_cache()  # a capture can neither use the allocator's spare blocks nor free them
        with phase("capture"), _without_collection(), self._on_own_stream():
            try:
                graph.capture_begin(self._pool, capture_error_mode="thread_local")
                work()
            except BaseException:
                with suppress(RuntimeError):  # it would only repeat that the capture is ruined
                    graph.capture_end()
                raise
            graph.capture_end()
        return graph.replay

    def _run_and_capture(self, work: GraphFn) -> GraphFn | None:
        if not self.captures:
            return super()._run_and_capture(work)
        # The warm-up, which compiles kernels and allocates workspaces, is the real run. Capture executes
        # nothing, so no weight, optimiser state or cache entry moves twice and none needs restoring.
        with self._on_own_stream():
            work()
        try:
            return self._capture(work)
        except BaseException as error:
            self.captures, self._has_failed = not self._has_failed, True
            self.clear()
            what = "capturing all CUDA graphs again" if self.captures else "running without CUDA graphs from now on"
            warnings.warn(f"{what}, because a capture failed ({error!r})", stacklevel=2)
            if not isinstance(error, Exception):
                raise
        return None

    def forget(self) -> None:
        """Destroys this object's graphs, but not the others on its stream."""
        super().clear()
        self._captured.clear()
        self._pool = torch.cuda.graph_pool_handle()  # a pool dies with its last graph

    def clear(self) -> None:
        _destroy(self.stream, self._captured)


def make_graphs(device: torch.device, enabled: bool) -> Graphs:
    # The references read values on the host, so they cannot be captured.
    if not enabled or explain_backend(device)[0] == "reference":
        return Graphs()
    return CudaGraphs(device) if device.type == "cuda" else TapeGraphs()
