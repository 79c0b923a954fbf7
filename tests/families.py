"""A tiny model of each family, with the options that matter to a runner switched on."""

import torch
from transformers import AutoConfig, AutoModelForImageTextToText

from tiny import VOCABULARY, tiny_model


def rope(kind, **parameters):
    return {"rope_parameters": {"rope_type": kind, "rope_theta": 1e4, "factor": 4.0, **parameters}}


QWEN_WINDOW = {"use_sliding_window": True, "sliding_window": 8, "max_window_layers": 1}
WINDOW = {"sliding_window": 8, "layer_types": ["sliding_attention", "full_attention"]}
EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 16}
SHARED_EXPERT = EXPERTS | {"shared_expert_intermediate_size": 16}
DELTA_NET = {"num_hidden_layers": 3, "layer_types": ["linear_attention", "full_attention", "linear_attention"]}
DELTA_NET |= {"linear_num_key_heads": 2, "linear_num_value_heads": 4, "head_dim": 16}
DELTA_NET |= {"linear_key_head_dim": 8, "linear_value_head_dim": 12}
CONV = {"num_hidden_layers": 3, "layer_types": ["conv", "full_attention", "conv"], "block_auto_adjust_ff_dim": False}
GEMMA4 = {"num_hidden_layers": 4, "sliding_window": 8, "layer_types": WINDOW["layer_types"] * 2, "global_head_dim": 16}
GEMMA4 |= {"final_logit_softcapping": 3.0}
LAYER_INPUTS = {"hidden_size_per_layer_input": 8, "vocab_size_per_layer_input": VOCABULARY}

FUSED = {
    "llama": ("llama", {}),
    "llama-biases": ("llama", {"attention_bias": True, "mlp_bias": True, "tie_word_embeddings": True}),
    "llama-linear": ("llama", rope("linear")),
    "llama-dynamic": ("llama", rope("dynamic")),
    "llama-yarn": ("llama", rope("yarn", original_max_position_embeddings=128)),
    "llama-gelu": ("llama", {"hidden_act": "gelu"}),
    "llama3": ("llama", rope("llama3", low_freq_factor=1.0, high_freq_factor=4.0, original_max_position_embeddings=16)),
    "mistral-window": ("mistral", {"sliding_window": 8}),
    "ministral3": ("ministral3", rope("yarn", original_max_position_embeddings=8, llama_4_scaling_beta=0.5)),
    "mixtral": ("mixtral", {"num_local_experts": 4}),
    "qwen2": ("qwen2", {}),
    "qwen2-window": ("qwen2", QWEN_WINDOW),
    "qwen2-moe": ("qwen2_moe", SHARED_EXPERT | {"norm_topk_prob": False}),
    "qwen3": ("qwen3", {}),
    "qwen3-window": ("qwen3", QWEN_WINDOW | {"head_dim": 16}),
    "qwen3-moe": ("qwen3_moe", EXPERTS | {"mlp_only_layers": [0]}),
    "qwen3.5": ("qwen3_5_text", DELTA_NET),
    "qwen3.5-moe": ("qwen3_5_moe_text", DELTA_NET | SHARED_EXPERT),
    "qwen3-next": ("qwen3_next", DELTA_NET | SHARED_EXPERT),
    "gemma3": ("gemma3_text", WINDOW | {"query_pre_attn_scalar": 4, "final_logit_softcapping": 3.0}),
    "gemma4": ("gemma4_text", GEMMA4 | LAYER_INPUTS | {"num_kv_shared_layers": 2, "use_double_wide_mlp": True}),
    "gemma4-keys-as-values": (
        "gemma4_unified_text",
        GEMMA4 | {"attention_k_eq_v": True, "num_global_key_value_heads": 1, "global_head_dim": 512},
    ),
    "gemma4-moe": ("gemma4_text", GEMMA4 | LAYER_INPUTS | EXPERTS | {"enable_moe_block": True, "top_k_experts": 2}),
    "lfm2": ("lfm2", CONV),
    "lfm2-moe": ("lfm2_moe", CONV | EXPERTS | {"num_dense_layers": 1}),
    "gpt-oss": ("gpt_oss", WINDOW | {"num_local_experts": 4, "num_experts_per_tok": 2, "swiglu_limit": 1.0}),
    "phi3": ("phi3", {"sliding_window": 8, "partial_rotary_factor": 0.5}),
    "smollm3": ("smollm3", {"no_rope_layers": [1, 0]}),
    "granite": (
        "granite",
        {"embedding_multiplier": 3.0, "residual_multiplier": 0.4, "attention_multiplier": 0.2, "logits_scaling": 2.0},
    ),
    "olmo2": ("olmo2", {}),
    "olmo3": ("olmo3", WINDOW),
}
GENERIC = {
    "gpt2": ("gpt2", {}),
    "gpt2-eager": ("gpt2", {"attn_implementation": "eager"}),
    "gemma": ("gemma", {}),
    "gemma2-window": ("gemma2", {"sliding_window": 8}),
    "phi": ("phi", {}),
}
SIGHT = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
PATCHES = {"vision_config": SIGHT | {"image_size": 28, "patch_size": 14}}
QWEN_SIGHT = {"vision_config": {"depth": 1, "hidden_size": 16, "intermediate_size": 16, "num_heads": 2}}
# By the multimodal type: its text model, and the rest of its config.
MULTIMODAL = {
    "gemma3": ("gemma3", PATCHES | {"mm_tokens_per_image": 4}),
    "gemma4": ("gemma4", {}),
    "lfm2_vl": ("lfm2", {"vision_config": SIGHT}),
    "llava": ("llama", PATCHES),
    "mistral3": ("mistral-window", PATCHES | {"image_token_index": VOCABULARY}),
    "qwen3_5": ("qwen3.5", QWEN_SIGHT),
    "qwen3_vl": ("qwen3", QWEN_SIGHT),
}


def model_of(name, **overrides):
    family, settings = (FUSED | GENERIC)[name]
    model = tiny_model(family, **settings | overrides)
    for key, tensor in model.state_dict().items():
        if key.endswith("layer_scalar"):
            tensor.fill_(0.8)
        elif key.endswith(("router.scale", "per_expert_scale", "expert_bias")):  # they start all alike
            tensor.add_(torch.linspace(-0.2, 0.2, len(tensor)))
        elif key.endswith("A_log"):  # as it starts, a state is forgotten within a token or two
            tensor.copy_(torch.linspace(-5, 0, len(tensor)))
    return model


def multimodal(kind, **overrides):
    name, settings = MULTIMODAL[kind]
    text = model_of(name)
    sizes = text.config.to_dict() | ({"model_type": "qwen3_vl_text"} if kind == "qwen3_vl" else {})
    config = AutoConfig.for_model(kind, text_config=sizes, **settings | overrides)
    model = AutoModelForImageTextToText.from_config(config, dtype=torch.float32)
    model.get_decoder().load_state_dict(text.model.state_dict())
    model.generation_config = text.generation_config
    return model.eval()
