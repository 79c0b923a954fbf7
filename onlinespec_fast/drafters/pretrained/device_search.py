"""Grows a pretrained drafter's trees on the device, so that the host need not wait for any step.

Each step scores the likeliest candidates that are still waiting, and their likeliest tokens become candidates in turn.
All that differs between steps lies in tensors, so one graph serves every step after the first. The n-grams draft on the
host as usual, and the two trees are merged at the end.
"""

import heapq
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from onlinespec_kernels import foresee
from onlinespec_kernels._native import SPARE_SLOT, StepKind

from ...core.batch import Batch
from ...core.plan import Plan
from ...core.report import Report
from ...core.sequence import Sequence
from ...core.tree import HostTree, Tree, best_nodes
from ...runtime.graphs import Graphs
from ...runtime.memory import Buffers
from ..base import Draft, Drafter
from ..merging import TreeMerger
from ..ngram import Ngram
from .scorer import Nodes, Scorer

MOST_STEPS, _WIDTH = 10, 4  # every step but the first scores so many nodes a row
SLOTS = 1 + _WIDTH * (MOST_STEPS - 1)
_BLOCK_CANDIDATES = 512
_RANK_ODDS = (0.85, 0.08, 0.03, 0.015, 0.01, 0.007, 0.005, 0.003)  # these only choose which paths of a block compete


class _State(NamedTuple):
    """The trees of some rows as they grow. Candidate c is the (c % k)-th likeliest token after slot c // k."""

    # [rows, 5, slots]: each scored node's token, parent's slot, ancestors and depth, and 1 + the candidate that it was.
    nodes: Tensor
    next_slots: Tensor  # [rows, width]
    tokens: Tensor  # [rows, candidates]
    reach: Tensor  # float32 [rows, candidates]
    waiting: Tensor  # like `reach`, but -1 for a candidate that has been scored or does not exist


