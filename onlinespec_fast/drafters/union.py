"""A drafter whose parts all draft, for one merged tree."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..core.batch import Batch
from ..core.plan import Plan
from ..core.tree import Tree
from ..kv_cache.pages import Pages
from ..targets import Target
from .base import Draft, Drafter
from .group import Group
from .merging import TreeMerger


class Union(Group):
    kind = "union"

    def __init__(self, parts: Sequence[Drafter]) -> None:
        super().__init__(parts)
        if any(part.choices != [part] for part in parts):
            raise ValueError("a bandit may choose among unions, but cannot be part of one")
        self.name = "+".join(part.name for part in parts)
        self.weights = torch.full((len(parts),), 1 / len(parts), dtype=torch.float32, device="cpu")

    @property
    def fallback(self) -> Drafter | None:
        return next((part for part in self.parts if part.fallback is part), None)

    def attach(self, target: Target, first_tap: int = 0) -> None:
        super().attach(target, first_tap)
        self.weights = self.weights.to(target.device)

    def allocate(self, pages: Pages) -> None:
        super().allocate(pages)
        self._merger = TreeMerger(self.weights)

    def prepare(self, batch: Batch, plan: Plan) -> Draft:
        self._merger.prepare(batch)
        drafts = [part.prepare(batch, plan) for part in self.parts]
        fallback = next(
            (each.trees for part, each in zip(self.parts, drafts, strict=True) if part is self.fallback), None
        )
        return Draft(tuple(draft.key for draft in drafts), fallback=fallback)

    def propose(self, batch: Batch) -> Tree:
        return self._merger.merge(batch, [part.propose(batch) for part in self.parts])

    def state_dict(self) -> dict[str, Tensor]:
        return super().state_dict() | {"weights": self.weights}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        super().load_state_dict(state)
        self.weights.copy_(state["weights"])
