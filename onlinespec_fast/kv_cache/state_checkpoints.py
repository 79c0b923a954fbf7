"""The recurrent layers' part of the prefix cache.

A state cannot be cut back to a shorter text, so a prompt can start only where one was saved: at the end of an earlier
prompt or answer, or where two prompts have parted.
"""

from typing import NamedTuple

from ..core.sequence import Sequence
from .pool import Pool

_BYTES, _FEWEST, _MOST = 2**29, 8, 256  # how many states are kept, if the pool has room


class _Checkpoint(NamedTuple):
    tokens: list[int]
    state_index: int


class StateCheckpoints:
    def __init__(self, pool: Pool, state_bytes: int) -> None:
        self._pool, self._most = pool, min(max(_BYTES // state_bytes, _FEWEST), _MOST)
        self._saved: list[_Checkpoint] = []  # by last use

    def match(self, sequence: Sequence, longest: int) -> tuple[int, int]:
        """Returns the length and state index of the last checkpoint among the sequence's first tokens, or 0 and 0."""
        fitting = (each for each in self._saved if len(each.tokens) <= longest)
        found = [each for each in fitting if each.tokens == sequence.tokens[: len(each.tokens)]]
        if not found:
            return 0, 0
        best = max(found, key=lambda each: len(each.tokens))
        if sequence.learn:
            self._saved.remove(best)
            self._saved.append(best)
        return len(best.tokens), best.state_index

    def keep(self, sequence: Sequence) -> None:
        """Saves a copy of the sequence's states, unless there is one at that length."""
        if sequence.cache.has_overshot or self.match(sequence, sequence.cache.length)[0] == sequence.cache.length:
            return
        if len(self._saved) == self._most:
            self.evict()
        if (index := self.take_index()) is not None:
            self._pool.copy(sequence.cache.state_index, index)
            self._saved.append(_Checkpoint(sequence.tokens[: sequence.cache.length], index))

    def take_index(self) -> int | None:
        """Returns a free state index, evicting checkpoints if need be."""
        while (index := self._pool.take()) is None and self._saved:
            self.evict()
        return index

    def evict(self) -> None:
        self._pool.release([self._saved.pop(0).state_index])

    def clear(self) -> None:
        while self._saved:
            self.evict()
