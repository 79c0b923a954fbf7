"""A Llama-style decoder layer on the fused kernels, shared by the target runner and the drafters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from onlinespec_kernels import KVCache, rms_norm, rope_and_cache, swiglu, tree_attention
from onlinespec_kernels.linear import Projection, project

from .rotary import Rotary


class Placement(NamedTuple):
    """Where one pass's tokens go in one layer's cache."""

    rotary: Rotary
    cache: KVCache
    layer: int = 0
    ancestors: Tensor | None = None
    sizes: Sequence[int] = ()  # if given, the rows are chains of these lengths; else all rows are equally long

    def groups(self, *tensors: Tensor) -> Iterator[tuple[tuple[Any, ...], list[Tensor]]]:
        """Cuts tensors [tokens, ...] into groups of equally long rows, [rows, nodes, ...].

        Each group comes with the cache arguments that the kernels take for it.
        """
        planes, lengths, table = self.cache.layer(self.layer), self.cache.lengths, self.cache.table
        if not self.sizes:
            yield (*planes, lengths, self.ancestors, table), [each.unflatten(0, (len(lengths), -1)) for each in tensors]
            return
        assert table is not None
        for row, parts in enumerate(zip(*(each[None].split(list(self.sizes), 1) for each in tensors), strict=True)):
            yield (*planes, lengths[row : row + 1], None, table[row : row + 1]), list(parts)


class Scratch:
    """Activations reused by every layer of a pass, so that they stay in cache and a recording stays small."""

    def __init__(self, like: Tensor) -> None:
        self._like = like
        self._tensors: dict[tuple[str, int], Tensor] = {}

    def take(self, name: str, width: int) -> Tensor:
        if (name, width) not in self._tensors:
            self._tensors[name, width] = self._like.new_empty(len(self._like), width)
        return self._tensors[name, width]


@dataclass(frozen=True)
class Layer:
    weights: Mapping[str, Tensor]  # by transformers' names; never copied
    prefix: str
    head_size: int
    eps: float
    window: int | None = None

    def weight(self, name: str) -> Tensor:
        return self.weights[f"{self.prefix}{name}.weight"]

    def bias(self, name: str) -> Tensor | None:
        return self.weights.get(f"{self.prefix}{name}.bias")

    def _project(self, x: Tensor, scratch: Scratch, *names: str) -> list[Tensor]:
        weights = {name: self.weight(name) for name in names}
        return project(x, [Projection(w, self.bias(name), scratch.take(name, len(w))) for name, w in weights.items()])

    def _heads(self, x: Tensor, scratch: Scratch, kinds: str) -> list[Tensor]:
        """Some of "qkv", as [tokens, heads, head size]."""
        projected = self._project(x, scratch, *(f"self_attn.{kind}_proj" for kind in kinds))
        for kind, heads in zip(kinds, projected, strict=True):
            if (norm := self.weights.get(f"{self.prefix}self_attn.{kind}_norm.weight")) is not None:
                rms_norm(heads.view(-1, self.head_size), norm, self.eps, out=heads.view(-1, self.head_size))
        return [heads.view(len(x), -1, self.head_size) for heads in projected]

    def fill_cache(self, x: Tensor, placement: Placement, scratch: Scratch) -> None:
        """Writes keys and values only, for tokens whose output nothing reads."""
        key, value = self._heads(x, scratch, "kv")
        unused_query = scratch.take("unused", key[0].numel()).view(key.shape)
        for cache, (q, k, v) in placement.groups(unused_query, key, value):
            rope_and_cache(q, k, v, placement.rotary.cos, placement.rotary.sin, *cache)

    def run(self, x: Tensor, residual: Tensor, placement: Placement, scratch: Scratch) -> Tensor:
        """x [tokens, width] is the attention's input. Its output is added to `residual` in place.

        Returns the MLP's output, which the caller's next norm adds.
        """
        query, key, value = self._heads(x, scratch, "qkv")
        attended = scratch.take("attended", query[0].numel())
        for cache, (q, k, v, out) in placement.groups(query, key, value, attended.view(query.shape)):
            rope_and_cache(q, k, v, placement.rotary.cos, placement.rotary.sin, *cache)
            tree_attention(q, *cache, window=self.window, out=out)
        (x,) = self._project(attended, scratch, "self_attn.o_proj")
        rms_norm(x, self.weight("post_attention_layernorm"), self.eps, residual, out=x)
        gate, up = self._project(x, scratch, "mlp.gate_proj", "mlp.up_proj")
        return self._project(swiglu(gate, up, out=gate), scratch, "mlp.down_proj")[0]
