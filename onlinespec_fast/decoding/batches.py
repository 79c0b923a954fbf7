"""Lays sequences out as a Batch. The host says anew each round where every row stands, so rows can come and go."""

from collections.abc import Hashable
from dataclasses import replace

import torch
from torch import Tensor

from onlinespec_kernels import Penalties, Sampling

from ..core.batch import Batch
from ..core.cache import Cache, Stores
from ..core.sequence import Penalty, Sequence
from ..core.tree import HostTree, Tree
from ..drafters import Drafter
from ..kv_cache.pages import Pages
from ..runtime.transfers import Upload
from .controller import size_limit

MAX_ROWS = 1024  # in a round; further sequences wait their turn
_TREE_DTYPES = {"tokens": torch.int64, "parents": torch.int64, "probabilities": torch.float32}
_Stores = tuple[Stores, Tensor, Tensor]  # the target's cache, the text and the features


def bucket(rows: int, device: torch.device) -> int:
    """Rounds a number of rows up, so that few distinct shapes are ever captured.

    On a GPU that is 1, 2, 3, 4, 6, 8, 12, 16, ... A CPU pays for every row, so its steps are a quarter as large.
    """
    step = 1 << max((rows - 1).bit_length() - (4 if device.type == "cpu" else 2), 0)
    return -(-rows // step) * step


class _Frame:
    """The tensors of one bucket, and what the host last wrote to them."""

    def __init__(self, rows: int, nodes: int, pages: Pages, host_parts: list[Drafter], stores: _Stores) -> None:
        room = -(-rows // 4) * 4  # so that each setting starts on 16 bytes; Triton compiles anew for other alignments
        fields: dict[Hashable, tuple[tuple[int, ...], torch.dtype]] = {
            "positions": ((3, room), torch.int64),
            "integers": ((5, room), torch.int64),
            "floats": ((7, room), torch.float32),
        }
        for part in host_parts:
            fields |= {(part, name): ((rows, nodes), dtype) for name, dtype in _TREE_DTYPES.items()}
        # The page table is the largest and seldom changes, so it comes last and is mostly left out.
        self._upload = upload = Upload(fields | {"table": ((rows, pages.per_row), torch.int64)}, pages.device)
        lengths, roots, state_indices = upload.tensors["positions"][:, :rows]
        ends, top_k, seeds, answer_start, repetition_start = upload.tensors["integers"][:, :rows]
        temperature, top_p, min_p, learns, repetition, presence, frequency = upload.tensors["floats"][:, :rows]
        (cache_stores, text, features), table = stores, upload.tensors["table"]
        host_trees: dict[Hashable, tuple[HostTree, Tree]] = {
            part: (
                HostTree(*(upload.staged[part, name] for name in _TREE_DTYPES)),
                Tree(*(upload.tensors[part, name] for name in _TREE_DTYPES)),
            )
            for part in host_parts
        }
        self._penalties = Penalties(repetition, presence, frequency, repetition_start, answer_start, text, table)
        cache, sampling = Cache(cache_stores, lengths, table, state_indices), Sampling(temperature, top_k, top_p, seeds)
        # The first host part's tree is uploaded to where it is verified, so that it needs no graph to get there.
        tree = host_trees[host_parts[0]][1] if host_parts else Tree.empty(rows, nodes, pages.device)
        self._batch = Batch(
            [], cache, text, features, roots, ends, learns, sampling, min_p, None, tree, host_trees, upload.send
        )
        self._tables: list[list[int]] = [[] for _ in range(rows)]
        self._numbers: list[int] = []  # of the sequences whose settings are staged
        self._has_new_table = False

    def _send(self) -> None:
        self._upload.send(before=None if self._has_new_table else "table")
        self._has_new_table = False

    def _stage(self, name: str, rows: list[tuple[float, ...]]) -> None:
        staged = self._upload.staged[name].T
        staged[: len(rows)], staged[len(rows) :] = rows, 0

    def _stage_settings(self, sequences: list[Sequence]) -> None:
        integers, floats = list[tuple[float, ...]](), list[tuple[float, ...]]()
        for each in sequences:
            params = each.params
            *penalties, repetition_start = params.penalty or Penalty()
            end = 0 if params.on_host else each.max_length - 1  # such a row must not advance by itself
            integers.append((end, params.top_k, params.seed, each.prompt_length, repetition_start))
            floats.append((params.temperature, params.top_p, params.min_p, each.learn, *penalties))
        self._stage("integers", integers)
        self._stage("floats", floats)

    def _stage_table(self, row: int, pages: list[int]) -> None:
        padded = pages + [0] * (len(self._tables[row]) - len(pages))
        self._has_new_table, self._tables[row] = True, [-1] * len(padded)  # unknown, should the write be interrupted
        self._upload.staged["table"][row, : len(padded)] = padded
        self._tables[row] = list(pages)

    def load(self, sequences: list[Sequence]) -> Batch:
        if (numbers := [each.number for each in sequences]) != self._numbers:
            self._numbers = []
            self._stage_settings(sequences)
            self._numbers = numbers
        self._stage(
            "positions", [(len(each.tokens) - 1, each.tokens[-1], each.cache.state_index) for each in sequences]
        )
        for row, loaded in enumerate(self._tables):
            if (pages := sequences[row].cache.pages if row < len(sequences) else []) != loaded:
                self._stage_table(row, pages)
        penalties = self._penalties if any(each.params.penalty for each in sequences) else None
        return replace(self._batch, sequences=sequences, penalties=penalties, upload=self._send)


class Batches:
    """Keeps the tensors of each bucket, so that captured graphs find every batch at the same addresses."""

    def __init__(self, pages: Pages, nodes: int | None, host_parts: list[Drafter], stores: _Stores) -> None:
        """Without a number of `nodes`, trees are as wide as the controller may want for that many rows."""
        self._pages, self._nodes, self._host_parts, self._stores = pages, nodes, host_parts, stores
        self._frames: dict[int, _Frame] = {}

    def load(self, sequences: list[Sequence]) -> Batch:
        """Stages a batch for these sequences. It has yet to be uploaded, so that the host's drafts can go with it."""
        rows = bucket(len(sequences), self._pages.device)
        if rows not in self._frames:
            nodes = self._nodes or size_limit(rows)
            self._frames[rows] = _Frame(rows, nodes, self._pages, self._host_parts, self._stores)
        return self._frames[rows].load(sequences)
