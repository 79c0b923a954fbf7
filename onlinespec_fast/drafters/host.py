"""Drafters that work on the host, among them the user's own."""

from operator import index
from typing import Any

from onlinespec_kernels.tree import MAX_TREE_NODES

from ..core.batch import Batch
from ..core.plan import Plan
from ..core.sequence import Sequence
from ..core.tree import HostTree, Tree, empty_host_trees
from ..targets import Target
from .base import Draft, Drafter


class HostDrafter(Drafter):
    """A drafter that works on the host. Its tree goes to the device with the rest of the batch."""

    max_nodes = MAX_TREE_NODES

    @property
    def host_parts(self) -> list[Drafter]:
        return [self]

    def fill(self, sequences: list[Sequence], trees: HostTree, plan: Plan) -> None:
        """Writes a row for each sequence in empty trees, whose fields are [rows, nodes]."""
        raise NotImplementedError

    def prepare(self, batch: Batch, plan: Plan) -> Draft:
        # The staged trees are overwritten next round, when the controller may still need these.
        trees = empty_host_trees(batch.rows, batch.nodes)
        self.fill(batch.sequences, HostTree(*(field[:, : plan.draft_nodes] for field in trees)), plan)
        for staged, field in zip(batch.host_trees[self][0], trees, strict=True):
            staged[:] = field
        return Draft(id(self), trees=trees.row(slice(len(batch.sequences))))

    def propose(self, batch: Batch) -> Tree:
        return batch.host_trees[self][1]


class UserDrafter(HostDrafter):
    """Wraps an object whose `draft(tokens)` returns a guess at what follows, or a list of guesses, best first."""

    name = "custom"
    _DECAY = 0.8  # stands in for the probabilities that the object does not give

    def __init__(self, source: Any) -> None:
        self._source = source

    @property
    def max_steps(self) -> int:
        return 1  # the whole call, which may be too costly to make

    def attach(self, target: Target, first_tap: int = 0) -> None:
        self._vocabulary = min(target.vocabulary, len(target.embedding))

    def _paths(self, text: list[int]) -> dict[tuple[int, ...], float]:
        guesses = self._source.draft(list(text))
        guesses = guesses.tolist() if hasattr(guesses, "tolist") else list(guesses)
        paths: dict[tuple[int, ...], float] = {(): 1.0}
        for rank, guess in enumerate(guesses if guesses and hasattr(guesses[0], "__len__") else [guesses]):
            tokens = tuple(map(index, guess[: self.depth]))
            if not all(0 <= token < self._vocabulary for token in tokens):
                raise ValueError(f"the drafter proposed {tokens}, but the vocabulary has {self._vocabulary} tokens")
            for depth in range(1, len(tokens) + 1):
                paths.setdefault(tokens[:depth], self._DECAY**depth / (rank + 1))
        return paths

    def fill(self, sequences: list[Sequence], trees: HostTree, plan: Plan) -> None:
        tokens, parents, probabilities = trees
        for row, sequence in enumerate(sequences):
            try:
                paths = self._paths(sequence.tokens)
            except Exception as error:  # it belongs to this text's caller, not to whoever runs the round
                sequence.error = error
                continue
            nodes = {path: node for node, path in enumerate(sorted(paths, key=lambda path: -paths[path]))}
            for path, node in list(nodes.items())[1 : tokens.shape[1]]:
                tokens[row, node], parents[row, node], probabilities[row, node] = (
                    path[-1],
                    nodes[path[:-1]],
                    paths[path],
                )
