"""Layers that carry a state from token to token: LFM2's short convolution, and Qwen's Gated DeltaNet.

A chain advances the state. A tree leaves it alone and writes `recurrent_inputs`: for each node, the few values from
which `commit` can later take the state along the accepted path.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from onlinespec_kernels import DeltaInputs, commit_delta, commit_history, gated_delta, swiglu, tree_conv

from ..core.cache import Cache, State
from .parts import Norm, Placement, Scratch
from .projections import Projection, project


@dataclass(frozen=True)
class Recurrent(ABC):
    """The base of the recurrent layers, each of which has a short causal convolution with a history."""

    layer: int
    first_column: int  # of its part of `recurrent_inputs`
    inputs: Sequence[Projection]
    output: Projection
    conv_weight: Tensor  # [channels, width]
    conv_bias: Tensor | None

    @property
    def recurrent_widths(self) -> list[int]:
        """The widths of this layer's parts of `recurrent_inputs`. The convolution's input comes first."""
        return [len(self.conv_weight)]

    @property
    def states(self) -> tuple[State, ...]:
        return (State(tuple(self.conv_weight.shape[::-1]), self.conv_weight.dtype),)

    def _own(self, recurrent_inputs: Tensor) -> Sequence[Tensor]:
        return recurrent_inputs.narrow(-1, self.first_column, sum(self.recurrent_widths)).split(
            self.recurrent_widths, -1
        )

    def _recurrent_inputs(self, placement: Placement, scratch: Scratch) -> Sequence[Tensor]:
        if placement.recurrent_inputs is None:
            return scratch.take("recurrent_inputs", sum(self.recurrent_widths)).split(self.recurrent_widths, 1)
        return self._own(placement.recurrent_inputs)

    def _convolve(self, x: Tensor, cache: Cache, ancestors: Tensor | None, silu: bool, out: Tensor) -> None:
        assert cache.state_indices is not None
        history = cache.stores.states[self.layer][0]
        tree_conv(x, self.conv_weight, self.conv_bias, history, cache.state_indices, ancestors, silu=silu, out=out)
        if ancestors is None:
            commit_history(x, history, cache.state_indices)

    def commit(self, cache: Cache, recurrent_inputs: Tensor, path: Tensor, counts: Tensor) -> None:
        """Advances the states along each row's path. `recurrent_inputs` is [rows, nodes, recurrent width]."""
        assert cache.state_indices is not None
        commit_history(
            self._own(recurrent_inputs)[0], cache.stores.states[self.layer][0], cache.state_indices, path, counts
        )

    @abstractmethod
    def __call__(self, x: Tensor, placement: Placement, scratch: Scratch) -> Tensor: ...


class ShortConv(Recurrent):
    """LFM2's gated short convolution."""

    def __call__(self, x: Tensor, placement: Placement, scratch: Scratch) -> Tensor:
        gate_in, gate_out, values = project(x, self.inputs, scratch)[0].chunk(3, 1)
        gated = swiglu(gate_in, values, activation="identity", out=self._recurrent_inputs(placement, scratch)[0])
        for cache, (rows, out) in placement.groups(gated, values):
            self._convolve(rows, cache, placement.ancestors, False, out)
        return self.output(swiglu(gate_out, values, activation="identity", out=values), scratch)


@dataclass(frozen=True)
class DeltaNet(Recurrent):
    """Qwen's Gated DeltaNet. Its inputs are qkv, z, a and b, or in Qwen3-Next qkvz and ba, laid out by key head."""

    key_heads: int
    key_size: int
    value_size: int
    a_log: Tensor
    dt_bias: Tensor
    norm: Norm

    @property
    def recurrent_widths(self) -> list[int]:
        """The widths of qkv before and after the convolution, of a and of b."""
        return [len(self.conv_weight)] * 2 + [len(self.a_log)] * 2

    @property
    def states(self) -> tuple[State, ...]:
        return *super().states, State((len(self.a_log), self.key_size, self.value_size), torch.float32)

    @property
    def is_interleaved(self) -> bool:
        return len(self.inputs) == 2

    def _qkv(self, mixed: Tensor) -> Sequence[Tensor]:
        return mixed.split([self.key_heads * self.key_size] * 2 + [len(self.a_log) * self.value_size], -1)

    def _delta_inputs(self, convolved: Tensor, a: Tensor, b: Tensor) -> DeltaInputs:
        sizes = self.key_size, self.key_size, self.value_size
        query, key, value = (
            part.unflatten(2, (-1, size)) for part, size in zip(self._qkv(convolved), sizes, strict=True)
        )
        return DeltaInputs(query, key, value, a, b, self.a_log, self.dt_bias)

    def _project(self, x: Tensor, scratch: Scratch, mixed: Tensor, z: Tensor, a: Tensor, b: Tensor) -> None:
        if not self.is_interleaved:
            project(x, self.inputs, scratch, [mixed, z, a, b])
            return
        for source, targets in zip(project(x, self.inputs, scratch), [[*self._qkv(mixed), z], [b, a]], strict=True):
            by_head = [target.unflatten(1, (self.key_heads, -1)) for target in targets]
            parts = source.unflatten(1, (self.key_heads, -1)).split([target.shape[2] for target in by_head], 2)
            for target, part in zip(by_head, parts, strict=True):
                target.copy_(part)

    def __call__(self, x: Tensor, placement: Placement, scratch: Scratch) -> Tensor:
        mixed, convolved, a, b = self._recurrent_inputs(placement, scratch)
        z, attended = (scratch.take(name, len(self.a_log) * self.value_size) for name in ("z", "attended"))
        self._project(x, scratch, mixed, z, a, b)
        heads = attended.view(len(x), -1, self.value_size)
        for cache, (rows, out, *inputs) in placement.groups(mixed, heads, convolved, a, b):
            assert cache.state_indices is not None
            self._convolve(rows, cache, placement.ancestors, True, inputs[0])
            states = cache.stores.states[self.layer][1]
            gated_delta(self._delta_inputs(*inputs), states, cache.state_indices, placement.ancestors, out=out)
        self.norm(heads.flatten(0, 1))
        return self.output(swiglu(z, attended, out=attended), scratch)

    def commit(self, cache: Cache, recurrent_inputs: Tensor, path: Tensor, counts: Tensor) -> None:
        assert cache.state_indices is not None
        super().commit(cache, recurrent_inputs, path, counts)
        inputs = self._delta_inputs(*self._own(recurrent_inputs)[1:])
        commit_delta(inputs, cache.stores.states[self.layer][1], cache.state_indices, path, counts)
