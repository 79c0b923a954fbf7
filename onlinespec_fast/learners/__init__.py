"""Update rules, and the names by which they are chosen."""

from collections.abc import Callable
from typing import Any

from .descent import Ogd

__all__ = ["LEARNERS", "Ogd", "make_learner"]

LEARNERS: dict[str, Callable[..., Ogd | None]] = {"none": lambda: None, "ogd": Ogd, "auto": Ogd}


def make_learner(choice: Any) -> Ogd | None:
    """None leaves the drafter's weights frozen."""
    if isinstance(choice, Ogd):
        return choice
    if choice not in LEARNERS:
        raise ValueError(f"unknown learner {choice!r}: choose from {', '.join(LEARNERS)}")
    return LEARNERS[choice]()
