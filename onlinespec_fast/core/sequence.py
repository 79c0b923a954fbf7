"""One text that is being written: the unit that the scheduler admits, runs and releases."""

import itertools
import time
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from .cache import Contents
from .feedback import Episode, Labels
from .report import RowReport
from .stats import RequestStats

PREFILL_CHUNK = 512  # tokens in one pass; enough to keep a device busy while activations stay small
_numbers = itertools.count()


class Penalty(NamedTuple):
    """One row of the kernels' `Penalties`. Presence and frequency count from the prompt's end."""

    repetition: float = 1.0
    presence: float = 0.0
    frequency: float = 0.0
    repetition_start: int = 0


@dataclass
class ScoredTree:
    """A tree that the target has scored, while the sequence's caller chooses a path through it."""

    report: RowReport  # with nothing emitted yet
    logits: Tensor  # [nodes, vocabulary]
    features: Tensor  # [nodes, taps * hidden]
    recurrent_inputs: Tensor  # [nodes, recurrent width]; see `Target.forward`
    length: int  # how many tokens the sequence had, the root included
    is_padding: bool  # whether the sequence only kept others company in that round
    chosen: RowReport | None = None  # the caller's answer


@dataclass(eq=False)
class Sequence:
    """Its tokens are the truth. Whatever lies in its pages can be computed from them again.

    Several threads see a sequence, so each field below has one writer.
    """

    tokens: list[int]  # the prompt, to which the scheduler appends
    max_new_tokens: int
    eos_ids: frozenset[int] = frozenset()
    temperature: float = 0.0
    top_k: int = 0
    top_p: float = 1.0
    seed: int = 0
    learn: bool = True
    min_p: float = 0.0
    penalty: Penalty | None = None
    caller_chooses: bool = False  # logits go to the caller, who picks each token; see `ScoredTree`
    wants_entries: bool = False
    prefill_chunk: int = PREFILL_CHUNK
    labels: Labels | None = None  # given if an episode is wanted
    stats: RequestStats = field(default_factory=RequestStats)  # shared by the rows of a call
    call: Hashable = field(default_factory=object)  # equal for the rows of a call

    # Written by the caller.
    stopped: bool = False  # it has all the tokens that it needs
    cancelled: bool = False  # it wants nothing at all
    padding: int | None = None  # its text has ended, and it reads this token while its call's other rows go on
    choosing_seconds: float = 0.0  # how long its last choice took

    # Written by whichever thread runs the scheduler.
    pages: list[int] = field(default_factory=list)  # empty while it waits
    cached: int = 0  # the tokens whose keys, values and features lie in its pages
    slot: int = 0  # where the states of recurrent layers lie, while it has pages
    stops: set[int] = field(default_factory=set)  # lengths at which prefill pauses, so that others can copy its states
    has_overshot: bool = False  # its states have also read accepted drafts past the end of its text
    scored: ScoredTree | None = None
    reuses: bool = True  # whether it may start from what other sequences have computed
    has_borrowed: bool = False  # whether it did
    leader: "Sequence | None" = None  # a sequence that is computing their common prefix, for which it waits
    weights_epoch: Hashable = None  # see `PrefixCache`
    suspect: bool = False  # a pass that it shared has raised
    waited_seconds: float = 0.0  # for pages, since it was made
    queued_at: float = field(default_factory=time.perf_counter)
    error: Exception | None = None
    episode: Episode | None = None
    entries: Contents | None = None  # if wanted, its cache in the end
    done: bool = False  # released, and nothing above will change again

    def __post_init__(self) -> None:
        self.number = next(_numbers)
        self.prompt_length = len(self.tokens)
        self.max_length = self.prompt_length + self.max_new_tokens

    @property
    def length(self) -> int:
        """The tokens that must be cached before a round: all but the newest, which is the tree's root."""
        return len(self.tokens) - 1

    @property
    def finished(self) -> bool:
        if self.stopped or self.cancelled or self.error is not None or len(self.tokens) >= self.max_length:
            return True
        return self.tokens[-1] in self.eos_ids and len(self.tokens) > self.prompt_length

    @property
    def awaits_choice(self) -> bool:
        scored = self.scored
        return scored is not None and scored.chosen is None

    def append(self, emitted: list[int]) -> None:
        """Takes tokens up to the first that ends the text."""
        last = len(emitted)
        if not self.eos_ids.isdisjoint(emitted):
            last = next(index for index, token in enumerate(emitted) if token in self.eos_ids)
        self.has_overshot = last + 1 < len(emitted)
        self.tokens += emitted[: last + 1]
