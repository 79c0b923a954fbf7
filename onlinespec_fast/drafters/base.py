"""What the decode loop asks of a drafter."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from onlinespec_kernels.tree import MAX_TREE_NODES

from ..core.batch import Batch
from ..core.feedback import Episode
from ..core.report import Report, RowReport
from ..core.sequence import Sequence
from ..core.tree import HostTree, Tree
from ..targets import Target

if TYPE_CHECKING:
    from ..kv_cache.pages import Pages
    from .blend import Blend
    from .student import Student


class Draft(NamedTuple):
    """What the host knows of a round's draft before the device has made it."""

    key: Hashable  # differs whenever `propose` would record differently
    probs: Tensor | None = None  # [rows, nodes - 1, vocabulary], if the tree will be a chain sampled from these
    fallback: HostTree | None = None  # what the drafter's `fallback` part drafts, with a row for each sequence


class Drafter:
    """Drafts nothing, which is plain decoding. A subclass overrides what it needs.

    A sequence is drafted for between `admit` and `release`. A round calls `prepare` on the host, `propose` inside a
    captured region, and `advance` on the host again. Its `observe` comes before the next round's `advance`, but may
    follow that round's draft.
    """

    name = "none"
    max_nodes = 1  # the most that it can fill
    depth = max_depth = MAX_TREE_NODES - 1
    capturable = True
    taps: tuple[int, ...] = ()  # the target's hidden states that it reads
    token_bytes = 0  # what its own cache holds for each token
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
    def choices(self) -> list[Drafter]:
        """What `choose` may return."""
        return [self]

    @property
    def host_parts(self) -> list[Drafter]:
        """The parts that write a tree in `Batch.host_trees`."""
        return []

    @property
    def fallback(self) -> Drafter | None:
        """A part that drafts on the host at next to no cost, for when the whole does not pay."""
        return None

    @property
    def blend(self) -> Blend | None:
        """The part, if any, that follows the target's hidden states from the host."""
        return None

    def choose(self) -> Drafter:
        """The drafter for the coming round."""
        return self

    def attach(self, target: Target, first_tap: int = 0) -> None:
        """Called before first use and whenever the model's tensors are replaced. What was learned stays.

        The drafter's own taps start at index `first_tap` among those in `Batch.features`.
        """

    def allocate(self, pages: Pages) -> None:
        """Called after `attach`, to make its stores. Anything that it kept for rounds or sequences is void."""

    def admit(self, sequence: Sequence) -> None:
        """A sequence has been given pages, for the first time or again."""

    def release(self, sequence: Sequence) -> None:
        """A sequence has lost its pages. It may never have been admitted."""

    def prepare(self, batch: Batch, budget: int) -> Draft:
        """Does the round's host work. Past `budget` nodes it may leave the tree empty, if that saves time."""
        return Draft(self.name)

    def propose(self, batch: Batch) -> Tree:
        """A tree of `batch.nodes`, from tensor operations alone. The root's token is filled in later."""
        return Tree.empty(batch.rows, batch.nodes, batch.text.device)

    def advance(self, sequences: list[Sequence], report: Report) -> None:
        """Takes from a round what the next draft cannot do without. A row that emitted nothing is to be left alone."""

    def observe(self, sequence: Sequence, report: RowReport) -> None:
        """Learns from how a sequence's round went."""

    def study(self, episode: Episode) -> None:
        """Learns what it would have by observing a sequence that another engine served."""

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
