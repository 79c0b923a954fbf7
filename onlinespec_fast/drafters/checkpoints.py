"""Loads published checkpoint folders: EAGLE, EAGLE-3 in its three formats, Hydra, and plain causal LMs."""

import json
import pickle
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor
from transformers import AutoModelForCausalLM, LlamaConfig

from ..core.tensors import check_layout
from ..runtime.memory import is_out_of_memory
from ..targets import Target
from .eagle import Eagle, Eagle2
from .eagle3 import Eagle3
from .feature import FeatureDrafter
from .hydra import PREFIX, Hydra
from .neural import NeuralDrafter
from .small_lm import SmallLm

Tensors = dict[str, Tensor]
_WEIGHT_FILES = ("model.safetensors", "hydra_lm_head.safetensors", "pytorch_model.bin", "hydra_lm_head.pt")
_LAYER_KEYS = (
    *("hidden_size", "intermediate_size", "num_attention_heads", "num_key_value_heads", "head_dim", "vocab_size"),
    *("rms_norm_eps", "max_position_embeddings", "rope_theta", "rope_scaling", "rope_parameters"),
)


def _read_tensors(folder: Path) -> Tensors:
    path = next((folder / name for name in _WEIGHT_FILES if (folder / name).is_file()), None)
    if path is None:
        raise ValueError(f"it holds none of {', '.join(_WEIGHT_FILES)}")
    try:
        # weights_only admits tensors and plain containers, and refuses a file that would run code.
        tensors = load_file(path) if path.suffix == ".safetensors" else torch.load(path, "cpu", weights_only=True)
    except (pickle.UnpicklingError, SafetensorError, RuntimeError, EOFError) as error:
        raise ValueError(f"{path.name} is damaged, or holds more than tensors") from error
    if not isinstance(tensors, dict) or not all(isinstance(value, Tensor) for value in tensors.values()):
        raise ValueError(f"{path.name} is not a dictionary of tensors")
    return {name: tensor for name, tensor in tensors.items() if not name.endswith("rotary_emb.inv_freq")}


def _layer_config(config: dict[str, Any]) -> Any:
    if config.get("hidden_act", "silu") != "silu":
        raise ValueError(f"its activation is {config['hidden_act']}, not silu")
    return LlamaConfig(num_hidden_layers=1, **{key: config[key] for key in _LAYER_KEYS if config.get(key) is not None})


def _adopt(
    drafter: FeatureDrafter,
    config: Any,
    target: Target,
    tensors: Tensors,
    shapes: dict[str, tuple[int, ...]],
    taps: Any = None,
) -> None:
    """Checks the tensors' shapes and gives them to the drafter. `shapes` adds to or overrides a cold start's."""
    drafter.config, hidden = config, config.hidden_size
    taps = taps or drafter.default_taps(target.layers)
    with torch.device("meta"):
        expected = drafter.initial_weights(torch.empty(hidden), None)
        expected |= {name: torch.empty(shape) for name, shape in shapes.items()}
        optional = {"embed_tokens.weight": torch.empty(config.vocab_size, hidden)}
        for name in "qkv":
            name = f"{drafter.block_prefix}self_attn.{name}_proj"
            optional[f"{name}.bias"] = expected[f"{name}.weight"][:, 0]
    if "fc.bias" not in tensors:
        expected.pop("fc.bias", None)
    check_layout(expected | {name: tensor for name, tensor in optional.items() if name in tensors}, tensors)
    embedding = tensors.get("embed_tokens.weight")
    if embedding is not None and torch.equal(embedding.to(target.embedding), target.embedding):
        del tensors["embed_tokens.weight"]
    inputs = drafter.scaled_inputs(torch.ones(len(taps) * target.hidden_size), torch.ones(hidden))
    untrained = {"draft_tokens": torch.arange(config.vocab_size), "token_counts": torch.zeros(config.vocab_size)}
    drafter.adopt(config, taps, untrained | tensors | {"input_scale": inputs})


