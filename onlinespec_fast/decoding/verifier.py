"""The target's half of a round, as two graphs, and the one report that the host reads back."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from onlinespec_kernels import Verdict, top_tokens, tree_ancestors, verify_chain, verify_tree
from onlinespec_kernels.append_path import append_path

from ..core.batch import Batch
from ..core.cache import Cache
from ..core.report import Report
from ..core.tree import HostTree
from ..drafters import Drafter
from ..runtime.memory import Buffers
from ..runtime.transfers import download
from ..targets import Target


class Results(NamedTuple):
    """Where a pass over some rows and nodes leaves what it finds."""

    logits: Tensor  # [rows, nodes, vocabulary]
    features: Tensor  # [rows, nodes, taps * hidden]
    recurrent_inputs: Tensor  # [rows, nodes, recurrent width]
    verdict: Verdict
    report: Tensor  # int32 [rows, words]: all that the host reads, bit for bit
    layout: np.dtype  # of a row of the report

    @property
    def nodes(self) -> int:
        return self.logits.shape[1]

    def copy_of(self, row: int) -> tuple[Tensor, Tensor, Tensor]:
        """Returns one row's logits, features and recurrent inputs, safe from the next round."""
        return self.logits[row].clone(), self.features[row].clone(), self.recurrent_inputs[row].clone()


def _report_layout(drafted: int, verified: int, top: int, drafter: Drafter) -> np.dtype:
    verdict = [("walked", "i8"), ("failed", "i8"), ("path", "i8", (verified,)), ("emitted", "i8", (verified,))]
    tree = [("tokens", "i8", (drafted,)), ("parents", "i8", (drafted,)), ("scored", "i8", (2, drafter.scored_size))]
    floats = [("probabilities", "f4", (drafted,)), ("top_logprobs", "f4", (verified, top))]
    top_ids, projected = ("top_ids", "i8", (verified, top)), ("projected", "u2", (verified, drafter.projected_size))
    return np.dtype([("count", "i8"), *verdict, *tree, top_ids, *floats, projected], align=True)


class Verifier:
    def __init__(self, target: Target, drafter: Drafter, text: Tensor, features: Tensor) -> None:
        """`text` and `features` are the stores, as in a Batch."""
        self.target, self._drafter, self._text, self._features = target, drafter, text, features
        self._likely = min(drafter.top_tokens, target.vocabulary)
        dtypes = target.logits_dtype, target.dtype, target.dtype, torch.int64, torch.int32
        self._buffers = [Buffers(dtype, target.device) for dtype in dtypes]
        self._results: dict[tuple[int, int], Results] = {}

    def results(self, batch: Batch, nodes: int) -> Results:
        """Returns the tensors for a pass of this shape, which are the same each time."""
        if (batch.rows, nodes) not in self._results:
            layout = _report_layout(batch.nodes, nodes, self._likely, self._drafter)
            words = layout.itemsize // 4
            widths = self.target.vocabulary, batch.features.shape[2], self.target.recurrent_width
            shapes = *((nodes, width) for width in widths), (2 + 2 * nodes,), (words,)
            logits, features, recurrent_inputs, verdict, report = (
                buffers.take(batch.rows, *shape) for buffers, shape in zip(self._buffers, shapes, strict=True)
            )
            self._results[batch.rows, nodes] = Results(
                logits, features, recurrent_inputs, Verdict(verdict), report, layout
            )
        return self._results[batch.rows, nodes]

    def verify(self, batch: Batch, results: Results, draft_probs: Tensor | None, masks: Tensor | None = None) -> None:
        """Scores the tree's first nodes and finds the accepted path."""
        logits, features, nodes = results.logits, results.features, results.nodes
        tokens, parents, _ = batch.tree.part(batch.rows, nodes)
        tokens[:, 0] = batch.roots  # the root is not the drafter's to choose
        ancestors = tree_ancestors(parents)
        outputs = {"features": features, "logits": logits, "recurrent_inputs": results.recurrent_inputs}
        self.target.forward(tokens, batch.cache, ancestors, taps=self._drafter.taps, **outputs)
        if draft_probs is None or nodes == 1:
            walk = partial(verify_tree, logits, tokens, parents)
        else:
            walk = partial(verify_chain, logits, tokens, draft_probs[:, : nodes - 1])
        verdict = walk(batch.sampling, batch.lengths, min_p=batch.min_p, penalties=batch.penalties, masks=masks)
        results.verdict.packed.copy_(verdict.packed)

    def keep_path(
        self, verdict: Verdict, cache: Cache, ends: Tensor, features: Tensor, recurrent_inputs: Tensor
    ) -> Tensor:
        """Keeps the accepted path's text, features and cache. Returns how far each row has advanced."""
        counts = append_path(verdict, cache.lengths, ends, self._text, self._features, features, cache.table)
        self.target.commit(cache, recurrent_inputs, verdict.path, counts)
        return counts

    def roll_back(self, batch: Batch, results: Results) -> None:
        """Drops all but the accepted path, and packs the report."""
        counts = self.keep_path(results.verdict, batch.cache, batch.ends, results.features, results.recurrent_inputs)
        tokens, parents, probabilities = batch.tree
        top_ids, top_logprobs = top_tokens(results.logits.flatten(0, 1), self._likely)
        scored = [self._drafter.scored_nodes(batch.rows)] if self._drafter.scored_size else []
        fields = [counts, results.verdict.packed, tokens, parents, *scored, top_ids, probabilities, top_logprobs]
        if self._drafter.projected_size:
            fields.append(self._drafter.project_features(results.features.flatten(0, 1)))
        words = [field.view(torch.int32).view(batch.rows, -1) for field in fields]
        padding = results.report.shape[1] - sum(each.shape[1] for each in words)  # a word at most, for alignment
        torch.cat([*words, words[0][:, :padding]], 1, out=results.report)

    def read(self, batch: Batch, results: Results) -> Report:
        """Reads the report, which is the round's one transfer to the host."""
        rows = download(results.report).view(results.layout)[: len(batch.sequences), 0]
        counts = rows["count"].tolist()
        emitted, paths = (
            [row[:count] for row, count in zip(rows[name].tolist(), counts, strict=True)]
            for name in ("emitted", "path")
        )
        drafts = HostTree(rows["tokens"], rows["parents"], rows["probabilities"])
        failed = list(map(bool, rows["failed"].tolist()))
        scored = rows["scored"] if self._drafter.scored_size else None
        return Report(emitted, paths, failed, drafts, rows["top_ids"], rows["top_logprobs"], rows["projected"], scored)
