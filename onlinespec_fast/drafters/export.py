"""Writes a drafter as a checkpoint folder in a published format."""

import json
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file
from torch import Tensor

from onlinespec_kernels.packed_tensor import expanded

from .eagle import Eagle
from .eagle3 import Eagle3
from .eagle3_config import TAPS_KEY
from .feature import FeatureDrafter
from .hydra import PREFIX, Hydra

EAGLE3_FORMATS = ("sglang", "speculators", "safeailab")
Checkpoint = tuple[dict[str, Any], dict[str, Tensor]]


def _layer_config(drafter: FeatureDrafter) -> dict[str, Any]:
    config = drafter.config.to_diff_dict()
    # Readers written for transformers 4 look for these two keys instead of rope_parameters.
    rope = dict(config["rope_parameters"])
    legacy = {"rope_theta": rope.pop("rope_theta"), "rope_scaling": None if rope["rope_type"] == "default" else rope}
    dtype = str(drafter.embedding.dtype).removeprefix("torch.")
    return config | legacy | {"architectures": ["LlamaForCausalLM"], "tie_word_embeddings": False, "torch_dtype": dtype}


def _completed_biases(weights: dict[str, Tensor], part: str) -> bool:
    """Returns whether "self_attn" or "mlp" has biases. A config gives them to all its matrices, so it adds zeros."""
    matrices = [name.removesuffix(".weight") for name in weights if part in name and name.endswith("_proj.weight")]
    if has_any := any(f"{name}.bias" in weights for name in matrices):
        for name in matrices:
            weights.setdefault(f"{name}.bias", torch.zeros(len(weights[f"{name}.weight"])))
    return has_any


def _eagle3(drafter: Eagle3, weights: dict[str, Tensor], kind: str, target: Any) -> Checkpoint:
    tokens, order = drafter.vocabulary.tokens.sort()
    weights["lm_head.weight"] = weights.get("lm_head.weight", drafter.head)[order]
    weights["fc.weight"] = weights["fc.weight"] * drafter.input_scale
    weights["d2t"] = tokens - torch.arange(len(tokens), device=tokens.device)
    weights["t2d"] = tokens.new_zeros(drafter.config.vocab_size, dtype=torch.bool).index_fill_(0, tokens, True)
    flags = {name: drafter.options[name] for name in ("norm_before_residual", "norm_output")}
    flags |= {"norm_before_fc": "input_norm.weight" in weights, "fc_norm": "fc_norm.0.weight" in weights}
    biases = {"attention_bias": _completed_biases(weights, "self_attn"), "mlp_bias": _completed_biases(weights, "mlp")}
    layer, has_head_norms = _layer_config(drafter) | biases, drafter.layer.head_gain("q") is not None
    sizes = {"draft_vocab_size": len(tokens), "target_hidden_size": drafter.tap_width}
    depth = target.config.get_text_config(decoder=True).num_hidden_layers
    if depth in drafter.taps:
        raise ValueError("no format can describe an EAGLE-3 that reads the output of the model's final norm")
    taps = [min(tap, depth) for tap in drafter.taps]  # in a checkpoint, `depth` means the unnormed tap
    if kind == "speculators":
        if has_head_norms and biases["mlp_bias"]:
            raise ValueError("no format can describe an EAGLE-3 with both q_norm and mlp_bias")
        layer |= {"model_type": "qwen3", "architectures": ["Qwen3ForCausalLM"]} if has_head_norms else {}
        layer |= {"use_sliding_window": True} if any(drafter.config.windows) else {}
        proposal = {
            "proposal_type": "greedy",
            "speculative_tokens": drafter.depth,
            "verifier_accept_k": 1,
            "accept_tolerance": 0,
        }
        verifier = {"name_or_path": target.name_or_path, "architectures": [type(target).__name__]}
        config = {
            "architectures": ["Eagle3Speculator"],
            "speculators_model_type": "eagle3",
            "speculators_version": "onlinespec-fast " + metadata.version("onlinespec-fast"),
            "speculators_config": {
                "algorithm": "eagle3",
                "default_proposal_method": "greedy",
                "proposal_methods": [proposal],
                "verifier": verifier,
            },
            "transformer_layer_config": layer,
            TAPS_KEY: taps,
        }
        return config | sizes | flags, {
            name.replace("midlayer.", "layers.0."): tensor for name, tensor in weights.items()
        }

    has_default_taps = taps == drafter.default_taps(depth)
    # SGLang adds 1 to the ids for every model only if they start at 0 or 1, and most of its models lack the last tap.
    suits_sglang = len(taps) == 3 and taps[0] <= 2 and 0 < min(taps) <= max(taps) < depth
    variants = {
        **flags,
        **biases,
        "q_norm": has_head_norms,
        "sliding_window": any(drafter.config.windows),
        "num_hidden_layers": drafter.config.num_hidden_layers > 1,
        "hidden_act": drafter.config.hidden_act != "silu",
        TAPS_KEY: not has_default_taps and not (kind == "sglang" and suits_sglang),
    }
    if names := [name for name, is_used in variants.items() if is_used]:
        raise ValueError(f"the {kind} format cannot describe this EAGLE-3's {', '.join(names)}; use speculators")
    if kind == "sglang":
        layer["architectures"] = ["LlamaForCausalLMEagle3"]
    if not has_default_taps:  # the first is for vLLM, and the second for SGLang
        layer |= {TAPS_KEY: taps, "eagle_config": {TAPS_KEY: [tap - 1 for tap in taps]}}
    return layer | sizes, weights


