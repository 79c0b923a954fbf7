"""Decides what each step does. One thread at a time runs it (see `StepLock`), but any thread may add sequences."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from ..core.sequence import PREFILL_CHUNK, Sequence
from ..kv_cache.prefix_cache import PrefixCache
from ..runtime.device_lock import device_lock
from ..runtime.idle import IdleTracker
from ..runtime.memory import is_out_of_memory
from .admission import Admission
from .batches import MAX_ROWS
from .decoder import Decoder

_CPU_SHARED_CHUNK = 128  # tokens of prefill between two rounds of other calls; a GPU takes a whole chunk as fast


def _needs_prefill(sequence: Sequence) -> bool:
    return bool(sequence.pages) and sequence.cached < sequence.length


def _next_stop(sequence: Sequence) -> int:
    return min([sequence.length, *(stop for stop in sequence.stops if stop > sequence.cached)])


def _has_cache(sequence: Sequence) -> bool:
    return bool(sequence.pages) and sequence.cached == sequence.length


class Scheduler:
    decoder: Decoder
    prefixes: PrefixCache
    admission: Admission

    def __init__(self) -> None:
        self._sequences: dict[int, Sequence] = {}  # by number, in order of arrival
        self._in_disorder = False  # a step did not end, so only the sequences' tokens can be trusted
        self._in_pass: list[Sequence] = []
        self._charged_until = self._lingers_until = self._round_seconds = 0.0
        self.idle = IdleTracker()

    @property
    def sequences(self) -> list[Sequence]:
        return list(self._sequences.values())

    def attach(self, decoder: Decoder, prefixes: PrefixCache) -> None:
        """Called before first use and when the model is rebuilt. Sequences under way are recomputed."""
        self.decoder, self.prefixes, self.admission = decoder, prefixes, Admission(decoder, prefixes)
        self._in_disorder = True

    def add(self, sequences: list[Sequence]) -> None:
        if not self._sequences:
            self._charged_until = sequences[0].queued_at
        self._sequences.update({sequence.number: sequence for sequence in sequences})
        self.idle.end()

    def step(self) -> None:
        """Admits what fits, prefills one chunk, and runs one round for all that are ready."""
        with self._guarded():
            if self._collect():  # a caller has its answer, and should not wait for others' work
                return
            self._admit()
            if sizes := self._next_chunk():
                self._in_pass = list(sizes)
                self.decoder.prefill(sizes)
                self._charge(sizes)
                for sequence in (each for each in sizes if not _needs_prefill(each) or each.cached in each.stops):
                    self.prefixes.keep(sequence)
                self._admit()  # those that waited for a leader
            if ready := self._next_round():
                self._in_pass, started = ready, time.perf_counter()
                failed = self.decoder.round(ready)
                self._charge(dict.fromkeys(ready, 1))
                self._round_seconds = self._charged_until - started
                self._lingers_until = self._charged_until + self._round_seconds
                for sequence in ready:
                    sequence.suspect = False
                self._contain(failed)
            self._collect()

    def collect(self) -> None:
        """Releases what has finished or been cancelled, without waiting for the next step."""
        with self._guarded():
            self._collect()

    def patience(self) -> float:
        """For how many seconds the next step should wait, so that callers who choose quickly can be in its round."""
        left = self._lingers_until - time.perf_counter()
        is_quick = (each.awaits_choice and each.choosing_seconds < self._round_seconds for each in self.sequences)
        return left if left > 0 and any(is_quick) else 0.0

    def start_over(self) -> None:
        """Takes every page back. All sequences wait, and will be recomputed from their tokens."""
        self.admission.start_over(self.sequences)
        for sequence in self.sequences:
            if len(sequence.tokens) > sequence.prompt_length:
                sequence.labels = None  # they may be a round out of step

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Ctrl-C or an error may end a step anywhere. The next one then starts over from the sequences' tokens."""
        with device_lock(self.decoder.target.device):
            if self._in_disorder:
                self.start_over()
            self._in_disorder = True
            try:
                yield
                self._in_disorder = False
            except Exception as error:
                if not self._in_pass or is_out_of_memory(error):  # no call is to blame for that; see `OomRecovery`
                    raise
                self._blame(error)
            finally:
                self._in_pass = []

    def _blame(self, error: Exception) -> None:
        """The error of a pass belongs to its call. If several shared the pass, each is first tried alone."""
        if len({sequence.call for sequence in self._in_pass}) > 1:
            for sequence in self._in_pass:
                sequence.suspect = True
            return
        for sequence in self.sequences:
            sequence.suspect = False
        for sequence in self._in_pass:
            sequence.error = error

    def _contain(self, failed: list[Sequence]) -> None:
        """A NaN spreads to earlier tokens of its prefill pass, so it may have come from another text's pages."""
        if failed:
            self.prefixes.forget()
        for sequence in (each for each in failed if each.has_borrowed):
            sequence.reuses = False
            self.admission.release(sequence)

    def _charge(self, shares: dict[Sequence, int]) -> None:
        """Divides the time since the last pass among those in this one, so that all tallies add up to the whole."""
        now, total = time.perf_counter(), sum(shares.values())
        for sequence, share in shares.items():
            sequence.stats.decode_seconds += (now - self._charged_until) * share / total
        self._charged_until, self._in_pass = now, []

    def _collect(self) -> bool:
        """Takes callers' choices, and releases finished sequences. Returns whether there were any of those."""
        released = False
        for sequence in self.sequences:
            was_stopped = sequence.stopped  # a caller hands in its last choice before it stops
            if sequence.scored is not None and not sequence.awaits_choice:
                self.decoder.accept_choice(sequence)
            if sequence.finished and sequence.stopped == was_stopped:
                released |= self._finish(sequence)
        return released

    def _finish(self, sequence: Sequence) -> bool:
        if sequence.error is None and not sequence.cancelled:
            if _has_cache(sequence):
                self.decoder.hand_over(sequence)
            elif sequence.wants_entries:  # it was put out before its end, and must be recomputed first
                sequence.scored = None
                return False
        self.admission.release(sequence)
        sequence.scored = sequence.labels = sequence.leader = None
        sequence.done = True
        del self._sequences[sequence.number]
        if not self._sequences:
            self.idle.begin()
            if self._sequences:  # another thread has added one meanwhile
                self.idle.end()
        return True

    def _admit(self) -> None:
        """In order of arrival, and none passes one that lacks pages, so a long prompt is not starved."""
        sequences = self.sequences
        waiting = [each for each in sequences if not each.pages and each.scored is None]
        running = [each for each in sequences if each.pages]
        if any(each.weights_epoch is None for each in waiting):
            self.decoder.target.refresh()
        self.prefixes.check_weights(waiting)
        for sequence in waiting:
            while not self.admission.admit(sequence, running) and sequence.leader is None:
                if any(each.scored is None for each in running):
                    return
                if running:  # all of them wait for their callers, who may be waiting for this one
                    self.admission.release(running.pop())
                elif sequence.reuses:  # the page that it would copy from may be the one too many
                    sequence.reuses = False
                elif not self._make_room(sequence):
                    break
            if sequence.pages:
                running.append(sequence)

    def _make_room(self, sequence: Sequence) -> bool:
        """For a text that lacks pages through no other's fault. If the device is full, this raises."""
        if self.decoder.pages.stretch(len(sequence.tokens)):
            return True
        if is_out_of_memory(error := self.decoder.pages.shortage(len(sequence.tokens))):
            raise error
        sequence.error = error
        return False

    def _unless_suspect(self, sequences: list[Sequence]) -> list[Sequence]:
        suspect = next((each for each in sequences if each.suspect), None)
        return sequences if suspect is None else [each for each in sequences if each.call == suspect.call]

    def _ready(self) -> list[Sequence]:
        """A call's rows start together, since nobody sees one before the others."""
        sequences = self.sequences
        starting = {each.call for each in sequences if _needs_prefill(each)}
        return [
            each
            for each in sequences
            if _has_cache(each) and each.scored is None and not each.finished and each.call not in starting
        ]

    def _next_chunk(self) -> dict[Sequence, int]:
        """Half of it is the oldest prompt's. The rest goes to the shortest first, so they pass a long one."""
        pending = self._unless_suspect([each for each in self.sequences if _needs_prefill(each)])
        if not pending:
            return {}
        left = max(pending[0].prefill_chunk, PREFILL_CHUNK)
        if self._ready():
            left = _CPU_SHARED_CHUNK if self.decoder.target.device.type == "cpu" else PREFILL_CHUNK
        wanted = {each: min(_next_stop(each) - each.cached, each.prefill_chunk) for each in pending}
        sizes = dict.fromkeys(pending, 0)
        sizes[pending[0]] = min(wanted[pending[0]], left // 2)
        left -= sizes[pending[0]]
        for sequence in sorted(pending, key=lambda each: each.length - each.cached):
            more = min(wanted[sequence] - sizes[sequence], left)
            sizes[sequence], left = sizes[sequence] + more, left - more
        return {sequence: size for sequence, size in sizes.items() if size}

    def _next_round(self) -> list[Sequence]:
        """The ready sequences, with room to grow. When pages run out, the youngest are put out and wait."""
        ready, pages = self._unless_suspect(self._ready())[:MAX_ROWS], self.decoder.pages
        for sequence in (each for each in ready if len(each.pages) < pages.needed_for(len(each.tokens))):
            while sequence.pages and sequence.error is None and not self.admission.grow(sequence):
                running = [each for each in self.sequences if each.pages]
                if running == [sequence] or pages.needed_for(len(sequence.tokens)) > pages.per_row:
                    self._make_room(sequence)
                else:
                    self.admission.release(running[-1])
        return [each for each in ready if each.pages and each.error is None]
