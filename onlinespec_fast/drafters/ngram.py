"""Drafts from counts of what the target wrote after each context, in this request and in earlier ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onlinespec_kernels import _native

from ..core.feedback import Episode
from ..core.plan import Plan
from ..core.report import Report, RowReport
from ..core.sequence import Sequence
from ..core.tree import HostTree
from ..targets import Target
from .host import HostDrafter

_STUDIED = -1  # the number of a text that is no sequence


class Ngram(HostDrafter):
    name = "ngram"

    def __init__(self, entries: int = 2**20) -> None:
        """The table has `entries` of 64 bytes each. When they are full, rare and stale contexts make way."""
        self._entries = entries
        self._vocabulary = 0

    @property
    def fallback(self) -> "Ngram":
        return self

    def attach(self, target: Target, first_tap: int = 0) -> None:
        vocabulary = min(target.vocabulary, len(target.embedding))
        if vocabulary == self._vocabulary:
            return
        # The counts outlive new tokens, but may name tokens that have been removed.
        kept = self.state_dict() if 0 < self._vocabulary < vocabulary else None
        self._vocabulary, self.index = vocabulary, _native.NgramIndex(vocabulary, self._entries)
        if kept is not None:
            self.load_state_dict(kept)

    def _open(self, number: int, tokens: list[int]) -> None:
        self.index.open(number, [token for token in tokens if token < self._vocabulary])

    def admit(self, sequence: Sequence) -> None:
        self._open(sequence.number, sequence.tokens)

    def release(self, sequence: Sequence) -> None:
        self.index.close(sequence.number)

    def fill(self, sequences: list[Sequence], trees: HostTree, plan: Plan) -> None:
        self.index.propose([sequence.number for sequence in sequences], *trees, self.depth)

    def guess(self, sequence: Sequence, path: tuple[int, ...]) -> dict[int, float]:
        return self.index.guess(sequence.number, path)

    def advance(self, sequences: list[Sequence], report: Report) -> None:
        self.index.advance([sequence.number for sequence in sequences], report.emitted)

    def observe(self, sequence: Sequence, report: RowReport) -> None:
        if sequence.learn and not report.failed:
            tree, nodes = report.draft, report.nodes
            top = report.top_ids, np.exp(report.top_logprobs)
            self.index.learn(
                sequence.number, tree.tokens[:nodes], tree.parents[:nodes], *top, report.path, report.emitted
            )
        self.index.extend(sequence.number, report.emitted)

    def study(self, episode: Episode) -> None:
        tokens, generated = episode.tokens.tolist(), len(episode.top_ids)
        top_ids, top_probs = episode.top_ids.cpu().numpy(), episode.top_logprobs.exp().cpu().numpy()
        root = np.array([-1])  # each position is taken as a tree of one node
        self._open(_STUDIED, tokens[:-generated])
        for token, ids, probs in zip(tokens[-generated:], top_ids, top_probs, strict=True):
            self.index.learn(_STUDIED, root, root, ids[None], probs[None], [0], [token])
            self.index.extend(_STUDIED, [token])
        self.index.close(_STUDIED)

    def spec(self) -> dict[str, Any]:
        return super().spec() | {"options": {"entries": self._entries}}

    def state_dict(self) -> dict[str, Tensor]:
        return {"memory": torch.frombuffer(self.index.dump(), dtype=torch.uint8)}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        self.index.load(state["memory"].cpu().numpy().tobytes())
