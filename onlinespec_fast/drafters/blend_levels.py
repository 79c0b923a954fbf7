"""Decides how many levels of a tree get the blend drafter's network.

The network only corrects guesses that the other sources make anyway, so its gain is small, and the controller could
not tell it from noise. Paired trials can: at each node that the text reached, whose likeliest guess was right?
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


def _hoped_tokens(hits: float, judged: float) -> float:
    """Returns the tokens that so many more right guesses are worth, plus one standard error."""
    return _TOKENS_PER_HIT * (hits + math.sqrt(_DISAGREEMENT * judged + 1))


class Levels:
    def __init__(self, take_trials: Callable[[], Sequence[Sequence[float]]]) -> None:
        """`take_trials` gives what has happened since it was last asked, as a `Trial` of blender.h for each level."""
        self._take_trials, self._rounds, self._levels = take_trials, 0, MAX_TREE_NODES
        self._totals = np.zeros_like(take_trials(), float)  # with the seconds turned into tokens

    def choose(self, tokens_per_second: float) -> int:
        """Returns the levels for a round. One keeps the network unless it is fairly sure to lose, until that fades."""
        self._rounds += 1
        if self._rounds % _REVIEW_EVERY == 0:
            self._totals = _DECAY * self._totals + np.multiply(self._take_trials(), [1, 1, 1, 1, tokens_per_second])
            gains = [_hoped_tokens(hits, judged) - cost for judged, hits, cost in self._totals[:, 2:].tolist()]
            best = int(np.argmax([0, *accumulate(gains)]))
            self._levels = best if best < len(gains) else MAX_TREE_NODES
        return self._levels

    def training_gain(self) -> float:
        """Returns what the trained weights have lately gained over the n-grams, with the benefit of the doubt."""
        judged, clue_hits, _, network_hits, _ = self._totals.sum(0).tolist()
        return _hoped_tokens(clue_hits + max(network_hits, 0), judged) / (judged + 1)
