"""Grows a pretrained drafter's trees on the host, in csrc/search/, which reads what each step has found."""

import time
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from onlinespec_kernels._native import Judge, StepKind, TreeSearch

from ...core.batch import Batch
from ...core.plan import Plan
from ...core.report import Report
from ...core.sequence import Sequence
from ...core.tree import HostTree
from ...runtime.graphs import Graphs
from ...runtime.transfers import Upload, download
from ..base import Draft
from ..host import HostDrafter
from ..ngram import Ngram
from .scorer import Nodes, Scorer

WIDTHS = (1, 2, 4, 8, 16)  # nodes a row; each is a graph to capture, for each number of rows
_FOLLOWING, _SLOWEST = 0.2, 1.5  # how fast an estimate follows a timing, and by how much it believes one to be slower
_OPTIMISM = 0.999  # per step, so that a width which once seemed slow is tried again
# What a step, and each node in it, must add to a row's tokens when no controller gives a price for time.
_STEP_PRICE, _NODE_PRICE = 0.02, 0.002


class _Frame(NamedTuple):
    """The tensors of one number of rows and one width."""

    upload: Upload
    likeliest: Tensor  # float32 [rows, columns, 2 * k]: tokens, which float32 holds exactly, and log-probabilities


class HostSearch(HostDrafter):
    """Takes steps for as long as they pay, and lets the judge weigh the model's guesses against the n-grams'."""

    def __init__(self, scorer: Scorer, ngram: Ngram, graphs: Graphs, vocabulary: int, judge: Judge) -> None:
        self._scorer, self._ngram, self._graphs, self._vocabulary = scorer, ngram, graphs, vocabulary
        self._network, self._cache = scorer.network, scorer.cache
        self._search = TreeSearch(ngram.index, judge, self._network.step_kind)
        self.widths = WIDTHS[:1] if self._network.block else WIDTHS
        self._frames: dict[tuple[int, int], _Frame] = {}
        self._seconds: dict[int, np.ndarray] = {}

    def seconds(self, rows: int) -> np.ndarray:
        """Returns how long a step of each width takes. One that has not been timed seems as quick as a narrower one."""
        return np.maximum.accumulate(self._seconds.setdefault(rows, np.zeros(len(self.widths))))

    def prepare(self, batch: Batch, plan: Plan) -> Draft:
        batch.upload()
        self._cache.catch_up(batch)
        search, rows = self._search, []
        for each in batch.sequences:
            unread = each.tokens[self._cache.length(each) + self._network.lag :] or each.tokens[-1:]
            rows.append((each.number, unread, each.params.temperature, each.params.seed, each.length))
        search.begin(rows, plan.draft_nodes, self._ngram.depth, plan.node_prices)
        if plan.tokens_per_second is None:
            prices = [len(rows) * (_STEP_PRICE + _NODE_PRICE * width) for width in self.widths]
        else:
            prices = (self.seconds(batch.rows) * plan.tokens_per_second).tolist()
        is_first = True
        while (is_first or not self._network.block) and (index := search.choose(self.widths, prices)) >= 0:
            search.score(self.run(batch, index, is_first), self._vocabulary)
            is_first = False
        return super().prepare(batch, plan)._replace(fallback=self._ngram.prepare(batch, plan).trees)

    def fill(self, sequences: list[Sequence], trees: HostTree, plan: Plan) -> None:
        self._search.propose(*trees)

    def finish(self, sequence: Sequence, report: Report, row: int, learns: bool) -> list[int]:
        """Ends a sequence's round. Returns the slots of the scored nodes after which its new tokens came."""
        slots = self._search.finish(sequence.number, report.emitted[row], learns)
        if slots and self._network.step_kind == StepKind.paths:
            self._cache.keep(sequence, [*range(slots[0]), *slots])
        return slots

    def release(self, sequence: Sequence) -> None:
        self._search.drop(sequence.number)

    def _frame(self, rows: int, width: int) -> _Frame:
        if (rows, width) not in self._frames:
            device, shape = self._network.runner.device, (rows, self._network.block or width, 2 * self._scorer.count)
            upload = Upload({"starts": ((rows,), torch.int64), "nodes": ((4, rows, width), torch.int64)}, device)
            self._frames[rows, width] = _Frame(upload, torch.zeros(shape, dtype=torch.float32, device=device))
        return self._frames[rows, width]

    def run(self, batch: Batch, index: int, is_first: bool) -> np.ndarray:
        """Takes the step that the search has chosen, of the width at `index`, and returns what it has found."""
        started, captured, frame = time.perf_counter(), len(self._graphs), self._frame(batch.rows, self.widths[index])
        starts = frame.upload.staged["starts"]
        starts[:] = [*map(self._cache.length, batch.sequences), *[0] * (batch.rows - len(batch.sequences))]
        self._search.stage(*frame.upload.staged["nodes"])
        self._launch(batch, frame, is_first, self._scorer.head.is_enough)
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
            for is_reduced in self._scorer.head_choices:
                for is_first in {False, width == 1}:
                    self._launch(batch, frame, is_first, is_reduced)
            download(frame.likeliest)

    def _launch(self, batch: Batch, frame: _Frame, is_first: bool, is_reduced: bool) -> None:
        frame.upload.send()
        is_first = is_first and self._network.lag > 0  # to the others, every step is the same graph
        work = partial(self._step, batch, frame, is_first, is_reduced)
        self._graphs.run(("step", id(frame), is_first, is_reduced), work, self._network.runner.capturable)

    def _step(self, batch: Batch, frame: _Frame, is_first: bool, is_reduced: bool) -> None:
        inputs = frame.upload.tensors
        hidden = self._scorer.read(batch, inputs["starts"], Nodes(*inputs["nodes"]), is_first)
        tokens, logprobs = self._scorer.likeliest(hidden, is_reduced)
        torch.cat([tokens.float(), logprobs], 1, out=frame.likeliest.flatten(0, 1))
