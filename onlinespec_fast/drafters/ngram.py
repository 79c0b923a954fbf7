"""Drafts from counts of what the target wrote after each context, in this request and in earlier ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onlinespec_kernels import _native

from ..request import Request
from ..targets import Target
from ..verifier import RowReport
from .host import HostDrafter


class Ngram(HostDrafter):
    name = "ngram"

    def __init__(self, entries: int = 2**20) -> None:
        """Each entry takes 64 bytes. When they are full, rare and stale contexts make way."""
        self._entries = entries
        self._vocabulary = 0

    @property
    def fallback(self) -> "Ngram":
        return self

    def attach(self, target: Target, first_tap: int = 0) -> None:
        vocabulary = min(target.vocabulary, len(target.embedding))
        if vocabulary != self._vocabulary:
            self._vocabulary, self._index = vocabulary, _native.NgramIndex(vocabulary, self._entries)

    def begin(self, request: Request) -> None:
        super().begin(request)
        self._index.begin([[token for token in prompt if token < self._vocabulary] for prompt in request.prompts])

    def fill(self, tokens: np.ndarray, parents: np.ndarray, probabilities: np.ndarray) -> None:
        self._index.propose(tokens, parents, probabilities, self.depth)

    def observe(self, row: int, report: RowReport) -> None:
        if self.learning and not report.failed:
            top = report.top_ids, np.exp(report.top_logprobs)
            self._index.learn(row, *report.verified[:2], *top, report.path, report.emitted)
        self._index.extend(row, report.emitted)

    def spec(self) -> dict[str, Any]:
        return super().spec() | {"options": {"entries": self._entries}}

    def state_dict(self) -> dict[str, Tensor]:
        return {"memory": torch.frombuffer(self._index.dump(), dtype=torch.uint8)}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        self._index.load(state["memory"].cpu().numpy().tobytes())
