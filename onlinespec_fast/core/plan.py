"""What the controller decides for one round."""

from typing import NamedTuple


class Plan(NamedTuple):
    steps: int  # passes of the drafter's own model, each a level deeper; with 0, only its fallback drafts
    draft_nodes: int  # the root included, so with 1 nothing is drafted
    verify_nodes: int
    # Two prices, for a drafter that can stop early.
    tokens_per_second: float | None = None  # its work pays if it adds tokens faster than this
    node_prices: tuple[float, ...] = ()  # by place in the tree: the probability from which a node is worth verifying
