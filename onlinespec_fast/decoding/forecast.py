"""How many tokens a round will yield, for each number of drafting steps and of verified nodes.

It goes by the drafter's own probabilities, which vary much less than what happens to be accepted, and calibrates
them against the text. One tree also tells what every smaller or shallower one would have promised.
"""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from onlinespec_kernels.tree import MAX_TREE_NODES

from ..core.report import RowReport
from ..core.tree import HostTree

_DECAY = 0.99  # per round, so after a pause in drafting the first new trees count the most
_SUREST = 0.99  # a guess that claims more could never be calibrated down


def _guesses(tree: HostTree) -> list[tuple[int, float]]:
    """Returns, for each node after the root, its parent and the drafter's probability for it given that parent."""
    parents, reach = tree.parents.tolist(), tree.probabilities.tolist()
    return [
        (parent, min(reach[node] / reach[parent], _SUREST) if reach[parent] > 0 else 0.0)
        for node, parent in enumerate(parents)
        if 0 <= parent < node
    ]


class Calibration:
    """Multiplies a drafter's odds by the factor that has lately made them true: the Mantel-Haenszel odds ratio."""

    def __init__(self) -> None:
        self._too_low = self._too_high = 1.0  # the probability that it has withheld from hits, and given to misses

    def reach(self, tree: HostTree) -> list[float]:
        """Returns the calibrated probability that verification reaches each node. Padding is left out."""
        factor, reach = (self._too_low + 0.02) / (self._too_high + 0.02), [1.0]
        for parent, guess in _guesses(tree):
            reach.append(reach[parent] * factor * guess / (1 - guess + factor * guess))
        return reach

    def observe(self, trees: Sequence[HostTree], texts: Sequence[list[int]]) -> None:
        """Judges every child of a node that the text went through, whether that child was verified or not."""
        self._too_low, self._too_high = _DECAY * self._too_low, _DECAY * self._too_high
        for tree, text in zip(trees, texts, strict=False):
            path = tree.follow(text)
            judged = path[: len(text)]
            for node, (parent, guess) in enumerate(_guesses(tree), 1):
                if node in path:
                    self._too_low += 1 - guess
                elif parent in judged:
                    self._too_high += guess


def _steps_needed(tree: HostTree, fallback: HostTree | None, steps: int) -> list[int]:
    """Returns the step at which each node was drafted: its depth, or 0 if the fallback drafts it too."""
    needed = [min(depth, steps) for depth in tree.depths(len(tree.tokens))]
    if fallback is not None:
        links = zip(fallback.parents.tolist(), fallback.tokens.tolist(), strict=True)
        children, twins = {link: node for node, link in enumerate(links)}, {0: 0}
        for node, (parent, token) in enumerate(zip(tree.parents.tolist(), tree.tokens.tolist(), strict=True)):
            if parent in twins and (twin := children.get((twins[parent], token))) is not None:
                twins[node], needed[node] = twin, 0
    return needed


class Forecast:
    def __init__(self) -> None:
        self._calibrations = Calibration(), Calibration()  # the fallback's and the whole drafter's
        # [steps, node]: what that step has added to the reach of a tree's n-th node, as decayed sums and their weights.
        # Differences within a tree stay true when the text gets easier or harder, though few trees take every step.
        self._sums, self._weights = self._totals = np.zeros((2, MAX_TREE_NODES, MAX_TREE_NODES))

    def tokens(self, max_steps: int, sizes: Sequence[int]) -> list[list[float]]:
        """Returns the expected tokens for a row, [steps][size], from recent trees."""
        gains = self._sums[: max_steps + 1] / (self._weights[: max_steps + 1] + 1e-300)
        return (1 + gains.cumsum(0).cumsum(1)[:, np.subtract(sizes, 1)]).tolist()

    def tokens_of(self, trees: HostTree, steps: int, sizes: list[int]) -> list[float]:
        """Returns the expected tokens for a row, by size, from these very trees."""
        reaches = [self._calibrations[steps > 0].reach(trees.row(row)) for row in range(len(trees.tokens))]
        return [sum(sum(reach[:size]) for reach in reaches) / len(reaches) for size in sizes]

    def observe(self, steps: int, nodes: int, reports: Sequence[RowReport], fallbacks: Sequence[HostTree]) -> None:
        """Takes some rows of a round in which `nodes` were drafted. If it took steps, `fallbacks` may go with them."""
        trees, texts = [each.draft for each in reports] if nodes > 1 else [], [each.emitted for each in reports]
        own, other = (trees, fallbacks) if steps else ([], trees)
        self._calibrations[0].observe(other, texts)
        self._calibrations[1].observe(own, texts)
        self._totals *= _DECAY
        for tree, fallback in zip_longest(own, other):
            reaches = [[1.0] if fallback is None else self._calibrations[0].reach(fallback)]  # by steps
            if tree is not None:
                pairs = list(zip(self._calibrations[1].reach(tree), _steps_needed(tree, fallback, steps), strict=False))
                reaches += [[reach for reach, needed in pairs if needed <= step] for step in range(1, steps + 1)]
            table = np.array([(reach + [0.0] * nodes)[1:nodes] for reach in [[1.0], *reaches]])
            self._sums[: steps + 1, 1:nodes] += (table[1:] - table[:-1]) / len(reports)
            self._weights[: steps + 1, 1:nodes] += 1 / len(reports)
