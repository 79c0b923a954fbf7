"""A tiny random model for each architecture, and for each layout of one that a published model has."""

import json
from typing import NamedTuple

import torch
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoModelForCausalLM

VOCABULARY = 288
SIZES = {"vocab_size": VOCABULARY, "hidden_size": 128, "intermediate_size": 96, "head_dim": 32}
SIZES |= {"num_hidden_layers": 2, "num_attention_heads": 4, "num_key_value_heads": 2, "max_position_embeddings": 8192}
SIZES |= {"initializer_range": 0.07, "bos_token_id": None, "eos_token_id": None, "pad_token_id": None}


class Case(NamedTuple):
    architecture: str
    model_type: str
    settings: dict
    runner: str = "fused"
    flags: tuple[str, ...] = ()  # for the converter
    stated: dict | None = None  # what published checkpoints have in config.json, and transformers does not write


def rope(kind="default", base=5e5, **parameters):
    return {"rope_type": kind, "rope_theta": base, **parameters}


def scaled(*arguments, **parameters):
    return {"rope_parameters": rope(*arguments, **parameters)}


def by_layer(full, sliding_base=1e4):
    return {"rope_parameters": {"full_attention": full, "sliding_attention": rope(base=sliding_base)}}


def llama3(factor, context=8192):
    ramp = {"low_freq_factor": 1.0, "high_freq_factor": 4.0, "original_max_position_embeddings": context}
    return scaled("llama3", factor=factor, **ramp) | {"max_position_embeddings": 2**17}


def long_rope(pairs, **more):
    factors = {f"{name}_factor": torch.linspace(1, top, pairs).tolist() for name, top in (("short", 2), ("long", 40))}
    lengths = {"max_position_embeddings": 2**17, "original_max_position_embeddings": 4096}
    return scaled("longrope", 1e4, **factors, **more) | lengths


YARN = {"factor": 4.0, "original_max_position_embeddings": 2048}
TUNED_YARN = YARN | {"beta_fast": 16.0, "beta_slow": 2.0, "attention_factor": 1.3, "truncate": False}
MINISTRAL = YARN | {"mscale": 1.0, "mscale_all_dim": 1.0, "llama_4_scaling_beta": 0.3}
WIDE_HEADS = {"head_dim": 64}
BIASES = {"attention_bias": True, "mlp_bias": True}
TIED, UNTIED = {"tie_word_embeddings": True}, {"tie_word_embeddings": False}
EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32}
SHARED_EXPERT = EXPERTS | {"shared_expert_intermediate_size": 64}
LOCAL_EXPERTS = {"num_local_experts": 4, "num_experts_per_tok": 2}
DELTA_NET = {"num_hidden_layers": 3, "layer_types": ["linear_attention", "full_attention", "linear_attention"]}
DELTA_NET |= {"linear_num_key_heads": 2, "linear_num_value_heads": 6}
DELTA_NET |= {"linear_key_head_dim": 32, "linear_value_head_dim": 32}
CONV = {"num_hidden_layers": 3, "layer_types": ["conv", "full_attention", "conv"]}
GRANITE = {"embedding_multiplier": 3.0, "residual_multiplier": 0.4, "attention_multiplier": 0.1, "logits_scaling": 2.0}
GRANITE4 = {"layer_types": ["attention"] * 2, "num_local_experts": 0, "num_experts_per_tok": 0, "mamba_n_heads": 4}
GRANITE4 |= {"shared_intermediate_size": 96, "position_embedding_type": "rope"}
GEMMA = {"sliding_window": 16, "query_pre_attn_scalar": 32}
GEMMA3 = GEMMA | {"num_hidden_layers": 6}
GEMMA_27B = GEMMA | {"num_attention_heads": 1, "num_key_value_heads": 1, "hidden_size": 64, "query_pre_attn_scalar": 64}
LINEAR_X8 = by_layer(rope("linear", 1e6, factor=8.0))
GEMMA4 = {"num_hidden_layers": 4, "sliding_window": 16, "layer_types": ["sliding_attention", "full_attention"] * 2}
GEMMA4 |= {"global_head_dim": 64, "final_logit_softcapping": 3.0}
GEMMA4_E = GEMMA4 | {"hidden_size_per_layer_input": 32, "vocab_size_per_layer_input": VOCABULARY}
GEMMA4_E |= {"num_kv_shared_layers": 2}
GEMMA4_L = GEMMA4 | {"hidden_size_per_layer_input": 0, "attention_k_eq_v": True, "num_global_key_value_heads": 1}
GEMMA4_MOE = {"enable_moe_block": True, "num_experts": 4, "top_k_experts": 2, "moe_intermediate_size": 32}
OLMO3 = {"num_hidden_layers": 4, "sliding_window": 16} | by_layer(rope("yarn", **YARN), 5e5)
MINIMAX = {"rotary_dim": 16, "scoring_func": "sigmoid"}
FALCON_40B = {"new_decoder_architecture": True, "num_kv_heads": 2}
JOIN_QKV, JOIN_EXPERTS, NO_MTP = ("--fuse-qkv",), ("--fuse-gate-up-exps",), ("--no-mtp",)

