"""What a learner trains in a pretrained drafter: a low-rank adapter in front of its frozen head.

    logits = head(hidden + up(down(hidden)))

The hidden states are those that drafting computed anyway, so training never runs the drafter's layers. It scores only
the tokens that the target or the drafter found likely, and so never expands a packed head either.
"""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from onlinespec_kernels import LowRank, add_low_rank, distill_loss, top_tokens

from ...core.feedback import Episode
from ...targets import Target
from ..student import PositionStudent, Weights
from .reduced_head import ReducedHead, multiply

_RIVALS = 16  # of the drafter's likeliest tokens, against which the target's are scored
_AVERAGING = 0.05  # per step
_ROWS_AT_ONCE = 32  # whose logits are held
_SAMPLED_ROWS = 256  # of the head, for their usual length


class Examples(NamedTuple):
    hidden: Tensor  # bfloat16 [n, width]
    tokens: Tensor  # [n, k]: the candidates; -1 for one that is there twice
    shares: Tensor  # float32 [n, k]: the distribution to imitate
    weights: Tensor  # float32 [n]


class Adapter(PositionStudent):
    default_rate = 1e-3
    reads_draft_states = True

    def __init__(self, rank: int, reduced_head: ReducedHead | None = None) -> None:
        """A `reduced_head` makes it quicker to find the drafter's likeliest tokens."""
        self._rank, self._reduced_head, self.is_learning = rank, reduced_head, False
        self._untrained: dict[str, Tensor] = {}

    def place(self, head: Tensor, logit_factor: float, logit_cap: float) -> None:
        """Fits it to a head [vocabulary, width] and its device. `up` starts at zero, which changes no logit."""
        width, device = head.shape[1], head.device
        if not self._untrained:
            down = torch.randn(self._rank, width, generator=torch.Generator().manual_seed(0), device="cpu") / width**0.5
            self.set_weights({"down": down, "up": torch.zeros_like(down.T)})
            self._untrained = {"average": self.flat.clone(), "scale": self.flat.new_zeros(width)}
        self.flat, self._untrained = self.flat.to(device), {n: t.to(device) for n, t in self._untrained.items()}
        self._head, self._factor, self._cap = head, logit_factor, logit_cap
        rows = F.embedding(torch.arange(0, len(head), -(-len(head) // _SAMPLED_ROWS), device=device), head)
        # With this on the way out and `scale` on the way in, one learning rate suits every model.
        self._output_scale = 1 / (rows.float().std() * width**0.5 * logit_factor).clamp(min=1e-6)
        self._served = LowRank(rows.new_empty(self._rank, width), rows.new_empty(width, self._rank), 1.0)
        self.publish()

    def attach(self, target: Target, first_tap: int = 0) -> None:
        self.place(self._head.to(target.device), self._factor, self._cap)

    def keep_weights_on(self, device: torch.device | None) -> None:
        self.is_learning = device is not None

    def adapt(self, hidden: Tensor) -> None:
        """Applies the published weights to hidden states [n, width], in place."""
        add_low_rank(hidden, [self._served], [hidden])

    def average(self, steps: int) -> None:
        self._untrained["average"].lerp_(self.flat, 1 - (1 - _AVERAGING) ** steps)

    def publish(self) -> None:
        weights = self.layout.views(self._untrained["average"])
        self._served.down.copy_(weights["down"] * self._untrained["scale"])
        self._served.up.copy_(weights["up"] * self._output_scale)

    def revert(self) -> None:
        self.flat.copy_(self._untrained["average"])

    def absorb(self, episode: Episode) -> None:
        """Measures each channel's size, once. They differ by orders of magnitude."""
        if episode.draft_states is not None and not self._untrained["scale"].any():
            squares = episode.draft_states.float().nan_to_num(0, 0, 0).square()
            power = squares.sum(0) / squares.any(1).sum().clamp(min=1)
            self._untrained["scale"].copy_((power + power.mean() / 2).rsqrt().nan_to_num(0, 0, 0))

    def _rivals(self, hidden: Tensor) -> Tensor:
        reduced, count = self._reduced_head, min(_RIVALS, len(self._head))
        if reduced is not None and reduced.is_enough:
            return reduced.tokens[top_tokens(multiply(hidden, reduced.matrix), count)[0]]
        return top_tokens(multiply(hidden, self._head), count)[0]

    def blank_examples(self, count: int, top: int) -> Examples:
        shares = self.flat.new_ones(count, 1 + top + min(_RIVALS, len(self._head)))
        hidden = shares.new_zeros(count, self._head.shape[1], dtype=torch.bfloat16)
        return Examples(hidden, shares.long(), shares, shares[:, 0] * torch.nan)

    def examples(self, episode: Episode, emitted_only: bool, rejected_only: bool) -> Examples | None:
        if (states := episode.draft_states) is None:
            return None
        labels = torch.cat([episode.tokens[-len(states) :, None], episode.top_ids], 1)
        top = episode.top_shares()
        shares = F.pad(top * (not emitted_only), (1, 0), value=float(emitted_only))
        is_used = states.any(1) & states.isfinite().all(1) & (labels[:, :2] < len(self._head)).all(1)
        is_used &= episode.rejected | (not rejected_only)
        if not len(states := states[is_used]):
            return None
        self.adapt(adapted := states.clone())
        tokens = torch.cat([labels[is_used], torch.cat(list(map(self._rivals, adapted.split(_ROWS_AT_ONCE))))], 1)
        same = tokens[:, :, None] == tokens[:, None]
        shares = (same[..., : labels.shape[1]] * shares[is_used, None]).sum(2)
        is_dropped = same.tril(-1).any(2) | (tokens >= len(self._head))
        return Examples(
            states.bfloat16(), tokens.masked_fill(is_dropped, -1), shares * ~is_dropped, top.new_ones(len(tokens))
        )

    def loss(self, weights: Weights, window: Examples) -> Tensor:
        hidden, dtype = window.hidden.float(), weights["down"].dtype
        update = F.linear(F.linear((hidden * self._untrained["scale"]).to(dtype), weights["down"]), weights["up"])
        rows = F.embedding(window.tokens.clamp(min=0), self._head).float()
        logits = (rows @ (hidden + update.float() * self._output_scale)[..., None])[..., 0] * self._factor
        logits = (logits / self._cap).tanh() * self._cap if self._cap else logits
        target = (window.shares + (window.weights == 0)[:, None]).log()
        weights_of_rows = window.weights / window.weights.sum().clamp(min=1)
        return distill_loss(logits.masked_fill(window.tokens < 0, -torch.inf), target, weights_of_rows).loss

    def buffers(self) -> dict[str, Tensor]:
        return self._untrained

    def spec(self) -> dict[str, Any]:
        return {"rank": self._rank}

    @classmethod
    def restore(cls, spec: dict[str, Any], state: Weights) -> "Adapter":
        adapter = cls(spec["rank"])
        adapter.set_weights({name: state[name] for name in ("down", "up")})
        adapter._untrained = {name: state[name].clone() for name in ("average", "scale")}
        return adapter

    def copy_on(self, target: Target) -> "Adapter":
        other = self.restore(self.spec(), self.state_dict())
        other.place(self._head.to(target.device), self._factor, self._cap)
        return other
