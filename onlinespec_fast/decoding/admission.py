"""Gives sequences their pages as they start and grow, and takes them back."""

import math
import time

from ..core.sequence import CacheState, Sequence, Status
from ..kv_cache.prefix_cache import WORTH_A_PASS, Prefix, PrefixCache, shared_length
from .decoder import Decoder

_LEADERS = 8  # how many of the latest sequences a new one is compared with; older ones are found in the prefix cache


class Admission:
    def __init__(self, decoder: Decoder, prefix_cache: PrefixCache) -> None:
        self._decoder, self._pages, self._prefix_cache = decoder, decoder.pages, prefix_cache
        self.most_running = math.inf  # lowered when memory runs out

    def admit(self, sequence: Sequence, running: list[Sequence]) -> bool:
        """Gives a sequence its pages. Returns False if there are too few, or if it has a leader to wait for."""
        pages, (length, source, state_index) = self._pages, self._computed_prefix(sequence, running)
        if sequence.sharing.leader is not None:
            return False
        # The page of the last known token is copied. The text goes on in it, and a drafter writes that token's slot.
        held = source[: -(-length // pages.size)]
        first = pages.windows.first_held(held, length)
        pages.share(held)
        pages.windows.hold(held[first:])
        # A page is left for each running sequence to grow into, or the newcomer would soon be preempted.
        wanted = pages.needed_for(len(sequence.tokens)) - len(held[:-1]) + len(running)
        fits = not running or pages.available >= wanted or pages.available + self._prefix_cache.idle_pages >= wanted
        if not fits or len(running) >= self.most_running or (own := self._take_page()) is None:
            pages.windows.release(held[first:])
            pages.release(held)
            return False
        if held:
            pages.copy(held[-1], own)
            pages.windows.release(held[-1:])
            pages.release(held[-1:])
        sequence.cache = CacheState([*held[:-1], own], length, first, is_reused=length > 0)
        if not (self.grow(sequence) and self._take_states(sequence, state_index)):
            self._free(sequence)
            return False
        sequence.stats.cached_tokens += length if sequence.status is Status.WAITING else 0
        sequence.status = Status.RUNNING
        self._decoder.admit(sequence)
        sequence.waited_seconds += time.perf_counter() - sequence.queued_at
        return True

    def grow(self, sequence: Sequence) -> bool:
        """Gives it room for its next round, at the expense of the prefix cache alone. Returns whether that worked."""
        own, needed = sequence.cache.pages, self._pages.needed_for(len(sequence.tokens))
        while len(own) < needed <= self._pages.per_row and (page := self._take_page()) is not None:
            own.append(page)
        return len(own) >= needed

    def slide(self, sequence: Sequence) -> None:
        """Lets go of what has fallen out of its sliding layers' windows, unless its caller wants the whole cache."""
        cache, windows = sequence.cache, self._pages.windows
        if (first := windows.first_page(cache.length)) > cache.first_held and not sequence.returns_cache:
            windows.release(cache.pages[cache.first_held : first])
            cache.first_held = first

    def release(self, sequence: Sequence, status: Status) -> None:
        """Takes a sequence's pages back, after offering them to the prefix cache."""
        self._decoder.outputs.flush(sequence)
        if sequence.is_running:
            if sequence.error is None:
                self._prefix_cache.keep(sequence)
            self._free(sequence)
        self._decoder.drafter.release(sequence)
        sequence.queued_at, sequence.status = time.perf_counter(), status

    def preempt(self, sequence: Sequence) -> None:
        """Makes a running sequence wait again. It will be recomputed from its tokens."""
        self.release(sequence, Status.PREEMPTED)

    def preempt_all(self, sequences: list[Sequence]) -> None:
        """Takes every page back without trusting any count, and empties the prefix cache."""
        self._decoder.outputs.discard()
        for sequence in sequences:
            if sequence.is_running:
                sequence.queued_at, sequence.status = time.perf_counter(), Status.PREEMPTED
            sequence.cache, sequence.sharing.leader, sequence.sharing.weights_epoch = CacheState(), None, None
            self._decoder.drafter.release(sequence)
        self._prefix_cache.clear()
        self._pages.windows.release_all()
        self._pages.release_all()
        self._pages.states.release_all()

    def _may_follow(self, sequence: Sequence, other: Sequence) -> bool:
        if not other.is_running or other.error is not None:
            return False
        is_current = self._prefix_cache.is_current
        return other.request_id == sequence.request_id or (other.learn and is_current(other) and is_current(sequence))

    def _computed_prefix(self, sequence: Sequence, running: list[Sequence]) -> Prefix:
        """Returns the longest start of its text that has been computed.

        If another sequence is about to compute much more of it, that becomes its leader.
        """
        sharing = sequence.sharing
        others, sharing.leader = [*filter(None, [sharing.leader]), *running[-_LEADERS:]], None
        if not sharing.is_allowed:
            return Prefix(0, [])
        prefix, promised, leader = self._prefix_cache.match(sequence), 0, None
        for other in (other for other in others if self._may_follow(sequence, other)):
            shared, cache = (
                min(shared_length(sequence.tokens, other.tokens), sequence.length, other.length),
                other.cache,
            )
            if self._pages.state_bytes and (cache.length > shared or cache.has_overshot):
                continue  # its states have gone past the common part
            computed = min(shared, cache.length)
            if self._pages.windows.usable_length(cache.pages, computed) < computed:
                continue  # and so has its window
            if computed > prefix.length:
                prefix = Prefix(computed, cache.pages, cache.state_index)
            if shared > promised:
                promised, leader = shared, other
        if leader is not None and promised >= prefix.length + WORTH_A_PASS:
            sharing.leader = leader
            if self._pages.state_bytes:
                leader.sharing.checkpoints.add(promised)
        return prefix

    def _take_states(self, sequence: Sequence, source: int) -> bool:
        """Gives it recurrent states, if the model has any: a copy of those at `source`. Returns whether that worked."""
        states, checkpoints, held = self._pages.states, self._prefix_cache.checkpoints, [source] if source else []
        if checkpoints is None:
            return True
        states.share(held)
        index = sequence.cache.state_index = checkpoints.take_index() or 0
        if index and source:
            states.copy(source, index)
        elif index:
            states.clear(index)
        states.release(held)
        return bool(index)

    def _take_page(self) -> int | None:
        while (page := self._pages.take()) is None and self._prefix_cache.evict():
            pass
        self._pages.windows.hold([] if page is None else [page])
        return page

    def _free(self, sequence: Sequence) -> None:
        cache, sequence.cache = sequence.cache, CacheState()
        self._pages.windows.release(cache.pages[cache.first_held :])
        self._pages.release(cache.pages)
        self._pages.states.release([cache.state_index] if cache.state_index else [])
