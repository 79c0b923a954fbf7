"""Lays sequences out as a Batch. The host says anew each round where every row stands, so rows can come and go."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from onlinespec_kernels import Sampling

from ..core.batch import Batch
from ..core.sequence import Sequence
from ..core.tree import Tree
from ..targets.cache import Cache, Stores
from .controller import size_limit
from .pages import Pages

MAX_ROWS = 1024  # in a round; further sequences wait for a place


def bucket(rows: int, device: torch.device) -> int:
    """The number of rows, rounded up so that few distinct shapes are ever recorded.

    On a GPU that is 1, 2, 3, 4, 6, 8, 12, 16, ... A CPU pays for every row, so its steps are a quarter as large.
    """
    step = 1 << max((rows - 1).bit_length() - (4 if device.type == "cpu" else 2), 0)
    return -(-rows // step) * step


class _Frame:
    """The tensors of one bucket, and what the host last wrote to them."""

    def __init__(self, rows: int, nodes: int, pages: Pages, stores: Stores, text: Tensor, features: Tensor) -> None:
        # All that describes the rows lies in one tensor, so that one transfer carries it. On a CPU there is none.
        self._header = torch.zeros(9, rows, dtype=torch.int64, device=pages.device)
        self._staged = self._header if self._header.is_cpu else torch.zeros_like(self._header, device="cpu")
        self._integers, self._floats = self._staged.numpy()[:6], self._staged.numpy()[6:].view(np.float32)
        lengths, ends, roots, top_k, seeds, slots = self._header[:6]
        temperature, top_p, learns = self._header[6:].view(torch.float32)[:, :rows]
        cache = Cache(stores, lengths, lengths.new_zeros(rows, pages.per_row), slots)
        sampling, tree = Sampling(temperature, top_k, top_p, seeds), Tree.empty(rows, nodes, pages.device)
        self._batch = Batch([], cache, text, features, roots, ends, learns, sampling, tree)
        self._tables: list[list[int]] = [[] for _ in range(rows)]

    def _load_table(self, row: int, pages: list[int]) -> None:
        padded = pages + [0] * (len(self._tables[row]) - len(pages))
        self._tables[row] = [-1] * len(padded)  # unknown, should the write be interrupted
        self._batch.table[row, : len(padded)] = torch.tensor(padded, device="cpu")
        self._tables[row] = list(pages)

    def load(self, sequences: list[Sequence]) -> Batch:
        count = len(sequences)
        # A row whose caller chooses must not advance by itself.
        integers = [
            (s.length, 0 if s.caller_chooses else s.max_length - 1, s.tokens[-1], s.top_k, s.seed, s.slot)
            for s in sequences
        ]
        self._integers.T[:count], self._integers[:, count:] = integers, 0
        self._floats.T[:count] = [(each.temperature, each.top_p, each.learn) for each in sequences]
        self._floats[:, count:] = 0
        if self._staged is not self._header:
            self._header.copy_(self._staged)
        for row, loaded in enumerate(self._tables):
            if (pages := sequences[row].pages if row < count else []) != loaded:
                self._load_table(row, pages)
        return replace(self._batch, sequences=sequences)


class Batches:
    def __init__(self, pages: Pages, nodes: int | None, stores: Stores, text: Tensor, features: Tensor) -> None:
        """Without a number of `nodes`, trees are as wide as the controller may want for that many rows."""
        self._pages, self._nodes, self._stores = pages, nodes, (stores, text, features)
        self._frames: dict[int, _Frame] = {}

    def load(self, sequences: list[Sequence]) -> Batch:
        rows = bucket(len(sequences), self._pages.device)
        if rows not in self._frames:
            self._frames[rows] = _Frame(rows, self._nodes or size_limit(rows), self._pages, *self._stores)
        return self._frames[rows].load(sequences)
