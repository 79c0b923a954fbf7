"""One text that is being generated: the unit that the scheduler admits, runs and releases."""

import itertools
import time
from collections.abc import Hashable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from torch import Tensor

from .cache import Contents
from .constraint import Constraint
from .feedback import Episode, Labels
from .report import RowReport
from .stats import RequestStats

PREFILL_CHUNK = 512  # tokens in one pass; enough to keep a device busy while activations stay small
_numbers = itertools.count()


class Status(Enum):
    WAITING = auto()  # for its first pages
    RUNNING = auto()  # it has pages, and is being prefilled or decoded
    PREEMPTED = auto()  # it has lost its pages, and will be recomputed from its tokens
    FINISHED = auto()  # it has left the scheduler, and will not change again


class FinishReason(Enum):
    STOP = auto()  # an end-of-sequence token, or the caller's stopping criteria
    LENGTH = auto()
    CANCELLED = auto()
    ERROR = auto()


class Penalty(NamedTuple):
    """One row of the kernels' `Penalties`. Presence and frequency count from the prompt's end."""

    repetition: float = 1.0
    presence: float = 0.0
    frequency: float = 0.0
    repetition_start: int = 0


@dataclass(frozen=True)
class SamplingParams:
    """How a sequence's tokens are chosen, and where they end."""

    max_new_tokens: int
    eos_ids: frozenset[int] = frozenset()
    temperature: float = 0.0  # 0 is greedy
    top_k: int = 0
    top_p: float = 1.0
    min_p: float = 0.0
    penalty: Penalty | None = None
    seed: int = 0
    on_host: bool = False  # the caller's logits processors choose each token; see `ScoredTree`
    constraint: Constraint | None = None  # as it is before the first new token
    prediction: tuple[int, ...] | None = None  # what the caller expects the new tokens to be, more or less
    logprobs: int | None = None  # new tokens are ScoredTokens, each with this many alternatives


@dataclass
class CacheState:
    """What a sequence holds in the paged cache. Preemption replaces it with an empty one."""

    pages: list[int] = field(default_factory=list)
    length: int = 0  # the tokens whose keys, values and features lie in those pages
    first_held: int = 0  # the index of the first page whose sliding part it still holds; see `Windows`
    state_index: int = 0  # where the states of recurrent layers lie
    is_reused: bool = False  # it started from what another sequence had computed
    is_decoding: bool = False  # it has been in a round, so the drafter has seen its prompt
    has_overshot: bool = False  # its recurrent states have also read accepted drafts past the end of its text


@dataclass
class PrefixSharing:
    """How a sequence shares its prefix with others. This outlasts preemption."""

    is_allowed: bool = True  # whether it may start from what others have computed
    leader: "Sequence | None" = None  # a sequence that is computing their common prefix, for which it waits
    checkpoints: set[int] = field(default_factory=set)  # lengths at which prefill pauses, for the prefix cache's sake
    weights_epoch: Hashable = None  # see `PrefixCache`


@dataclass
class ScoredTree:
    """A tree that the target has scored, while the caller's logits processors choose a path through it."""

    report: RowReport  # with nothing emitted yet
    logits: Tensor  # [nodes, vocabulary]
    features: Tensor  # [nodes, taps * hidden]
    recurrent_inputs: Tensor  # [nodes, recurrent width]; see `Target.forward`
    length: int  # how many tokens the sequence had, the root included
    is_padding: bool  # whether the sequence had ended, and only read padding in that round
    chosen: RowReport | None = None  # the caller's answer


@dataclass(eq=False)
class Sequence:
    """A prompt and the tokens generated after it. Whatever it has cached can be computed from those again.

    Several threads see a sequence, so each field below has one writer.
    """

    tokens: list[int]  # the prompt, to which the scheduler appends
    params: SamplingParams
    learn: bool = True
    returns_cache: bool = False
    prefill_chunk: int = PREFILL_CHUNK
    labels: Labels | None = None  # given if an episode is wanted
    stats: RequestStats = field(default_factory=RequestStats)  # shared by the rows of a request
    request_id: Hashable = field(default_factory=object)

    # Written by the caller.
    ended_by_caller: FinishReason | None = None  # STOP or CANCELLED
    padding: int | None = None  # its text has ended, and it reads this token while its request's other rows go on
    choosing_seconds: float = 0.0  # how long the caller took over the last `ScoredTree`

    # Written by whichever thread runs the scheduler.
    status: Status = Status.WAITING
    cache: CacheState = field(default_factory=CacheState)
    sharing: PrefixSharing = field(default_factory=PrefixSharing)
    scored: ScoredTree | None = None
    is_suspect: bool = False  # a pass that it shared has raised
    waited_seconds: float = 0.0  # for pages, in all
    error: Exception | None = None
    episode: Episode | None = None  # in the end, if it has labels
    final_cache: Contents | None = None  # in the end, if it returns its cache

    def __post_init__(self) -> None:
        self.number = next(_numbers)
        self.queued_at = time.perf_counter()  # the scheduler sets it again when it preempts the sequence
        self.prompt_length = len(self.tokens)
        self.max_length = self.prompt_length + self.params.max_new_tokens

    @property
    def length(self) -> int:
        """The tokens that must be cached before a round: all but the newest, which is the tree's root."""
        return len(self.tokens) - 1

    @property
    def is_running(self) -> bool:
        return self.status is Status.RUNNING

    @property
    def is_finished(self) -> bool:
        return self.status is Status.FINISHED

    @property
    def finish_reason(self) -> FinishReason | None:
        """Why it needs no more tokens, or None while it does. The scheduler finishes it at its next step."""
        if self.error is not None:
            return FinishReason.ERROR
        if self.ended_by_caller is FinishReason.CANCELLED:
            return FinishReason.CANCELLED
        if self.tokens[-1] in self.params.eos_ids and len(self.tokens) > self.prompt_length:
            return FinishReason.STOP
        return FinishReason.LENGTH if len(self.tokens) >= self.max_length else self.ended_by_caller

    @property
    def has_succeeded(self) -> bool:
        return self.finish_reason in (FinishReason.STOP, FinishReason.LENGTH)

    @property
    def awaits_choice(self) -> bool:
        scored = self.scored
        return scored is not None and scored.chosen is None

    def append(self, emitted: list[int]) -> None:
        """Takes tokens up to the first that ends the text."""
        last, eos_ids = len(emitted), self.params.eos_ids
        if not eos_ids.isdisjoint(emitted):
            last = next(index for index, token in enumerate(emitted) if token in eos_ids)
        self.cache.has_overshot = last + 1 < len(emitted)
        self.tokens += emitted[: last + 1]
