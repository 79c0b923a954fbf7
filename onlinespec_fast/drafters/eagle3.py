"""EAGLE-3: one layer over three of the target's hidden states, trained on its own unrolled drafts."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from onlinespec_kernels import linear, linear_distill_loss, rms_norm

from ..core.feedback import Window
from ..targets.parts import Placement, Scratch
from .block import Generator, initial_block, norm
from .feature import FeatureDrafter
from .growth import DynamicShape
from .student import Weights

_STEP_DECAY = 0.8


class Eagle3(FeatureDrafter):
    """The EAGLE-3 drafter, with a tree chosen by score."""

    name = "eagle3"
    block_prefix = "midlayer."
    default_rate = 3e-4
    input_gain = 3.0  # a large residual stream keeps early steps on the layer from swamping it
    default_shape = DynamicShape()
    # `unroll` is the number of draft steps trained. The other two describe variants in published checkpoints.
    default_options: ClassVar[dict[str, Any]] = {"unroll": 2, "norm_before_residual": False, "norm_output": False}

    def default_taps(self, layers: int) -> Sequence[int]:
        return sorted(min(max(tap, 0), layers - 1) for tap in (2, layers // 2, layers - 3))

    def initial_weights(self, output_gain: Tensor, generator: Generator) -> dict[str, Tensor]:
        hidden = self.config.hidden_size
        return {
            "fc.weight": F.pad(torch.eye(hidden), (2 * hidden, 0)) * 1.5,
            "midlayer.input_layernorm.weight": torch.ones(hidden),
            "midlayer.hidden_norm.weight": torch.ones(hidden),
            **initial_block(self.block_prefix, 2 * hidden, self.config, generator),
            "norm.weight": output_gain * 0.4,
        }

    def scaled_inputs(self, features: Tensor, embedded: Tensor) -> Tensor:
        return features

    def _fc_input(self, weights: Weights, features: Tensor) -> Tensor:
        x, eps = (features * self.input_scale).to(weights["fc.weight"].dtype), self.layer.eps
        if "input_norm.weight" in weights:
            x = norm(x, weights["input_norm.weight"], eps)
        if "fc_norm.0.weight" in weights:
            x = torch.cat([norm(tap, weights[f"fc_norm.{i}.weight"], eps) for i, tap in enumerate(x.chunk(3, 1))], 1)
        return x

    def _layer_input(self, states: Tensor, tokens: Tensor) -> Tensor:
        x = states.new_empty(len(states), 2 * states.shape[1])
        embedded, hidden = x.chunk(2, 1)
        rms_norm(self.embed(tokens), self.layer.weight("input_layernorm"), self.layer.eps, out=embedded)
        rms_norm(states, self.layer.weight("hidden_norm"), self.layer.eps, out=hidden)
        return x

    def encode(self, features: Tensor, tokens: Tensor, placement: Placement) -> Tensor:
        states = linear(self._fc_input(self.weights, features), self.weights["fc.weight"])
        self.layer.fill_cache(self._layer_input(states, tokens), placement, Scratch(states))
        return states

    def step(self, level: int, states: Tensor, tokens: Tensor, placement: Placement) -> tuple[Tensor, Tensor]:
        x = self._layer_input(states, tokens)
        if self.options["norm_before_residual"]:
            states = x.chunk(2, 1)[1].clone()
        update = self.layer.run(x, states, placement, Scratch(states))
        output = rms_norm(update, self.weights["norm.weight"], self.layer.eps, states)
        logits = linear(output, self.weights.get("lm_head.weight", self.head))
        return output if self.options["norm_output"] else states, logits

    def unroll(self, weights: Weights, window: Window, steps: int) -> list[Tensor]:
        """Returns the head's input at each draft step; step u covers the window's rows from u on."""
        layer, eps = self.unrolled(weights, window), self.layer.eps
        states = F.linear(self._fc_input(weights, window.features[:-1, self.columns]), weights["fc.weight"])
        embedded = norm(self.embed(window.tokens).to(states.dtype), weights["midlayer.input_layernorm.weight"], eps)
        outputs = []
        for step in range(steps):
            normed = norm(states, weights["midlayer.hidden_norm.weight"], eps)
            residual = normed if self.options["norm_before_residual"] else states
            states = layer.step(torch.cat([embedded[-len(states) :], normed], 1), residual[step - window.rows :])
            outputs.append(norm(states, weights["norm.weight"], eps))
            states = (outputs[-1] if self.options["norm_output"] else states)[:-1]
        return outputs

    def loss(self, weights: Weights, window: Window) -> Tensor:
        targets, row_weights = self.vocabulary.targets(window)
        head = weights.get("lm_head.weight", self.head).to(weights["fc.weight"].dtype)
        shares = [_STEP_DECAY**step for step in range(self.options["unroll"])]
        losses = [
            linear_distill_loss(output, head, targets[step:], row_weights[step:]).loss * shares[step]
            for step, output in enumerate(self.unroll(weights, window, len(shares)))
        ]
        return torch.stack(losses).sum() / sum(shares)
