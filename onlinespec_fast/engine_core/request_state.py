"""A request while it is served: its sequences, and the delivery of their tokens to the caller's own code.

Logits processors, stopping criteria and streamers run in the caller's thread and never inside a step. So they can
be slow or raise without touching other requests, whose threads go on stepping.
"""

from dataclasses import replace

import torch

from ..core.feedback import Episode
from ..core.sequence import FinishReason, Sequence
from ..core.stats import RequestStats
from ..targets import Unsupported
from . import host_sampling
from .listener import Cancelled
from .output import RequestOutput
from .request import Request


class RequestState:
    """Once it `has_ended`, it has an `error`, or a `fallback_reason`, or else its whole `output`."""

    def __init__(self, request: Request, model_writes: int) -> None:
        """`model_writes` is as from `Watch.writes`, for noticing that the caller's code changes the model."""
        self.request, self.model_writes = request, model_writes
        self.output, self.stats, request_id = RequestOutput(request), RequestStats(), object()
        self.sequences = [
            Sequence(
                list(prompt),
                replace(params, eos_ids=frozenset()) if request.lockstep else params,  # ended rows read padding
                learn=request.learn,
                returns_cache=request.returns_cache,
                prefill_chunk=request.prefill_chunk,
                stats=self.stats,
                request_id=request_id,
            )
            for prompt, params in zip(request.prompts, request.params, strict=True)
        ]
        self.has_ended = False
        self.error: Exception | None = None
        self.fallback_reason: str | None = None  # why the model's own `generate` must start it again
        self._delivered = [len(prompt) for prompt in request.prompts]  # how much of each sequence the output has had
        self._deadline_from = request.timer and request.timer.initial_timestamp
        self._has_streamed_prompt = request.streamer is None

    def _is_cancelled(self) -> bool:
        return self.request.cancel is not None and self.request.cancel.is_set()

    def _rows_to_choose_for(self) -> list[slice]:
        waiting = [each.awaits_choice and not each.ended_by_caller for each in self.sequences]
        if self.request.lockstep:
            return [slice(0, len(waiting))] if all(waiting) else []
        return [slice(row, row + 1) for row, waits in enumerate(waiting) if waits]

    def needs_caller(self) -> bool:
        """Returns whether `deliver` has anything to do."""
        sequences, request, are_finished = self.sequences, self.request, True
        for each in sequences:  # a plain loop, since every request is asked between every two rounds
            if each.error is not None and not each.ended_by_caller:
                return True
            are_finished &= each.is_finished
        if are_finished or self._is_cancelled() or not self._has_streamed_prompt:
            return True
        if request.processors is not None:
            return bool(self._rows_to_choose_for())
        pairs = zip(sequences, self._delivered, strict=True)
        return request.runs_callers_code and any(len(each.tokens) > delivered for each, delivered in pairs)

    @torch.no_grad()
    def deliver(self) -> None:
        """Shows the caller's code what is new, and stops the sequences that it has had enough of."""
        request, output, sequences = self.request, self.output, self.sequences
        # Read first: the tokens that came before an error or an end are then certain to be seen below.
        errors, are_finished = [each.error for each in sequences], all(each.is_finished for each in sequences)
        if self.has_ended:  # another thread has cancelled it
            return
        if self._is_cancelled():
            return self.fail(Cancelled())
        if not self._has_streamed_prompt:
            self._has_streamed_prompt = True
            request.streamer.put(request.input_ids.cpu())
        if request.timer is not None:  # time spent waiting for pages is not generation
            request.timer.initial_timestamp = self._deadline_from + max(each.waited_seconds for each in sequences)
        if request.processors is not None:
            for rows in self._rows_to_choose_for():
                host_sampling.walk(sequences[rows], rows, output)
        else:
            for row, sequence in enumerate(sequences):
                new = sequence.tokens[self._delivered[row] :]
                self._delivered[row] += len(new)
                output.extend(row, new)
            output.flush()
        for row, sequence in enumerate(sequences):
            if output.done or not (request.lockstep or output.is_open(row)):
                sequence.ended_by_caller = FinishReason.STOP
            elif (error := errors[row]) is not None:
                return self.fail(error)
        if are_finished and request.streamer is not None:
            request.streamer.end()
        self.has_ended |= are_finished

    def fail(self, error: Exception) -> None:
        """Ends the request. If only speculation has failed, and the caller has seen nothing yet, it can start again."""
        if not isinstance(error, Unsupported):
            self.error = error
        elif self.request.runs_callers_code:
            self.error = error.__cause__ if isinstance(error.__cause__, Exception) else error
        else:
            self.fallback_reason = str(error)
        self.has_ended = True

    def take_episodes(self) -> list[Episode]:
        """Returns the finished rows' feedback, without what they generated past the caller's stop."""
        pairs = zip(self.sequences, self.output.tokens(), strict=True)
        episodes = [sequence.episode.until(len(tokens)) for sequence, tokens in pairs if sequence.episode is not None]
        for sequence in self.sequences:
            sequence.episode = None
        return episodes
