"""What the decode loop asks of a drafter."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from onlinespec_kernels.tree import MAX_TREE_NODES

from ..core.batch import Batch
from ..core.cache import Stores
from ..core.feedback import Episode
from ..core.plan import Plan
from ..core.report import TOP_TOKENS, Report, RowReport
from ..core.sequence import Sequence
from ..core.tree import HostTree, Tree
from ..kv_cache.pages import Pages
from ..runtime.graphs import Graphs
from ..targets import Target
from .student import Student


class Draft(NamedTuple):
    """What the host knows of a round's draft before the device has made it. Trees have a row for each sequence."""

    key: Hashable  # differs whenever `propose` would be captured differently
    probs: Tensor | None = None  # [rows, nodes - 1, vocabulary], if the tree will be a chain sampled from these
    trees: HostTree | None = None  # if they were drafted on the host, and not sampled
    fallback: HostTree | None = None  # what the drafter's `fallback` has drafted as a part of it
    is_uploaded: bool = False  # whether `prepare` has uploaded the batch, and staged nothing since


class Workspace(NamedTuple):
    """What the decoder shares with a drafter that runs passes of its own. The stores are those of every Batch."""

    graphs: Graphs
    stores: Stores
    text: Tensor
    features: Tensor


class Drafter:
    """Drafts nothing, which is plain decoding. A subclass overrides what it needs.

    A sequence is drafted for between `admit` and `release`, and `on_prompt` comes before its first round. A round
    calls `prepare` on the host, `propose` inside a captured graph, and `advance` on the host again. Its `observe`
    comes before the next round's `advance`, but may follow that round's draft.
    """

    name = "none"
    max_nodes = 1  # the most that it can fill
    depth = max_depth = MAX_TREE_NODES - 1
    capturable = True
    taps: tuple[int, ...] = ()  # the target's hidden states that it reads
    token_bytes = state_bytes = 0  # what its own cache holds for each token, and for each sequence
    top_tokens = TOP_TOKENS  # how many of the target's likeliest tokens it wants reported at each node
    prompt_features = 0  # for how many of a prompt's last tokens `on_prompt` wants the features
    projected_size = 0  # the width that `project_features` gives, if the drafter has any
    scored_size = 0  # the slots of `scored_nodes`, if the drafter has any
    starting_state: Mapping[str, Tensor] | None = None  # a saved `state_dict`, to load once it is attached

    def fresh_copy(self) -> Drafter:
        """Returns a copy of a drafter that has not been attached. It shares any model that it was given."""
        twin = copy.copy(self)
        vars(twin).update({name: copy.copy(value) for name, value in vars(self).items() if isinstance(value, dict)})
        return twin

    def set_depth(self, depth: int) -> None:
        self.depth = min(depth, self.max_depth)

    @property
    def max_steps(self) -> int:
        """The most `Plan.steps` that it can use. A drafter that is its own fallback takes none."""
        return 0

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
        """A part that drafts on the host at next to no cost, for when no step pays."""
        return None

    def choose(self) -> Drafter:
        """Returns the drafter for the coming round."""
        return self

    def attach(self, target: Target, first_tap: int = 0) -> None:
        """Fits it to a target, before first use and whenever the model's tensors are replaced. What it learned stays.

        The drafter's own taps start at index `first_tap` among those in `Batch.features`.
        """

    def allocate(self, pages: Pages) -> None:
        """Makes its stores, after `attach`. Anything that it kept for rounds or sequences is void."""

    def connect(self, workspace: Workspace) -> None:
        """Takes what the decoder shares, after `allocate`."""

    def warm_up(self, batch: Batch) -> None:
        """Captures every graph of its own that `prepare` may run for this many rows."""

    def admit(self, sequence: Sequence) -> None:
        """Takes up a sequence that has been given pages, for the first time or again."""

    def on_prefill(self, sequences: list[Sequence]) -> None:
        """May cache what the target has just cached. This is called only while the drafter's steps are in use."""

    def on_prompt(self, sequence: Sequence, features: Tensor) -> None:
        """Reads the features [n, taps * hidden] of the last cached tokens of a sequence that has been prefilled."""

    def release(self, sequence: Sequence) -> None:
        """Forgets a sequence that has lost its pages. It may never have been admitted."""

    def prepare(self, batch: Batch, plan: Plan) -> Draft:
        """Does all that needs the host. Past `plan.draft_nodes` it may leave the tree empty, if that saves time."""
        return Draft(self.name)

    def propose(self, batch: Batch) -> Tree:
        """Returns a tree of `batch.nodes`, from tensor operations alone. The root's token is filled in later."""
        return Tree.empty(batch.rows, batch.nodes, batch.text.device)

    def guess(self, sequence: Sequence, path: tuple[int, ...]) -> dict[int, float]:
        """Returns the probabilities of some tokens after these drafts, as far as it knows them at next to no cost."""
        return {} if self.fallback is None or self.fallback is self else self.fallback.guess(sequence, path)

    def project_features(self, features: Tensor) -> Tensor:
        """Reduces verified features [n, taps * hidden] to bfloat16 [n, projected_size], for `Report.projected`."""
        raise NotImplementedError

    def scored_nodes(self, rows: int) -> Tensor:
        """Returns the tokens and parents [rows, 2, scored_size] of what its model read, for `Report.scored`."""
        raise NotImplementedError

    def advance(self, sequences: list[Sequence], report: Report) -> None:
        """Takes from a round what the next draft cannot do without. A row that emitted nothing is to be left alone."""

    def observe(self, sequence: Sequence, report: RowReport) -> None:
        """Learns from how a sequence's round went."""

    def finish_episode(self, sequence: Sequence, episode: Episode) -> Episode:
        """Adds to a finished sequence's episode whatever else its students train on."""
        return episode

    def study(self, episode: Episode) -> None:
        """Learns what it would have by observing a sequence that another engine served."""

    def training_gain(self) -> float | None:
        """Returns the share of recent tokens that it owes to its trained weights, if it can tell."""
        return None

    def remembered_texts(self) -> list[tuple[list[int], list[int]]] | None:
        """Returns the prompts and answers that it holds, oldest first, or None if it is not a drafter that does."""
        return None

    def spec(self) -> dict[str, Any]:
        """Returns JSON from which, with `state_dict`, it can be rebuilt."""
        return {"kind": self.name, "name": self.name}

    def load_starting_state(self) -> None:
        if self.starting_state is not None:
            self.load_state_dict(self.starting_state)
            self.starting_state = None

    def state_dict(self) -> dict[str, Tensor]:
        """Returns all that it has learned."""
        return {}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Loads a `state_dict` in place, so that captured graphs stay valid."""
