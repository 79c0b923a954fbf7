"""Chooses between two implementations of an operation by timing both on the user's GPU."""

import math
from collections.abc import Callable, Hashable

import torch

Ways = tuple[Callable[[], object], Callable[[], object]]
_verdicts: dict[tuple[torch.device, Hashable], bool] = {}


def _can_time(device: torch.device) -> bool:
    return device.type == "cuda" and not torch.cuda.is_current_stream_capturing()


def _milliseconds(way: Callable[[], object], device: torch.device) -> float:
    """Times a way. One that needs more than this GPU has takes for ever, and so loses."""
    from triton.runtime.errors import OutOfResources
    from triton.testing import do_bench  # it empties the GPU's cache before each run, which also hides the launch

    try:
        way()
    except OutOfResources:
        return math.inf
    with torch.cuda.device(device):
        return float(do_bench(way, warmup=1, rep=5, return_mode="median"))


def first_is_faster(case: Hashable, device: torch.device, make_ways: Callable[[], Ways], untimed: bool) -> bool:
    """Returns whether the first way is faster, timing each case once. If it cannot yet (in a capture), `untimed`."""
    if (device, case) not in _verdicts and _can_time(device):
        first, second = make_ways()
        _verdicts[device, case] = _milliseconds(first, device) < _milliseconds(second, device)
    return _verdicts.get((device, case), untimed)
