"""Runs each distinct region of work once in Python and replays it from then on.

A region takes no arguments and returns nothing: it reads and writes tensors that outlive it. Graphs share
one memory pool, so anything allocated inside one is scratch that the next may overwrite.
"""

from collections.abc import Callable, Hashable

import torch

from onlinespec_kernels.backend import explain_backend

from .tape import Tape

Region = Callable[[], None]


def bucket(size: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16, 24, ...: few distinct shapes, and at most a third wasted."""
    step = 1 << max((size - 1).bit_length() - 2, 0)
    return -(-size // step) * step


class Graphs:
    """Runs regions eagerly. The subclasses replay them."""

    def run(self, key: Hashable, region: Region) -> None:
        """`key` must differ whenever the shapes, addresses or host values that `region` uses do."""
        region()

    def clear(self) -> None:
        """Forgets everything recorded; needed once a tensor that a region uses has been replaced."""


class TapeGraphs(Graphs):
    def __init__(self) -> None:
        self._tapes: dict[Hashable, Tape] = {}

    def run(self, key: Hashable, region: Region) -> None:
        if key in self._tapes:
            self._tapes[key].replay()
        else:
            self._tapes[key] = Tape(region)

    def clear(self) -> None:
        self._tapes.clear()


def make_graphs(device: torch.device, enabled: bool) -> Graphs:
    # The references read values on the host, so they cannot be recorded.
    if not enabled or explain_backend(device)[0] == "reference" or device.type != "cpu":
        return Graphs()
    return TapeGraphs()
