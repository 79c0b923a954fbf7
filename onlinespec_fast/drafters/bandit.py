"""Picks one of several drafters each round, rewarded by the length that was accepted."""

import random
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ..core.report import Report
from ..core.sequence import Sequence
from .base import Drafter
from .group import Group

_FULL_REWARD = 6  # accepted drafts


class Bandit(Group):
    """Drafts with one of its parts each round. Its statistics are discounted, because the parts go on learning."""

    discount = 0.998

    def __init__(self, parts: list[Drafter]) -> None:
        super().__init__(parts)
        self.name = f"{self.kind}:" + ",".join(part.name for part in parts)
        self.totals = np.zeros((2, len(parts)))  # per arm: pulls, reward
        self._arm, self._chosen = 0, False

    @property
    def choices(self) -> list[Drafter]:
        return [choice for part in self.parts for choice in part.choices]

    def select(self) -> int:
        raise NotImplementedError

    def update(self, arm: int, reward: float) -> None:
        self.totals *= self.discount
        self.totals[:, arm] += 1, reward

    def choose(self) -> Drafter:
        self._arm, self._chosen = self.select(), True
        return self.parts[self._arm].choose()

    def advance(self, sequences: list[Sequence], report: Report) -> None:
        super().advance(sequences, report)
        paths = (path for sequence, path in zip(sequences, report.paths, strict=True) if sequence.learn and path)
        if self._chosen and (path := next(paths, None)):  # one reward a choice; a round without drafting earns none
            self._chosen = False
            self.update(self._arm, min((len(path) - 1) / _FULL_REWARD, 1))

    def state_dict(self) -> dict[str, Tensor]:
        return super().state_dict() | {"totals": torch.from_numpy(self.totals)}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        super().load_state_dict(state)
        self.totals[:] = state["totals"].numpy()


class Ucb(Bandit):
    """Picks the arm whose mean reward has the highest upper confidence bound."""

    kind = "ucb"

    def select(self) -> int:
        pulls, rewards = self.totals
        if not pulls.all():
            return int(pulls.argmin())
        return int((rewards / pulls + np.sqrt(np.log1p(pulls.sum()) / (4 * pulls))).argmax())


class Exp3(Bandit):
    """Picks by exponential weights on importance-weighted rewards, mixed with uniform exploration."""

    kind = "exp3"
    exploration = 0.1

    def __init__(self, parts: list[Drafter]) -> None:
        super().__init__(parts)
        self._random = random.Random(0)
        self._offered = self.probabilities()

    def probabilities(self) -> np.ndarray:
        arms, rewards = len(self.parts), self.totals[1]
        weights = np.exp(self.exploration / arms * (rewards - rewards.max()))
        return (1 - self.exploration) * weights / weights.sum() + self.exploration / arms

    def select(self) -> int:
        self._offered = self.probabilities()
        return self._random.choices(range(len(self.parts)), self._offered.tolist())[0]

    def update(self, arm: int, reward: float) -> None:
        super().update(arm, reward / self._offered[arm])
