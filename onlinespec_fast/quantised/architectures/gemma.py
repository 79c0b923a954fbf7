"""Gemma 2, 3 and 4."""

from typing import Any

from ..gguf_rope import unscaled
from ..gguf_settings import ModelSettings
from .common import (
    DECODER,
    Description,
    decoder,
    epsilon,
    expert_counts,
    experts,
    head_size,
    heads,
    layer_types,
    norms_less_one,
    sizes,
    sliding_layers,
)

_TENSORS = DECODER | {
    "post_attention_layernorm": "post_attention_norm",
    "pre_feedforward_layernorm": "ffn_norm",
    "post_feedforward_layernorm": "post_ffw_norm",
}
_GEMMA4_TENSORS = _TENSORS | {
    "layer_scalar": "layer_output_scale.weight",
    "model.embed_tokens_per_layer": "per_layer_token_embd",
    "model.per_layer_model_projection": "per_layer_model_proj",
    "model.per_layer_projection_norm": "per_layer_proj_norm",
    "per_layer_input_gate": "inp_gate",
    "per_layer_projection": "proj",
    "post_per_layer_input_norm": "post_norm",
    "router.proj": "ffn_gate_inp",
    "router.scale": "ffn_gate_inp.scale",
    "router.per_expert_scale": "ffn_down_exps.scale",
    "pre_feedforward_layernorm_2": "pre_ffw_norm_2",
    "post_feedforward_layernorm_1": "post_ffw_norm_1",
    "post_feedforward_layernorm_2": "post_ffw_norm_2",
}
_STILL = 1e20  # a pair whose frequency has a larger divisor does not turn


def _scaled_decoder(settings: ModelSettings, model_type: str, layers_of_27b: int) -> dict[str, Any]:
    """Adds attention's scale, which no setting gives. The 27B model has its own; llama.cpp knows it by its depth."""
    config = decoder(settings, model_type)
    is_27b, share = settings.layers == layers_of_27b, config["hidden_size"] // config["num_attention_heads"]
    return config | {"query_pre_attn_scalar": share if is_27b else config["head_dim"]}


def _by_layer_type(settings: ModelSettings, full: dict[str, Any]) -> dict[str, Any]:
    """Returns RoPE's parameters by layer type. Layers with a window have their own, which is never scaled."""
    sliding = unscaled(settings.get("rope.freq_base_swa", float, 1e4))
    return {"rope_parameters": {"full_attention": full, "sliding_attention": sliding}}


def gemma2(settings: ModelSettings) -> Description:
    config = _scaled_decoder(settings, "gemma2", 46) | layer_types(sliding_layers(settings, 2))
    settings.expect("rope.freq_base_swa", config["rope_parameters"]["rope_theta"])
    config |= {
        "sliding_window": settings.size("attention.sliding_window", 4096),
        "attn_logit_softcapping": settings.get("attn_logit_softcapping", float, 50.0) or None,
        "final_logit_softcapping": settings.get("final_logit_softcapping", float, 30.0) or None,
        "attn_implementation": "eager",  # sdpa leaves out the cap on attention's logits
    }
    return Description(config, norms_less_one(_TENSORS))


def gemma3(settings: ModelSettings) -> Description:
    config, window = _scaled_decoder(settings, "gemma3_text", 62), settings.size("attention.sliding_window", 0)
    config |= layer_types([each and window > 0 for each in sliding_layers(settings, 6)])
    config |= _by_layer_type(settings, config["rope_parameters"])
    config["sliding_window"] = window or config["max_position_embeddings"]
    config["final_logit_softcapping"] = settings.get("final_logit_softcapping", float, 0) or None
    return Description(config, norms_less_one(_TENSORS))


def _proportional_rope(settings: ModelSettings, size: int) -> dict[str, Any]:
    """Reads the RoPE of Gemma 4's full layers, where only the first pairs turn. The others have a huge divisor."""
    settings.expect("rope.dimension_count", size)
    if (divisors := settings.vector("rope_freqs.weight", size // 2)) is None:
        raise settings.file.inconsistent("it has no rope_freqs.weight")
    if min(divisors[(turning := divisors.count(1)) :], default=_STILL) < _STILL:
        raise settings.file.unsupported("a rope_freqs.weight that does more than stop the last pairs")
    base = settings.get("rope.freq_base", float, 1e4)
    return {"rope_type": "proportional", "rope_theta": base, "partial_rotary_factor": 2 * turning / size}


def gemma4(settings: ModelSettings) -> Description:
    """Describes Gemma 4. Full layers have larger heads and may use keys as values; the last may share earlier keys."""
    sliding, size, small = sliding_layers(settings, 6), head_size(settings), settings.size("attention.key_length_swa")
    full, shared = [not each for each in sliding], settings.get("attention.shared_kv_layers", int, 0)
    if sliding[-1]:  # transformers would make it a full layer
        raise settings.unsupported("attention.sliding_window_pattern")
    if not 0 <= shared < settings.layers + settings.is_head:
        raise settings.invalid("attention.shared_kv_layers")
    for key in ("attention.value_length_swa", "rope.dimension_count_swa"):
        settings.expect(key, small)
    owners, widths = settings.layers - shared, settings.per_layer("feed_forward_length")
    config = sizes(settings, "gemma4_text", [layer == 0 for layer in range(settings.layers)])
    own = {"head_dim": size, "num_key_value_heads": heads(settings, full)[1]}
    projections = (f"blk.{full.index(True)}.attn_{part}.weight" for part in ("v", "qkv"))
    config |= layer_types(sliding) | _by_layer_type(settings, _proportional_rope(settings, size))
    config |= {
        "rms_norm_eps": epsilon(settings),
        "head_dim": small,
        "num_key_value_heads": heads(settings, sliding)[1],
        "per_layer_config": {layer: own for layer, is_full in enumerate(full) if is_full},
        "attention_k_eq_v": settings.file.tensors.keys().isdisjoint(projections),
        "sliding_window": settings.size("attention.sliding_window"),
        "num_kv_shared_layers": shared,
        "use_double_wide_mlp": widths[-1] != widths[0],
        "hidden_size_per_layer_input": settings.size("embedding_length_per_layer_input", 0),
        "vocab_size_per_layer_input": settings.file.tensors["token_embd.weight"].shape[0],
        # The converter omits it only for a model that has no cap, though llama.cpp then applies one of 30.
        "final_logit_softcapping": settings.get("final_logit_softcapping", float, 0) or None,
    }
    if settings.has("ffn_gate_inp.weight"):
        count, used = expert_counts(settings).values()
        config |= {"enable_moe_block": True, "num_experts": count, "top_k_experts": used}
        config["moe_intermediate_size"] = settings.size("expert_feed_forward_length")
    # Checkpoints hold projections for the layers that share keys and values too.
    parts = ("k", "v", "k_norm")
    spare = {f"blk.{layer}.attn_{part}.weight" for layer in range(owners, settings.layers) for part in parts}
    return Description(config, _GEMMA4_TENSORS | experts(settings, ""), spare)
