"""The other architectures with RMS norms and RoPE: Phi-3, OLMo 2, LFM2, gpt-oss and MiniMax-M2."""

from ..gguf_rope import unscaled
from ..gguf_settings import ModelSettings
from .common import (
    DECODER,
    Description,
    Rule,
    decoder,
    expert_counts,
    experts,
    layer_types,
    regrouped,
    sliding_layers,
)

_SIGMOID = 2  # as an `expert_gating_func`
_LFM2_TENSORS = DECODER | {
    "model.embedding_norm": "token_embd_norm",
    "operator_norm": "attn_norm",
    "ffn_norm": "ffn_norm",
    "self_attn.out_proj": "attn_output",
    "self_attn.q_layernorm": "attn_q_norm",
    "self_attn.k_layernorm": "attn_k_norm",
    **{f"conv.{part}": f"shortconv.{part}" for part in ("conv", "in_proj", "out_proj")},
    **{"feed_forward.w1": "ffn_gate", "feed_forward.w3": "ffn_up", "feed_forward.w2": "ffn_down"},
    "feed_forward.expert_bias": "exp_probs_b.bias",
}


def phi3(settings: ModelSettings) -> Description:
    """Describes Phi-3, Phi-3.5 and Phi-4. The window applies as in the original, though llama.cpp switches it off."""
    config = decoder(settings, "phi3", is_partial=True)
    # From this length on, transformers takes the long RoPE factors.
    trained = config["rope_parameters"].get("original_max_position_embeddings", config["max_position_embeddings"])
    config["original_max_position_embeddings"] = trained
    config["sliding_window"] = settings.size("attention.sliding_window", 0) or None
    return Description(config, DECODER | {"self_attn.qkv_proj": "attn_qkv", "mlp.gate_up_proj": "ffn_up"})


def olmo2(settings: ModelSettings) -> Description:
    """Describes OLMo 2, whose norms follow each branch, or with a window OLMo 3, whose sliding RoPE is never scaled."""
    config = decoder(settings, "olmo2")
    if window := settings.size("attention.sliding_window", 0):
        full = config["rope_parameters"]
        settings.expect("rope.freq_base_swa", full["rope_theta"])
        config |= {"model_type": "olmo3", "sliding_window": window} | layer_types(sliding_layers(settings, 4))
        config["rope_parameters"] = {"full_attention": full, "sliding_attention": unscaled(full["rope_theta"])}
    norms = {"post_attention_layernorm": "post_attention_norm", "post_feedforward_layernorm": "post_ffw_norm"}
    return Description(config, DECODER | norms)


def lfm2(settings: ModelSettings) -> Description:
    """Describes LFM2. A layer with no KV heads is a short convolution."""
    attends = [count > 0 for count in settings.per_layer("attention.head_count_kv")]
    config = decoder(settings, "lfm2", "norm_eps", among=attends) | layer_types([not each for each in attends], "conv")
    config |= {
        "conv_L_cache": settings.size("shortconv.l_cache"),
        "conv_bias": settings.has("shortconv.conv.bias"),
        "block_auto_adjust_ff_dim": False,  # the file has the final width
    }
    return Description(config, _LFM2_TENSORS)


def lfm2moe(settings: ModelSettings) -> Description:
    settings.expect("expert_gating_func", _SIGMOID)
    config = lfm2(settings).config | expert_counts(settings) | {"model_type": "lfm2_moe"}
    config["num_dense_layers"] = settings.size("leading_dense_block_count", 0)
    config["moe_intermediate_size"] = settings.size("expert_feed_forward_length")
    return Description(config, _LFM2_TENSORS | experts(settings, "feed_forward."))


def gpt_oss(settings: ModelSettings) -> Description:
    """Describes gpt-oss. transformers transposes its experts and interleaves gate and up."""
    # Older files do not say that YaRN's ramp is not truncated, as it is in no gpt-oss model.
    config = decoder(settings, "gpt_oss", truncates=False) | expert_counts(settings)
    settings.expect("rope.freq_base_swa", config["rope_parameters"]["rope_theta"])
    width = config["intermediate_size"] = settings.size("expert_feed_forward_length")
    config |= {"sliding_window": settings.size("attention.sliding_window")} | layer_types(sliding_layers(settings, 2))
    gate_up = Rule("ffn_gate_exps.weight ffn_up_exps.weight", regrouped(2, width), is_transposed=True)
    tensors: dict[str, str | Rule] = {
        "post_attention_layernorm": "post_attention_norm",
        "self_attn.sinks": "attn_sinks.weight",
        "mlp.router": "ffn_gate_inp",
        "mlp.experts.gate_up_proj": gate_up,
        "mlp.experts.gate_up_proj_bias": Rule("ffn_gate_exps.bias ffn_up_exps.bias", gate_up.rows),
        "mlp.experts.down_proj": Rule("ffn_down_exps.weight", is_transposed=True),
        "mlp.experts.down_proj_bias": "ffn_down_exps.bias",
    }
    return Description(config, {**DECODER, **tensors})


def minimax_m2(settings: ModelSettings) -> Description:
    config = decoder(settings, "minimax_m2", is_partial=True) | expert_counts(settings)
    settings.expect("expert_gating_func", _SIGMOID)
    settings.expect("expert_feed_forward_length", config["intermediate_size"])
    return Description(config, DECODER | experts(settings) | {"mlp.e_score_correction_bias": "exp_probs_b.bias"})
