"""EAGLE: one layer that predicts the target's next final hidden state, read out by the target's own head."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from onlinespec_kernels import linear, linear_distill_loss

from ..core.feedback import Window
from ..targets.parts import Placement, Scratch
from .block import Generator, initial_block
from .feature import FeatureDrafter
from .growth import DynamicShape, Shape, StaticShape
from .student import Weights


class Eagle(FeatureDrafter):
    """The EAGLE drafter, with a static tree."""

    name = "eagle"
    block_prefix = "layers.0."
    default_rate = 2e-4
    default_shape: ClassVar[Shape] = StaticShape(
        {(): 4, (0,): 3, (1,): 2, (2,): 2, (3,): 1, (0, 0): 3, (0, 1): 2, (0, 2): 2, (1, 0): 1}
        | {(0, 0, 0): 3, (0, 0, 0, 0): 2}
    )
    # The token loss's weight beside the feature regression's 1.
    default_options: ClassVar[dict[str, Any]] = {"token_weight": 0.1}

    def default_taps(self, layers: int) -> Sequence[int]:
        return (layers,)

    def initial_weights(self, output_gain: Tensor, generator: Generator) -> dict[str, Tensor]:
        hidden = self.config.hidden_size
        return {
            "fc.weight": torch.cat([torch.eye(hidden) * 0.3, torch.eye(hidden) * 0.3], 1),
            "fc.bias": torch.zeros(hidden),
            **initial_block(self.block_prefix, hidden, self.config, generator),
        }

    def scaled_inputs(self, features: Tensor, embedded: Tensor) -> Tensor:
        return torch.cat([embedded, features], -1)

    def _fuse(self, features: Tensor, tokens: Tensor) -> Tensor:
        return linear(
            self.inputs(features, tokens, features.dtype), self.weights["fc.weight"], self.weights.get("fc.bias")
        )

    def encode(self, features: Tensor, tokens: Tensor, placement: Placement) -> Tensor:
        self.layer.fill_cache(self._fuse(features, tokens), placement, Scratch(features))
        return features

    def step(self, level: int, states: Tensor, tokens: Tensor, placement: Placement) -> tuple[Tensor, Tensor]:
        residual = self._fuse(states, tokens)
        states = self.layer.run(residual, residual, placement, Scratch(states)) + residual
        return states, linear(states, self.head)

    def predict(self, weights: Weights, window: Window) -> Tensor:
        """Returns the estimate of the target's feature at each of the window's rows."""
        inputs = self.inputs(window.features[:-1, self.columns], window.tokens, weights["fc.weight"].dtype)
        fused = F.linear(inputs, weights["fc.weight"], weights.get("fc.bias"))
        return self.unrolled(weights, window).step(fused, fused[window.context :])

    def loss(self, weights: Weights, window: Window) -> Tensor:
        predicted, actual = self.predict(weights, window), window.features[-window.rows :, self.columns]
        regression = F.smooth_l1_loss(predicted.float(), actual.float(), reduction="none").mean(1) @ window.weights
        tokens = linear_distill_loss(predicted, self.head.to(predicted.dtype), *self.vocabulary.targets(window))
        return regression + self.options["token_weight"] * tokens.loss


class Eagle2(Eagle):
    """The EAGLE-2 drafter: EAGLE's network, with a tree chosen by score."""

    name = "eagle2"
    default_shape = DynamicShape()
