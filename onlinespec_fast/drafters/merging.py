"""Merges several drafters' trees into one, scoring each path by a mixture of their probabilities for it."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from onlinespec_kernels import tree_ancestors
from onlinespec_kernels.tree import ancestor_bits

from ..core.batch import Batch
from ..core.tree import Tree, best_nodes

_MIXING_RATE = 0.03
_PULL = 0.01  # towards equal weights, so that a part which has improved can come back


def _path_hashes(tree: Tree) -> Tensor:
    """Hashes the tokens on the path to each node. A collision costs a draft, never correctness."""
    bits = ancestor_bits(tree_ancestors(tree.parents), tree.tokens.shape[1])
    codes = (tree.tokens * 64 + bits.sum(-1)) * 0x2545F4914F6CDD1D
    codes = codes * (codes >> 29) * (tree.parents >= 0)
    return (bits * codes[:, None]).sum(-1)


def merge(trees: Sequence[Tree], weights: Tensor, nodes: int) -> Tree:
    """Returns the likeliest paths of all the trees, under a mixture with these weights."""
    hashes = torch.cat([_path_hashes(tree) for tree in trees], 1)
    same = (hashes[:, :, None] == hashes[:, None]).float()
    first = same.argmax(-1)  # the candidate that stands for each path
    weighted = torch.stack([tree.probabilities for tree in trees], 1) * weights[:, None]
    probabilities = (same * weighted.flatten(1)[:, None]).sum(-1)
    probabilities = probabilities * (first == torch.arange(first.shape[1], device=first.device))
    parents = torch.cat([tree.parents.clamp(min=0) + index * nodes for index, tree in enumerate(trees)], 1)
    parents = first.gather(1, parents).masked_fill(first == 0, -1)
    return best_nodes(Tree(torch.cat([tree.tokens for tree in trees], 1), parents, probabilities), nodes)


@dataclass
class _Guesses:
    """What each part last said would follow each row's root, kept until the text shows who was right."""

    numbers: list[int]  # of the sequences that those rows held
    tokens: Tensor  # [rows, parts, nodes]
    probabilities: Tensor  # the same shape; 0 but for the root's children
    positions: Tensor  # [rows]: where the right token will stand


class TreeMerger:
    """Merges a round's trees, under weights that follow who has lately been right."""

    def __init__(self, weights: Tensor) -> None:
        """It changes the `weights` [parts] in place."""
        self.weights, self._guesses = weights, dict[int, _Guesses]()  # by rows

    def prepare(self, batch: Batch) -> None:
        """Forgets the last guesses if the rows now hold other texts. Call it outside graphs, before `merge`."""
        if batch.rows not in self._guesses:
            tokens = batch.roots.new_zeros(batch.rows, len(self.weights), batch.nodes)
            self._guesses[batch.rows] = _Guesses([], tokens, tokens.float(), torch.zeros_like(batch.roots))
        guesses, numbers = self._guesses[batch.rows], [sequence.number for sequence in batch.sequences]
        if guesses.numbers != numbers:
            guesses.probabilities.zero_()
            guesses.numbers = numbers

    def _reweigh(self, batch: Batch, trees: list[Tree]) -> None:
        """Takes a step of online EM: weight moves to the parts that gave the last root's true successor most."""
        guesses = self._guesses[batch.rows]
        was_right = guesses.tokens == batch.text[batch.span(guesses.positions, 1)][..., None]
        credit = (guesses.probabilities * was_right).sum(2) * self.weights
        shares = (credit / credit.sum(1, keepdim=True).clamp(min=1e-20)).mean(0)
        step = shares - self.weights * shares.sum() + _PULL * (1 / len(trees) - self.weights)
        self.weights += _MIXING_RATE * batch.learns.amax() * step
        tokens, parents, probabilities = (torch.stack(field, 1) for field in zip(*trees, strict=True))
        guesses.tokens.copy_(tokens)
        guesses.probabilities.copy_(probabilities * (parents == 0) * batch.learns[:, None, None])
        guesses.positions.copy_(batch.lengths + 1)

    def merge(self, batch: Batch, trees: list[Tree]) -> Tree:
        self._reweigh(batch, trees)
        return merge(trees, self.weights, batch.nodes)
