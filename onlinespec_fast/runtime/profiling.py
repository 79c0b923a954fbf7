"""Named ranges around the phases of a round, for Nsight and for torch.profiler alike."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch

_HAS_NVTX = torch.cuda.is_available()  # torch.cuda.nvtx raises on a CPU build


def phase(name: str) -> AbstractContextManager[Any]:
    """Returns a named profiler range. Put it around a replay, never inside a capture: graphs do not hold ranges."""
    if torch.autograd._profiler_enabled():  # a range costs tens of microseconds even with nobody listening
        return torch.profiler.record_function(name)
    return torch.cuda.nvtx.range(name) if _HAS_NVTX else nullcontext()


class Stopwatch:
    """Times stretches of a device's work, the gaps in it included. Only reading waits for the device."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._marks: dict[int, Any] = {}

    def mark(self, index: int) -> None:
        if self._device.type == "cuda":
            self._marks[index] = torch.cuda.Event(enable_timing=True)
            self._marks[index].record(torch.cuda.current_stream(self._device))
        else:
            self._marks[index] = time.perf_counter()

    def seconds(self, first: int, last: int) -> float:
        start, end = self._marks[first], self._marks[last]
        if self._device.type != "cuda":
            return float(end - start)
        end.synchronize()
        return float(start.elapsed_time(end) / 1000)


@contextmanager
def profiled(trace: Path | None) -> Iterator[None]:
    """Writes a torch.profiler trace or, given no path, opens Nsight's capture range. The two cannot share a run."""
    if trace is None:
        with torch.cuda.profiler.profile():
            yield
        return
    with torch.profiler.profile() as profiler:
        yield
    profiler.export_chrome_trace(str(trace))
