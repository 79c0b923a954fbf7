"""Numbered, reference-counted pieces of memory, such as pages. Piece 0 is spare, and takes what padding writes."""

import heapq
from collections import Counter
from collections.abc import Iterable

import torch
from torch import Tensor

from ..runtime.memory import Reservation


class Pool:
    """Allocates pieces, lowest number first, so that new memory is taken only when all earlier pieces are in use."""

    def __init__(self, device: torch.device, count: int) -> None:
        self.device, self.count = device, count
        self.allowed = count  # how many may be in use for now; the others are only reserved addresses
        self._stores: list[Reservation] = []
        self._users = [1]  # the reference count of each piece that has ever been used
        self._free: list[int] = []  # a heap
        self._counters: list[Counter[int]] = []

    @property
    def ever_used(self) -> int:
        return len(self._users)

    @property
    def in_use(self) -> int:
        return len(self._users) - 1 - len(self._free)

    @property
    def available(self) -> int:
        return self.allowed - 1 - self.in_use

    def store(self, shape: tuple[int, ...], dtype: torch.dtype, is_sparse: bool = False) -> Tensor:
        """Adds a store [pieces, *shape] and returns its tensor. A piece has the same number in every store."""
        self._stores.append(Reservation((self.count, *shape), dtype, self.device, is_sparse))
        if not self._stores[-1].back(len(self._users)):
            raise MemoryError(f"{self.device} has no memory left for a cache")
        return self._stores[-1].tensor

    def counter(self) -> Counter[int]:
        """Adds a number for each piece, on the host. It is copied with its piece, and is 0 when that is taken."""
        self._counters.append(Counter())
        return self._counters[-1]

    def take(self) -> int | None:
        """Allocates a piece with one user. Returns None if the limit or the device allows no more."""
        if not self._free:
            if not self.available or not all(store.back(len(self._users) + 1) for store in self._stores):
                return None
            self._free.append(len(self._users))
            self._users.append(0)
        piece = heapq.heappop(self._free)
        self._users[piece] = 1
        for counter in self._counters:
            del counter[piece]
        return piece

    def users(self, piece: int) -> int:
        return self._users[piece]

    def share(self, pieces: Iterable[int]) -> None:
        for piece in pieces:
            self._users[piece] += 1

    def release(self, pieces: Iterable[int]) -> None:
        for piece in pieces:
            self._users[piece] -= 1
            if not self._users[piece]:
                heapq.heappush(self._free, piece)

    def release_all(self) -> None:
        self._users[1:] = [0] * (len(self._users) - 1)
        self._free = list(range(1, len(self._users)))

    def shrink(self) -> None:
        """Gives its memory back to the device. No piece may be in use."""
        assert not self.in_use
        self._users, self._free = [1], []
        for store in self._stores:
            store.shrink(1)

    def copy(self, source: int, destination: int) -> None:
        for store in self._stores:
            store.tensor[destination].copy_(store.tensor[source])
        for counter in self._counters:
            counter[destination] = counter[source]

    def clear(self, piece: int) -> None:
        for store in self._stores:
            store.tensor[piece].zero_()
