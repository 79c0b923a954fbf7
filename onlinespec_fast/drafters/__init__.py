"""Drafters, and the names by which they are chosen."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ..core.tensors import section
from ..storage.state import is_state_folder, read_state
from ..targets.families import family_of
from .bandit import Bandit, Exp3, Ucb
from .base import Drafter
from .blend import Blend
from .checkpoint_files import explained
from .checkpoints import load_checkpoint
from .eagle import Eagle, Eagle2
from .eagle3 import Eagle3
from .growth import DynamicShape, StaticShape
from .host import UserDrafter
from .hydra import Hydra
from .neural import NeuralDrafter
from .ngram import Ngram
from .pretrained import Pretrained
from .pretrained.drafter import NETWORKS
from .pretrained.sources import FolderSource, ModelSource, Source, open_source
from .small_lm import SmallLm
from .union import Union

__all__ = ["Blend", "Eagle", "Eagle2", "Eagle3", "Hydra", "Ngram", "Pretrained", "SmallLm", "Union"]
__all__ += ["DynamicShape", "StaticShape"]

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
_STUDENTS: dict[str, type[NeuralDrafter | Blend | Pretrained]] = {
    **{kind.name: kind for kind in (Blend, Eagle, Eagle2, Eagle3, Hydra, SmallLm)},
    **dict.fromkeys(NETWORKS, Pretrained),
}
_HEAD_SETTINGS = {"draft_vocab_size", "speculators_model_type", "hydra_num_heads", "medusa_num_heads"}


def _grouped(kind: str, parts: list[Drafter]) -> Drafter:
    return _BANDITS[kind](parts) if kind in _BANDITS else Union(parts)


def restore_drafter(spec: dict[str, Any], state: Mapping[str, Tensor]) -> Drafter:
    """Rebuilds what `spec()` described. It still needs `attach`, then `load_state_dict`."""
    kind = spec["kind"]
    if "parts" in spec:
        parts = [restore_drafter(part, section(state, str(index))) for index, part in enumerate(spec["parts"])]
        return _grouped(kind, parts)
    if kind == UserDrafter.name:
        raise ValueError("the state was saved with a drafter of the caller's own; pass that drafter again")
    return _STUDENTS[kind].restore(spec, state) if kind in _STUDENTS else DRAFTERS[kind](**spec.get("options", {}))


def resumed_drafter(spec: dict[str, Any], state: Mapping[str, Tensor]) -> Drafter:
    """Rebuilds a drafter that will load `state` by itself once it is attached."""
    drafter = restore_drafter(spec, state)
    drafter.starting_state = state
    return drafter


def lacks_weights(spec: dict[str, Any]) -> bool:
    """Returns whether a state leaves out some of its drafter: pretrained weights, or the caller's own object."""
    return any(map(lacks_weights, spec.get("parts", ()))) or spec["kind"] in (UserDrafter.name, *NETWORKS)


def cold_drafter(spec: dict[str, Any]) -> Drafter:
    """Returns the kind of drafter that `spec` describes, as it is before it has learned anything."""
    if "parts" in spec:
        return _grouped(spec["kind"], list(map(cold_drafter, spec["parts"])))
    return Pretrained.restore(spec, {}) if spec["kind"] in NETWORKS else make_drafter(spec["name"])


def _from_source(source: Source, kind: str | None, trains_whole: bool) -> Drafter:
    """Makes a drafter of a head or a language model. One that the fused runner does not know is a SmallLm."""
    if kind is None and source.has_model and (trains_whole or family_of(source.model_config()) is None):
        return SmallLm(source.read_model(None))
    return Pretrained(source, kind)


def _from_files(name: str, kind: str | None, trains_whole: bool) -> Drafter:
    """Makes the drafter that a folder, a GGUF file or a name on the hub holds."""
    if is_state_folder(folder := Path(name).expanduser()):
        manifest, tensors = read_state(folder)
        return resumed_drafter(manifest["drafter"], section(tensors, "drafter"))
    with explained(name):
        source = open_source(name)
    if isinstance(source, FolderSource) and source.head_kind is None:
        # Only the tensors' names tell EAGLE from a language model, and a deep model need not be fetched for that.
        may_be_head = source.config.get("num_hidden_layers", 1) == 1 or _HEAD_SETTINGS & source.config.keys()
        if (may_be_head or folder.is_dir()) and (head := load_checkpoint(source.fetched(), kind == Eagle2.name)):
            return head
    with explained(name):
        return _from_source(source, kind if kind in NETWORKS else None, trains_whole or kind == SmallLm.name)


def _from_name(choice: str, trains_whole: bool) -> Drafter:
    kind, _, rest = choice.partition(":")
    if choice in DRAFTERS:
        return DRAFTERS[choice]()
    if choice == "mtp":
        return Pretrained()
    if os.path.exists(os.path.expanduser(choice)):
        return _from_files(choice, None, trains_whole)
    if kind in _BANDITS:
        return _BANDITS[kind]([_from_name(part, trains_whole) for part in rest.split(",")])
    if "+" in choice:
        return Union([_from_name(part, trains_whole) for part in choice.split("+")])
    if kind == SmallLm.name and rest.isdecimal():
        return SmallLm(layers=int(rest))
    if kind in _STUDENTS and rest:
        if (drafter := _from_files(rest, kind, trains_whole)).name != kind:
            raise ValueError(f"{rest} holds {drafter.name}, not {kind}")
        return drafter
    if "/" in choice and not choice.startswith(("/", ".", "~")):
        return _from_files(choice, None, trains_whole)
    raise ValueError(f"the drafter {choice!r} is neither a folder, a file, a hub id nor {', '.join(DRAFTERS)} or mtp")


def make_drafter(choice: Any, trains_whole: bool = False) -> Drafter:
    """Returns the drafter that the engine's `drafter` argument stands for.

    A language model is a sibling, unless the caller `trains_whole` models as the paper does. It is then a SmallLm.
    """
    if isinstance(choice, Drafter):
        return choice
    if isinstance(choice, str | os.PathLike):
        return _from_name(os.fspath(choice), trains_whole)
    if hasattr(choice, "draft"):
        return UserDrafter(choice)
    if isinstance(choice, nn.Module) and hasattr(choice, "get_output_embeddings"):
        return _from_source(ModelSource(choice), None, trains_whole)
    raise TypeError(
        f"a drafter is a name, a folder, a causal LM or an object with draft(tokens), not {type(choice).__name__}"
    )
