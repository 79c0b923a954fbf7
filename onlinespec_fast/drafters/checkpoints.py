"""Loads published checkpoint folders: EAGLE, EAGLE-3 in its three formats, and Hydra."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..core.tensors import check_layout
from ..targets import Target
from .checkpoint_files import StoredTensor, explained, list_tensors, read_json
from .eagle import Eagle, Eagle2
from .eagle3 import Eagle3
from .eagle3_config import read_eagle3_config
from .feature import FeatureDrafter, check_fit
from .hydra import PREFIX, Hydra
from .layer_config import LayerConfig

Stored = dict[str, StoredTensor]
Shapes = dict[str, tuple[int, ...]]
_EMBEDDING, _HEAD = "embed_tokens.weight", "lm_head.weight"


def _read_checked(
    drafter: FeatureDrafter, stored: Stored, shapes: Shapes, optional: Shapes, biased: Sequence[str]
) -> dict[str, Tensor]:
    """Reads the tensors, once their names and shapes have proved right.

    `shapes` adds to or overrides a cold start's. The `optional` tensors may be absent, as may the embedding and the
    biases of the matrices whose names end with one of `biased`.
    """
    config = drafter.config
    with torch.device("meta"):
        cold = drafter.initial_weights(torch.empty(config.hidden_size), None)
    shapes = {name: tuple(tensor.shape) for name, tensor in cold.items()} | shapes
    optional = optional | {_EMBEDDING: (config.vocab_size, config.hidden_size)}
    for name, shape in shapes.items():
        if (matrix := name.removesuffix(".weight")).endswith(tuple(biased)):
            optional[f"{matrix}.bias"] = shape[:1]
    expected = {name: shape for name, shape in (shapes | optional).items() if name in stored or name not in optional}
    check_layout({name: torch.empty(shape, device="meta") for name, shape in expected.items()}, stored)
    return {name: each.read() for name, each in stored.items()}


def _adopt(drafter: FeatureDrafter, target: Target, taps: Sequence[int], tensors: dict[str, Tensor]) -> None:
    config, embedding = drafter.config, tensors.get(_EMBEDDING)
    if embedding is not None and torch.equal(embedding.to(target.embedding), target.embedding):
        del tensors[_EMBEDDING]
    inputs = drafter.scaled_inputs(torch.ones(len(taps) * target.hidden_size), torch.ones(config.hidden_size))
    untrained = {"draft_tokens": torch.arange(config.vocab_size), "token_counts": torch.zeros(config.vocab_size)}
    drafter.adopt(config, taps, untrained | tensors | {"input_scale": inputs})


def _load_eagle3(drafter: FeatureDrafter, config: dict[str, Any], stored: Stored, target: Target) -> None:
    layer, flags, listed, width, draft_size, is_tied = read_eagle3_config(config, target.layers)
    taps = [target.unnormed_tap if tap == target.layers else tap for tap in listed or ()]
    taps = taps or list(drafter.default_taps(target.layers))
    if not any(name.startswith("midlayer.") for name in stored):
        stored = {name.replace("layers.0.", "midlayer."): each for name, each in stored.items()}
    stored.pop("t2d", None)  # d2t says the same
    if is_tied and _EMBEDDING in stored:
        stored.setdefault(_HEAD, stored[_EMBEDDING])
    check_fit(target, layer, taps, width, borrows=not {_EMBEDDING, _HEAD} <= stored.keys())
    drafter.config = layer
    drafter.options |= {name: flags[name] for name in ("norm_before_residual", "norm_output")}

    shapes: Shapes = {"fc.weight": (layer.hidden_size, len(taps) * width)}
    if flags["norm_before_fc"]:
        shapes["input_norm.weight"] = (len(taps) * width,)
    if flags["fc_norm"]:
        shapes |= {f"fc_norm.{tap}.weight": (width,) for tap in range(len(taps))}
    if any(name.endswith(("q_norm.weight", "k_norm.weight")) for name in stored):
        prefixes = map(drafter.layer_prefix, range(layer.num_hidden_layers))
        shapes |= {f"{prefix}self_attn.{kind}_norm.weight": (layer.head_dim,) for prefix in prefixes for kind in "qk"}
    optional: Shapes = {_HEAD: (draft_size, layer.hidden_size), "d2t": (draft_size,)}
    tensors = _read_checked(drafter, stored, shapes, optional, ["_proj"])

    tokens = torch.arange(draft_size) + tensors.pop("d2t", torch.zeros(())).long()
    if tokens.min() < 0 or tokens.max() >= layer.vocab_size or len(tokens.unique()) != len(tokens):
        raise ValueError("d2t does not map to distinct tokens of the vocabulary")
    tensors["draft_tokens"] = tokens if _HEAD in tensors else tokens.sort().values  # as the target's rows lie
    _adopt(drafter, target, taps, tensors)


def _load_hydra(drafter: FeatureDrafter, config: dict[str, Any], stored: Stored, target: Target) -> None:
    if (config.get("hydra_head_arch"), config.get("grounded_heads", True), config.get("hidden_state_offset", 0)) != (
        "prefix-mlp",
        True,
        0,
    ):
        raise ValueError("only grounded prefix-mlp heads on the last hidden state are supported")
    # The prefix layer is shaped like the target's own layers, unless the file says otherwise.
    drafter.config = layer = LayerConfig.read(config.get("prefix_layer_config") or target.config.to_dict())
    check_fit(target, layer, taps := drafter.default_taps(target.layers), layer.hidden_size, borrows=False)
    stored.pop(f"{PREFIX}{_EMBEDDING}", None)
    if "input_embed_fn.weight" in stored:
        stored[_EMBEDDING] = stored.pop("input_embed_fn.weight")
    for name in [name for name in stored if name.startswith("hydra_mlp.")]:
        _, head, block, rest = name.split(".", 3)
        if int(block) > 3 and not torch.equal(stored.pop(name).read(), stored[f"hydra_mlp.{head}.3.{rest}"].read()):
            raise ValueError(f"{name} differs from block 3, but Hydra's later blocks share their weights")
    shapes: Shapes = {}
    for index in range(drafter.options["heads"]):
        shapes[f"hydra_lm_head.{index}.1.weight"] = (layer.vocab_size, layer.hidden_size)
        shapes[f"hydra_lm_head.{index}.1.bias"] = (layer.vocab_size,)
    _adopt(drafter, target, taps, _read_checked(drafter, stored, shapes, {}, ["q_proj", "k_proj", "v_proj"]))


def _load_eagle(drafter: FeatureDrafter, config: dict[str, Any], stored: Stored, target: Target) -> None:
    drafter.config = layer = LayerConfig.read(config)
    check_fit(target, layer, taps := drafter.default_taps(target.layers), layer.hidden_size, borrows=True)
    _adopt(drafter, target, taps, _read_checked(drafter, stored, {}, {}, ["fc", "q_proj", "k_proj", "v_proj"]))


def load_checkpoint(folder: Path, dynamic: bool = False) -> FeatureDrafter | None:
    """Loads a drafter from a checkpoint folder, or returns None if its tensors' names are not those of one.

    A head's weights are read when it is attached, and only if it fits the target. EAGLE and EAGLE-2 have the same
    weights, so `dynamic` chooses between their trees.
    """
    with explained(folder):
        config = read_json(folder / "config.json")
        if "medusa_num_heads" in config:
            raise ValueError("Medusa heads are not supported")
        tensors = list_tensors(folder)
        drafter: FeatureDrafter
        if "hydra_num_heads" in config:
            drafter, load = Hydra(heads=config["hydra_num_heads"], blocks=config["hydra_num_layers"]), _load_hydra
        elif any(name.endswith("hidden_norm.weight") for name in tensors):
            drafter, load = Eagle3(), _load_eagle3
        elif "fc.weight" in tensors:
            drafter, load = Eagle2() if dynamic else Eagle(), _load_eagle
        else:
            return None

    def start(drafter: FeatureDrafter, target: Target) -> None:
        with explained(folder):
            load(drafter, config, dict(tensors), target)

    drafter.start = start
    return drafter
