"""The recurrent layers' part of the prefix cache.

A state cannot be cut back to a shorter text, so a prompt can start only where one was saved: at the end of an earlier
prompt or answer, or where two prompts have parted.
"""

from typing import NamedTuple

from ..core.sequence import Sequence
from .pool import Pool

_BYTES, _FEWEST, _MOST = 2**29, 8, 256  # how many states are kept, if the pool has room


class _Saved(NamedTuple):
    tokens: list[int]
    slot: int


class StateCheckpoints:
    def __init__(self, slots: Pool, state_bytes: int) -> None:
        self._slots, self._most = slots, min(max(_BYTES // state_bytes, _FEWEST), _MOST)
        self._saved: list[_Saved] = []  # by last use

    def match(self, sequence: Sequence, longest: int) -> tuple[int, int]:
        """The length and the slot of the latest state among the sequence's first tokens; 0 and 0 if there is none."""
        fitting = (each for each in self._saved if len(each.tokens) <= longest)
        found = [each for each in fitting if each.tokens == sequence.tokens[: len(each.tokens)]]
        if not found:
            return 0, 0
        best = max(found, key=lambda each: len(each.tokens))
        if sequence.learn:
            self._saved.remove(best)
            self._saved.append(best)
        return len(best.tokens), best.slot

    def keep(self, sequence: Sequence) -> None:
        if sequence.has_overshot or self.match(sequence, sequence.cached)[0] == sequence.cached:
            return
        if len(self._saved) == self._most:
            self.evict()
        if (slot := self.take_slot()) is not None:
            self._slots.copy(sequence.slot, slot)
            self._saved.append(_Saved(sequence.tokens[: sequence.cached], slot))

    def take_slot(self) -> int | None:
        """A free one, if need be at the expense of saved states."""
        while (slot := self._slots.take()) is None and self._saved:
            self.evict()
        return slot

    def evict(self) -> None:
        self._slots.release([self._saved.pop(0).slot])

    def forget(self) -> None:
        while self._saved:
            self.evict()
