"""EAGLE-3: one layer over three of the target's hidden states, trained on its own unrolled drafts."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from onlinespec_kernels import linear, linear_distill_loss, rms_norm

from ..feedback import Episode, Window
from ..targets import Target
from ..targets.layer import Placement, Scratch
from .block import TUNE, initial_block, norm
from .feature import FeatureDrafter, final_norm_gain
from .growth import DynamicShape
from .student import Weights

_STEP_DECAY = 0.8


class Eagle3(FeatureDrafter):
    name = "eagle3"
    block_prefix = "midlayer."
    default_rate = 1e-3

    def __init__(self, shape: DynamicShape | None = None, vocabulary_size: int | None = None, unroll: int = 2) -> None:
        super().__init__(shape or DynamicShape(), vocabulary_size)
        self.unroll = unroll

    def default_taps(self, layers: int) -> Sequence[int]:
        return sorted(min(max(tap, 0), layers - 1) for tap in (2, layers // 2, layers - 3))

    def initial_weights(self, target: Target, generator: torch.Generator) -> dict[str, Tensor]:
        hidden = target.hidden_size
        ones = torch.ones(hidden, device="cpu")
        # The taps' channels differ in size by orders of magnitude. 0 stands for "not measured yet".
        self.feature_scale = torch.zeros(3 * hidden, device="cpu")
        return {
            "fc.weight": F.pad(ones.diag(), (2 * hidden, 0)) * TUNE["fc"],
            "midlayer.input_layernorm.weight": ones,
            "midlayer.hidden_norm.weight": ones,
            **initial_block(self.block_prefix, 2 * hidden, self.config, generator),
            "norm.weight": final_norm_gain(target) * TUNE["norm"],
        }

    def attach(self, target: Target, first_tap: int = 0) -> None:
        super().attach(target, first_tap)
        self.feature_scale = self.feature_scale.to(target.device, torch.float32)

    def buffers(self) -> dict[str, Tensor]:
        return super().buffers() | {"feature_scale": self.feature_scale}

    def absorb(self, episode: Episode) -> None:
        super().absorb(episode)
        if not self.feature_scale.any():
            squares = episode.features[:, self.columns].float().nan_to_num().square()
            # The first position is an outlier in most models.
            power = (squares[1:] if len(squares) > 1 else squares).mean(0).view(3, -1)
            self.feature_scale.copy_(
                (power * TUNE["chan"] + power.mean(1, keepdim=True) * 0.5 + 1e-12).rsqrt().flatten() * TUNE["scale"]
            )

    def _layer_input(self, states: Tensor, tokens: Tensor) -> Tensor:
        x = states.new_empty(len(states), 2 * states.shape[1])
        embedded, hidden = x.chunk(2, 1)
        rms_norm(self.embed(tokens), self.layer.weight("input_layernorm"), self.layer.eps, out=embedded)
        rms_norm(states, self.layer.weight("hidden_norm"), self.layer.eps, out=hidden)
        return x

    def encode(self, features: Tensor, tokens: Tensor, placement: Placement) -> Tensor:
        states = linear((features * self.feature_scale).to(features.dtype), self.weights["fc.weight"])
        self.layer.fill_cache(self._layer_input(states, tokens), placement, Scratch(states))
        return states

    def step(self, level: int, states: Tensor, tokens: Tensor, placement: Placement) -> tuple[Tensor, Tensor]:
        update = self.layer.run(self._layer_input(states, tokens), states, placement, Scratch(states))
        return states, linear(rms_norm(update, self.weights["norm.weight"], self.layer.eps, states), self.head)

    def loss(self, weights: Weights, window: Window) -> Tensor:
        layer, eps, dtype = self.unrolled(weights, window), self.layer.eps, weights["fc.weight"].dtype
        embedded = norm(self.embed(window.tokens).to(dtype), weights["midlayer.input_layernorm.weight"], eps)
        states = F.linear((window.features[:-1, self.columns] * self.feature_scale).to(dtype), weights["fc.weight"])
        targets, row_weights = self.vocabulary.targets(window)
        head, losses = self.head.to(dtype), []
        for step in range(self.unroll):
            rows = window.rows - step
            x = torch.cat([embedded[-len(states) :], norm(states, weights["midlayer.hidden_norm.weight"], eps)], 1)
            states = layer.step(x, states[-rows:])
            output = norm(states, weights["norm.weight"], eps)
            losses.append(
                linear_distill_loss(output, head, targets[step:], row_weights[step:]).loss * _STEP_DECAY**step
            )
            TUNE.get("probe", lambda *a: 0)(step, output, head, window)
            states = states[:-1]
        return torch.stack(losses).sum() / sum(_STEP_DECAY**step for step in range(self.unroll))
