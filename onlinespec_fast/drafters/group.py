"""A drafter made of several others."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor

from onlinespec_kernels.tree import MAX_TREE_NODES

from ..core.batch import Batch
from ..core.feedback import Episode
from ..core.report import Report, RowReport
from ..core.sequence import Sequence
from ..core.tensors import nested, section
from ..kv_cache.pages import Pages
from ..targets import Target
from .base import Drafter, Workspace
from .student import Student


class Group(Drafter):
    """Passes every hook on to its parts. Subclasses decide whose tree is verified."""

    kind: str
    max_nodes = MAX_TREE_NODES

    def __init__(self, parts: Iterable[Drafter]) -> None:
        self.parts = list(parts)
        if sum(student.reads_draft_states for student in self.students) > 1:
            raise ValueError("a drafter can have only one sibling or pretrained head")
        self.max_depth = max(part.max_depth for part in self.parts)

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
    def max_steps(self) -> int:
        return max(1, *(part.max_steps for part in self.parts))

    def attach(self, target: Target, first_tap: int = 0) -> None:
        self.taps = ()
        for part in self.parts:
            part.attach(target, first_tap + len(self.taps))
            self.taps = (*self.taps, *part.taps)
        self.capturable = all(part.capturable for part in self.parts)
        self.token_bytes = sum(part.token_bytes for part in self.parts)
        self.state_bytes = sum(part.state_bytes for part in self.parts)
        self.top_tokens = max(part.top_tokens for part in self.parts)
        self.prompt_features = max(part.prompt_features for part in self.parts)
        self.projected_size = sum(part.projected_size for part in self.parts)
        self.scored_size = sum(part.scored_size for part in self.parts)
        if sum(part.projected_size > 0 for part in self.parts) > 1:
            raise ValueError("a drafter can have only one blend, or other part that projects features")

    def allocate(self, pages: Pages) -> None:
        for part in self.parts:
            part.allocate(pages)

    def connect(self, workspace: Workspace) -> None:
        for part in self.parts:
            part.connect(workspace)

    def warm_up(self, batch: Batch) -> None:
        for part in self.parts:
            part.warm_up(batch)

    def on_prefill(self, sequences: list[Sequence]) -> None:
        for part in self.parts:
            part.on_prefill(sequences)

    def admit(self, sequence: Sequence) -> None:
        for part in self.parts:
            part.admit(sequence)

    def on_prompt(self, sequence: Sequence, features: Tensor) -> None:
        for part in self.parts:
            part.on_prompt(sequence, features)

    def project_features(self, features: Tensor) -> Tensor:
        return next(part for part in self.parts if part.projected_size).project_features(features)

    def scored_nodes(self, rows: int) -> Tensor:
        return next(part for part in self.parts if part.scored_size).scored_nodes(rows)

    def release(self, sequence: Sequence) -> None:
        for part in self.parts:
            part.release(sequence)

    def advance(self, sequences: list[Sequence], report: Report) -> None:
        for part in self.parts:
            part.advance(sequences, report)

    def observe(self, sequence: Sequence, report: RowReport) -> None:
        for part in self.parts:
            part.observe(sequence, report)

    def finish_episode(self, sequence: Sequence, episode: Episode) -> Episode:
        for part in self.parts:
            episode = part.finish_episode(sequence, episode)
        return episode

    def training_gain(self) -> float | None:
        gains = [part.training_gain() for part in self.parts if part.students]
        return gains[0] if len(gains) == 1 else None

    def remembered_texts(self) -> list[tuple[list[int], list[int]]] | None:
        return next((texts for part in self.parts if (texts := part.remembered_texts()) is not None), None)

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
