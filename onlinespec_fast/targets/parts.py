"""What all parts of a fused layer share. Activations are [tokens, width], with the rows of a pass end to end."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from onlinespec_kernels import Chains, rms_norm

from ..core.cache import Cache


class Placement(NamedTuple):
    """Where one pass's tokens go in the cache."""

    cache: Cache
    ancestors: Tensor | None = None
    chains: Chains | None = None  # without them, all rows are equally long
    recurrent_inputs: Tensor | None = None  # [tokens, recurrent width]; see `Target.forward`
    last_ancestors: Tensor | None = None  # the last node's, for every node; see `Attention.is_causal`

    def rows(self, *tensors: Tensor) -> list[Tensor]:
        """Views tensors [tokens, ...] as [rows, nodes, ...], or with `chains` as one row."""
        return [each.unflatten(0, (1 if self.chains else len(self.cache.lengths), -1)) for each in tensors]

    def groups(self, *tensors: Tensor) -> Iterator[tuple[Cache, list[Tensor]]]:
        """Cuts tensors [tokens, ...] into groups of equally long rows, [rows, nodes, ...], each with its cache."""
        if self.chains is None:
            yield self.cache, self.rows(*tensors)
            return
        for row, tokens in self.chains.spans():
            yield self.cache.row(row.start), [each[None, tokens] for each in tensors]


class Scratch:
    """Activation buffers reused by every layer of a pass, so that they stay in cache and a graph stays small."""

    def __init__(self, like: Tensor) -> None:
        self._like, self.tokens = like, len(like)
        self._tensors: dict[tuple[str, int, torch.dtype | None], Tensor] = {}

    def take(self, name: str, width: int, dtype: torch.dtype | None = None) -> Tensor:
        if (key := (name, width, dtype)) not in self._tensors:
            self._tensors[key] = self._like.new_empty(self.tokens, width, dtype=dtype)
        return self._tensors[key]


class Norm(NamedTuple):
    """RMSNorm with the gain `offset + weight`, or with none."""

    weight: Tensor | None
    eps: float
    offset: float = 0.0

    def __call__(self, x: Tensor, residual: Tensor | None = None, *, out: Tensor | None = None) -> Tensor:
        """Normalises x, in place unless there is an `out`. Given `residual`, adds x to it and normalises the sum."""
        return rms_norm(x, self.weight, self.eps, residual, offset=self.offset, out=x if out is None else out)


Body = Callable[[Tensor, Placement, Scratch], Tensor]


class Branch(NamedTuple):
    """A residual step: stream <- gain * (stream + factor * after(body(before(stream)))). A layer has two or three."""

    before: Norm | None
    body: Body
    after: Norm | None = None
    factor: float = 1.0
    gain: Tensor | None = None  # [1]
