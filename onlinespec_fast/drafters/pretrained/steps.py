"""A pretrained drafter's step as a graph: its model, the adapter, the head and the likeliest tokens."""

import time
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from onlinespec_kernels import scale_add, top_tokens
from onlinespec_kernels._native import LIKELIEST, SPARE_SLOT, StepKind, TreeSearch

from ...core.batch import Batch
from ...core.cache import Cache
from ...runtime.graphs import Graphs
from ...runtime.memory import Buffers
from ...runtime.transfers import Upload, download
from ...targets.parts import Placement
from .adapter import Adapter
from .draft_cache import DraftCache
from .network import Network
from .reduced_head import ReducedHead, multiply

WIDTHS = (1, 2, 4, 8, 16)  # nodes a row; each is a graph to capture, for each number of rows
_FOLLOWING, _SLOWEST = 0.2, 1.5  # how fast an estimate follows a timing, and by how much it believes one to be slower
_OPTIMISM = 0.999  # per step, so that a width which once seemed slow is tried again


class _Frame(NamedTuple):
    """The tensors of one number of rows and one width."""

    upload: Upload
    rows: Tensor  # [rows, 1]: their indices
    likeliest: Tensor  # float32 [rows, columns, 2 * k]: tokens, which float32 holds exactly, and log-probabilities


class Steps:
    def __init__(
        self, network: Network, cache: DraftCache, adapter: Adapter, head: ReducedHead, graphs: Graphs
    ) -> None:
        self._network, self._cache, self._adapter, self._head, self._graphs = network, cache, adapter, head, graphs
        self.widths = WIDTHS[:1] if network.step_kind == StepKind.block else WIDTHS
        self._hidden = Buffers(network.runner.dtype, network.runner.device)
        self._frames: dict[tuple[int, int], _Frame] = {}
        self._seconds: dict[int, np.ndarray] = {}

    def hidden(self, rows: int) -> Tensor:
        """Returns the hidden states of the latest round's nodes, [rows, slots, width]."""
        return self._hidden.take(rows, SPARE_SLOT + 1, self._network.runner.hidden_size)

    def seconds(self, rows: int) -> np.ndarray:
        """Returns how long a step of each width takes. One that has not been timed seems as quick as a narrower one."""
        return np.maximum.accumulate(self._seconds.setdefault(rows, np.zeros(len(self.widths))))

    def _frame(self, rows: int, width: int) -> _Frame:
        if (rows, width) not in self._frames:
            runner, columns = self._network.runner, self._network.block or width
            upload = Upload({"starts": ((rows,), torch.int64), "nodes": ((4, rows, width), torch.int64)}, runner.device)
            shape = rows, columns, 2 * min(LIKELIEST, len(self._head.tokens))
            likeliest = torch.zeros(shape, dtype=torch.float32, device=runner.device)
            self._frames[rows, width] = _Frame(upload, torch.arange(rows, device=runner.device)[:, None], likeliest)
        return self._frames[rows, width]

    def run(self, batch: Batch, search: TreeSearch, index: int, is_first: bool) -> np.ndarray:
        """Takes the step that the search has chosen, of the width at `index`, and returns what it has found."""
        started, captured, frame = time.perf_counter(), len(self._graphs), self._frame(batch.rows, self.widths[index])
        starts = frame.upload.staged["starts"]
        starts[:] = [*map(self._cache.length, batch.sequences), *[0] * (batch.rows - len(batch.sequences))]
        search.stage(*frame.upload.staged["nodes"])
        self._launch(batch, frame, is_first, self._head.is_enough)
        likeliest, estimates = download(frame.likeliest), self._seconds.get(batch.rows)
        if estimates is not None and len(self._graphs) == captured:
            estimates *= _OPTIMISM
            seconds, before = time.perf_counter() - started, estimates[index]
            estimates[index] += _FOLLOWING * (min(seconds, _SLOWEST * before) - before) if before else seconds
        return likeliest

    def warm_up(self, batch: Batch) -> None:
        """Captures every step, on rows of padding."""
        for width in self.widths:
            frame = self._frame(batch.rows, width)
            frame.upload.staged["starts"][:] = frame.upload.staged["nodes"][:] = 0
            for is_reduced in {False, self._head.matrix is not self._head.whole}:
                for is_first in {False, width == 1}:
                    self._launch(batch, frame, is_first, is_reduced)
            download(frame.likeliest)

    def _launch(self, batch: Batch, frame: _Frame, is_first: bool, is_reduced: bool) -> None:
        frame.upload.send()
        reads_features = is_first and self._network.lag > 0
        work = partial(self._step, batch, frame, reads_features, is_reduced)
        self._graphs.run(("step", id(frame), reads_features, is_reduced), work, self._network.runner.capturable)

    def _step(self, batch: Batch, frame: _Frame, reads_features: bool, is_reduced: bool) -> None:
        network, runner, kept, states = self._network, self._network.runner, self.hidden(batch.rows), None
        starts, (tokens, ancestors, slots, parent_slots) = frame.upload.tensors["starts"], frame.upload.tensors["nodes"]
        if reads_features:
            states = self._cache.features[batch.span(starts, 1)].flatten(0, 1)
        elif network.lag:
            states = network.feedback(kept[frame.rows, parent_slots].flatten(0, 1))
        cache = Cache(self._cache.stores, starts, batch.table, batch.cache.state_indices)
        hidden = network.step(tokens.flatten(), states, Placement(cache, ancestors))
        places = (slice(None), slice(network.block)) if network.block else (frame.rows, slots)
        kept[places] = hidden.unflatten(0, (batch.rows, -1))

        self._adapter.adapt(hidden)
        logits = multiply(hidden, self._head.matrix if is_reduced else self._head.whole)
        if runner.logit_factor != 1 or runner.logit_cap:
            scale_add(logits, runner.logit_factor, cap=runner.logit_cap, out=logits)
        ids, logprobs = top_tokens(logits, frame.likeliest.shape[2] // 2)
        found = self._head.tokens[ids] if is_reduced else ids
        torch.cat([found.float(), logprobs], 1, out=frame.likeliest.flatten(0, 1))
