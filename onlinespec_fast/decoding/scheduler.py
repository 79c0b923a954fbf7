"""Decides what each step does: which sequences start, which are prefilled, and which share the round.

One thread at a time runs it, but any thread may add sequences.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from ..core.sequence import PREFILL_CHUNK, Sequence, Status
from ..kv_cache.prefix_cache import PrefixCache
from ..runtime.idle import IdleTracker
from ..runtime.memory import is_out_of_memory
from .admission import Admission
from .batches import MAX_ROWS
from .decoder import Decoder

_CPU_SHARED_CHUNK = 128  # tokens of prefill between two rounds of other requests; a GPU takes a whole chunk as fast


def _needs_prefill(sequence: Sequence) -> bool:
    return sequence.is_running and sequence.cache.length < sequence.length


def _is_prefilled(sequence: Sequence) -> bool:
    return sequence.is_running and sequence.cache.length == sequence.length


def _next_chunk_limit(sequence: Sequence) -> int:
    """Returns the most tokens that its next prefill may take, which ends at a checkpoint if one lies ahead."""
    cached = sequence.cache.length
    end = min([sequence.length, *(length for length in sequence.sharing.checkpoints if length > cached)])
    return min(end - cached, sequence.prefill_chunk)


class Scheduler:
    decoder: Decoder
    prefix_cache: PrefixCache
    admission: Admission

    def __init__(self) -> None:
        self._sequences: dict[int, Sequence] = {}  # by number, in order of arrival
        self._was_interrupted = False  # a step did not end, so only the sequences' tokens can be trusted
        self._in_pass: list[Sequence] = []
        self._charged_until = self._lingers_until = self._round_seconds = 0.0
        self.idle = IdleTracker()

    @property
    def sequences(self) -> list[Sequence]:
        return list(self._sequences.values())

    @property
    def running(self) -> list[Sequence]:
        return [each for each in self.sequences if each.is_running]

    def attach(self, decoder: Decoder, prefix_cache: PrefixCache) -> None:
        """Sets what it schedules on, at first and when the model has changed. Sequences under way are recomputed."""
        self.decoder, self.prefix_cache, self.admission = decoder, prefix_cache, Admission(decoder, prefix_cache)
        self._was_interrupted = True

    def add(self, sequences: list[Sequence]) -> None:
        if not self._sequences:
            self._charged_until = sequences[0].queued_at
        self._sequences.update({sequence.number: sequence for sequence in sequences})
        self.idle.end()

    def step(self) -> None:
        """Admits what fits, prefills one chunk, and runs one round for all that are ready."""
        with self._recovering():
            if self._collect():  # a caller has its answer, and should not wait for others' work
                return
            self._admit()
            for sequence in self.running if self.decoder.pages.windows.size else ():
                self.admission.slide(sequence)
            if sizes := self._next_chunk():
                self._prefill(sizes)
                self._admit()  # those that waited for a leader
            if ready := self._next_round():
                self._decode(ready)
            self._collect()

    def collect(self) -> None:
        """Releases what has finished or been cancelled, without waiting for the next step."""
        with self._recovering():
            self._collect()

    def delay(self) -> float:
        """Returns the seconds that the next step should wait, so that quick logits processors can be in its round."""
        left = self._lingers_until - time.perf_counter()
        is_quick = (each.awaits_choice and each.choosing_seconds < self._round_seconds for each in self.sequences)
        return left if left > 0 and any(is_quick) else 0.0

    def preempt_all(self) -> None:
        """Takes every page back. All sequences will be recomputed from their tokens."""
        self.admission.preempt_all(self.sequences)
        for sequence in self.sequences:
            if len(sequence.tokens) > sequence.prompt_length:
                sequence.labels = None  # they may be a round out of step

    def _admit(self) -> None:
        """Starts sequences in order of arrival. None passes one that lacks pages, so a long prompt is not starved."""
        waiting, running = [each for each in self.sequences if not each.is_running and not each.scored], self.running
        if any(each.sharing.weights_epoch is None for each in waiting):
            self.decoder.target.refresh()
        self.prefix_cache.check_weights(waiting)
        for sequence in waiting:
            while not self.admission.admit(sequence, running) and sequence.sharing.leader is None:
                if any(each.scored is None for each in running):
                    return
                if running:  # all of them wait for their callers, who may be waiting for this one
                    self.admission.preempt(running.pop())
                elif sequence.sharing.is_allowed:  # the page that it would copy from may be the one too many
                    sequence.sharing.is_allowed = False
                elif not self._make_room(sequence):
                    break
            if sequence.is_running:
                running.append(sequence)

    def _make_room(self, sequence: Sequence) -> bool:
        """Lets a sequence that lacks pages even alone pass the default limit, or fails it. A full device raises."""
        if self.decoder.pages.stretch(len(sequence.tokens)):
            return True
        if is_out_of_memory(error := self.decoder.pages.memory_error(len(sequence.tokens))):
            raise error
        sequence.error = error
        return False

    def _next_chunk(self) -> dict[Sequence, int]:
        """Picks the next prefill chunk: up to half for the oldest prompt, and the rest for the shortest prompts."""
        pending = self._isolating_suspects([each for each in self.sequences if _needs_prefill(each)])
        if not pending:
            return {}
        left = max(pending[0].prefill_chunk, PREFILL_CHUNK)
        if self._ready():
            left = _CPU_SHARED_CHUNK if self.decoder.target.device.type == "cpu" else PREFILL_CHUNK
        sizes = dict.fromkeys(pending, 0)
        sizes[pending[0]] = min(_next_chunk_limit(pending[0]), left // 2)
        left -= sizes[pending[0]]
        for sequence in sorted(pending, key=lambda each: each.length - each.cache.length):
            more = min(_next_chunk_limit(sequence) - sizes[sequence], left)
            sizes[sequence], left = sizes[sequence] + more, left - more
        return {sequence: size for sequence, size in sizes.items() if size}

    def _prefill(self, sizes: dict[Sequence, int]) -> None:
        self._in_pass = list(sizes)
        self.decoder.prefill(sizes)
        self._charge(sizes)
        for sequence in sizes:
            if _is_prefilled(sequence) or sequence.cache.length in sequence.sharing.checkpoints:
                self.prefix_cache.keep(sequence)

    def _ready(self) -> list[Sequence]:
        """Returns the sequences that can decode. A request's rows start together, since none is seen sooner."""
        running = self.running
        starting = {each.request_id for each in running if each.cache.length < each.length}
        return [each for each in running if not (each.request_id in starting or each.scored or each.finish_reason)]

    def _next_round(self) -> list[Sequence]:
        """Returns the ready sequences, with room to grow. When pages run out, the youngest are preempted."""
        ready, pages = self._isolating_suspects(self._ready())[:MAX_ROWS], self.decoder.pages
        for sequence in (each for each in ready if len(each.cache.pages) < pages.needed_for(len(each.tokens))):
            while sequence.is_running and sequence.error is None and not self.admission.grow(sequence):
                if (running := self.running) == [sequence] or pages.needed_for(len(sequence.tokens)) > pages.per_row:
                    self._make_room(sequence)
                else:
                    self.admission.preempt(running[-1])
        return [each for each in ready if each.is_running and each.error is None]

    def _decode(self, sequences: list[Sequence]) -> None:
        self._in_pass, started = sequences, time.perf_counter()
        failed = self.decoder.round(sequences)
        self._charge(dict.fromkeys(sequences, 1))
        self._round_seconds = self._charged_until - started
        self._lingers_until = self._charged_until + self._round_seconds
        for sequence in sequences:
            sequence.is_suspect = False
        # A NaN spreads to earlier tokens of its prefill pass, so it may have come from another text's pages.
        if failed:
            self.prefix_cache.clear()
        for sequence in (each for each in failed if each.cache.is_reused):
            sequence.sharing.is_allowed = False
            self.admission.preempt(sequence)

    def _charge(self, shares: dict[Sequence, int]) -> None:
        """Divides the time since the last pass among those in this one, so that all statistics add up to the whole."""
        now, total = time.perf_counter(), sum(shares.values())
        for sequence, share in shares.items():
            sequence.stats.decode_seconds += (now - self._charged_until) * share / total
        self._charged_until, self._in_pass = now, []

    def _collect(self) -> bool:
        """Takes callers' choices, and finishes the sequences that have ended. Returns whether there were any."""
        has_finished = False
        for sequence in self.sequences:
            ended_before = sequence.ended_by_caller  # a caller hands in its last choice before it ends a sequence
            if sequence.scored is not None and not sequence.awaits_choice:
                self.decoder.accept_choice(sequence)
            if sequence.finish_reason and sequence.ended_by_caller is ended_before:
                has_finished |= self._finish(sequence)
        return has_finished

    def _finish(self, sequence: Sequence) -> bool:
        if sequence.has_succeeded:
            if _is_prefilled(sequence):
                self.decoder.finish(sequence)
            elif sequence.returns_cache:  # it was preempted before its end, and must be recomputed first
                sequence.scored = None
                return False
        self.admission.release(sequence, Status.FINISHED)
        sequence.scored = sequence.labels = sequence.sharing.leader = None
        del self._sequences[sequence.number]
        if not self._sequences:
            self.idle.begin()
            if self._sequences:  # another thread has added one meanwhile
                self.idle.end()
        return True

    @contextmanager
    def _recovering(self) -> Iterator[None]:
        """Survives Ctrl-C or an error anywhere in a step. The next one then starts over from the sequences' tokens."""
        if self._was_interrupted:
            self.preempt_all()
        self._was_interrupted = True
        try:
            yield
            self._was_interrupted = False
        except Exception as error:
            if not self._in_pass or is_out_of_memory(error):  # no request is to blame for that; see `OomRecovery`
                raise
            self._blame(error)
        finally:
            self._in_pass = []

    def _blame(self, error: Exception) -> None:
        """Gives a pass's error to its request. If several shared the pass, each is first tried alone."""
        if len({sequence.request_id for sequence in self._in_pass}) > 1:
            for sequence in self._in_pass:
                sequence.is_suspect = True
            return
        for sequence in self.sequences:
            sequence.is_suspect = False
        for sequence in self._in_pass:
            sequence.error = error

    def _isolating_suspects(self, sequences: list[Sequence]) -> list[Sequence]:
        """Returns these sequences or, if any is a suspect, those of its request alone."""
        suspect = next((each for each in sequences if each.is_suspect), None)
        return sequences if suspect is None else [each for each in sequences if each.request_id == suspect.request_id]
