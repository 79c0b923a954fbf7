"""One call to `generate`, once transformers has resolved its arguments."""

import threading
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..core.sequence import PREFILL_CHUNK, Penalty


@dataclass(frozen=True)
class Request:
    input_ids: Tensor  # [rows, width], padded on the left
    prompts: list[list[int]]  # the same without padding
    max_new_tokens: int
    eos_ids: frozenset[int] = frozenset()
    pad_id: int | None = None  # None: a finished row keeps generating until all have finished

    # Sampling that the kernels do.
    temperature: float = 0.0
    top_k: int = 0
    top_p: float = 1.0
    min_p: float = 0.0
    penalties: list[Penalty] | None = None  # by row
    seed: int | None = None  # None: drawn from torch's generator

    # What has to run on the host, token by token. With `processors`, the penalties and filters above are among them.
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

    @property
    def is_cancelled(self) -> bool:
        return self.cancel is not None and self.cancel.is_set()

    @property
    def runs_callers_code(self) -> bool:
        """Whether anything besides the engine sees the call while it is served."""
        return bool(self.processors or self.criteria) or self.streamer is not None