CASES = {
    "llama-2": Case("llama", "llama", {"num_key_value_heads": 4}),
    "llama-3.1": Case("llama", "llama", llama3(8.0)),
    "llama-3.2": Case("llama", "llama", llama3(32.0) | TIED),
    "llama-other-ramp": Case("llama", "llama", llama3(4.0, 1024)),
    "llama-linear": Case("llama", "llama", scaled("linear", factor=4.0)),
    "llama-biases-joined": Case("llama", "llama", BIASES, flags=JOIN_QKV),
    "mistral-yarn": Case("llama", "mistral", scaled("yarn", **YARN) | WIDE_HEADS | {"sliding_window": None}),
    "mixtral": Case("llama", "mixtral", LOCAL_EXPERTS),
    "ministral-3": Case("mistral3", "ministral3", scaled("yarn", **MINISTRAL)),
    "mistral-small-3": Case(
        "mistral3", "mistral", {"sliding_window": None}, stated={"architectures": ["Mistral3ForConditionalGeneration"]}
    ),
    "smollm3": Case("smollm3", "smollm3", {"num_hidden_layers": 4}),
    "granite-3": Case("granite", "granite", GRANITE | TIED),
    "granite-4": Case("granite", "granitemoehybrid", GRANITE | GRANITE4, stated={"layer_types": ["attention"] * 2}),
    "qwen2": Case("qwen2", "qwen2", TIED),
    "qwen2-yarn-joined": Case("qwen2", "qwen2", scaled("yarn", **YARN), flags=JOIN_QKV),
    "qwen2-moe": Case("qwen2moe", "qwen2_moe", SHARED_EXPERT),
    "qwen3": Case("qwen3", "qwen3", WIDE_HEADS),
    "qwen3-tuned-yarn": Case("qwen3", "qwen3", scaled("yarn", **TUNED_YARN)),
    "qwen3-deepseek": Case(
        "qwen3", "qwen3", scaled("yarn", **YARN), stated=scaled("yarn", **YARN, attn_factor=0.8782488562869419)
    ),
    "qwen3-moe": Case("qwen3moe", "qwen3_moe", EXPERTS | WIDE_HEADS | {"norm_topk_prob": True}),
    "qwen3-next": Case("qwen3next", "qwen3_next", DELTA_NET | SHARED_EXPERT, flags=NO_MTP),
    "qwen3.5": Case("qwen35", "qwen3_5_text", DELTA_NET, flags=NO_MTP),
    "qwen3.5-mtp": Case("qwen35", "qwen3_5_text", DELTA_NET | TIED, stated={"mtp_num_hidden_layers": 1}),
    "qwen3.5-moe": Case("qwen35moe", "qwen3_5_moe_text", DELTA_NET | SHARED_EXPERT, flags=NO_MTP + JOIN_EXPERTS),
    "gemma-2": Case(
        "gemma2", "gemma2", GEMMA | {"attn_logit_softcapping": 2.0, "attn_implementation": "eager"}, "generic"
    ),
    "gemma-2-27b": Case("gemma2", "gemma2", GEMMA_27B | {"num_hidden_layers": 46}, "generic"),
    "gemma-3-1b": Case("gemma3", "gemma3_text", GEMMA3),
    "gemma-3-4b": Case("gemma3", "gemma3_text", GEMMA3 | LINEAR_X8),
    "gemma-3-27b": Case("gemma3", "gemma3_text", GEMMA_27B | LINEAR_X8 | {"num_hidden_layers": 62}),
    "gemma-4-e2b": Case("gemma4", "gemma4_text", GEMMA4_E | {"use_double_wide_mlp": True}),
    "gemma-4-e4b": Case("gemma4", "gemma4_text", GEMMA4_E),
    "gemma-4-31b": Case("gemma4", "gemma4_text", GEMMA4_L),
    "gemma-4-26b": Case("gemma4", "gemma4_text", GEMMA4_L | GEMMA4_MOE),
    "gemma-4-unified": Case(
        "gemma4", "gemma4_unified_text", GEMMA4_L, stated={"architectures": ["Gemma4UnifiedForConditionalGeneration"]}
    ),
    "phi-3": Case("phi3", "phi3", {"sliding_window": 24}),
    "phi-3.5": Case("phi3", "phi3", long_rope(16)),
    "phi-4-mini": Case("phi3", "phi3", long_rope(12, partial_rotary_factor=0.75) | TIED),
    "olmo-2": Case("olmo2", "olmo2", {}),
    "olmo-3": Case("olmo2", "olmo3", OLMO3),
    "lfm2": Case("lfm2", "lfm2", CONV | {"block_multiple_of": 32}),
    "lfm2-moe": Case("lfm2moe", "lfm2_moe", CONV | EXPERTS | {"num_dense_layers": 1}),
    "gpt-oss": Case("gpt-oss", "gpt_oss", LOCAL_EXPERTS | {"max_position_embeddings": 2**17}),
    "minimax-m2": Case("minimax-m2", "minimax_m2", LOCAL_EXPERTS | MINIMAX, "generic"),
    "stablelm": Case("stablelm", "stablelm", {"use_qkv_bias": True}, "generic"),
    "stablelm-parallel": Case("stablelm", "stablelm", {"use_parallel_residual": True}, "generic"),
    "starcoder2": Case("starcoder2", "starcoder2", {}, "generic"),
    "nemotron": Case("nemotron", "nemotron", {}, "generic"),
    "falcon-7b": Case("falcon", "falcon", {}, "generic", stated={"num_kv_heads": 1}),
    "falcon-40b": Case("falcon", "falcon", FALCON_40B | UNTIED, "generic"),
    "falcon-11b": Case("falcon", "falcon", FALCON_40B | {"num_ln_in_parallel_attn": 1}, "generic"),
    "bloom": Case("bloom", "bloom", {}, "plain"),
    "gpt-2": Case("gpt2", "gpt2", {}, "generic", stated={"n_ctx": 8192}),
    "mamba": Case("mamba", "mamba", {"intermediate_size": 256}, "plain"),
    "falcon-mamba": Case("mamba", "falcon_mamba", {"intermediate_size": 256}, "plain"),
}


