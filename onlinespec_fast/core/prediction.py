"""Follows an answer through a prediction of it, from which the answer may insert, change or skip any part."""

from collections.abc import Iterable, Sequence

import numpy as np

_SURE_RUN = 4  # tokens in a row; shorter matches also happen by chance
_LONGEST_RUN = 16  # a longer match says no more, and would outweigh a nearer one
_BACKWARDS = 4  # how much further a place seems if it lies behind


class Alignment:
    """Where an answer stands in a prediction: `cursor` is the next token's index, after a `run` of matching tokens."""

    def __init__(self, prediction: Sequence[int]) -> None:
        self.tokens, self._array = prediction, np.asarray(prediction, np.int64)
        self.cursor = self.run = 0
        self._anchor = 0  # the cursor at the end of the last sure run
        self._runs = np.zeros(len(prediction) + 1, np.int8)  # by cursor: how many tokens before it end the answer too

    def add(self, token: int) -> None:
        """Moves to the longest match of the answer's end. Of several it takes the nearest to the last sure one."""
        self._runs[1:] = np.minimum(self._runs[:-1] + 1, _LONGEST_RUN) * (self._array == token)
        self.run, self.cursor = int(self._runs.max()), self._anchor
        if self.run:
            ahead = np.flatnonzero(self._runs == self.run) - self._anchor
            self.cursor += int(ahead[np.where(ahead > 0, ahead, 1 - _BACKWARDS * ahead).argmin()])
        if self.run >= _SURE_RUN:
            self._anchor = self.cursor


def tokens_used(prediction: Sequence[int], answer: Iterable[int]) -> int:
    """Counts the prediction's tokens that appear in the answer: as a part of a sure run, or where they were due."""
    alignment, used = Alignment(prediction), set[int]()
    for token in answer:
        due = alignment.cursor + 1
        alignment.add(token)
        if alignment.run >= _SURE_RUN or alignment.cursor == due:
            used.update(range(alignment.cursor - alignment.run, alignment.cursor))
    return len(used)
