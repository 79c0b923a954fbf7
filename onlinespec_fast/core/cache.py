"""What a model remembers of a text: keys and values for each token, and for recurrent layers one state in all."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from onlinespec_kernels import commit_path, flash
from onlinespec_kernels.paging import gather_rows

NewStore = Callable[[tuple[int, ...], torch.dtype], Tensor]  # makes [pages or slots, *shape]


class Plane(NamedTuple):
    """One layer's keys, or its values."""

    heads: int
    head_size: int
    dtype: torch.dtype


class State(NamedTuple):
    shape: tuple[int, ...]
    dtype: torch.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def room(self) -> int:
        """In bytes, such that the next state starts on a cache line."""
        return -(-self.nbytes // 64) * 64


@dataclass
class Layout:
    """Both are by layer. A layer that reads another's keys and values is in neither."""

    planes: dict[int, tuple[Plane, Plane]] = field(default_factory=dict)
    states: dict[int, tuple[State, ...]] = field(default_factory=dict)  # a convolution's history comes first

    @property
    def token_bytes(self) -> int:
        return sum(heads * size * dtype.itemsize for pair in self.planes.values() for heads, size, dtype in pair)

    @property
    def state_bytes(self) -> int:
        return sum(state.room for states in self.states.values() for state in states)


class Stores:
    """The tensors of a layout. Each page and each slot lies in one piece, so that a store grows at its end."""

    def __init__(self, layout: Layout, page_size: int, new_pages: NewStore, new_states: NewStore) -> None:
        self.page_size = page_size
        # Planes of one shape share a tensor [planes, pages, heads, page size, head size], and so one rollback.
        self.groups = {
            plane: new_pages((count, plane.heads, page_size, plane.head_size), plane.dtype).transpose(0, 1)
            for plane, count in Counter(plane for pair in layout.planes.values() for plane in pair).items()
        }
        unused = {plane: iter(group) for plane, group in self.groups.items()}
        self.planes = {layer: (next(unused[k]), next(unused[v])) for layer, (k, v) in layout.planes.items()}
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
    """Some rows' view of the stores."""

    stores: Stores
    lengths: Tensor  # [rows]
    table: Tensor  # [rows, pages per row]
    state_indices: Tensor | None = None  # [rows]: each row's state, if the layout has any

    @classmethod
    def blank(cls, layout: Layout, length: int, device: torch.device) -> "Cache":
        """One empty row in memory of its own. As in the engine's stores, page 0 is spare."""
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
        groups = list(self.stores.groups.values())
        for group in groups:
            commit_path(group, self.lengths if group is groups[-1] else self.lengths.clone(), path, counts, self.table)
        if not groups:
            self.lengths.add_(counts)

    def contents(self, length: int) -> Contents:
        """Of the first row."""
        planes, states = self.stores.planes.items(), self.stores.states.items()
        return Contents(
            {layer: [gather_rows(plane, self.table, length)[0] for plane in pair] for layer, pair in planes},
            {layer: [state[self.state_indices][0] for state in own] for layer, own in states},
        )
