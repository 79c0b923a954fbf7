"""The part of a round for sequences with a constraint or a prediction: their trees, and each node's token mask."""

import weakref
from functools import partial

import numpy as np
import torch
from torch import Tensor

from onlinespec_kernels.token_masks import mask_bytes

from ..core.batch import Batch
from ..core.constraint import Constraint
from ..core.plan import Plan
from ..core.sequence import Sequence
from ..core.tree import HostTree, Tree, empty_host_trees
from ..drafters import Drafter
from ..runtime.transfers import Upload, download
from .controller import Planner
from .guide import Guide

_LEAST_OF_PRICE = 0.5  # a node that is less likely than this share of the lowest price is not worth its mask


def is_guided(sequence: Sequence) -> bool:
    params = sequence.params
    return (params.constraint is not None or params.prediction is not None) and sequence.padding is None


class Guidance:
    """Changes a round between its draft and its pass. That costs one more upload, and a read if the device drafted."""

    def __init__(self, drafter: Drafter, planner: Planner, vocabulary: int, device: torch.device) -> None:
        self._drafter, self._planner, self._mask_bytes, self._device = drafter, planner, mask_bytes(vocabulary), device
        self._guides = weakref.WeakKeyDictionary[Sequence, Guide]()
        self._uploads: dict[int, Upload] = {}  # by the nodes that each has room for, a power of two

    def begin(self, batch: Batch, plan: Plan, max_nodes: int) -> Plan:
        """Brings the guides up to date. Returns the plan, without the drafter's steps if the guides leave no room."""
        for sequence in filter(is_guided, batch.sequences):
            guide = self._guides.pop(sequence, None) or Guide(sequence)  # one that is interrupted is not put back
            try:
                guide.follow(sequence.tokens)
                self._guides[sequence] = guide
            except ValueError as error:  # it belongs to this text's caller, not to whoever runs the round
                sequence.error = error
        if plan.steps:
            trees = self._grow(batch, None, max_nodes, _least_reach(plan))[0]
            if trees.probabilities[: len(batch.sequences), 1:].sum(1).mean() >= plan.verify_nodes / 2:
                return plan._replace(steps=0, draft_nodes=plan.draft_nodes if self._drafter.fallback else 1)
        return plan

    def _grow(
        self, batch: Batch, drafted: HostTree | None, nodes: int, least: float
    ) -> tuple[HostTree, dict[int, list[Constraint]]]:
        """Returns every row's tree, and by guided row the constraint after each node."""
        trees, constraints = empty_host_trees(batch.rows, batch.nodes), {}
        for row, sequence in enumerate(batch.sequences):
            own = None if drafted is None else drafted.row(row)
            if is_guided(sequence) and sequence in self._guides:
                tree = HostTree(*(field[row : row + 1, :nodes] for field in trees))
                constraints[row] = self._guides[sequence].grow(tree, own, partial(self._drafter.guess, sequence), least)
            elif sequence.padding is not None:
                trees.tokens[row], trees.parents[row] = sequence.padding, np.arange(-1, batch.nodes - 1)
            elif own is not None:
                for field, source in zip(trees, own, strict=True):
                    field[row] = source
        return trees, constraints

    def drafted(self, batch: Batch, plan: Plan, trees: HostTree | None) -> HostTree:
        """Returns the drafter's own trees on the host, given those that it has there."""
        if trees is not None or plan.draft_nodes == 1 or not (plan.steps or self._drafter.fallback):
            return trees or empty_host_trees(batch.rows, batch.nodes)
        tokens, parents, probabilities = batch.tree
        fields = download(torch.stack([tokens, parents, probabilities.view(torch.int32).long()]))
        return HostTree(fields[0], fields[1], fields[2].astype(np.int32).view(np.float32))

    def apply(self, batch: Batch, plan: Plan, drafted: HostTree, max_nodes: int) -> tuple[Plan, Tensor | None]:
        """Puts the guided trees in the batch. Returns the plan that suits them, and their masks if any are needed."""
        trees, constraints = self._grow(batch, drafted, max_nodes, _least_reach(plan))
        plan = self._planner.refine_guided(plan, trees.row(slice(len(batch.sequences))), batch.rows, max_nodes)
        upload, count = self._upload_for(batch), batch.rows * batch.nodes
        for name, field in zip(Tree._fields, trees, strict=True):
            upload.staged[name][:count] = field.ravel()
        masks = None
        if any(each.params.constraint is not None for each in batch.sequences):
            masks = self.masks(batch, plan.verify_nodes)
            staged = upload.staged["masks"][: batch.rows * plan.verify_nodes].reshape(masks.shape)
            staged[:] = 0xFF
            for row, own in constraints.items():
                for constraint, out in zip(own, staged[row], strict=False):
                    constraint.write_mask(out)
        upload.send(before="masks", more=0 if masks is None else masks.numel())
        batch.tree.copy_(Tree(*(upload.tensors[name][:count].view(batch.rows, -1) for name in Tree._fields)))
        return plan, masks

    def masks(self, batch: Batch, nodes: int) -> Tensor:
        """Returns the tensor [rows, nodes, bytes] that holds the masks of a pass, which is the same each time."""
        return self._upload_for(batch).tensors["masks"][: batch.rows * nodes].view(batch.rows, nodes, -1)

    def _upload_for(self, batch: Batch) -> Upload:
        if (room := 1 << (batch.rows * batch.nodes - 1).bit_length()) not in self._uploads:
            tree = [(name, ((room,), field.dtype)) for name, field in zip(Tree._fields, batch.tree, strict=True)]
            masks = "masks", ((room, self._mask_bytes), torch.uint8)
            self._uploads[room] = Upload(dict([*tree, masks]), self._device)
        return self._uploads[room]


def _least_reach(plan: Plan) -> float:
    return _LEAST_OF_PRICE * min(plan.node_prices[1:], default=0)
