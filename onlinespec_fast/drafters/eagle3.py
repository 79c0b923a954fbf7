"""EAGLE-3: a layer over several of the target's hidden states, trained on its own unrolled drafts."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from onlinespec_kernels import linear, linear_distill_loss, rms_norm

from ..core.feedback import Window
from ..targets.parts import Placement, Scratch
from .block import Generator, Layer, initial_block, norm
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
        weights = {
            "fc.weight": F.pad(torch.eye(hidden), (2 * hidden, 0)) * 1.5,
            "midlayer.input_layernorm.weight": torch.ones(hidden),
            "midlayer.hidden_norm.weight": torch.ones(hidden),
            **initial_block(self.block_prefix, 2 * hidden, self.config, generator),
            "norm.weight": output_gain * 0.4,
        }
        for prefix in map(self.layer_prefix, range(1, self.config.num_hidden_layers)):
            weights[f"{prefix}input_layernorm.weight"] = torch.ones(hidden)
            weights |= initial_block(prefix, hidden, self.config, generator)
        return weights

    @property
    def tap_width(self) -> int:
        return len(self.buffers()["input_scale"]) // len(self.taps)

    def scaled_inputs(self, features: Tensor, embedded: Tensor) -> Tensor:
        return features

    def _fc_input(self, weights: Weights, features: Tensor) -> Tensor:
        x, eps = (features * self.input_scale).to(weights["fc.weight"].dtype), self.layer.eps
        if "input_norm.weight" in weights:
            x = norm(x, weights["input_norm.weight"], eps)
        if "fc_norm.0.weight" in weights:
            taps = x.chunk(len(self.taps), 1)
            x = torch.cat([norm(tap, weights[f"fc_norm.{i}.weight"], eps) for i, tap in enumerate(taps)], 1)
        return x

    def _layer_input(self, states: Tensor, tokens: Tensor) -> Tensor:
        x = states.new_empty(len(states), 2 * states.shape[1])
        embedded, hidden = x.chunk(2, 1)
        rms_norm(self.embed(tokens), self.layer.weight("input_layernorm"), self.layer.eps, out=embedded)
        rms_norm(states, self.layer.weight("hidden_norm"), self.layer.eps, out=hidden)
        return x

    def _up_to_last_layer(
        self, states: Tensor, tokens: Tensor, placement: Placement, scratch: Scratch
    ) -> tuple[Layer, Tensor, Tensor]:
        """Runs all layers before the last, overwriting `states`. Returns the last, with its input and its residual."""
        layer, x = self.layer, self._layer_input(states, tokens)
        residual = states.copy_(x.chunk(2, 1)[1]) if self.options["norm_before_residual"] else states
        for following in self.later_layers:
            update = layer.run(x, residual, placement, scratch)
            layer, x = following, rms_norm(update, following.weight("input_layernorm"), layer.eps, residual)
        return layer, x, residual

    def encode(self, features: Tensor, tokens: Tensor, placement: Placement) -> Tensor:
        states = linear(self._fc_input(self.weights, features), self.weights["fc.weight"])
        if self.later_layers:
            # Features past a text's end may hold anything, and attention's mask does not keep NaN out.
            layer, x, _ = self._up_to_last_layer(states.nan_to_num(0, 0, 0), tokens, placement, Scratch(states))
        else:
            layer, x = self.layer, self._layer_input(states, tokens)
        layer.fill_cache(x, placement, Scratch(states))
        return states

    def step(self, level: int, states: Tensor, tokens: Tensor, placement: Placement) -> tuple[Tensor, Tensor]:
        layer, x, states = self._up_to_last_layer(states, tokens, placement, scratch := Scratch(states))
        update = layer.run(x, states, placement, scratch)
        output = rms_norm(update, self.weights["norm.weight"], self.layer.eps, states)
        logits = linear(output, self.weights.get("lm_head.weight", self.head))
        return output if self.options["norm_output"] else states, logits

    def unroll(self, weights: Weights, window: Window, steps: int) -> list[Tensor]:
        """Returns the head's input at each draft step; step u covers the window's rows from u on."""
        *layers, last = (self.unrolled(weights, window, index) for index in range(self.config.num_hidden_layers))
        eps = self.layer.eps
        states = F.linear(self._fc_input(weights, window.features[:-1, self.columns]), weights["fc.weight"])
        embedded = norm(self.embed(window.tokens).to(states.dtype), weights["midlayer.input_layernorm.weight"], eps)
        outputs = []
        for step in range(steps):
            normed = norm(states, weights["midlayer.hidden_norm.weight"], eps)
            residual = normed if self.options["norm_before_residual"] else states
            x = torch.cat([embedded[-len(states) :], normed], 1)
            for index, layer in enumerate(layers, 1):  # these run on the context too, for the next one's keys
                residual = layer.step(x, residual)
                x = norm(residual, weights[f"{self.layer_prefix(index)}input_layernorm.weight"], eps)
            states = last.step(x, residual[step - window.rows :])
            outputs.append(norm(states, weights["norm.weight"], eps))
            states = (outputs[-1] if self.options["norm_output"] else states)[:-1]
        return outputs

    def loss(self, weights: Weights, window: Window) -> Tensor:
        targets, row_weights = self.vocabulary.targets(window)
        head = weights.get("lm_head.weight", self.head).to(weights["fc.weight"].dtype)
        shares = [_STEP_DECAY**step for step in range(self.options["unroll"])]
        # All steps share one product, since each would hold a gradient as large as the head.
        outputs = torch.cat(self.unroll(weights, window, len(shares)))
        targets = torch.cat([targets[step:] for step in range(len(shares))])
        row_weights = torch.cat([row_weights[step:] * (share / sum(shares)) for step, share in enumerate(shares)])
        return linear_distill_loss(outputs, head, targets, row_weights).loss