def _block_paths(block: int, count: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Lists the usual paths through a block's tokens [block * count], parents first.

    Returns each one's tokens [paths, block], filled up with block * count; its last token; and 1 + its parent.
    """
    paths, parents, heap = list[tuple[int, ...]](), list[int](), [(-1.0, tuple[int, ...](), -1)]
    while heap and len(paths) <= _BLOCK_CANDIDATES:
        odds, path, parent = heapq.heappop(heap)
        for rank in range(count if len(path) < block else 0):
            heapq.heappush(heap, (odds * _RANK_ODDS[rank], (*path, len(path) * count + rank), len(paths)))
        paths.append(path)
        parents.append(parent)
    filled = [[*path, *[block * count] * (block - len(path))] for path in paths[1:]]
    tensor = partial(torch.tensor, device=device)
    return tensor(filled), tensor([path[-1] for path in paths[1:]]), tensor(parents[1:])


class DeviceSearch(Drafter):
    """Takes as many steps as the controller has planned. The round's one read also tells which nodes they scored."""

    def __init__(self, scorer: Scorer, ngram: Ngram, graphs: Graphs, vocabulary: int) -> None:
        self._scorer, self._ngram, self._graphs, self._vocabulary = scorer, ngram, graphs, vocabulary
        self._network, self._cache, device = scorer.network, scorer.cache, scorer.network.runner.device
        self._buffers = [Buffers(dtype, device) for dtype in (*[torch.int64] * 3, *[torch.float32] * 2)]
        self._paths = _block_paths(self._network.block, scorer.count, device) if self._network.block else None
        self._merger = TreeMerger(torch.full((2,), 0.5, dtype=torch.float32, device=device))
        self._lengths: dict[Sequence, int] = {}  # of the texts that the latest steps drafted for

    def _state(self, rows: int) -> _State:
        candidates = SLOTS * self._scorer.count if self._paths is None else len(self._paths[0])
        shapes = (5, SLOTS), (_WIDTH,), *[(candidates,)] * 3
        return _State(*(buffers.take(rows, *shape) for buffers, shape in zip(self._buffers, shapes, strict=True)))

    def prepare(self, batch: Batch, plan: Plan) -> Draft:
        fallback = self._ngram.prepare(batch, plan).trees
        batch.upload()
        self._cache.catch_up(batch)
        self._merger.prepare(batch)
        self._run(batch, 1 if self._paths else min(plan.steps, self._ngram.depth), self._scorer.head.is_enough)
        self._lengths = {each: len(each.tokens) for each in batch.sequences}
        return Draft(id(self), fallback=fallback, is_uploaded=True)

    def warm_up(self, batch: Batch) -> None:
        for is_reduced in self._scorer.head_choices:
            self._run(batch, 1 if self._paths else 2, is_reduced)

    def _run(self, batch: Batch, steps: int, is_reduced: bool) -> None:
        for index in range(steps):
            step = self._block_step if self._paths else self._later_step if index else self._first_step
            key = "step", id(self), batch.rows, index > 0, is_reduced, self._paths and self._ngram.depth
            self._graphs.run(key, partial(step, batch, is_reduced), self._network.runner.capturable)

    def _read_roots(self, batch: Batch) -> None:
        """Runs the model up to each root, whose state goes to slot 0. A sibling reads the latest tokens again."""
        network, zeros = self._network, torch.zeros_like(batch.roots)[:, None]
        starts = (batch.lengths - network.lag - network.most_unread).clamp(min=0)
        nodes = Nodes(batch.roots[:, None], zeros + 1, zeros, zeros)
        if network.most_unread:
            columns = torch.arange(network.most_unread + 1, device=zeros.device)
            root = (batch.lengths - starts)[:, None]
            tokens = batch.text[batch.span(starts, len(columns))]
            nodes = Nodes(tokens, ((2 << columns) - 1) * (columns <= root), SPARE_SLOT * (columns != root), zeros)
        self._scorer.read(batch, starts, nodes, True)

    def _guesses(self, batch: Batch, slots: Tensor, depths: Tensor, is_reduced: bool) -> tuple[Tensor, Tensor]:
        """Returns the likeliest tokens [rows, n, k] after scored nodes [rows, n], with each one's probability."""
        kept = self._scorer.hidden(batch.rows)
        hidden = kept.gather(1, slots[..., None].expand(-1, -1, kept.shape[2])).flatten(0, 1)
        tokens, logprobs = (each.unflatten(0, slots.shape) for each in self._scorer.likeliest(hidden, is_reduced))
        probabilities = foresee(tokens, logprobs, batch.sampling, batch.lengths[:, None] + depths)
        return tokens.clamp(max=self._vocabulary - 1), probabilities * (tokens < self._vocabulary)

    def _add_candidates(self, batch: Batch, slots: Tensor, depths: Tensor, reach: Tensor, is_reduced: bool) -> None:
        state, (tokens, probabilities) = self._state(batch.rows), self._guesses(batch, slots, depths, is_reduced)
        count, reach = self._scorer.count, reach[..., None] * probabilities
        places = (slots[..., None] * count + torch.arange(count, device=slots.device)).flatten(1)
        for field, values in zip(state[2:], (tokens, reach, reach), strict=True):
            field.scatter_(1, places, values.flatten(1))

    def _first_step(self, batch: Batch, is_reduced: bool) -> None:
        state, root = self._state(batch.rows), torch.zeros_like(batch.roots)[:, None]
        for field, value in zip(state, (0, 1, 0, 0, -1), strict=True):
            field.fill_(value)
        state.next_slots.add_(torch.arange(_WIDTH, device=root.device))
        state.nodes[:, 0, 0].copy_(batch.roots)
        state.nodes[:, 1].fill_(-1)
        state.nodes[:, 2, 0].fill_(1)
        self._read_roots(batch)
        self._add_candidates(batch, root, root, torch.ones_like(root, dtype=torch.float32), is_reduced)

    def _later_step(self, batch: Batch, is_reduced: bool) -> None:
        state = self._state(batch.rows)
        (reach, chosen), slots = state.waiting.topk(_WIDTH), state.next_slots
        state.waiting.scatter_(1, chosen, -1)
        parents, tokens = chosen // self._scorer.count, state.tokens.gather(1, chosen)
        ancestors, depths = state.nodes[:, 2].gather(1, parents) | 1 << slots, state.nodes[:, 3].gather(1, parents) + 1
        fields = torch.stack([tokens, parents, ancestors, depths, chosen + 1], 1)
        state.nodes.scatter_(2, slots[:, None].expand_as(fields), fields)
        nodes = Nodes(tokens, ancestors, slots, parents)
        if self._network.step_kind == StepKind.tree:
            every_slot = torch.arange(SLOTS, device=slots.device).expand(batch.rows, -1)
            nodes = Nodes(state.nodes[:, 0], state.nodes[:, 2], every_slot, state.nodes[:, 1])
        self._scorer.read(batch, (batch.lengths - self._network.lag).clamp(min=0), nodes, False)
        self._add_candidates(batch, slots, depths, reach, is_reduced)
        slots.add_(_WIDTH)

    def _block_step(self, batch: Batch, is_reduced: bool) -> None:
        assert self._paths is not None
        state, (paths, lasts, _) = self._state(batch.rows), self._paths
        self._read_roots(batch)
        depths = torch.arange(self._network.block, device=paths.device).expand(batch.rows, -1)
        tokens, probabilities = self._guesses(batch, depths, depths, is_reduced)
        probabilities = probabilities * (depths < self._ngram.depth)[..., None]
        state.tokens.copy_(tokens.flatten(1)[:, lasts])
        state.reach.copy_(F.pad(probabilities.flatten(1), (0, 1), value=1.0)[:, paths].prod(2))

    def propose(self, batch: Batch) -> Tree:
        state = self._state(batch.rows)
        if self._paths is None:
            parents = state.nodes[:, 4, :, None].expand(-1, -1, self._scorer.count).flatten(1)
        else:
            parents = self._paths[2].expand(batch.rows, -1)
        pairs = (state.tokens, 0), (parents, -1), (state.reach, 1)  # each with the root's value
        own = best_nodes(Tree(*(F.pad(field, (1, 0), value=root) for field, root in pairs)), batch.nodes)
        return self._merger.merge(batch, [own, self._ngram.propose(batch)])

    def scored_nodes(self, rows: int) -> Tensor:
        return self._state(rows).nodes[:, :2].contiguous()

    def finish(self, sequence: Sequence, report: Report, row: int, learns: bool) -> list[int]:
        """Ends a sequence's round. Returns the slots of the scored nodes after which its new tokens came."""
        if (length := self._lengths.pop(sequence, None)) is None:
            return []
        if self._network.most_unread:  # the first step has cached the text up to the root
            self._cache.keep(sequence, list(range(length - self._cache.length(sequence))))
        emitted = report.emitted[row]
        if self._network.block:  # its slots are depths
            return list(range(min(len(emitted), self._network.block)))
        if sequence.labels is None:  # only an episode needs them
            return []
        assert report.scored is not None
        tokens, parents = report.scored[row]
        return HostTree(tokens, parents, parents).follow(emitted[:-1])

    def release(self, sequence: Sequence) -> None:
        self._lengths.pop(sequence, None)
