"""The state indexing and node order that the kernels of recurrent layers share.

A layer's states lie in one tensor [states, ...]. The argument `slots` holds state indices, not KV cache slots: row r of
a pass owns state `slots[r]`. A tree leaves that state alone, and the accepted path is committed to it afterwards. So no
node ever has a state of its own.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .checks import check, unit_stride
from .tree import MAX_TREE_NODES


class Walk(NamedTuple):
    """Which nodes an operation visits: a tree, the first `counts` nodes of `path`, or else all of them as a chain."""

    slots: Tensor  # [batch]: each row's state index
    ancestors: Tensor | None = None  # [batch, nodes]; see `tree.py`
    path: Tensor | None = None  # [batch, nodes]
    counts: Tensor | None = None  # [batch]

    def checked(self, batch: int, nodes: int, like: Tensor) -> "Walk":
        for name, tensor, shape in zip(self._fields, self, [(batch,), *[(batch, nodes)] * 2, (batch,)], strict=True):
            if tensor is not None:
                check(name, tensor, shape, torch.int64, like)
        if (self.path is None) != (self.counts is None):
            raise ValueError("give both a path and its counts, or neither")
        if self.ancestors is not None and nodes > MAX_TREE_NODES:
            raise ValueError(f"a tree has at most {MAX_TREE_NODES} nodes, not {nodes}")
        return Walk(unit_stride(self.slots), *(None if tensor is None else unit_stride(tensor) for tensor in self[1:]))

    def row_stride(self) -> int:
        """Returns the row stride of the ancestors or the path, or 0 if there is neither."""
        return next((tensor.stride(0) for tensor in (self.ancestors, self.path) if tensor is not None), 0)

    def chain(self, row: int, nodes: int) -> list[int]:
        """Returns the nodes that a row commits. Only the references use it."""
        if self.path is None or self.counts is None:
            return list(range(nodes))
        return self.path[row, : int(self.counts[row])].tolist()

    def lineage(self, row: int, node: int) -> list[int]:
        """Returns the nodes from the root down to this one, or none for padding. Only the references use it."""
        if self.ancestors is None:
            return list(range(node + 1))
        mask = int(self.ancestors[row, node])
        return [above for above in range(node + 1) if mask >> above & 1]
