"""One call to `generate`, once transformers has resolved its arguments."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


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
    seed: int = 0

    # What has to run on the host, token by token. With `processors`, the filters above are among them.
    processors: Any = None
    criteria: list[Any] = field(default_factory=list)  # besides length and end of sequence
    streamer: Any = None
    keep_scores: bool = False
    keep_logits: bool = False
    lockstep: bool = False  # all rows advance together, as the processors or the outputs require

    prefill_chunk: int = 512
    learn: bool = True
    inference_mode: bool = False  # the caller's, in which its own code must run

    def callers_mode(self) -> AbstractContextManager[Any]:
        return torch.inference_mode() if self.inference_mode else nullcontext()
