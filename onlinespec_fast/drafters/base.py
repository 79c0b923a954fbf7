"""What the decode loop asks of a drafter."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from onlinespec_kernels.tree import MAX_TREE_NODES

from ..batch import Batch
from ..feedback import Episode
from ..request import Request
from ..targets import Target
from ..tree import HostTree, Tree
from ..verifier import RowReport

if TYPE_CHECKING:
    from .student import Student


class Drafter:
    """Drafts nothing, which is plain decoding. A subclass overrides what it needs.

    A round calls `prepare` on the host, `propose` inside a captured region, and `observe` on the host again.
    """

    name = "none"
    max_nodes = 1  # the most that it can fill
    wanted_nodes = MAX_TREE_NODES  # past these it may leave the tree empty, if that saves time
    depth = max_depth = MAX_TREE_NODES - 1
    capturable = True
    taps: Sequence[int] = ()  # the target's hidden states that it reads
    draft_probs: Tensor | None = None  # [rows, nodes - 1, vocabulary] if the tree is a chain sampled from these
    latest: list[HostTree] | None = None  # its newest trees, if it drafts on the host
    starting_state: Mapping[str, Tensor] | None = None  # a saved `state_dict`, to load once it is attached

    def fresh_copy(self) -> Drafter:
        """A copy of a drafter that has not been attached. It shares any model that it was given."""
        twin = copy.copy(self)
        vars(twin).update({name: copy.copy(value) for name, value in vars(self).items() if isinstance(value, dict)})
        return twin

    def set_depth(self, depth: int) -> None:
        self.depth = min(depth, self.max_depth)

    @property
    def students(self) -> list[Student]:
        """The parts that a learner can train."""
        return []

    @property
    def choices(self) -> Sequence[Drafter]:
        """What `choose` may return."""
        return [self]

    @property
    def fallback(self) -> Drafter | None:
        """A part that drafts on the host at next to no cost, for when the whole does not pay."""
        return None

    def choose(self) -> Drafter:
        """The drafter for the coming round."""
        return self

    def attach(self, target: Target, first_tap: int = 0) -> None:
        """Called before first use and whenever the model's tensors are replaced. What was learned stays.

        The drafter's own taps start at index `first_tap` among those in `Batch.features`.
        """

    def allocate(self, batch: Batch) -> None:
        """Makes room for a batch of this size. Later calls pass views of its leading rows."""

    def begin(self, request: Request) -> None:
        """Starts a request, after the target's prefill."""
        self.learning = request.learn

    def prepare(self, batch: Batch) -> Hashable:
        """Does the round's host work, and returns a key that differs whenever `propose` would record differently."""
        return self.name

    def propose(self, batch: Batch) -> Tree:
        """A tree of `batch.nodes`, from tensor operations alone. The root's token is filled in later."""
        return Tree.empty(batch.rows, batch.nodes, batch.text.device)

    def observe(self, row: int, report: RowReport) -> None:
        """Hears how a row's round went."""

    def study(self, episode: Episode) -> None:
        """Between requests, learns what it would have by observing one that another engine served."""

    def spec(self) -> dict[str, Any]:
        """JSON from which, with `state_dict`, it can be rebuilt."""
        return {"kind": self.name, "name": self.name}

    def load_starting_state(self) -> None:
        if self.starting_state is not None:
            self.load_state_dict(self.starting_state)
            self.starting_state = None

    def state_dict(self) -> dict[str, Tensor]:
        """All that it has learned."""
        return {}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Copies in place, so that recorded regions stay valid."""