def _eagle(drafter: Eagle, weights: dict[str, Tensor]) -> Checkpoint:
    weights |= {"fc.weight": weights["fc.weight"] * drafter.input_scale, "embed_tokens.weight": drafter.embedding}
    biases = {"bias": "fc.bias" in weights, "qkv_bias": "layers.0.self_attn.q_proj.bias" in weights}
    return _layer_config(drafter) | biases, weights


def _hydra(drafter: Hydra, weights: dict[str, Tensor], target: Any) -> Checkpoint:
    heads, blocks, scale = drafter.options["heads"], drafter.options["blocks"], drafter.input_scale
    weights.pop("embed_tokens.weight", None)
    weights |= dict.fromkeys(["input_embed_fn.weight", f"{PREFIX}embed_tokens.weight"], drafter.embedding)
    for head in range(heads):
        for name in (f"hydra_mlp.{head}.1.linear.weight", f"hydra_mlp.{head}.1.res_connection.weight"):
            weights[name] = weights[name] * torch.cat([torch.ones_like(scale), scale.repeat(head + 1)])
        for block in range(2, blocks):
            for part in ("linear.weight", "linear.bias"):
                weights[f"hydra_mlp.{head}.{2 * block + 1}.{part}"] = weights[f"hydra_mlp.{head}.3.{part}"]
        weights.setdefault(f"hydra_lm_head.{head}.1.weight", target.get_output_embeddings().weight)
        weights.setdefault(f"hydra_lm_head.{head}.1.bias", scale.new_zeros(drafter.config.vocab_size))
    config = {"hydra_num_heads": heads, "hydra_num_layers": blocks, "hydra_head_arch": "prefix-mlp"}
    config |= {"grounded_heads": True, "hidden_state_offset": 0, "base_model_name_or_path": target.name_or_path}
    return config | {"prefix_layer_config": _layer_config(drafter)}, weights


def check_is_empty(folder: Path) -> None:
    if folder.exists() and any(folder.iterdir()):
        raise FileExistsError(f"{folder} is not empty")


def export_checkpoint(drafter: FeatureDrafter, target: Any, folder: Path, eagle3_format: str = "sglang") -> None:
    """Writes `drafter` to an empty folder. It must be attached to the model `target`, whose dtype the tensors get."""
    if eagle3_format not in EAGLE3_FORMATS:
        raise ValueError(f"unknown format {eagle3_format!r}: choose from {', '.join(EAGLE3_FORMATS)}")
    if not drafter.input_scale.any():
        raise ValueError("the drafter has not learned anything yet")
    check_is_empty(folder)
    weights = drafter.layout.views(drafter.flat)
    if "embed_tokens.weight" in drafter.buffers():
        weights["embed_tokens.weight"] = drafter.embedding
    if isinstance(drafter, Eagle3):
        config, weights = _eagle3(drafter, weights, eagle3_format, target)
    elif isinstance(drafter, Eagle):
        config, weights = _eagle(drafter, weights)
    else:
        assert isinstance(drafter, Hydra)
        config, weights = _hydra(drafter, weights, target)
    dtype = drafter.embedding.dtype
    tensors = {
        name: expanded(tensor.detach()).to("cpu", dtype if tensor.is_floating_point() else None, copy=True).contiguous()
        for name, tensor in weights.items()
    }
    folder.mkdir(parents=True, exist_ok=True)
    if isinstance(drafter, Hydra):
        torch.save(tensors, folder / "hydra_lm_head.pt")
    else:
        save_file(tensors, folder / "model.safetensors", {"format": "pt"})
    (folder / "config.json").write_text(json.dumps(config, indent=2) + "\n")
