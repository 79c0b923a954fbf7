"""Update rules, and the names by which they are chosen."""

from dataclasses import asdict, dataclass
from typing import Any

from torch import Tensor

from .descent import Objective, Ogd, Osd
from .ensemble import Ensemble, OptimisticEnsemble
from .optimistic import Optimistic

__all__ = ["Ensemble", "Ogd", "Optimistic", "OptimisticEnsemble", "Osd"]

LEARNERS: dict[str, type[Ogd] | None] = {
    "none": None,
    **{kind.name: kind for kind in (Ogd, Osd, Optimistic, Ensemble, OptimisticEnsemble)},
    "auto": Ogd,
}


@dataclass
class UserLearner(Ogd):
    """Wraps an object whose `update(weights, gradient)` changes the flat float32 weights in place."""

    source: Any = None
    optimizer: str = "sgd"

    name = "custom"
    capturable = False

    def step(self, weights: Tensor, objective: Objective, unseen: Tensor) -> Tensor:
        loss, gradient = objective(weights)
        self.source.update(weights, gradient.float())
        return loss


def make_learner(choice: Any, **settings: Any) -> Ogd | None:
    """Returns the rule that the engine's `learner` argument stands for. None leaves the weights frozen."""
    if isinstance(choice, Ogd):
        return choice
    if not isinstance(choice, str):
        if not callable(getattr(choice, "update", None)) or isinstance(choice, dict):
            raise TypeError(
                f"a learner is a name or an object with update(weights, gradient), not {type(choice).__name__}"
            )
        return UserLearner(source=choice)
    if choice not in LEARNERS:
        raise ValueError(f"unknown learner {choice!r}: choose from {', '.join(LEARNERS)}")
    kind = LEARNERS[choice]
    return None if kind is None else kind(**settings)


def learner_spec(learner: Ogd | None) -> dict[str, Any]:
    """Returns what `make_learner` needs to make it again. A caller's own learner resumes as the default."""
    if learner is None or type(learner) is not LEARNERS.get(learner.name):
        return {"choice": "none" if learner is None else "auto"}
    return {"choice": learner.name, **asdict(learner)}
