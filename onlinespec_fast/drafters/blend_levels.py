"""How many levels of a tree get the blend drafter's network, and how much time its learning is worth.

Both follow from trials: at each node that the text reached, whose likeliest guess was right?
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate

import numpy as np

from onlinespec_kernels.tree import MAX_TREE_NODES

_REVIEW_EVERY = 32  # rounds
_DECAY = 0.98  # per review
_TOKENS_PER_HIT = 1.5  # a right guess brings its own token, and lets the guesses below it count
_DISAGREEMENT = 0.1  # about how often exactly one of two guessers is right, which sets a trial's noise
_LEARNING_RANGE = (0.002, 0.02)  # of the time; past that, data is the limit and further steps cost more than they gain
_LEARNING_PER_GAIN = 1 / 4
TRIAL_UPDATES = 64  # learning is not judged before this many
_TRIAL_LEARNING = 0.06  # of the time, until then


class Levels:
    def __init__(self, take_trials: Callable[[], Sequence[Sequence[float]]]) -> None:
        """`take_trials` gives what has happened since it was last asked, as a `Trial` of blender.h for each level."""
        self._take_trials, self._rounds, self._levels = take_trials, 0, MAX_TREE_NODES
        self._totals = np.zeros_like(take_trials(), float)  # with the seconds turned into tokens

    def choose(self, tokens_per_second: float) -> int:
        """A level keeps the network unless it is fairly sure to lose. As that record fades, it is tried again."""
        self._rounds += 1
        if self._rounds % _REVIEW_EVERY == 0:
            self._totals = _DECAY * self._totals + np.multiply(self._take_trials(), [1, 1, 1, 1, tokens_per_second])
            hopes = [
                _TOKENS_PER_HIT * (hits + math.sqrt(_DISAGREEMENT * judged + 1)) - cost
                for judged, hits, cost in self._totals[:, 2:].tolist()
            ]
            best = int(np.argmax([0, *accumulate(hopes)]))
            self._levels = best if best < len(hopes) else MAX_TREE_NODES
        return self._levels

    def learning_share(self, updates: int) -> float:
        """A part of what the learned weights have lately gained over the n-grams, with the benefit of the doubt.

        The first steps teach the most, and come before there is any gain to go by.
        """
        if updates < TRIAL_UPDATES:
            return _TRIAL_LEARNING
        judged, clue_hits, _, network_hits, _ = self._totals.sum(0).tolist()
        hits = clue_hits + max(network_hits, 0) + math.sqrt(_DISAGREEMENT * judged + 1)
        return float(np.clip(_LEARNING_PER_GAIN * _TOKENS_PER_HIT * hits / (judged + 1), *_LEARNING_RANGE))
