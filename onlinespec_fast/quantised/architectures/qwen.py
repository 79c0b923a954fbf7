"""Qwen2 to Qwen3.5, dense and with experts."""

from typing import Any

import torch
from torch import Tensor

from ..gguf_settings import ModelSettings
from .common import (
    DECODER,
    Description,
    Rule,
    biases,
    decoder,
    expert_counts,
    experts,
    layer_types,
    log_of_negated,
    norms_less_one,
    regrouped,
)

HYBRID_DECODER = DECODER | {"post_attention_layernorm": "post_attention_norm"}
SHARED_EXPERT = {f"mlp.shared_expert.{part}_proj": f"ffn_{part}_shexp" for part in ("gate", "up", "down")}
SHARED_EXPERT |= {"mlp.shared_expert_gate": "ffn_gate_inp_shexp"}


def _mixture(settings: ModelSettings, dense: Description, model_type: str, **more: Any) -> Description:
    """Describes the dense model with experts in place of its MLPs."""
    counts, width = expert_counts(settings), dense.config["intermediate_size"]
    config = dense.config | counts | {"model_type": model_type} | more
    config["moe_intermediate_size"] = settings.size(
        "expert_feed_forward_length", width // counts["num_experts_per_tok"]
    )
    if model_type == "qwen3_moe":
        settings.ignore("expert_shared_feed_forward_length")  # it has no shared expert
    else:
        config["shared_expert_intermediate_size"] = settings.size("expert_shared_feed_forward_length", width)
    return Description(config, {**dense.tensors, **experts(settings), **SHARED_EXPERT})


def qwen2(settings: ModelSettings) -> Description:
    return Description(decoder(settings, "qwen2"), DECODER)


def qwen3(settings: ModelSettings) -> Description:
    return Description(decoder(settings, "qwen3") | {"attention_bias": biases(settings)["attention_bias"]}, DECODER)


def qwen2moe(settings: ModelSettings) -> Description:
    return _mixture(settings, qwen2(settings), "qwen2_moe", norm_topk_prob=False)


def qwen3moe(settings: ModelSettings) -> Description:
    return _mixture(settings, qwen3(settings), "qwen3_moe", norm_topk_prob=True)


def _hybrid(settings: ModelSettings) -> dict[str, Any]:
    """Reads the configuration of a model in which most layers are Gated DeltaNet. Its sizes go by Mamba's names."""
    interval = settings.size("full_attention_interval", 4)
    usual = [(layer + 1) % interval > 0 for layer in range(settings.layers)]
    key_heads, value_heads = settings.size("ssm.group_count"), settings.size("ssm.time_step_rank")
    if value_heads % key_heads or settings.size("ssm.inner_size") % value_heads:
        raise settings.invalid("ssm.time_step_rank")
    config = decoder(settings, "qwen3_5_text", is_partial=True)
    config |= {
        "linear_conv_kernel_dim": settings.size("ssm.conv_kernel"),
        "linear_num_key_heads": key_heads,
        "linear_num_value_heads": value_heads,
        "linear_key_head_dim": settings.size("ssm.state_size"),
        "linear_value_head_dim": settings.size("ssm.inner_size") // value_heads,
    }
    # The sections share RoPE's pairs among time, height and width. Text has the same position on all three.
    if sections := settings.array("rope.dimension_sections", int, None):
        if len(sections) < 3 or any(sections[3:]):
            raise settings.unsupported("rope.dimension_sections")
        config["rope_parameters"] |= {"mrope_section": sections[:3], "mrope_interleaved": True}
    return config | layer_types(settings.per_layer("attention.recurrent_layers", bool, usual), "linear_attention")


def _hybrid_tensors(config: dict[str, Any], is_tiled: bool) -> dict[str, str | Rule]:
    """Maps a hybrid's tensors. The model groups value heads by key head; an `is_tiled` file cycles the key heads."""
    keys, values = config["linear_num_key_heads"], config["linear_num_value_heads"]
    turns, heads = (values // keys, keys) if is_tiled else (1, values)
    each_head, each_item = regrouped(turns, heads), regrouped(turns, heads, config["linear_value_head_dim"])
    first_value = 2 * keys * config["linear_key_head_dim"]

    def qkv(rows: Tensor) -> Tensor:
        return torch.cat([rows[:first_value], each_item(rows[first_value:])])

    return norms_less_one(HYBRID_DECODER) | {
        "linear_attn.in_proj_qkv": Rule("attn_qkv", qkv),
        "linear_attn.in_proj_z": Rule("attn_gate", each_item),
        "linear_attn.in_proj_a": Rule("ssm_alpha", each_head),
        "linear_attn.in_proj_b": Rule("ssm_beta", each_head),
        "linear_attn.conv1d": Rule("ssm_conv1d", qkv),
        "linear_attn.A_log": Rule("ssm_a", each_head, convert=log_of_negated),
        "linear_attn.dt_bias": Rule("ssm_dt.bias", each_head),
        "linear_attn.norm": "ssm_norm",
        "linear_attn.out_proj": Rule("ssm_out", columns=each_item if turns > 1 else None),
    }


def qwen35(settings: ModelSettings) -> Description:
    return Description(config := _hybrid(settings), _hybrid_tensors(config, is_tiled=True))


def qwen35moe(settings: ModelSettings) -> Description:
    return _mixture(settings, qwen35(settings), "qwen3_5_moe_text")


def qwen3next(settings: ModelSettings) -> Description:
    """Describes Qwen3-Next as Qwen3.5's mixture, which computes the same and, like the file, has qkv and z apart."""
    config = _hybrid(settings)
    keys, values = config["linear_num_key_heads"], config["linear_num_value_heads"]
    both = Rule("ssm_ba", stored_rows=2 * values)  # for each key head, the b of its value heads and then their a
    tensors = _hybrid_tensors(config, is_tiled=False) | {
        "linear_attn.in_proj_b": both._replace(rows=lambda rows: rows.view(keys, 2, -1)[:, 0].flatten()),
        "linear_attn.in_proj_a": both._replace(rows=lambda rows: rows.view(keys, 2, -1)[:, 1].flatten()),
    }
    return _mixture(settings, Description(config, tensors), "qwen3_5_moe_text")
