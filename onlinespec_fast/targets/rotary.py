"""RoPE's angles as tables, which are filled as far as texts have reached."""

import torch
from torch import nn

_BLOCK = 512  # positions computed at a time, so that a value never depends on how the tables grew


class Rotary:
    """float32 `cos` and `sin` [capacity, head size / 2] from one of transformers' modules, whatever its scaling."""

    def __init__(
        self, module: nn.Module, capacity: int, head_size: int, limit: int | None, device: torch.device
    ) -> None:
        self._module, self._last, self._filled = module, (limit or capacity) - 1, 0
        self.cos, self.sin = torch.empty(2, capacity, head_size // 2, dtype=torch.float32, device=device)

    def cover(self, length: int) -> None:
        while self._filled < min(length, len(self.cos)):
            positions = torch.arange(self._filled, self._filled + _BLOCK, device=self.cos.device).clamp(max=self._last)
            for table, values in zip(
                (self.cos, self.sin), self._module(positions.float(), positions[None]), strict=True
            ):
                block = table[self._filled : self._filled + _BLOCK]
                block.copy_(values[0, : len(block), : block.shape[1]])
            self._filled += _BLOCK