def _load_eagle3(drafter: FeatureDrafter, config: dict[str, Any], tensors: Tensors, target: Target) -> None:
    speculators = "transformer_layer_config" in config
    layer = _layer_config(config["transformer_layer_config"] if speculators else config)
    tensors = {name.replace("layers.0.", "midlayer."): tensor for name, tensor in tensors.items() if name != "t2d"}
    taps = config.get("eagle_aux_hidden_state_layer_ids")
    if speculators:
        drafter.options["norm_before_residual"] = config.get("norm_before_residual", True)
        drafter.options["norm_output"] = config.get("norm_output", False)
    elif not config.get("norm_output", True):
        raise ValueError("norm_output is false, and a head without a norm before it is not supported")
    elif outputs := (config.get("eagle_config") or {}).get("eagle_aux_hidden_state_layer_ids"):
        taps = [layer_id + 1 for layer_id in outputs]  # one layer's output is the next one's input
    if taps is not None and (len(taps) != 3 or min(taps) < 0):
        raise ValueError(f"it must read three of the target's layers, not {taps}")

    draft_size = config.get("draft_vocab_size") or layer.vocab_size
    width = config.get("target_hidden_size") or layer.hidden_size
    offsets = tensors.pop("d2t", torch.zeros(draft_size, dtype=torch.int64))
    tokens = tensors["draft_tokens"] = offsets.long() + torch.arange(len(offsets))
    if tokens.min() < 0 or tokens.max() >= layer.vocab_size or len(tokens.unique()) != len(tokens):
        raise ValueError("d2t does not map to distinct tokens of the vocabulary")
    shapes = {
        "fc.weight": (layer.hidden_size, 3 * width),
        "lm_head.weight": (draft_size, layer.hidden_size),
        "draft_tokens": (draft_size,),
    }
    if config.get("norm_before_fc"):
        shapes["input_norm.weight"] = (3 * width,)
    if config.get("fc_norm"):
        shapes |= {f"fc_norm.{tap}.weight": (width,) for tap in range(3)}
    if width != target.hidden_size:
        raise ValueError(f"it was made for a model of hidden size {width}, not {target.hidden_size}")
    _adopt(drafter, layer, target, tensors, shapes, taps)


def _load_hydra(drafter: FeatureDrafter, config: dict[str, Any], tensors: Tensors, target: Target) -> None:
    if (config.get("hydra_head_arch"), config.get("grounded_heads", True), config.get("hidden_state_offset", 0)) != (
        "prefix-mlp",
        True,
        0,
    ):
        raise ValueError("only grounded prefix-mlp heads on the last hidden state are supported")
    tensors.pop(f"{PREFIX}embed_tokens.weight", None)
    if "input_embed_fn.weight" in tensors:
        tensors["embed_tokens.weight"] = tensors.pop("input_embed_fn.weight")
    for name in [name for name in tensors if name.startswith("hydra_mlp.")]:
        _, head, block, rest = name.split(".", 3)
        if int(block) > 3 and not torch.equal(tensors.pop(name), tensors[f"hydra_mlp.{head}.3.{rest}"]):
            raise ValueError(f"{name} differs from block 3, but Hydra's later blocks share their weights")
    # The prefix layer is shaped like the target's own layers, unless the file says otherwise.
    layer = _layer_config(config.get("prefix_layer_config") or target.config.to_dict())
    shapes: dict[str, tuple[int, ...]] = {}
    for index in range(drafter.options["heads"]):
        shapes[f"hydra_lm_head.{index}.1.weight"] = (layer.vocab_size, layer.hidden_size)
        shapes[f"hydra_lm_head.{index}.1.bias"] = (layer.vocab_size,)
    _adopt(drafter, layer, target, tensors, shapes)


def _load_eagle(drafter: FeatureDrafter, config: dict[str, Any], tensors: Tensors, target: Target) -> None:
    _adopt(drafter, _layer_config(config), target, tensors, {})


def load_checkpoint(folder: Path, dynamic: bool = False) -> NeuralDrafter:
    """Loads a drafter from a checkpoint folder, telling its kind from the tensors' names.

    What depends on the target is checked when it is attached. EAGLE and EAGLE-2 have the same weights, so `dynamic`
    chooses between their trees.
    """

    def explained(error: Exception) -> ValueError:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        return ValueError(f"{folder} is not a usable drafter checkpoint: {cause}")

    try:
        config = json.loads((folder / "config.json").read_bytes())
        if "medusa_num_heads" in config:
            raise ValueError("Medusa heads are not supported")
        sharded = any(folder.glob("*.index.json"))
        tensors = {} if sharded else _read_tensors(folder)
        drafter: FeatureDrafter
        if "hydra_num_heads" in config:
            drafter, load = Hydra(heads=config["hydra_num_heads"], blocks=config["hydra_num_layers"]), _load_hydra
        elif any(name.endswith("hidden_norm.weight") for name in tensors):
            drafter, load = Eagle3(), _load_eagle3
        elif "fc.weight" in tensors:
            drafter, load = Eagle2() if dynamic else Eagle(), _load_eagle
        else:
            model, report = AutoModelForCausalLM.from_pretrained(folder, output_loading_info=True)
            if report["missing_keys"]:
                raise ValueError(
                    f"it is not EAGLE or Hydra, and as a language model it lacks {min(report['missing_keys'])}"
                )
            return SmallLm(model)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise explained(error) from error

    def start(drafter: FeatureDrafter, target: Target) -> None:
        try:
            load(drafter, config, dict(tensors), target)
        except Exception as error:  # transformers refuses a bad configuration with error types of its own
            if is_out_of_memory(error):
                raise
            raise explained(error) from error

    drafter.start = start
    return drafter
