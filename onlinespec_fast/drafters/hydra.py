"""Hydra: a prefix layer over the target's final hidden states, then one head per depth that reads the path so far."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from onlinespec_kernels import linear, linear_distill_loss, rms_norm

from ..core.feedback import Window
from ..targets.parts import Placement, Scratch
from .block import Generator, initial_block, norm
from .feature import FeatureDrafter
from .growth import StaticShape
from .student import Weights

PREFIX = "prefix_embeding_layer."  # spelled as in the published checkpoints


class Hydra(FeatureDrafter):
    """The Hydra drafter, with a static tree."""

    name = "hydra"
    block_prefix = PREFIX + "layers.0."
    default_rate = 3e-4
    default_shape = StaticShape(
        {(): 10, (0,): 10, (1,): 7, (2,): 3, (3,): 2, (0, 0): 10, (0, 1): 3, (0, 2): 2, (1, 0): 2, (2, 0): 1}
        | {(rank,): 1 for rank in range(4, 10)}
        | {(0, rank): 1 for rank in range(3, 8)}
        | {(0, 0, 0): 2}
    )
    default_options: ClassVar[dict[str, Any]] = {"heads": 4, "blocks": 2}

    def default_taps(self, layers: int) -> Sequence[int]:
        return (layers,)

    def initial_weights(self, output_gain: Tensor, generator: Generator) -> dict[str, Tensor]:
        hidden = self.config.hidden_size
        weights = {
            f"{self.block_prefix}input_layernorm.weight": torch.ones(hidden),
            **initial_block(self.block_prefix, hidden, self.config, generator),
            f"{PREFIX}norm.weight": torch.ones(hidden),
        }
        for head in range(self.options["heads"]):
            identity = torch.eye(hidden)
            skip = torch.cat([F.pad(identity * 0.3, (0, head * hidden)), identity * 0.3], 1)
            matrices = {"1.res_connection": skip, "1.linear": torch.zeros_like(skip)}
            if self.options["blocks"] > 1:  # one set of weights serves all the later blocks
                matrices["3.linear"] = torch.zeros_like(identity)
            for name, matrix in matrices.items():
                weights |= {
                    f"hydra_mlp.{head}.{name}.weight": matrix,
                    f"hydra_mlp.{head}.{name}.bias": torch.zeros(hidden),
                }
        return weights

    def scaled_inputs(self, features: Tensor, embedded: Tensor) -> Tensor:
        return embedded

    def _head_body(self, weights: Weights, head: int, x: Tensor, product: Callable[..., Tensor]) -> Tensor:
        def project(name: str, x: Tensor) -> Tensor:
            return product(x, weights[f"hydra_mlp.{head}.{name}.weight"], weights[f"hydra_mlp.{head}.{name}.bias"])

        y = project("1.res_connection", x) + F.silu(project("1.linear", x))
        for _ in range(self.options["blocks"] - 1):
            y = y + F.silu(project("3.linear", y))
        return y

    def _output_layer(self, weights: Weights, head: int) -> tuple[Tensor, Tensor | None]:
        return weights.get(f"hydra_lm_head.{head}.1.weight", self.head), weights.get(f"hydra_lm_head.{head}.1.bias")

    def _normed(self, features: Tensor) -> Tensor:
        return rms_norm(features, self.layer.weight("input_layernorm"), self.layer.eps)

    def encode(self, features: Tensor, tokens: Tensor, placement: Placement) -> Tensor:
        self.layer.fill_cache(self._normed(features), placement, Scratch(features))
        return features

    def step(self, level: int, states: Tensor, tokens: Tensor, placement: Placement) -> tuple[Tensor, Tensor]:
        if level == 0:
            update = self.layer.run(self._normed(states), states, placement, Scratch(states))
            states = rms_norm(update, self.weights[f"{PREFIX}norm.weight"], self.layer.eps, states)
        states = torch.cat([states, self.inputs(states, tokens, states.dtype)], 1)
        return states, linear(
            self._head_body(self.weights, level, states, linear), *self._output_layer(self.weights, level)
        )

    def unroll(self, weights: Weights, window: Window) -> list[Tensor]:
        """Returns each head's output before its last layer; head i covers the window's rows from i on."""
        gain, eps = weights[f"{self.block_prefix}input_layernorm.weight"], self.layer.eps
        features = window.features[:-1, self.columns].to(gain.dtype)
        states = self.unrolled(weights, window).step(norm(features, gain, eps), features[window.context :])
        states = norm(states, weights[f"{PREFIX}norm.weight"], eps)
        embedded = self.inputs(features, window.tokens[window.context :], gain.dtype)
        outputs = []
        for head in range(self.options["heads"]):
            states = torch.cat([states[: window.rows - head], embedded[head:]], 1)
            outputs.append(self._head_body(weights, head, states, F.linear))
        return outputs

    def loss(self, weights: Weights, window: Window) -> Tensor:
        targets, row_weights = self.vocabulary.targets(window)
        losses = []
        for head, output in enumerate(self.unroll(weights, window)):
            matrix, bias = self._output_layer(weights, head)
            losses.append(
                linear_distill_loss(output, matrix.to(output.dtype), targets[head:], row_weights[head:], bias=bias).loss
            )
        return torch.stack(losses).mean()
