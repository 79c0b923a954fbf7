"""Llama, and the architectures that llama.cpp's converter treats as Llama."""

from typing import Any

from ..gguf_settings import ModelSettings
from .common import DECODER, Description, Rule, biases, decoder, expert_counts, experts, regrouped


def _tensors(config: dict[str, Any]) -> dict[str, str | Rule]:
    """Maps Llama's tensors. RoPE's paired items are neighbours in the file, and half a head apart in the model."""
    pairs = regrouped(config["head_dim"] // 2, 2)
    return {**DECODER, "self_attn.q_proj": Rule("attn_q", pairs), "self_attn.k_proj": Rule("attn_k", pairs)}


def llama(settings: ModelSettings) -> Description:
    """Describes Llama, Mistral or, with experts, Mixtral."""
    config, window = decoder(settings, "llama"), settings.size("attention.sliding_window", 0) or None
    if settings.stated("expert_count"):
        config |= {"model_type": "mixtral", "sliding_window": window} | expert_counts(settings)
    elif window:
        config |= {"model_type": "mistral", "sliding_window": window}
    else:
        config |= biases(settings)
    return Description(config, _tensors(config) | experts(settings))


def mistral3(settings: ModelSettings) -> Description:
    """Describes Mistral Small 3's text model, a Llama, or Ministral 3, which scales queries up with their position."""
    if not (temperature := settings.get("attention.temperature_scale", float, 0)):
        return llama(settings)
    config = decoder(settings, "ministral3")
    step = settings.size("rope.scaling.original_context_length", config["max_position_embeddings"])
    if config["rope_parameters"].setdefault("original_max_position_embeddings", step) != step:
        raise settings.unsupported("attention.temperature_scale")  # transformers has one length for it and for RoPE
    config["rope_parameters"]["llama_4_scaling_beta"] = temperature
    return Description(config, _tensors(config))


def smollm3(settings: ModelSettings) -> Description:
    """Describes SmolLM3. Every fourth layer has no RoPE, unless the file says which."""
    config = decoder(settings, "smollm3") | biases(settings)
    rotates = settings.per_layer("attention.rope_pattern", bool, [each % 4 < 3 for each in range(settings.layers)])
    return Description(config | {"no_rope_layers": list(map(int, rotates))}, _tensors(config))


def granite(settings: ModelSettings) -> Description:
    """Describes Granite: Llama with four factors. For the three that are optional, 0 means none."""
    settings.expect("rope.scaling.finetuned", True)  # here it switches RoPE on
    # Dense Granite 4 has the configuration of a hybrid with no such layers, and Granite Vision says where images enter.
    settings.ignore("ssm.*", "expert_shared_feed_forward_length", "deepstack_mapping")
    config = decoder(settings, "granite") | biases(settings)
    if not (logit_scale := settings.get("logit_scale", float)):
        raise settings.invalid("logit_scale")
    factors = {
        "embedding_multiplier": settings.get("embedding_scale", float, 0) or 1.0,
        "residual_multiplier": settings.get("residual_scale", float, 0) or 1.0,
        "attention_multiplier": settings.get("attention.scale", float, 0) or config["head_dim"] ** -0.5,
        "logits_scaling": logit_scale,
    }
    return Description(config | factors, _tensors(config))
