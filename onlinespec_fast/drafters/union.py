"""Merges several drafters' trees into one, scoring each path by the mean of their probabilities for it."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from onlinespec_kernels import tree_ancestors
from onlinespec_kernels.tree import ancestor_bits

from ..batch import Batch
from ..tree import Tree, best_nodes
from .base import Drafter
from .group import Group


def _path_hashes(tree: Tree) -> Tensor:
    """Equal for nodes that spell the same tokens. A collision costs a draft, never correctness."""
    bits = ancestor_bits(tree_ancestors(tree.parents), tree.tokens.shape[1])
    codes = (tree.tokens * 64 + bits.sum(-1)) * 0x2545F4914F6CDD1D
    codes = codes * (codes >> 29) * (tree.parents >= 0)
    return (bits * codes[:, None]).sum(-1)


def merge(trees: Sequence[Tree], nodes: int) -> Tree:
    hashes = torch.cat([_path_hashes(tree) for tree in trees], 1)
    same = (hashes[:, :, None] == hashes[:, None]).float()
    first = same.argmax(-1)  # the candidate that stands for each path
    probabilities = (same * torch.cat([tree.probabilities for tree in trees], 1)[:, None]).sum(-1) / len(trees)
    probabilities = probabilities * (first == torch.arange(first.shape[1], device=first.device))
    parents = torch.cat([tree.parents.clamp(min=0) + index * nodes for index, tree in enumerate(trees)], 1)
    parents = first.gather(1, parents).masked_fill(first == 0, -1)
    return best_nodes(Tree(torch.cat([tree.tokens for tree in trees], 1), parents, probabilities), nodes)


class Union(Group):
    kind = "union"

    def __init__(self, parts: Sequence[Drafter]) -> None:
        super().__init__(parts)
        if any(part.choices != [part] for part in parts):
            raise ValueError("a bandit may choose among unions, but cannot be part of one")
        self.name = "+".join(part.name for part in parts)

    def prepare(self, batch: Batch) -> Hashable:
        return tuple(part.prepare(batch) for part in self.parts)

    def propose(self, batch: Batch) -> Tree:
        return merge([part.propose(batch) for part in self.parts], batch.nodes)
