"""Who gets pages: a sequence that starts, one that grows, and what gives way when they run out."""

import math
import time

from ..core.sequence import Sequence
from ..kv_cache.prefix_cache import WORTH_A_PASS, PrefixCache, Start, shared_length
from .decoder import Decoder

_LEADERS = 8  # how many of the latest sequences a new one is compared with; older ones are found in the prefix cache


class Admission:
    def __init__(self, decoder: Decoder, prefixes: PrefixCache) -> None:
        self._decoder, self._pages, self._prefixes = decoder, decoder.pages, prefixes
        self.most_running = math.inf  # lowered when memory runs out

    def _may_follow(self, sequence: Sequence, other: Sequence) -> bool:
        if not other.pages or other.error is not None:
            return False
        is_current = self._prefixes.is_current
        return other.call == sequence.call or (other.learn and is_current(other) and is_current(sequence))

    def _known_prefix(self, sequence: Sequence, running: list[Sequence]) -> Start:
        """The longest start of its text that has been computed.

        If another sequence is about to compute much more of it, that becomes its leader.
        """
        others, sequence.leader = [*filter(None, [sequence.leader]), *running[-_LEADERS:]], None
        if not sequence.reuses:
            return Start(0, [])
        start, promised, leader = self._prefixes.match(sequence), 0, None
        for other in (other for other in others if self._may_follow(sequence, other)):
            shared = min(shared_length(sequence.tokens, other.tokens), sequence.length, other.length)
            if self._pages.state_bytes and (other.cached > shared or other.has_overshot):
                continue  # its states have gone past the common part
            if min(shared, other.cached) > start.length:
                start = Start(min(shared, other.cached), other.pages, other.slot)
            if shared > promised:
                promised, leader = shared, other
        if leader is not None and promised >= start.length + WORTH_A_PASS:
            sequence.leader = leader
            if self._pages.state_bytes:
                leader.stops.add(promised)
        return start

    def _take_slot(self, sequence: Sequence, source: int) -> bool:
        """Gives it recurrent states, if the model has any: a copy of those in `source`. Returns whether that worked."""
        slots, saved, held = self._pages.states, self._prefixes.states, [source] if source else []
        if saved is None:
            return True
        slots.share(held)
        sequence.slot = saved.take_slot() or 0
        if sequence.slot and source:
            slots.copy(source, sequence.slot)
        elif sequence.slot:
            slots.clear(sequence.slot)
        slots.release(held)
        return bool(sequence.slot)

    def _take_page(self) -> int | None:
        while (page := self._pages.take()) is None and self._prefixes.evict():
            pass
        return page

    def grow(self, sequence: Sequence) -> bool:
        """Gives it room for its next round, at the expense of the prefix cache alone. Returns whether that worked."""
        needed = self._pages.needed_for(len(sequence.tokens))
        while len(sequence.pages) < needed <= self._pages.per_row and (page := self._take_page()) is not None:
            sequence.pages.append(page)
        return len(sequence.pages) >= needed

    def admit(self, sequence: Sequence, running: list[Sequence]) -> bool:
        """Gives a waiting sequence its pages. Returns False if there are too few, or if it has a leader to wait for."""
        pages, (length, source, slot) = self._pages, self._known_prefix(sequence, running)
        if sequence.leader is not None:
            return False
        # The page of the last known token is copied. The text goes on in it, and a drafter writes that token's slot.
        held = source[: -(-length // pages.size)]
        pages.share(held)
        # A page is left for each running sequence to grow into, or the newcomer would soon be put out again.
        wanted = pages.needed_for(len(sequence.tokens)) - len(held[:-1]) + len(running)
        fits = not running or pages.available >= wanted or pages.available + self._prefixes.idle_pages >= wanted
        if not fits or len(running) >= self.most_running or (own := self._take_page()) is None:
            pages.release(held)
            return False
        if held:
            pages.copy(held[-1], own)
            pages.release(held[-1:])
        sequence.pages, sequence.cached, sequence.has_borrowed = [*held[:-1], own], length, length > 0
        if not (self.grow(sequence) and self._take_slot(sequence, slot)):
            self._free(sequence)
            return False
        self._decoder.admit(sequence)
        sequence.waited_seconds += time.perf_counter() - sequence.queued_at
        return True

    def _free(self, sequence: Sequence) -> None:
        pages, slot, sequence.pages, sequence.slot, sequence.cached = sequence.pages, sequence.slot, [], 0, 0
        self._pages.release(pages)
        self._pages.states.release([slot] if slot else [])

    def release(self, sequence: Sequence) -> None:
        """Takes its pages back. Unless it has finished, it waits again, and will be recomputed."""
        self._decoder.books.settle(sequence)
        if sequence.pages:
            if sequence.error is None:
                self._prefixes.keep(sequence)
            self._free(sequence)
            sequence.queued_at = time.perf_counter()
        self._decoder.drafter.release(sequence)

    def start_over(self, sequences: list[Sequence]) -> None:
        """Takes every page back without trusting any count, and leaves all sequences waiting."""
        self._decoder.books.outcome = None
        for sequence in sequences:
            if sequence.pages:
                sequence.queued_at = time.perf_counter()
            sequence.pages, sequence.slot, sequence.cached = [], 0, 0
            sequence.leader = sequence.weights_epoch = None
            self._decoder.drafter.release(sequence)
        self._prefixes.forget()
        self._pages.release_all()
        self._pages.states.release_all()
