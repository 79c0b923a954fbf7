"""Drafters that work on the host, among them the user's own."""

from collections.abc import Hashable
from operator import index
from typing import Any

import numpy as np
import torch

from onlinespec_kernels.tree import MAX_TREE_NODES

from ..batch import Batch
from ..request import Request
from ..targets import Target
from ..tree import HostTree, Tree
from ..verifier import RowReport
from .base import Drafter


class HostDrafter(Drafter):
    """A drafter that works on the host. Its tree is uploaded before the captured region starts."""

    max_nodes = MAX_TREE_NODES

    def allocate(self, batch: Batch) -> None:
        self._tree = Tree.empty(batch.rows, batch.nodes, batch.text.device)
        self._blank = [field.numpy() for field in Tree.empty(batch.rows, batch.nodes, "cpu")]

    def fill(self, tokens: np.ndarray, parents: np.ndarray, probabilities: np.ndarray) -> None:
        """Writes the request's rows of an empty tree."""
        raise NotImplementedError

    def prepare(self, batch: Batch) -> Hashable:
        fields = [blank[: batch.rows].copy() for blank in self._blank]
        self.fill(*fields)
        for uploaded, field in zip(self._tree, fields, strict=True):
            if uploaded.is_cpu:  # a round starts with cold caches, where torch's copy costs ten times numpy's
                uploaded.numpy()[: batch.rows] = field
            else:
                uploaded[: batch.rows].copy_(torch.from_numpy(field))
        self.latest = [HostTree(*row) for row in zip(*fields, strict=True)]
        return id(self)

    def propose(self, batch: Batch) -> Tree:
        return self._tree.part(batch.rows)


class UserDrafter(HostDrafter):
    """Wraps an object whose `draft(tokens)` returns a guess at what follows, or a list of guesses, best first."""

    name = "custom"
    _DECAY = 0.8  # stands in for the probabilities that the object does not give

    def __init__(self, source: Any) -> None:
        self._source = source

    def attach(self, target: Target, first_tap: int = 0) -> None:
        self._vocabulary = min(target.vocabulary, len(target.embedding))

    def begin(self, request: Request) -> None:
        self._texts = [list(prompt) for prompt in request.prompts]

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

    def fill(self, tokens: np.ndarray, parents: np.ndarray, probabilities: np.ndarray) -> None:
        for row, text in enumerate(self._texts):
            paths = self._paths(text)
            nodes = {path: node for node, path in enumerate(sorted(paths, key=lambda path: -paths[path]))}
            for path, node in list(nodes.items())[1 : tokens.shape[1]]:
                tokens[row, node], parents[row, node], probabilities[row, node] = (
                    path[-1],
                    nodes[path[:-1]],
                    paths[path],
                )

    def observe(self, row: int, report: RowReport) -> None:
        self._texts[row] += report.emitted
