"""A model's cache: keys and values for each token, and a fixed-size state for each recurrent layer."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from onlinespec_kernels import commit_path, flash
from onlinespec_kernels.paging import gather_rows

NewStore = Callable[[tuple[int, ...], torch.dtype], Tensor]  # makes [pages or states, *shape]


class Plane(NamedTuple):
    """The shape and dtype of one layer's keys, or of its values."""

    heads: int
    head_size: int
    dtype: torch.dtype


class State(NamedTuple):
    """The shape and dtype of one recurrent state."""

    shape: tuple[int, ...]
    dtype: torch.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def room(self) -> int:
        """The size in bytes, rounded up so that the next state starts on a cache line."""
        return -(-self.nbytes // 64) * 64


@dataclass
class Layout:
    """The KV planes and recurrent states of each layer. A layer that reads another's keys and values has neither."""

    planes: dict[int, tuple[Plane, Plane]] = field(default_factory=dict)
    states: dict[int, tuple[State, ...]] = field(default_factory=dict)  # a convolution's history comes first
    windows: dict[int, int] = field(default_factory=dict)  # of the layers whose older keys nothing reads

    @property
    def token_bytes(self) -> int:
        return sum(heads * size * dtype.itemsize for pair in self.planes.values() for heads, size, dtype in pair)

    @property
    def state_bytes(self) -> int:
        return sum(state.room for states in self.states.values() for state in states)


class Stores:
    """The tensors of a layout. Each page and each row's states are contiguous, so that a store grows at its end."""

    def __init__(
        self,
        layout: Layout,
        page_size: int,
        new_pages: NewStore,
        new_states: NewStore,
        new_sliding: NewStore | None = None,
    ) -> None:
        """With `new_sliding`, the layers that have windows lie apart from the others."""
        self.page_size = page_size
        makers = dict.fromkeys(layout.planes, new_pages) | dict.fromkeys(layout.windows, new_sliding or new_pages)
        kinds = {layer: [(plane, makers[layer]) for plane in pair] for layer, pair in layout.planes.items()}
        # Planes of one kind share a tensor [planes, pages, heads, page size, head size], and so one rollback.
        groups = {
            (plane, new): new((count, plane.heads, page_size, plane.head_size), plane.dtype).transpose(0, 1)
            for (plane, new), count in Counter(kind for pair in kinds.values() for kind in pair).items()
        }
        self.groups, unused = list(groups.values()), {kind: iter(group) for kind, group in groups.items()}
        self.planes = {layer: (next(unused[k]), next(unused[v])) for layer, (k, v) in kinds.items()}
        self.states: dict[int, list[Tensor]] = {layer: [] for layer in layout.states}
        if layout.states:
            rest = new_states((layout.state_bytes,), torch.uint8)
            for layer, states in layout.states.items():
                for state in states:
                    self.states[layer].append(rest[:, : state.nbytes].view(state.dtype).unflatten(1, state.shape))
                    rest = rest[:, state.room :]


class Contents(NamedTuple):
    """A copy of one row of a cache, by layer."""

    planes: dict[int, list[Tensor]]  # [heads, tokens, head size]
    states: dict[int, list[Tensor]]


class Cache(NamedTuple):
    """A view of the stores for some rows: their lengths, page tables and state indices."""

    stores: Stores
    lengths: Tensor  # [rows]
    table: Tensor  # [rows, pages per row]
    state_indices: Tensor | None = None  # [rows]: each row's state, if the layout has any

    @classmethod
    def blank(cls, layout: Layout, length: int, device: torch.device) -> "Cache":
        """Makes a cache of one empty row in memory of its own. As in the engine's stores, page 0 is spare."""
        table = torch.arange(1, 2 + length // flash.PAGE_SIZE, device=device)[None]

        def zeros(count: int) -> NewStore:
            return lambda shape, dtype: torch.zeros(count, *shape, dtype=dtype, device=device)

        stores = Stores(layout, flash.PAGE_SIZE, zeros(1 + table.shape[1]), zeros(1))
        return cls(stores, table.new_zeros(1), table, table.new_zeros(1))

    def row(self, index: int) -> "Cache":
        rows = slice(index, index + 1)
        return Cache(
            self.stores,
            self.lengths[rows],
            self.table[rows],
            None if self.state_indices is None else self.state_indices[rows],
        )

    def commit(self, path: Tensor, counts: Tensor) -> None:
        """Keeps the keys and values of each row's path, and advances the lengths."""
        groups = self.stores.groups
        for group in groups:
            commit_path(group, self.lengths if group is groups[-1] else self.lengths.clone(), path, counts, self.table)
        if not groups:
            self.lengths.add_(counts)

    def contents(self, length: int, dtype: torch.dtype) -> Contents:
        """Copies out the first row's states, and the keys and values of its first `length` tokens as `dtype`."""
        planes, states = self.stores.planes.items(), self.stores.states.items()
        return Contents(
            {layer: [gather_rows(plane, self.table, length)[0].to(dtype) for plane in pair] for layer, pair in planes},
            {layer: [state[self.state_indices][0] for state in own] for layer, own in states},
        )
