"""What a caller asks for: some prompts, how to sample after them, and the caller's own code to run on the way."""

import threading
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..core.sequence import PREFILL_CHUNK, SamplingParams


@dataclass(frozen=True)
class Request:
    input_ids: Tensor  # [rows, width], padded on the left
    prompts: list[list[int]]  # the same without padding
    params: list[SamplingParams]  # by row; they differ only in the seed and in where the penalty starts
    pad_id: int | None = None  # None: a finished row keeps generating until all have finished

    # What has to run on the host, token by token. With `processors`, penalties and filters are among them.
    processors: Any = None
    criteria: list[Any] = field(default_factory=list)  # besides length and end of sequence
    timer: Any = None  # the one among them that stands for `max_time`
    cancel: threading.Event | None = None  # a listener's, which is heeded even before the first token
    streamer: Any = None
    keep_scores: bool = False
    keep_logits: bool = False
    lockstep: bool = False  # all rows advance together, as the processors or the outputs require

    returns_cache: bool = False
    prefill_chunk: int = PREFILL_CHUNK
    learn: bool = True
    only_scores: bool = False  # its tokens are given, so they are neither counted nor trained on

    @property
    def runs_callers_code(self) -> bool:
        """Whether anything besides the engine sees the request while it is served, so that it cannot start again."""
        return bool(self.processors or self.criteria) or self.streamer is not None
