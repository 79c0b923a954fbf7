"""Hedge over independent learners with geometrically spaced rates.

    w = sum_i p_i w_i,    p_i proportional to exp(-sensitivity * discounted cumulative loss of w_i)

The members' weights are averaged into one drafter, so drafting costs what it did.
"""

from dataclasses import dataclass, fields
from typing import ClassVar

import torch
from torch import Tensor

from ..core.tensors import nested
from .descent import Objective, Ogd
from .optimistic import Optimistic


@dataclass
class Ensemble(Ogd):
    """Trains `members` copies of the weights at different rates, and drafts with their Hedge-weighted average."""

    members: int = 3
    ratio: float = 3.0  # between neighbouring rates; `rate` is the middle one
    sensitivity: float = 10.0
    discount: float = 0.9  # per step; at the paper's 1, the member that led before a shift stays ahead long after it
    regroup: bool = False  # members go on from their average after each step, instead of independently

    name = "ensemble"
    base: ClassVar[type[Ogd]] = Ogd
    hint: ClassVar[float] = 0.0  # the weight of the latest loss as a guess at the next

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.members < 1 or self.ratio <= 0 or self.sensitivity <= 0 or not 0 < self.discount <= 1:
            raise ValueError("need members >= 1, ratio > 0, sensitivity > 0 and 0 < discount <= 1")
        if self.regroup and self.base is not Ogd:
            raise ValueError("optimistic members keep anchors of their own, and cannot regroup")

    def start(self, weights: Tensor, rate: float) -> None:
        settings = {field.name: getattr(self, field.name) for field in fields(Ogd)}
        self._learners = [self.base(**settings) for _ in range(self.members)]
        self._weights = weights.repeat(self.members, 1)
        self._cumulative, self._latest = weights.new_zeros(2, self.members)
        for index, learner in enumerate(self._learners):
            learner.start(self._weights[index], rate * self.ratio ** (index - (self.members - 1) / 2))

    def restart(self, weights: Tensor) -> None:
        self._weights.copy_(weights)
        self._cumulative.zero_()
        self._latest.zero_()
        for learner in self._learners:
            learner.restart(weights)

    def state_dict(self) -> dict[str, Tensor]:
        members = nested({str(index): learner.state_dict() for index, learner in enumerate(self._learners)})
        return members | {"weights": self._weights, "cumulative": self._cumulative, "latest": self._latest}

    def mixture(self) -> Tensor:
        return (-self.sensitivity * (self._cumulative + self.hint * self._latest)).softmax(0)

    def step(self, weights: Tensor, objective: Objective, unseen: Tensor) -> Tensor:
        members = zip(self._learners, self._weights, strict=True)
        losses = torch.stack([learner.step(own, objective, unseen) for learner, own in members])
        loss = self.mixture() @ losses
        # A loss on data already trained on would reward whichever member memorises fastest.
        counts = (unseen > 0) & losses.isfinite().any()
        losses = losses.nan_to_num(1e4, 1e4)
        self._cumulative.copy_(
            torch.where(counts, self.discount * self._cumulative + losses - losses.min(), self._cumulative)
        )
        self._latest.copy_(torch.where(counts, losses, self._latest))
        torch.mv(self._weights.T, self.mixture(), out=weights)
        if self.regroup:
            self._weights.copy_(weights)
        return loss


@dataclass
class OptimisticEnsemble(Ensemble):
    """An ensemble that is optimistic at both levels: in each member's descent, and in Hedge."""

    name = "optimistic-ensemble"
    base = Optimistic
    hint = 1.0
