"""Optimistic descent, with the last gradient as the guess at the next.

    anchor <- Proj[anchor - rate * gradient(w)];    w <- Proj[anchor - rate * gradient(w)]

Unlike momentum, the hint moves only the weights that draft. It never accumulates in the anchor.
"""

from dataclasses import dataclass

from torch import Tensor

from .descent import Objective, Ogd


@dataclass
class Optimistic(Ogd):
    """Gradient descent that drafts with weights one predicted step ahead of its anchor."""

    name = "optimistic"

    def start(self, weights: Tensor, rate: float) -> None:
        super().start(weights, rate)
        self._anchor = weights.clone()

    def restart(self, weights: Tensor) -> None:
        super().restart(weights)
        self._anchor.copy_(weights)

    def state_dict(self) -> dict[str, Tensor]:
        return super().state_dict() | {"anchor": self._anchor}

    def step(self, weights: Tensor, objective: Objective, unseen: Tensor) -> Tensor:
        loss, gradient = objective(weights)
        self._descend(self._anchor, gradient, ahead=weights)
        if self.radius is not None:
            weights -= self._anchor  # leaves the hinted step, to be taken from the projected anchor
            self._project(self._anchor)
            self._project(weights.add_(self._anchor))
        return loss
