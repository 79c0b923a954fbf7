"""A drafter made of several others."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor

from onlinespec_kernels.tree import MAX_TREE_NODES

from ..core.feedback import Episode
from ..core.report import Report, RowReport
from ..core.sequence import Sequence
from ..core.tensors import nested, section
from ..kv_cache.pages import Pages
from ..targets import Target
from .base import Drafter
from .blend import Blend
from .student import Student


class Group(Drafter):
    """Keeps every part informed. Subclasses decide whose tree is verified."""

    kind: str
    max_nodes = MAX_TREE_NODES

    def __init__(self, parts: Iterable[Drafter]) -> None:
        self.parts = list(parts)
        self.max_depth = max(part.max_depth for part in self.parts)
        if sum(part.blend is not None for part in self.parts) > 1:
            raise ValueError("a drafter can have only one blend among its parts")

    def fresh_copy(self) -> Drafter:
        twin = type(self)([part.fresh_copy() for part in self.parts])
        twin.starting_state = self.starting_state
        return twin

    def set_depth(self, depth: int) -> None:
        for part in self.parts:
            part.set_depth(depth)

    @property
    def students(self) -> list[Student]:
        return [student for part in self.parts for student in part.students]

    @property
    def host_parts(self) -> list[Drafter]:
        return [each for part in self.parts for each in part.host_parts]

    @property
    def blend(self) -> Blend | None:
        return next((part.blend for part in self.parts if part.blend is not None), None)

    def attach(self, target: Target, first_tap: int = 0) -> None:
        self.taps = ()
        for part in self.parts:
            part.attach(target, first_tap + len(self.taps))
            self.taps = (*self.taps, *part.taps)
        self.capturable = all(part.capturable for part in self.parts)
        self.token_bytes = sum(part.token_bytes for part in self.parts)

    def allocate(self, pages: Pages) -> None:
        for part in self.parts:
            part.allocate(pages)

    def admit(self, sequence: Sequence) -> None:
        for part in self.parts:
            part.admit(sequence)

    def release(self, sequence: Sequence) -> None:
        for part in self.parts:
            part.release(sequence)

    def advance(self, sequences: list[Sequence], report: Report) -> None:
        for part in self.parts:
            part.advance(sequences, report)

    def observe(self, sequence: Sequence, report: RowReport) -> None:
        for part in self.parts:
            part.observe(sequence, report)

    def study(self, episode: Episode) -> None:
        for part in self.parts:
            part.study(episode)

    def spec(self) -> dict[str, Any]:
        return {"kind": self.kind, "name": self.name, "parts": [part.spec() for part in self.parts]}

    def load_starting_state(self) -> None:
        for part in self.parts:
            part.load_starting_state()
        super().load_starting_state()

    def state_dict(self) -> dict[str, Tensor]:
        return nested({str(index): part.state_dict() for index, part in enumerate(self.parts)})

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        for index, part in enumerate(self.parts):
            part.load_state_dict(section(state, str(index)))
