"""Named ranges around the phases of a round, for Nsight and for torch.profiler alike."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch

_HAS_NVTX = torch.cuda.is_available()  # torch.cuda.nvtx raises on a CPU build


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Goes around a replay, never inside a captured region: ranges are not recorded in a graph."""
    with ExitStack() as stack:
        stack.enter_context(torch.profiler.record_function(name))
        if _HAS_NVTX:
            stack.enter_context(torch.cuda.nvtx.range(name))
        yield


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
