"""What the controller decides for one round."""

from typing import NamedTuple


class Plan(NamedTuple):
    steps: int  # passes of the drafter's own model, each a level deeper; with 0, only its fallback drafts
    draft_nodes: int  # the root included, so with 1 nothing is drafted
    verify_nodes: int
    # Two prices, for a drafter that can stop early.
    tokens_per_second: float | None = None  # its work pays if it adds tokens faster than this
    tokens_per_node: float = 0.0  # a further node is worth verifying if it is accepted with more than this probability
