"""Drafters, and the names by which they are chosen."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ..core.tensors import section
from ..storage.state import is_state_folder, read_state
from .bandit import Bandit, Exp3, Ucb
from .base import Drafter
from .blend import Blend
from .checkpoints import load_checkpoint
from .eagle import Eagle, Eagle2
from .eagle3 import Eagle3
from .growth import DynamicShape, StaticShape
from .host import UserDrafter
from .hydra import Hydra
from .neural import NeuralDrafter
from .ngram import Ngram
from .small_lm import SmallLm
from .union import Union

__all__ = ["Blend", "DynamicShape", "Eagle", "Eagle2", "Eagle3", "Hydra", "Ngram", "SmallLm", "StaticShape", "Union"]

DRAFTERS: dict[str, Callable[[], Drafter]] = {
    "none": Drafter,
    "ngram": Ngram,
    "eagle": Eagle,
    "eagle2": Eagle2,
    "eagle3": Eagle3,
    "hydra": Hydra,
    "small-lm": SmallLm,
    "blend": Blend,
    "auto": Blend,
    "ucb": lambda: Ucb([Eagle3(), Ngram()]),
    "exp3": lambda: Exp3([Eagle3(), Ngram()]),
}
_BANDITS: dict[str, type[Bandit]] = {"ucb": Ucb, "exp3": Exp3}
_STUDENTS: dict[str, type[NeuralDrafter | Blend]] = {
    kind.name: kind for kind in (Blend, Eagle, Eagle2, Eagle3, Hydra, SmallLm)
}


def restore_drafter(spec: dict[str, Any], state: Mapping[str, Tensor]) -> Drafter:
    """Rebuilds what `spec()` described. It still needs `attach`, then `load_state_dict`."""
    kind = spec["kind"]
    if "parts" in spec:
        parts = [restore_drafter(part, section(state, str(index))) for index, part in enumerate(spec["parts"])]
        return _BANDITS[kind](parts) if kind in _BANDITS else Union(parts)
    if kind == UserDrafter.name:
        raise ValueError("the state was saved with a drafter of the caller's own; pass that drafter again")
    return _STUDENTS[kind].restore(spec, state) if kind in _STUDENTS else DRAFTERS[kind](**spec.get("options", {}))


def resumed_drafter(spec: dict[str, Any], state: Mapping[str, Tensor]) -> Drafter:
    """Rebuilds a drafter that will load `state` by itself once it is attached."""
    drafter = restore_drafter(spec, state)
    drafter.starting_state = state
    return drafter


def _from_folder(folder: Path, dynamic: bool = False) -> Drafter:
    if not is_state_folder(folder):
        return load_checkpoint(folder, dynamic)
    manifest, tensors = read_state(folder)
    return resumed_drafter(manifest["drafter"], section(tensors, "drafter"))


def _from_name(choice: str) -> Drafter:
    kind, _, rest = choice.partition(":")
    if choice in DRAFTERS:
        return DRAFTERS[choice]()
    if Path(choice).expanduser().is_dir():
        return _from_folder(Path(choice).expanduser())
    if kind in _BANDITS:
        return _BANDITS[kind]([_from_name(part) for part in rest.split(",")])
    if "+" in choice:
        return Union([_from_name(part) for part in choice.split("+")])
    if kind == SmallLm.name and rest.isdecimal():
        return SmallLm(layers=int(rest))
    if kind in _STUDENTS and Path(rest).expanduser().is_dir():
        drafter = _from_folder(Path(rest).expanduser(), dynamic=kind == Eagle2.name)
        if drafter.name != kind:
            raise ValueError(f"{rest} holds {drafter.name}, not {kind}")
        return drafter
    raise ValueError(f"the drafter {choice!r} is neither a folder nor one of {', '.join(DRAFTERS)}")


def make_drafter(choice: Any) -> Drafter:
    """Returns the drafter that the engine's `drafter` argument stands for."""
    if isinstance(choice, Drafter):
        return choice
    if isinstance(choice, str | os.PathLike):
        return _from_name(os.fspath(choice))
    if hasattr(choice, "draft"):
        return UserDrafter(choice)
    if isinstance(choice, nn.Module) and hasattr(choice, "get_output_embeddings"):
        return SmallLm(choice)
    raise TypeError(
        f"a drafter is a name, a folder, a causal LM or an object with draft(tokens), not {type(choice).__name__}"
    )
