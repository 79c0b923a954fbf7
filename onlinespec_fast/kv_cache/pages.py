"""The memory of texts, handed out in pages.

A page number stands for the same few positions of a text in every store: the tokens, the target's keys and values,
the features that drafters read, and the drafters' own caches.
The states of recurrent layers do not grow with a text, and lie in a second pool, by state index.
"""

import warnings
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from onlinespec_kernels import flash
from onlinespec_kernels.tree import MAX_TREE_NODES

from ..core.cache import Layout, Stores
from ..runtime.memory import OverLimitError, free_memory, growth_obstacle, safe_to_exhaust
from .pool import Pool
from .windows import Windows

HEADROOM = MAX_TREE_NODES  # slots past a text's end, for the trees of the target and of the drafters
_CPU_PAGE_SIZE = 32  # little is wasted or copied, and a head's keys in a page still fill a few kilobytes
_SHARE_OF_FREE_MEMORY = 3 / 4
_TOKENS_WITHOUT_GROWTH = 2**16  # where all of it must be taken at once, the default limit is no larger than this
# A row's page table and RoPE's tables are as wide as the longest text, so that has bounds of its own.
_USUAL_LONGEST, _LONGEST = 2**17, 2**20
_MOST_STATES = 2048  # twice the rows of a round


def _default_limit(device: torch.device, token_bytes: int) -> int:
    limit = int(free_memory(device) * _SHARE_OF_FREE_MEMORY)
    if (reason := growth_obstacle(device)) is None:
        return limit
    limit = min(limit // 3, _TOKENS_WITHOUT_GROWTH * token_bytes)
    warnings.warn(f"the cache takes {limit >> 20} MiB at once, because {reason}; see `memory_limit`", stacklevel=2)
    return limit


class Pages(Pool):
    """The pool of pages, as many as the memory limit allows."""

    def __init__(
        self, device: torch.device, token_bytes: int, limit: int | None, max_positions: int, state_bytes: int = 0
    ) -> None:
        """`token_bytes` is what all stores together will hold for a token, and `limit` is in bytes."""
        self.size, self.state_bytes = _CPU_PAGE_SIZE if device.type == "cpu" else flash.PAGE_SIZE, state_bytes
        self.limit = limit or _default_limit(device, token_bytes)
        page_bytes, least = token_bytes * self.size, 1 + self.needed_for(2)
        if limit is not None and limit < (needed := least * page_bytes + 2 * state_bytes):
            raise ValueError(f"memory_limit must be at least {needed} bytes for this model")
        # Recurrent states take at most half, and each leaves the pages of a short text.
        states = min(self.limit // max(2 * state_bytes, state_bytes + least * page_bytes), _MOST_STATES)
        self.states = Pool(device, max(states, 2) if state_bytes else 1)
        self.page_bytes, self._follows_device = page_bytes, limit is None and growth_obstacle(device) is None
        super().__init__(device, self._fitting(max(self.limit, safe_to_exhaust(device) * self._follows_device)))
        self.allowed, self.windows = self._fitting(self.limit), Windows(self.size)
        longest = _LONGEST if limit else min(max(max_positions, _USUAL_LONGEST), _LONGEST)
        self.per_row = min(self.count - 1, self.needed_for(longest))

    @property
    def nbytes(self) -> int:
        """The memory that it has taken so far, if that grows with use."""
        return self.ever_used * self.page_bytes + self.states.ever_used * self.state_bytes

    def _fitting(self, limit: int) -> int:
        return max((limit - self.states.count * self.state_bytes) // self.page_bytes, 1 + self.needed_for(2))

    def shrink(self) -> None:
        super().shrink()
        self.states.shrink()

    def refit(self) -> None:
        """Sets a default limit anew, from the memory that is free now."""
        if self._follows_device:
            room = free_memory(self.device) + self.nbytes
            self.allowed = min(max(self._fitting(int(room * _SHARE_OF_FREE_MEMORY)), self.ever_used), self.count)

    def stretch(self, tokens: int) -> bool:
        """Lets a text that is alone go past the default limit, if the device may have room. Returns whether it did."""
        before = self.allowed
        if self.needed_for(tokens) <= self.per_row:
            self.allowed = max(before, 1 + self.needed_for(tokens))
        return self.allowed > before

    @property
    def capacity(self) -> int:
        """The most slots that a row can have."""
        return self.per_row * self.size

    def needed_for(self, tokens: int) -> int:
        """Returns the pages for a text of this length and a round's trees."""
        return -(-(tokens + HEADROOM) // self.size)

    def memory_error(self, tokens: int) -> MemoryError:
        """Returns the error for a text that has no room even alone."""
        if self.needed_for(tokens) <= self.per_row:
            return MemoryError(f"{self.device} has no memory left for a text of {tokens} tokens")
        room = f"the {self.capacity - HEADROOM} that fit within a memory_limit of {self.limit} bytes"
        return OverLimitError(f"a text of {tokens} tokens is longer than {room}")

    def stores(self, layout: Layout, slides: bool = False) -> Stores:
        """Adds a model's stores. If it `slides`, its sliding layers keep only their windows.

        That is for the target, which never lags behind a text, and for a CPU, where single pages can be given back.
        """
        if not (slides and layout.windows and self.device.type == "cpu" and not layout.states):
            return Stores(layout, self.size, self.store, self.states.store)
        self.windows.size = max(layout.windows.values())
        return Stores(layout, self.size, self.store, self.states.store, self._sliding_store)

    def _sliding_store(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        tensor = self.store(shape, dtype, is_sparse=True)
        self.windows.stores.append(self._stores[-1])
        return tensor

    def table(self, rows: list[list[int]]) -> Tensor:
        """Returns lists of pages as a page table, for work that is not captured."""
        width = max(map(len, rows))
        return torch.tensor([row + [0] * (width - len(row)) for row in rows], device=self.device)

    def slots(self, spans: Iterable[tuple[list[int], int, int]]) -> Tensor:
        """Returns where the positions of each (pages, start, end) lie, in a store whose pages are laid end to end."""
        parts = [(np.array(pages), np.arange(start, end)) for pages, start, end in spans]
        slots = [pages[positions // self.size] * self.size + positions % self.size for pages, positions in parts]
        return torch.from_numpy(np.concatenate(slots)).to(self.device)
