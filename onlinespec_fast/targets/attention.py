"""A layer's attention on the fused kernels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from onlinespec_kernels import rope_and_cache, swiglu, tree_attention
from onlinespec_kernels.rope import HeadNorms

from .parts import Norm, Placement, Scratch
from .projections import Projection, project
from .rotary import Rotary


@dataclass(frozen=True)
class Attention:
    """One layer's attention: its projections, head norms, RoPE, cache write and tree attention."""

    # For q, k and v. One may hold all three end to end. Without v, the values are the keys as they were projected.
    inputs: Sequence[Projection]
    output: Projection
    head_size: int
    kv_heads: int  # 0 if it reads another layer's keys and values, and then q is its only input
    rotary: Rotary
    layer: int = 0  # whose planes of the cache it uses
    norms: Sequence[Norm | None] = (None, None, None)  # for q, k and v: of each head, or as wide as all heads together
    scale: float | None = None
    window: int | None = None
    is_gated: bool = False  # each query head is followed by a gate for that head's output
    query_scales: Rotary | None = None  # applied to the queries alone, after the rotation
    is_causal: bool = True  # if not, every node of a pass sees what its last node does
    sinks: Tensor | None = None  # [heads]

    @cached_property
    def _rope_norms(self) -> HeadNorms | None:
        """The norms of q and k, if the rotation can apply them."""
        query, key, _ = self.norms
        if query is None or key is None or query.weight is None or key.weight is None or query[1:] != key[1:]:
            return None
        fits = len(self.inputs) > 1 and not self.is_gated and len(query.weight) == len(key.weight) == self.head_size
        return HeadNorms(query.weight, key.weight, query.eps, query.offset) if fits else None

    def _heads(self, projected: Tensor, part: int, out: Tensor | None = None) -> Tensor:
        """Returns q, k or v as [tokens, heads, head size], normalised in place or into `out`."""
        out, norm = projected if out is None else out, self.norms[part]
        if norm is not None and (part == 2 or self._rope_norms is None):
            width = self.head_size if norm.weight is None else len(norm.weight)
            norm(projected.view(-1, width), out=out.view(-1, width))
        return out.view(len(projected), -1, self.head_size)

    def _keys_and_values(self, projected: Sequence[Tensor], scratch: Scratch) -> list[Tensor]:
        if not projected:
            return []
        apart = scratch.take("values", projected[0].shape[1]) if len(projected) == 1 else None
        value = self._heads(projected[-1], 2, apart)
        return [self._heads(projected[0], 1), value]

    def _rotate(self, placement: Placement, query: Tensor, *new: Tensor) -> tuple[Any, ...]:
        """Applies RoPE and caches the `new` keys and values, if any. Returns the cache as the kernels take it."""
        cache, (key, value), cos, sin = placement.cache, new or (None, None), self.rotary.cos, self.rotary.sin
        arguments = *cache.stores.planes[self.layer], cache.lengths, placement.ancestors, cache.table
        rope_and_cache(query, key, value, cos, sin, *arguments, norms=self._rope_norms, chains=placement.chains)
        return arguments

    def fill_cache(self, x: Tensor, placement: Placement, scratch: Scratch) -> None:
        """Writes keys and values only, for tokens whose output nothing reads."""
        if len(self.inputs) == 1:
            self(x, placement, scratch)
            return
        key, value = self._keys_and_values(project(x, self.inputs[1:], scratch), scratch)
        unused_query = scratch.take("unused", key[0].numel()).view(key.shape)
        self._rotate(placement, *placement.rows(unused_query, key, value))

    def __call__(self, x: Tensor, placement: Placement, scratch: Scratch) -> Tensor:
        query, *others = project(x, self.inputs, scratch)
        if self.kv_heads and not others:
            width = self.kv_heads * self.head_size
            query, *others = query.split([query.shape[1] - 2 * width, width, width], 1)
        if self.is_gated:
            query, gate = query.view(len(x), -1, 2 * self.head_size).chunk(2, 2)
        query, keys_and_values = self._heads(query, 0), self._keys_and_values(others, scratch)
        attended = scratch.take("attended", query[0].numel())
        q, out, *new = placement.rows(query, attended.view(query.shape), *keys_and_values)
        arguments, chains = self._rotate(placement, q, *new), placement.chains
        if self.query_scales is not None:
            rope_and_cache(q, None, None, self.query_scales.cos, self.query_scales.sin, *arguments, chains=chains)
        if not self.is_causal:
            arguments = *arguments[:3], placement.last_ancestors, placement.cache.table
        tree_attention(q, *arguments, scale=self.scale, window=self.window, sinks=self.sinks, out=out, chains=chains)
        if self.is_gated:
            heads = attended.view(-1, self.head_size)
            swiglu(gate.view(heads.shape), heads, activation="sigmoid", out=heads)
        return self.output(attended, scratch)
