"""What the host learns of a round."""

from typing import NamedTuple

import numpy as np

from .tree import HostTree

TOP_TOKENS = 8  # how much of the target's distribution is kept as feedback


class RowReport(NamedTuple):
    """One row's round, on the host."""

    emitted: list[int]
    path: list[int]  # the node after which each emitted token came
    failed: bool  # the logits after the last emitted token were unusable
    draft: HostTree  # all of it, verified or not
    likely_ids: np.ndarray  # [verified nodes, k]: the target's likeliest tokens after each node, best first
    likely_logprobs: np.ndarray
    projected: np.ndarray | None = None  # [verified nodes, size]; see `Drafter.project_features`
    scored: np.ndarray | None = None  # [2, slots]; see `Drafter.scored_nodes`

    @property
    def nodes(self) -> int:
        return len(self.likely_ids)

    @property
    def top_ids(self) -> np.ndarray:
        return self.likely_ids[:, :TOP_TOKENS]

    @property
    def top_logprobs(self) -> np.ndarray:
        return self.likely_logprobs[:, :TOP_TOKENS]

    @property
    def verified(self) -> HostTree:
        return HostTree(*(field[: self.nodes] for field in self.draft))

    @property
    def rejected(self) -> bool:
        """Whether the last token corrected a draft, rather than followed the end of one."""
        links = zip(self.draft.tokens.tolist(), self.draft.parents.tolist()[: self.nodes], strict=False)
        drafts = [token for token, parent in links if parent == self.path[-1]] if self.path else []
        return bool(drafts) and self.emitted[-1] not in drafts


class Report(NamedTuple):
    """A round of all rows, on the host. Each field is that of a RowReport, with a first dimension of rows."""

    emitted: list[list[int]]
    paths: list[list[int]]
    failed: list[bool]
    drafts: HostTree
    likely_ids: np.ndarray
    likely_logprobs: np.ndarray
    projected: np.ndarray | None
    scored: np.ndarray | None = None

    @classmethod
    def of(cls, rows: list[RowReport]) -> "Report":
        emitted, paths, failed, drafts, ids, logprobs, *optional = map(list, zip(*rows, strict=True))
        trees = HostTree(*map(np.stack, zip(*drafts, strict=True)))
        projected, scored = (None if each[0] is None else np.stack(each) for each in optional)
        return cls(emitted, paths, failed, trees, np.stack(ids), np.stack(logprobs), projected, scored)

    def row(self, row: int) -> RowReport:
        likely = (
            self.likely_ids[row],
            self.likely_logprobs[row],
            None if self.projected is None else self.projected[row],
            None if self.scored is None else self.scored[row],
        )
        return RowReport(self.emitted[row], self.paths[row], self.failed[row], self.drafts.row(row), *likely)
