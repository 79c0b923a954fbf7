"""The target's half of a round, as two regions, and the one report that the host reads back."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from onlinespec_kernels import Verdict, top_tokens, tree_ancestors, verify_chain, verify_tree
from onlinespec_kernels.append_path import append_path

from .batch import Batch, leading
from .targets import Target
from .tree import HostTree

TOP_TOKENS = 8  # how much of the target's distribution is kept as feedback


class RowReport(NamedTuple):
    """One row's round, on the host."""

    emitted: list[int]
    path: list[int]  # the node after which each emitted token came
    failed: bool  # the logits after the last emitted token were unusable
    draft: HostTree  # all of it, verified or not
    top_ids: np.ndarray  # [verified nodes, k]: the target's likeliest tokens after each node
    top_logprobs: np.ndarray

    @property
    def nodes(self) -> int:
        return len(self.top_ids)

    @property
    def verified(self) -> HostTree:
        return HostTree(*(field[: self.nodes] for field in self.draft))

    @property
    def rejected(self) -> bool:
        """Whether the last token corrected a draft, rather than followed the end of one."""
        tokens, parents, _ = self.verified
        drafts = tokens[parents == self.path[-1]].tolist() if self.path else []
        return bool(drafts) and self.emitted[-1] not in drafts


class Verifier:
    def __init__(self, target: Target, batch: Batch, taps: Sequence[int]) -> None:
        self._target, self._taps, self._drafted = target, taps, batch.nodes
        self.top = min(TOP_TOKENS, target.vocabulary)
        most = batch.rows * batch.nodes
        self._logits = batch.features.new_empty(most * target.vocabulary, dtype=target.logits_dtype)
        self._features = batch.features.new_empty(most * batch.features.shape[2])
        self._verdict = batch.text.new_empty(4 * most)
        self._report = batch.text.new_empty(batch.rows * sum(self._report_widths(batch.nodes)))

    def _report_widths(self, nodes: int) -> list[int]:
        return [1, 2 + 2 * nodes, self._drafted, self._drafted, nodes * self.top, self._drafted, nodes * self.top]

    def logits(self, batch: Batch, nodes: int) -> Tensor:
        return leading(self._logits, batch.rows, nodes, self._target.vocabulary)

    def verdict(self, batch: Batch, nodes: int) -> Verdict:
        return Verdict(leading(self._verdict, batch.rows, 2 + 2 * nodes))

    def _node_features(self, batch: Batch, nodes: int) -> Tensor:
        return leading(self._features, batch.rows, nodes, batch.features.shape[2])

    def verify(self, batch: Batch, nodes: int, draft_probs: Tensor | None) -> None:
        """Scores the tree's first `nodes` and finds the accepted path."""
        tokens, parents, _ = batch.tree.part(batch.rows, nodes)
        tokens[:, :1] = batch.text.gather(1, batch.lengths[:, None])  # the root is not the drafter's to choose
        logits, features = self.logits(batch, nodes), self._node_features(batch, nodes)
        ancestors = tree_ancestors(parents)
        self._target.forward(tokens, batch.cache, ancestors, taps=self._taps, features=features, logits=logits)
        if draft_probs is None or nodes == 1:
            verdict = verify_tree(logits, tokens, parents, batch.sampling, batch.lengths)
        else:
            verdict = verify_chain(
                logits, tokens, draft_probs[: batch.rows, : nodes - 1], batch.sampling, batch.lengths
            )
        self.verdict(batch, nodes).packed.copy_(verdict.packed)

    def roll_back(self, batch: Batch, nodes: int) -> None:
        """Keeps the accepted path's text, features and cache entries, and packs the report."""
        verdict = self.verdict(batch, nodes)
        features = batch.features, self._node_features(batch, nodes)
        counts = append_path(verdict, batch.lengths, batch.ends, batch.text, *features)
        batch.cache.commit(verdict.path, counts)

        tokens, parents, probabilities = batch.tree
        top_ids, top_logprobs = top_tokens(self.logits(batch, nodes).flatten(0, 1), self.top)
        floats = torch.cat([probabilities, top_logprobs.view(batch.rows, -1)], 1).double().view(torch.int64)
        fields = [counts[:, None], verdict.packed, tokens, parents, top_ids.view(batch.rows, -1), floats]
        torch.cat(fields, 1, out=leading(self._report, batch.rows, sum(self._report_widths(nodes))))

    def read(self, batch: Batch, nodes: int) -> list[RowReport]:
        """The round's one transfer to the host."""
        widths = self._report_widths(nodes)
        report = self._report[: batch.rows * sum(widths)].to("cpu", copy=True).numpy()
        packed = report.reshape(batch.rows, -1)
        bounds = [0, *accumulate(widths)]
        fields = (packed[: len(batch.host_lengths), start:end] for start, end in pairwise(bounds))
        reports = []
        for (count,), verdict, tokens, parents, top_ids, *floats in zip(*fields, strict=True):
            probabilities, top_logprobs = (field.view(np.float64).astype(np.float32) for field in floats)
            path, emitted = verdict[2:].reshape(2, nodes)[:, :count].tolist()
            top = top_ids.reshape(nodes, -1), top_logprobs.reshape(nodes, -1)
            reports.append(RowReport(emitted, path, bool(verdict[1]), HostTree(tokens, parents, probabilities), *top))
        return reports
