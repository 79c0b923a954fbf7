"""Draft trees, likeliest node first, so that any leading part of a tree is a tree."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor


class HostTree(NamedTuple):
    """A Tree on the host, or one row of it."""

    tokens: np.ndarray
    parents: np.ndarray
    probabilities: np.ndarray

    def row(self, row: int | slice) -> "HostTree":
        return HostTree(self.tokens[row], self.parents[row], self.probabilities[row])

    def depths(self, nodes: int) -> list[int]:
        """Returns the depth of each of the first `nodes` nodes: 0 for the root and for padding."""
        depths = [0]
        for node, parent in enumerate(self.parents[1:nodes].tolist(), 1):
            depths.append(depths[parent] + 1 if 0 <= parent < node else 0)
        return depths

    def follow(self, text: list[int], nodes: int | None = None) -> list[int]:
        """Returns the path from the root, among the first `nodes`, that spells the longest prefix of `text`."""
        path = [0]
        links = zip(self.parents[:nodes].tolist(), self.tokens[:nodes].tolist(), strict=True)
        for node, link in enumerate(links):
            if len(path) <= len(text) and link == (path[-1], text[len(path) - 1]):
                path.append(node)
        return path


class Tree(NamedTuple):
    """Draft trees, each field [batch, nodes]. Node 0 is the root: the newest token, which the target has not read."""

    tokens: Tensor  # -1 is padding
    parents: Tensor  # -1 for the root and for padding
    probabilities: Tensor  # float32: the drafter's estimate that verification reaches the node

    @classmethod
    def empty(cls, batch: int, nodes: int, device: torch.device | str) -> "Tree":
        tokens = torch.full((batch, nodes), -1, device=device)
        probabilities = torch.zeros(batch, nodes, dtype=torch.float32, device=device)
        probabilities[:, 0].fill_(1)
        return cls(tokens, tokens.clone(), probabilities)

    def part(self, batch: int, nodes: int | None = None) -> "Tree":
        return Tree(*(field[:batch, :nodes] for field in self))

    def on_host(self) -> list[HostTree]:
        return [HostTree(*row) for row in zip(*(field.cpu().numpy() for field in self), strict=True)]

    def copy_(self, other: "Tree") -> None:
        for field, source in zip(self, other, strict=True):
            field.copy_(source)


@cache
def _empty_trees(rows: int, nodes: int) -> HostTree:
    return HostTree(*(field.numpy() for field in Tree.empty(rows, nodes, "cpu")))


def empty_host_trees(rows: int, nodes: int) -> HostTree:
    """Returns new trees [rows, nodes] that have only their roots."""
    return HostTree(*(field.copy() for field in _empty_trees(rows, nodes)))


def best_nodes(candidates: Tree, nodes: int) -> Tree:
    """Selects the likeliest `nodes` of any number of candidates, in which parents precede their children.

    No child is likelier than its parent and the sort is stable, so that order survives.
    """
    missing = (0, max(nodes - candidates.tokens.shape[1], 0))
    probabilities, order = F.pad(candidates.probabilities.nan_to_num(0), missing).sort(descending=True, stable=True)
    chosen, padding = order[:, :nodes], probabilities[:, :nodes] <= 0
    parents = F.pad(candidates.parents, missing).gather(1, chosen)
    parents = order.argsort().gather(1, parents.clamp(min=0)).masked_fill(padding | (parents < 0), -1)
    tokens = F.pad(candidates.tokens, missing).gather(1, chosen).masked_fill(padding, -1)
    return Tree(tokens, parents, probabilities[:, :nodes])
