"""Drafts from counts of what the target wrote after each context, in this request and in earlier ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onlinespec_kernels import _native

from ..feedback import Episode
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
        self._start(request.prompts)

    def _start(self, prompts: list[list[int]]) -> None:
        self._index.begin([[token for token in prompt if token < self._vocabulary] for prompt in prompts])

    def fill(self, tokens: np.ndarray, parents: np.ndarray, probabilities: np.ndarray) -> None:
        wanted = slice(self.wanted_nodes)
        self._index.propose(tokens[:, wanted], parents[:, wanted], probabilities[:, wanted], self.depth)

    def observe(self, row: int, report: RowReport) -> None:
        if self.learning and not report.failed:
            top = report.top_ids, np.exp(report.top_logprobs)
            self._index.learn(row, *report.verified[:2], *top, report.path, report.emitted)
        self._index.extend(row, report.emitted)

    def study(self, episode: Episode) -> None:
        tokens, generated = episode.tokens.tolist(), len(episode.top_ids)
        top_ids, top_probs = episode.top_ids.cpu().numpy(), episode.top_logprobs.exp().cpu().numpy()
        root = np.array([-1])  # each position is taken as a tree of one node
        self._start([tokens[:-generated]])
        for token, ids, probs in zip(tokens[-generated:], top_ids, top_probs, strict=True):
            self._index.learn(0, root, root, ids[None], probs[None], [0], [token])
            self._index.extend(0, [token])

    def spec(self) -> dict[str, Any]:
        return super().spec() | {"options": {"entries": self._entries}}

    def state_dict(self) -> dict[str, Tensor]:
        return {"memory": torch.frombuffer(self._index.dump(), dtype=torch.uint8)}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        self._index.load(state["memory"].cpu().numpy().tobytes())
