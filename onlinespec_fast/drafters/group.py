"""A drafter made of several others."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from torch import Tensor

from onlinespec_kernels.tree import MAX_TREE_NODES

from ..batch import Batch
from ..request import Request
from ..targets import Target
from ..tensors import nested, section
from ..verifier import RowReport
from .base import Drafter
from .student import Student


class Group(Drafter):
    """Keeps every part informed. Subclasses decide whose tree is verified."""

    max_nodes = MAX_TREE_NODES
    default_nodes = 16

    def __init__(self, parts: Sequence[Drafter]) -> None:
        self.parts = list(parts)

    @property
    def students(self) -> list[Student]:
        return [student for part in self.parts for student in part.students]

    def attach(self, target: Target, first_tap: int = 0) -> None:
        self.taps = ()
        for part in self.parts:
            part.attach(target, first_tap + len(self.taps))
            self.taps = (*self.taps, *part.taps)
        self.capturable = all(part.capturable for part in self.parts)

    def allocate(self, batch: Batch) -> None:
        for part in self.parts:
            part.allocate(batch)

    def begin(self, request: Request) -> None:
        for part in self.parts:
            part.begin(request)

    def observe(self, row: int, report: RowReport) -> None:
        for part in self.parts:
            part.observe(row, report)

    def state_dict(self) -> dict[str, Tensor]:
        return nested({str(index): part.state_dict() for index, part in enumerate(self.parts)})

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        for index, part in enumerate(self.parts):
            part.load_state_dict(section(state, str(index)))