@torch.no_grad()
def original(case):
    """Every tensor is random, so that none can stand for another, and float16 holds its values exactly."""
    settings = {name: value for name, value in SIZES.items() if (name, case.model_type) != ("head_dim", "falcon")}
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model(case.model_type, **settings | case.settings)).eval()
    for name, tensor in model.state_dict().items():
        if tensor.numel() == 1 or tensor.std() == 0:
            tensor += torch.randn_like(tensor) * 0.1
        elif name.endswith("linear_attn.A_log"):  # as it starts, a state is forgotten within a token or two
            tensor.copy_(torch.linspace(-5, 0, len(tensor)))
        tensor.copy_(tensor.half())
    return model


def save(case, model, folder):
    """Writes the checkpoint as its publisher would."""
    model.save_pretrained(folder)
    config = json.loads((folder / "config.json").read_text()) | (case.stated or {})
    (folder / "config.json").write_text(json.dumps(config))
    tokens = {"model": {"vocab": dict.fromkeys(range(VOCABULARY), 0)}, "added_tokens": []}
    (folder / "tokenizer.json").write_text(json.dumps(tokens))  # Gemma's converter counts them
    tensors, hidden = load_file(folder / "model.safetensors"), model.config.hidden_size
    if config.get("mtp_num_hidden_layers"):
        tensors |= {f"mtp.layers.0.{name}": each.clone() for name, each in model.model.layers[1].state_dict().items()}
        tensors |= {f"mtp.{name}.weight": torch.randn(hidden) for name in ("norm", "pre_fc_norm_embedding")}
        tensors |= {"mtp.pre_fc_norm_hidden.weight": torch.randn(hidden), "mtp.fc.weight": torch.randn(hidden, 256)}
    for layer in range(4 - config.get("num_kv_shared_layers", 0), 4):  # transformers drops these unused projections
        for part in ("k_proj", "v_proj", "k_norm"):
            name = f"model.layers.{{}}.self_attn.{part}.weight"
            tensors[name.format(layer)] = torch.randn_like(tensors[name.format(layer - 2)])
    save_file(tensors, folder / "model.safetensors")
