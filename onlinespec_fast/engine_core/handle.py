"""One call to `generate` while it is served: its sequences, and the caller's own code around them.

Logits processors, stopping criteria and streamers run in the caller's thread and never inside a step. So they can
be slow or raise without touching other calls, whose threads go on stepping.
"""

import time
import warnings
from collections.abc import Iterable

import torch

from ..core.feedback import Labels
from ..core.sequence import Sequence
from ..core.stats import RequestStats
from ..targets import Unsupported
from . import host_sampling
from .core import EngineCore
from .listener import Cancelled
from .output import RequestOutput
from .request import Request


def _draw_seed(seed: int | None) -> int:
    """A call's own seed gives what `torch.manual_seed` would, without touching the global generator."""
    generator = None if seed is None else torch.Generator().manual_seed(seed)
    return int(torch.randint(2**62, (), generator=generator, device="cpu"))


class Call:
    def __init__(self, core: EngineCore, request: Request, tally: RequestStats) -> None:
        """Unsupported is raised, if at all, before the caller can have seen any effect."""
        started, decoder, self._watch = time.perf_counter(), core.scheduler.decoder, core.watch
        is_padded = min(map(len, request.prompts)) < request.input_ids.shape[1]
        decoder.target.check(request.prompts, request.max_new_tokens, is_padded)
        if decoder.pages.needed_for(longest := max(map(len, request.prompts))) > decoder.pages.per_row:
            raise decoder.pages.shortage(longest)
        self.core, self.request, self.stats, self.transcript = core, request, tally, RequestOutput(request)
        seed, call = _draw_seed(request.seed) if request.temperature else 0, object()
        self.sequences = [
            Sequence(
                list(prompt),
                request.max_new_tokens,
                frozenset() if request.lockstep else request.eos_ids,
                request.temperature,
                request.top_k,
                request.top_p,
                seed + row,
                request.learn,
                request.min_p,
                request.penalties[row] if request.penalties and request.processors is None else None,
                caller_chooses=request.processors is not None,
                wants_entries=request.returns_cache,
                prefill_chunk=request.prefill_chunk,
                labels=Labels() if request.learn and core.learning.wants_episodes else None,
                stats=tally,
                call=call,
                queued_at=started,
            )
            for row, prompt in enumerate(request.prompts)
        ]
        self._seen = [len(prompt) for prompt in request.prompts]  # how much of each sequence the transcript has had
        self._deadline_from = request.timer and request.timer.initial_timestamp
        self._writes = self._watch.writes() if request.runs_callers_code else 0
        self.has_ended = False

    def start(self) -> None:
        if self.request.streamer is not None:
            self.request.streamer.put(self.request.input_ids.cpu())
        self.core.scheduler.add(self.sequences)

    def cancel(self) -> None:
        """Does nothing to a call that has ended."""
        self.core.cancel(self.sequences)

    def _groups_to_walk(self) -> list[slice]:
        waiting = [each.awaits_choice and not each.stopped for each in self.sequences]
        if self.request.lockstep:
            return [slice(0, len(waiting))] if all(waiting) else []
        return [slice(row, row + 1) for row, waits in enumerate(waiting) if waits]

    def needs_caller(self) -> bool:
        sequences, request = self.sequences, self.request
        are_done = True
        for each in sequences:  # a plain loop, since every call is asked between every two rounds
            if each.error is not None and not each.stopped:
                return True
            are_done &= each.done
        if are_done or request.is_cancelled:
            return True
        if request.processors is not None:
            return bool(self._groups_to_walk())
        is_watched = request.criteria or request.streamer is not None
        return bool(is_watched) and any(len(s.tokens) > seen for s, seen in zip(sequences, self._seen, strict=True))

    @torch.no_grad()
    def attend(self) -> None:
        """Shows the caller's code what is new, and passes on what that decides."""
        request, transcript, sequences = self.request, self.transcript, self.sequences
        if request.is_cancelled:
            raise Cancelled
        # Read first: the tokens that came before an error or an end are then certain to be seen below.
        errors, are_done = [each.error for each in sequences], all(each.done for each in sequences)
        if request.timer is not None:  # time spent waiting for pages is not generation
            request.timer.initial_timestamp = self._deadline_from + max(each.waited_seconds for each in sequences)
        if request.processors is not None:
            for rows in self._groups_to_walk():
                host_sampling.walk(sequences[rows], rows, transcript)
        else:
            for row, sequence in enumerate(sequences):
                new = sequence.tokens[self._seen[row] :]
                self._seen[row] += len(new)
                transcript.extend(row, new)
            transcript.flush()
        for row, sequence in enumerate(sequences):
            if transcript.done or not (request.lockstep or transcript.is_open(row)):
                sequence.stopped = True
            elif (error := errors[row]) is not None:
                # Unsupported sends the call to plain `generate`, which must not repeat what the caller's code has seen.
                is_too_late = isinstance(error, Unsupported) and request.runs_callers_code
                raise (error.__cause__ or error) if is_too_late else error
        if are_done:
            self._end()

    def _end(self) -> None:
        if self.request.streamer is not None:
            self.request.streamer.end()
        if self.request.runs_callers_code and self._watch.has_changed(self._writes):
            warnings.warn("the model was changed during a call, whose tokens may not follow that change", stacklevel=2)
        lengths = [len(text[: self.transcript.width]) for text in self.transcript.rows]
        self.stats.requests += len(lengths)
        self.stats.tokens += sum(lengths)
        pairs = zip(self.sequences, lengths, strict=True)
        self.core.conclude(self.stats, [each.episode.until(n) for each, n in pairs if each.episode is not None])
        for sequence in self.sequences:
            sequence.episode = None
        self.has_ended = True


def wait_for_any(calls: Iterable[Call]) -> list[Call]:
    """Steps until some of these started calls need their caller, and returns those."""
    calls = list(calls)
    calls[0].core.step_until(lambda: any(call.needs_caller() for call in calls))
    return [call for call in calls if call.needs_caller()]
