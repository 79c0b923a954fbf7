"""A round's two copies between host and device: one upload of its inputs, and one download of its results."""

import math
from collections.abc import Hashable, Mapping

import numpy as np
import torch
from torch import Tensor


class Upload:
    """Tensors that lie end to end, so that one copy from pinned memory fills them. On a CPU there is no copy.

    The host writes `staged`, and the device reads `tensors`. The copy is not waited for, so what is staged must stay
    as it is until the host has read some later result.
    """

    def __init__(self, fields: Mapping[Hashable, tuple[tuple[int, ...], torch.dtype]], device: torch.device) -> None:
        self._spans, end = dict[Hashable, slice](), 0
        for name, (shape, dtype) in fields.items():
            start = -(-end // 16) * 16
            end = start + math.prod(shape) * dtype.itemsize
            self._spans[name] = slice(start, end)
        self._host = torch.zeros(end, dtype=torch.uint8, device="cpu", pin_memory=device.type == "cuda")
        self._device = self._host if device.type == "cpu" else torch.zeros_like(self._host, device=device)

        def views(octets: Tensor) -> dict[Hashable, Tensor]:
            return {name: octets[self._spans[name]].view(dtype).view(shape) for name, (shape, dtype) in fields.items()}

        self.staged = {name: tensor.numpy() for name, tensor in views(self._host).items()}
        self.tensors = views(self._device)

    def send(self, before: Hashable = None, more: int = 0) -> None:
        """Starts the copy to the device: of all fields, or of those `before` this one and so many `more` bytes."""
        if self._device is not self._host:
            end = None if before is None else self._spans[before].start + more
            self._device[:end].copy_(self._host[:end], non_blocking=True)


def download(tensor: Tensor) -> np.ndarray:
    """Returns a host copy of a tensor that the caller may keep. It waits for the current stream."""
    if tensor.is_cpu:
        return tensor.numpy().copy()
    pinned = tensor.to("cpu", non_blocking=True)
    if tensor.is_cuda:
        torch.cuda.current_stream(tensor.device).synchronize()
    return pinned.numpy()
