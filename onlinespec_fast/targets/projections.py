"""A layer's matrix products, whatever form their weights have. The weights are the model's own, read where they lie."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from itertools import groupby, zip_longest
from typing import Any, Self

import torch
from torch import Tensor, nn

from onlinespec_kernels import LowRank, Packed, add_low_rank, scale_add, swiglu
from onlinespec_kernels.linear import Product, multiply, multiply_gated
from onlinespec_kernels.packed_linear import PackedProduct, multiply_packed

from .base import failing_as_unsupported
from .parts import Scratch

_AT_ONCE = 3  # as many as one call of a kernel takes


class Projection(ABC):
    """A linear layer of the fused runner. Each subclass handles one form of weight."""

    outputs: int
    capturable = True
    adapters: Sequence[LowRank] = ()  # LoRA's updates, which are added to the product

    @classmethod
    @abstractmethod
    def multiply(cls, x: Tensor, projections: Sequence[Self], outs: Sequence[Tensor], scratch: Scratch) -> None:
        """Applies up to three projections of this kind to one x."""

    def refresh(self) -> None:  # noqa: B027
        """Catches up with weights that have been written in place."""

    def __call__(self, x: Tensor, scratch: Scratch) -> Tensor:
        return project(x, [self], scratch, [scratch.take("projected", self.outputs)])[0]


class Plain(Projection):
    """A projection with an ordinary float weight."""

    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        self.weight, self.bias, self.outputs = weight, bias, len(weight)

    @classmethod
    def multiply(cls, x: Tensor, projections: Sequence[Self], outs: Sequence[Tensor], scratch: Scratch) -> None:
        multiply(x, [Product(each.weight, each.bias, out) for each, out in zip(projections, outs, strict=True)])


class Autocast(Plain):
    """Multiplies in half precision as autocast does, and like it keeps a copy of the weights in that precision."""

    def __init__(self, weight: Tensor, bias: Tensor | None, dtype: torch.dtype) -> None:
        self._originals = weight, bias
        super().__init__(weight.to(dtype), None if bias is None else bias.to(dtype))

    def refresh(self) -> None:
        for copy, original in zip((self.weight, self.bias), self._originals, strict=True):
            if copy is not None and original is not None:
                copy.copy_(original)

    @classmethod
    def multiply(cls, x: Tensor, projections: Sequence[Self], outs: Sequence[Tensor], scratch: Scratch) -> None:
        dtype = projections[0].weight.dtype
        halves = [scratch.take(f"half {index}", each.outputs, dtype) for index, each in enumerate(projections)]
        super().multiply(scale_add(x, out=scratch.take("half", x.shape[1], dtype)), projections, halves, scratch)
        for half, out in zip(halves, outs, strict=True):
            scale_add(half, out=out)


class Quantised(Projection):
    """A projection with a quantised weight, in the kernels' packed layout."""

    def __init__(self, weight: Packed, bias: Tensor | None) -> None:
        self.weight, self.bias, self.outputs = weight, bias, weight.outputs

    @classmethod
    def multiply(cls, x: Tensor, projections: Sequence[Self], outs: Sequence[Tensor], scratch: Scratch) -> None:
        pairs = zip(projections, outs, strict=True)
        multiply_packed(x, [PackedProduct(each.weight, each.bias, out) for each, out in pairs])


def _is_capturable(module: Any) -> bool:
    """Returns whether it is a 4-bit layer of bitsandbytes, with or without a LoRA. Others may read on the host."""
    if type(module).__module__ == "peft.tuners.lora.bnb" and not module.lora_variant:
        module = module.base_layer
    kind = type(module)
    return kind.__module__ == "bitsandbytes.nn.modules" and kind.__name__ in ("Linear4bit", "LinearNF4", "LinearFP4")


class Delegated(Projection):
    """Calls a module that treats every token by itself: another library's layer, say."""

    def __init__(self, module: nn.Module, outputs: int, precision: Callable[[], AbstractContextManager[Any]]) -> None:
        self.module, self.outputs, self._precision = module, outputs, precision
        self.capturable = _is_capturable(module)

    @classmethod
    def multiply(cls, x: Tensor, projections: Sequence[Self], outs: Sequence[Tensor], scratch: Scratch) -> None:
        for each, out in zip(projections, outs, strict=True):
            with each._precision(), failing_as_unsupported(f"a {type(each.module).__name__}"):
                out.copy_(each.module(x[None])[0].reshape(out.shape))  # some give a tuple, whose first is the batch


def _outs(projections: Sequence[Projection], scratch: Scratch) -> list[Tensor]:
    return [scratch.take(f"projected {index}", each.outputs) for index, each in enumerate(projections)]


def project(
    x: Tensor, projections: Sequence[Projection], scratch: Scratch, outs: Sequence[Tensor] | None = None
) -> Sequence[Tensor]:
    """Applies several projections to one x. Without `outs`, the results last until the next such call."""
    outs = outs or _outs(projections, scratch)
    for start in range(0, len(projections), _AT_ONCE):
        pairs = list(zip(projections, outs, strict=True))[start : start + _AT_ONCE]
        for kind, group in groupby(pairs, lambda pair: type(pair[0])):
            alike, own_outs = zip(*group, strict=True)
            kind.multiply(x, alike, own_outs, scratch)
        # Adapters that are active together write the same output, so they are applied one after another.
        for updates in zip_longest(*([(adapter, out) for adapter in each.adapters] for each, out in pairs)):
            add_low_rank(x, *zip(*filter(None, updates), strict=True))
    return outs


def project_gated(x: Tensor, projections: Sequence[Projection], activation: str, scratch: Scratch) -> Tensor:
    """Returns activation(gate) * up, from the two projections, or from one that holds them end to end."""
    plain = [each for each in projections if type(each) is Plain and not each.adapters]
    if len(plain) == 2:
        products = (
            Product(each.weight, each.bias, out) for each, out in zip(plain, _outs(plain, scratch), strict=True)
        )
        return multiply_gated(x, next(products), next(products), activation)
    projected = project(x, projections, scratch)
    gate, up = projected if len(projected) == 2 else projected[0].chunk(2, 1)
    return swiglu(gate, up, activation=activation, out=gate)
