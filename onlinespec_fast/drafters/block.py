"""A decoder layer inside a feature drafter: its starting weights, its fused form and its differentiable one."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from onlinespec_kernels.rope import rotate
from onlinespec_kernels.swiglu import ACTIVATIONS

from ..targets.attention import Attention
from ..targets.feed_forward import Mlp
from ..targets.parts import Norm, Placement, Scratch
from ..targets.projections import Plain
from ..targets.rotary import Rotary

Generator = torch.Generator | None


def random_matrix(rows: int, columns: int, gain: float, generator: Generator) -> Tensor:
    return torch.randn(rows, columns, generator=generator) * (gain * columns**-0.5)


def initial_block(prefix: str, width: int, config: Any, generator: Generator) -> dict[str, Tensor]:
    """Returns the weights of a layer that attends to its own position and outputs its first `hidden` inputs.

    Equal query and key matrices make every position match itself best.
    """
    hidden, inner = config.hidden_size, config.intermediate_size
    size, kv_size = config.num_attention_heads * config.head_dim, config.num_key_value_heads * config.head_dim
    matching = random_matrix(size, width, 1.0, generator)
    weights = {
        "self_attn.q_proj": matching,
        "self_attn.k_proj": matching[:kv_size],
        "self_attn.v_proj": torch.eye(kv_size, width) * 0.5,
        "self_attn.o_proj": torch.eye(hidden, size) * 0.5,
        "post_attention_layernorm": torch.ones(hidden),
        "mlp.gate_proj": random_matrix(inner, hidden, 1.0, generator),
        "mlp.up_proj": random_matrix(inner, hidden, 1.0, generator),
        "mlp.down_proj": random_matrix(hidden, inner, 0.3, generator),
    }
    return {f"{prefix}{name}.weight": weight for name, weight in weights.items()}


def norm(x: Tensor, weight: Tensor, eps: float) -> Tensor:
    return F.rms_norm(x, weight.shape, weight, eps)


@dataclass(frozen=True)
class Layer:
    """A Llama layer without its first norm, from the fused runner's parts."""

    weights: Mapping[str, Tensor]  # by transformers' names; never copied
    prefix: str
    head_size: int
    eps: float
    rotary: Rotary
    index: int = 0  # whose planes of the cache it uses
    window: int | None = None
    activation: str = "silu"

    def weight(self, name: str) -> Tensor:
        return self.weights[f"{self.prefix}{name}.weight"]

    def bias(self, name: str) -> Tensor | None:
        return self.weights.get(f"{self.prefix}{name}.bias")

    def head_gain(self, kind: str) -> Tensor | None:
        """Returns the gain of the norm on each head of "q", "k" or "v", if there is one."""
        return self.weights.get(f"{self.prefix}self_attn.{kind}_norm.weight")

    def _projections(self, part: str, *names: str) -> list[Plain]:
        return [Plain(self.weight(f"{part}.{name}_proj"), self.bias(f"{part}.{name}_proj")) for name in names]

    @cached_property
    def _attention(self) -> Attention:
        *inputs, output = self._projections("self_attn", *"qkvo")
        norms = [None if gain is None else Norm(gain, self.eps) for gain in map(self.head_gain, "qkv")]
        kv_heads = inputs[1].outputs // self.head_size
        return Attention(inputs, output, self.head_size, kv_heads, self.rotary, self.index, norms, window=self.window)

    @cached_property
    def _mlp(self) -> Mlp:
        *inputs, output = self._projections("mlp", "gate", "up", "down")
        return Mlp(inputs, output, self.activation)

    def fill_cache(self, x: Tensor, placement: Placement, scratch: Scratch) -> None:
        self._attention.fill_cache(x, placement, scratch)

    def run(self, x: Tensor, residual: Tensor, placement: Placement, scratch: Scratch) -> Tensor:
        """Adds the attention's output for x [tokens, width] to `residual` in place, and returns the MLP's."""
        x = Norm(self.weight("post_attention_layernorm"), self.eps)(self._attention(x, placement, scratch), residual)
        return self._mlp(x, placement, scratch)


class UnrolledLayer:
    """Runs a layer over a window, then again for each further draft step, as drafting would.

    Row j of step u continues row j of step u - 1. It sees the first step's keys up to its own row, and the
    keys of its own earlier steps: EAGLE-3's training-time test.
    """

    def __init__(self, layer: Layer, rotary: tuple[Tensor, Tensor], present: Tensor, context: int) -> None:
        self._layer, self._rotary, self._context = layer, rotary, context
        position = torch.arange(len(present), device=present.device)
        self._distances = position[:, None] - position  # from each row back to each of the first step's keys
        self._hidden_keys = (self._distances < 0) | (~present & (self._distances > 0))
        self._steps: list[tuple[Tensor, Tensor]] = []

    def _project(self, name: str, x: Tensor) -> Tensor:
        return F.linear(x, self._layer.weight(name), self._layer.bias(name))

    def _heads(self, name: str, x: Tensor, position: int | None) -> Tensor:
        heads = self._project(f"self_attn.{name}_proj", x).view(len(x), -1, self._layer.head_size).transpose(0, 1)
        if (gain := self._layer.head_gain(name)) is not None:
            heads = norm(heads, gain, self._layer.eps)
        return heads if position is None else rotate(heads, *(table[position:][: len(x)] for table in self._rotary))

    def step(self, x: Tensor, residual: Tensor) -> Tensor:
        """Runs one draft step, and returns the rows of `residual`.

        The first `x` includes the context, and so may the first `residual`. Later ones cover only rows with a loss.
        """
        rows, step, window = len(residual), len(self._steps), self._layer.window
        first_row = self._context if step else len(x) - rows
        start, hidden_keys = first_row + step, self._hidden_keys[first_row:][:rows]
        key, value = self._heads("k", x, start + rows - len(x))[:, None], self._heads("v", x, None)[:, None]
        self._steps.append((key, value))
        query = self._heads("q", x[len(x) - rows :], start).unflatten(0, (len(key), -1)) * self._layer.head_size**-0.5
        (first_keys, first_values), *later = self._steps
        if window is not None:
            hidden_keys = hidden_keys | (self._distances[first_row:][:rows] + step >= window)
            later = later[-window:]
        scores = [(query @ first_keys.mT).masked_fill(hidden_keys, -torch.inf)]
        scores += [(query * key[:, :, :rows]).sum(-1, keepdim=True) for key, _ in later]
        weights = torch.cat(scores, -1).softmax(-1).split([score.shape[-1] for score in scores], -1)
        attended = weights[0] @ first_values
        for weight, (_, value) in zip(weights[1:], later, strict=True):
            attended = attended + weight * value[:, :, :rows]
        residual = residual + self._project("self_attn.o_proj", attended.permute(2, 0, 1, 3).flatten(1))
        x = norm(residual, self._layer.weight("post_attention_layernorm"), self._layer.eps)
        gated = ACTIVATIONS[self._layer.activation](self._project("mlp.gate_proj", x)) * self._project("mlp.up_proj", x)
        return residual + self._project("mlp.down_proj", gated)
