"""Drafters, and the names by which they are chosen."""

from collections.abc import Callable
from typing import Any

from .base import Drafter
from .eagle3 import Eagle3
from .host import UserDrafter
from .ngram import Ngram
from .student import Student
from .union import Union

__all__ = ["DRAFTERS", "Drafter", "Eagle3", "Ngram", "Student", "Union", "make_drafter"]

DRAFTERS: dict[str, Callable[[], Drafter]] = {
    "none": Drafter,
    "ngram": Ngram,
    "eagle3": Eagle3,
    "auto": lambda: Union([Eagle3(), Ngram()]),
}


def make_drafter(choice: Any) -> Drafter:
    if isinstance(choice, Drafter):
        return choice
    if hasattr(choice, "draft"):
        return UserDrafter(choice)
    if not isinstance(choice, str):
        raise TypeError(f"a drafter is a name or an object with a draft(tokens) method, not {type(choice).__name__}")
    if choice in DRAFTERS:
        return DRAFTERS[choice]()
    if "+" in choice:
        return Union([make_drafter(part) for part in choice.split("+")])
    raise ValueError(f"unknown drafter {choice!r}: choose from {', '.join(DRAFTERS)}, or join several with +")
