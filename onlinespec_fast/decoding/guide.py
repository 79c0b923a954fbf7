"""Grows one sequence's tree again, from what its drafter proposed and from its grammar and its prediction.

The grammar drops the guesses that it forbids, and adds the tokens that it leaves little choice about. The prediction
adds its next token. Where these lead off the drafter's tree, its n-grams guess on.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from onlinespec_kernels import _native

from ..core.constraint import Constraint
from ..core.prediction import Alignment
from ..core.sequence import Sequence
from ..core.tree import HostTree

Path = tuple[int, ...]  # the drafts from the root to a node
Guesses = dict[int, float]  # the probability of each token after a node
# The chance that a prediction's next token is right, before the answer shows it: by the bit length of the run of
# matches so far, and then by whether the drafter is fairly sure of another token, has no view, or is sure of this one.
_FIRST_CHANCES = ((0.05, 0.2, 0.7), (0.15, 0.35, 0.8), (0.25, 0.55, 0.9), (0.4, 0.8, 0.95), (0.6, 0.93, 0.98))
_PRIOR_TRIALS, _FAIRLY_SURE = 6, 0.5
_MOST_SECONDS = 0.02  # for a tree's masks; a grammar that is slower gets fewer nodes, so others are not held up


@dataclass
class _Node:
    constraint: Constraint
    cursor: int | None  # of the prediction's token that would follow it, if it lies on the prediction
    run: int
    case: tuple[int, int] | None = None  # its place in `_FIRST_CHANCES`, once the prediction has guessed after it


def _guesses_in(tree: HostTree) -> dict[Path, Guesses]:
    """Returns the children of each node that has any, with their probabilities given that node."""
    paths: dict[int, Path] = {0: ()}
    guesses, reach = defaultdict[Path, Guesses](dict), tree.probabilities.tolist()
    for node, (parent, token) in enumerate(zip(tree.parents.tolist(), tree.tokens.tolist(), strict=True)):
        if node and parent in paths and token >= 0 and reach[parent] > 0:
            paths[node] = (*paths[parent], token)
            guesses[paths[parent]][token] = min(reach[node] / reach[parent], 1)
    return guesses


def _under(constraint: Constraint, guesses: Guesses) -> Guesses:
    """Conditions guesses on a constraint. If it allows only a few tokens, they share what nobody has guessed."""
    allowed = {token: chance for token, chance in guesses.items() if constraint.allows(token)}
    unguessed = max(1 - sum(guesses.values()), 0.01)
    total = unguessed + sum(allowed.values())
    for token in constraint.choices:
        allowed[token] = allowed.get(token, 0) + unguessed / len(constraint.choices)
    return {token: chance / total for token, chance in allowed.items()}


class Guide:
    """Follows one sequence. Like its cache, all of this can be computed again from its tokens."""

    def __init__(self, sequence: Sequence) -> None:
        params = sequence.params
        self._ends, self._length = params.eos_ids, sequence.prompt_length
        self._alignment = Alignment(params.prediction or ())
        self._hits, self._trials = Counter[tuple[int, int]](), Counter[tuple[int, int]]()
        self._nodes: dict[Path, _Node] = {(): _Node(params.constraint or Constraint(), 0, 0)}

    def follow(self, tokens: list[int]) -> None:
        """Moves the root to the newest token, and learns how far the prediction can be trusted."""
        path: Path = ()
        for token in tokens[self._length :]:
            if (node := self._node(path)).case is not None:
                self._hits[node.case] += token == self._predicted(node)
                self._trials[node.case] += 1
            path += (token,)
            self._alignment.add(token)
        root = _Node(self._node(path).constraint, self._alignment.cursor, self._alignment.run)
        self._nodes, self._length = {(): root}, len(tokens)

    def _predicted(self, node: _Node) -> int | None:
        tokens = self._alignment.tokens
        return tokens[node.cursor] if node.cursor is not None and node.cursor < len(tokens) else None

    def _node(self, path: Path) -> _Node:
        if path not in self._nodes:
            parent, token = self._node(path[:-1]), path[-1]
            cursor = parent.cursor + 1 if parent.cursor is not None and token == self._predicted(parent) else None
            self._nodes[path] = _Node(parent.constraint.after(token), cursor, parent.run + 1)
        return self._nodes[path]

    def _children(self, node: _Node, guesses: Guesses) -> Guesses:
        """Returns what to draft after a node. An end is never drafted, since nothing is wanted after it."""
        guesses, token = _under(node.constraint, guesses), self._predicted(node)
        if token is not None and node.constraint.allows(token) and len(node.constraint.choices) != 1:
            own, best = guesses.pop(token, 0), max(guesses.values(), default=0)
            run, view = min(node.run.bit_length(), 4), 1 + (own > _FAIRLY_SURE) - (best > _FAIRLY_SURE)
            node.case, prior = (run, view), _PRIOR_TRIALS * _FIRST_CHANCES[run][view]
            chance = max((self._hits[node.case] + prior) / (self._trials[node.case] + _PRIOR_TRIALS), own)
            guesses = {other: each * (1 - chance) / (1 - own) for other, each in guesses.items()} | {token: chance}
        return {token: chance for token, chance in guesses.items() if token not in self._ends}

    def grow(
        self, tree: HostTree, drafted: HostTree | None, guess: Callable[[Path], Guesses], least: float
    ) -> list[Constraint]:
        """Fills `tree`, whose fields are [1, nodes], and returns the constraint after each of its nodes.

        `guess` serves below the nodes at which `drafted` has nothing. A node less likely than `least` is left out.
        """
        known, deadline = {} if drafted is None else _guesses_in(drafted), time.perf_counter() + _MOST_SECONDS
        paths: list[Path] = []

        def expand(index: int, parent: int, token: int, reach: float) -> list[tuple[int, float]]:
            path = (*paths[parent], token) if 0 <= parent < len(paths) else ()
            if index > len(paths) or (index and path not in self._nodes and time.perf_counter() > deadline):
                return []
            try:
                node = self._node(path)
            except ValueError:  # it matters only if the answer does go there, and `follow` then raises it
                return []
            paths.append(path)
            children = self._children(node, known.get(path) or guess(path))
            return [(child, chance) for child, chance in children.items() if reach * chance >= least]

        _native.grow_tree(*tree, expand)
        for field, padding in zip(tree, (-1, -1, 0), strict=True):  # any leading part of a tree is a tree
            field[0, len(paths) :] = padding
        return [self._nodes[path].constraint for path in paths]
