"""The memory of texts, handed out in pages.

A page number stands for the same few positions of a text in every store: the tokens, the target's keys and values,
the features that drafters read, and the drafters' own caches. Page 0 is spare, and takes what padding writes.
"""

import heapq
import warnings
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from onlinespec_kernels import flash
from onlinespec_kernels.tree import MAX_TREE_NODES

from ..runtime.memory import Reservation, free_memory, growth_obstacle
from ..targets.base import EntryShape

HEADROOM = MAX_TREE_NODES  # slots past a text's end, for the trees of the target and of the drafters
_CPU_PAGE_SIZE = 32  # little is wasted or copied, and a head's keys in a page still fill a few kilobytes
_SHARE_OF_FREE_MEMORY = 3 / 4
_TOKENS_WITHOUT_GROWTH = 2**16  # where all of it must be taken at once, the default limit is no larger than this
# A row's page table and RoPE's tables are as wide as the longest text, so that has bounds of its own.
_USUAL_LONGEST, _LONGEST = 2**17, 2**20


def _default_limit(device: torch.device, token_bytes: int) -> int:
    limit = int(free_memory(device) * _SHARE_OF_FREE_MEMORY)
    if (reason := growth_obstacle(device)) is None:
        return limit
    limit = min(limit // 3, _TOKENS_WITHOUT_GROWTH * token_bytes)
    warnings.warn(f"the cache takes {limit >> 20} MiB at once, because {reason}; see `memory_limit`", stacklevel=2)
    return limit


class Pages:
    """Counts each page's users. Low numbers go out first, so memory is taken only when all of it is in use."""

    def __init__(self, device: torch.device, token_bytes: int, limit: int | None, max_positions: int) -> None:
        """`token_bytes` is what all stores together will hold for a token, and `limit` is in bytes."""
        self.device, self.size = device, _CPU_PAGE_SIZE if device.type == "cpu" else flash.PAGE_SIZE
        self.limit = limit or _default_limit(device, token_bytes)
        self.count, least = self.limit // (token_bytes * self.size), 1 + self.needed_for(2)
        if limit is not None and self.count < least:
            raise ValueError(f"memory_limit must be at least {least * self.size * token_bytes} bytes for this model")
        self.count = max(self.count, least)
        longest = _LONGEST if limit else min(max(max_positions, _USUAL_LONGEST), _LONGEST)
        self.per_row = min(self.count - 1, self.needed_for(longest))
        self._stores: list[Reservation] = []
        self._users = [1]  # by page, as far as pages have ever been used
        self._free: list[int] = []  # a heap

    @property
    def capacity(self) -> int:
        """The most slots that a row can have."""
        return self.per_row * self.size

    @property
    def in_use(self) -> int:
        return len(self._users) - 1 - len(self._free)

    @property
    def available(self) -> int:
        return self.count - 1 - self.in_use

    def needed_for(self, tokens: int) -> int:
        return -(-(tokens + HEADROOM) // self.size)

    def shortage(self, tokens: int) -> MemoryError:
        """The error for a text that has no room even alone."""
        if self.needed_for(tokens) <= self.per_row:
            return MemoryError(f"{self.device} has no memory left for a text of {tokens} tokens")
        room = f"the {self.capacity - HEADROOM} that fit within a memory_limit of {self.limit} bytes"
        return MemoryError(f"a text of {tokens} tokens is longer than {room}")

    def store(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """A new store [pages, *shape]."""
        self._stores.append(Reservation((self.count, *shape), dtype, self.device))
        if not self._stores[-1].back(len(self._users)):
            raise self.shortage(1)
        return self._stores[-1].tensor

    def cache_entries(self, shape: EntryShape) -> Tensor:
        """A new store as a KVCache takes it. Each page lies in one piece, so that the store grows at its end."""
        return self.store((2 * shape.layers, shape.kv_heads, self.size, shape.head_size), shape.dtype).transpose(0, 1)

    def take(self) -> int | None:
        """A page with one user, or None if the limit or the device allows no more."""
        if not self._free:
            if not self.available or not all(store.back(len(self._users) + 1) for store in self._stores):
                return None
            self._free.append(len(self._users))
            self._users.append(0)
        page = heapq.heappop(self._free)
        self._users[page] = 1
        return page

    def users(self, page: int) -> int:
        return self._users[page]

    def share(self, pages: Iterable[int]) -> None:
        for page in pages:
            self._users[page] += 1

    def release(self, pages: Iterable[int]) -> None:
        for page in pages:
            self._users[page] -= 1
            if not self._users[page]:
                heapq.heappush(self._free, page)

    def release_all(self) -> None:
        self._users[1:] = [0] * (len(self._users) - 1)
        self._free = list(range(1, len(self._users)))

    def copy(self, source: int, destination: int) -> None:
        for store in self._stores:
            store.tensor[destination].copy_(store.tensor[source])

    def table(self, rows: list[list[int]]) -> Tensor:
        """Lists of pages as a page table, for work that is not recorded."""
        width = max(map(len, rows))
        return torch.tensor([row + [0] * (width - len(row)) for row in rows], device=self.device)

    def slots(self, spans: Iterable[tuple[list[int], int, int]]) -> Tensor:
        """Where the positions of each (pages, start, end) lie, in a store whose pages are laid end to end."""
        parts = [(np.array(pages), np.arange(start, end)) for pages, start, end in spans]
        slots = [pages[positions // self.size] * self.size + positions % self.size for pages, positions in parts]
        return torch.from_numpy(np.concatenate(slots)).to(self.device)
