"""RoPE's angles as tables, which are filled as far as texts have reached."""

from collections.abc import Callable

import torch
from torch import Tensor

Angles = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # as one of transformers' rotary modules
_BLOCK = 512  # positions computed at a time, so that a value never depends on how the tables grew


def no_rotation(like: Tensor, positions: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the angles of a layer without RoPE: one pair of items, rotated by zero."""
    return like.new_ones(*positions.shape, 2), like.new_zeros(*positions.shape, 2)


def from_halves(angles: Angles, like: Tensor, positions: Tensor) -> tuple[Tensor, Tensor]:
    """Repeats the angles of a module that gives each once, as most modules do themselves."""
    cos, sin = angles(like, positions)
    return cos.tile(2), sin.tile(2)


def query_scales(head_size: int, beta: float, period: int, like: Tensor, positions: Tensor) -> tuple[Tensor, Tensor]:
    """Returns Ministral 3's factor on the queries, which grows each `period`, as a rotation by zero with that gain."""
    gains = (1 + beta * torch.log(1 + torch.floor(positions / period)))[..., None].expand(*positions.shape, head_size)
    return gains, torch.zeros_like(gains)


class Rotary:
    """RoPE's float32 tables `cos` and `sin` [capacity, rotated items / 2], whatever the module's scaling."""

    def __init__(self, angles: Angles, limit: int | None, device: torch.device) -> None:
        self._angles, self._limit, self._device = angles, limit, device
        self.offset = 0  # added to every position; set it before `allocate`

    def _at(self, start: int, count: int) -> list[Tensor]:
        positions = torch.arange(start, start + count, device=self._device) + self.offset
        positions = positions.clamp(max=(self._limit or 2**31) - 1)
        return [values[0].chunk(2, -1)[0] for values in self._angles(positions.float(), positions[None])]

    def allocate(self, capacity: int) -> None:
        half, self._filled = self._at(0, 1)[0].shape[1], 0
        self.cos, self.sin = torch.empty(2, capacity, half, dtype=torch.float32, device=self._device)

    def cover(self, length: int) -> None:
        while self._filled < min(length, len(self.cos)):
            for table, values in zip((self.cos, self.sin), self._at(self._filled, _BLOCK), strict=True):
                block = table[self._filled : self._filled + _BLOCK]
                block.copy_(values[: len(block)])
            self._filled += _BLOCK
