"""Projected online gradient descent: w <- Proj[w - rate * gradient], with AdamW as an option."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from onlinespec_kernels import descend

# Maps flat weights to (loss, flat gradient). The gradient's memory is reused by the next call.
Objective = Callable[[Tensor], tuple[Tensor, Tensor]]
OPTIMIZERS = ("adamw", "sgd", "momentum")
LOSSES = ("kl", "ce")
_SGD_RATE = 0.1
_MANY_WEIGHTS = 2**26


@dataclass
class Ogd:
    """Online gradient descent, the base of all learners: an update rule, its settings and its schedule."""

    rate: float | None = None  # None: the drafter's default
    optimizer: str = "adamw"  # or "sgd", the paper's plain step, or "momentum"
    clip: float | None = 1.0  # largest gradient norm
    radius: float | None = None  # largest weight norm
    weight_decay: float = 0.0

    loss: str = "kl"  # to the target's distribution, or "ce" to the token it emitted
    rejected_only: bool = False
    chunk: int = 1  # requests per update
    epochs: int = 1  # passes over each chunk
    replay: int = 4  # then up to this many old windows for each new one
    budget: float | None = 0.15  # learning time as a share of decoding time; None takes what the above need

    name = "ogd"
    capturable = True

    def __post_init__(self) -> None:
        if self.optimizer not in OPTIMIZERS or self.loss not in LOSSES:
            raise ValueError(
                f"need an optimizer in {OPTIMIZERS} and a loss in {LOSSES}, not {self.optimizer}, {self.loss}"
            )
        for name in ("rate", "clip", "radius", "chunk", "epochs", "budget"):
            value = getattr(self, name)
            if value is not None and not value > 0:
                raise ValueError(f"{name} must be positive, not {value}")
        if self.replay < 0 or self.weight_decay < 0:
            raise ValueError("replay and weight_decay must not be negative")

    def start(self, weights: Tensor, rate: float) -> None:
        """Sets up the state for these weights. Everything that changes lives in tensors."""
        # Momentum is Adam whose second moment stays at zero, so that it divides by eps alone.
        beta2, eps = (1.0, 1.0) if self.optimizer == "momentum" else (0.95, 1e-8)
        settings = [rate, 1.0, self.weight_decay, 0.9, beta2, eps, 1.0, 1.0]
        self._hyperparameters = torch.tensor(settings, dtype=torch.float32, device=weights.device)
        self._steps = weights.new_zeros(())
        # Both moments forget quickly enough for 8 bits of precision, which saves a GPU 1.5 GiB on an EAGLE-3 head.
        dtype = torch.float32 if weights.is_cpu or len(weights) < _MANY_WEIGHTS else torch.bfloat16
        self._moments = weights.new_zeros(2, len(weights), dtype=dtype) if self.optimizer != "sgd" else None

    def rate_for(self, adamw_rate: float) -> float:
        """Returns the rate to start with, given the drafter's default for AdamW."""
        return self.rate or (adamw_rate if self.optimizer == "adamw" else _SGD_RATE)

    def restart(self, weights: Tensor) -> None:
        """Begins again from restored weights, at half the rate."""
        self._hyperparameters[0] /= 2
        self._steps.zero_()
        if self._moments is not None:
            self._moments.zero_()

    def state_dict(self) -> dict[str, Tensor]:
        moments = {} if self._moments is None else {"moments": self._moments}
        return {"steps": self._steps, **moments}

    def _project(self, weights: Tensor) -> None:
        if self.radius is not None:
            weights.mul_((self.radius / weights.norm()).clamp(max=1))

    def _descend(self, weights: Tensor, gradient: Tensor, ahead: Tensor | None = None) -> None:
        """Takes one fused optimiser step. A gradient that is not finite is dropped."""
        size, hyperparameters = gradient.dot(gradient).float().sqrt(), self._hyperparameters
        taken = size.isfinite()
        scale = torch.ones_like(size) if self.clip is None else (self.clip / size).clamp(max=1)
        self._steps += taken
        hyperparameters[1] = torch.where(taken, scale, 0)
        hyperparameters[6:] = (1 - hyperparameters[3:5] ** self._steps.clamp(min=1)).clamp(min=1e-6)
        descend(weights, gradient, hyperparameters, self._moments, ahead)

    def step(self, weights: Tensor, objective: Objective, unseen: Tensor) -> Tensor:
        """Updates `weights` in place and returns the loss before the update.

        `unseen` is 1 if this data has never been trained on, and 0 on a repeat.
        """
        loss, gradient = objective(weights)
        self._descend(weights, gradient)
        self._project(weights)
        return loss


@dataclass
class Osd(Ogd):
    """Online speculative decoding's rule: distil only where a draft was rejected."""

    rejected_only: bool = True

    name = "osd"
