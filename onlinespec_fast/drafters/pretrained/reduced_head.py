"""The part of a drafter's head that the traffic needs, copied into a smaller matrix of the same format."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from onlinespec_kernels import PackedTensor, linear, packed_linear
from onlinespec_kernels.packing import PANEL, copy_packed_rows

from ...core.report import RowReport
from ..vocabulary import DraftVocabulary

_FEWEST, _MOST = 4096, 32768  # tokens by default, which is else a quarter of them
_ROUNDS_PER_UPDATE, _UPDATES_PER_REFRESH = 32, 64
_RUNNERS_UP = 4  # of the target's likeliest tokens at each node, which show what it may write another time
# It is used while the share of tokens that it lacks is below this times the share of a step that it saves.
_MISSES_PER_SAVING = 0.35
_DECAY = 0.998  # per token


def multiply(x: Tensor, matrix: Tensor) -> Tensor:
    return packed_linear(x, matrix.matrix) if isinstance(matrix, PackedTensor) else linear(x, matrix)


class ReducedHead:
    """Starts with the lowest ids, which tokenizers give to their commonest tokens. The whole head serves meanwhile."""

    def __init__(self, size: int | None) -> None:
        self._size = size
        self.state: dict[str, Tensor] = {}  # on the host

    def attach(self, head: Tensor, share: float) -> None:
        """Takes the whole head, whose product is this `share` of a step."""
        size = self._size or min(max(len(head) // 4, _FEWEST), _MOST)
        size = min(-(-size // PANEL) * PANEL, len(head))
        self.whole, self._most_misses = head, _MISSES_PER_SAVING * share * (1 - size / len(head))
        if len(self.state.get("counts", ())) != len(head):
            with torch.device("cpu"):
                self.state = {"tokens": torch.arange(size), "counts": torch.zeros(len(head), dtype=torch.float32)}
                self.state["misses"] = torch.tensor(1.25 * self._most_misses, dtype=torch.float32)
        self._vocabulary = DraftVocabulary(self.state["tokens"], self.state["counts"])
        self._draft_ids = self._vocabulary.id_by_token.numpy()
        self._misses, self._seen, self._updates = self.state["misses"].numpy(), list[tuple[np.ndarray, ...]](), 0
        self.tokens = self.state["tokens"].to(head.device, copy=True)
        if size == len(head):
            self.matrix = head
        elif isinstance(head, PackedTensor):
            panels = torch.empty_like(head.panels[: size // PANEL])
            self.matrix = PackedTensor(head.matrix._replace(panels=panels, outputs=size), head.dtype)
        else:
            self.matrix = head.new_empty(size, head.shape[1])
        self.refresh()

    @property
    def is_enough(self) -> bool:
        return bool(self._misses < self._most_misses)

    def refresh(self) -> None:
        """Copies every row anew, after the state or the whole head has changed."""
        self._vocabulary.reindex()
        self._copy(torch.arange(len(self.tokens), device="cpu"))

    def _copy(self, places: Tensor) -> None:
        if self.matrix is self.whole or not len(places):
            return
        ids, places = (each.to(self.whole.device) for each in (self._vocabulary.tokens[places], places))
        self.tokens[places] = ids
        if isinstance(self.whole, PackedTensor) and isinstance(self.matrix, PackedTensor):
            copy_packed_rows(self.whole.matrix, ids, self.matrix.matrix, places)
        else:
            self.matrix[places] = F.embedding(ids, self.whole)

    def add_prompt(self, tokens: list[int]) -> None:
        """Makes room for a prompt's tokens, since its answer is likely to repeat some."""
        distinct = np.unique(tokens)
        self._seen.append((distinct, np.ones(len(distinct), np.float32)))
        self._update()

    def observe(self, report: RowReport) -> None:
        for token in report.emitted:
            is_missing = token < len(self._draft_ids) and self._draft_ids[token] == len(self.tokens)
            self._misses += (1 - _DECAY) * (is_missing - self._misses)
        self._seen.append((report.top_ids[:, :_RUNNERS_UP], np.exp(report.top_logprobs[:, :_RUNNERS_UP] / 2)))
        if len(self._seen) >= _ROUNDS_PER_UPDATE:
            self._update()

    def _update(self) -> None:
        seen, self._seen = self._seen, []
        if self.matrix is self.whole:
            return
        ids, weights = (torch.from_numpy(np.concatenate(each, axis=None)) for each in zip(*seen, strict=True))
        before, is_known = self._vocabulary.tokens.clone(), (ids >= 0) & (ids < len(self.whole))
        self._vocabulary.admit_tokens(ids[is_known], weights[is_known].nan_to_num())
        self._copy((self._vocabulary.tokens != before).nonzero()[:, 0])
        self._updates += 1
        if self._updates % _UPDATES_PER_REFRESH == 0 and not isinstance(self.whole, PackedTensor):
            self.refresh()  # a borrowed head is trained along with its target
