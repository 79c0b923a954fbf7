"""What a GGUF file's settings mean: a file must compute what the model that it was written from does.

The tensors are named by the gguf package's table. `make test-gguf` has many more cases, from llama.cpp's converter.
"""

import math

import gguf
import pytest
import torch

from onlinespec_fast.hf.loading import load_model
from onlinespec_fast.quantised.gguf_config import GgufCheckpoint
from onlinespec_fast.quantised.gguf_file import GgufFile
from tiny import prompt, tiny_model
from tiny_gguf import VOCABULARY, byte_vocabulary, floats, write_file, write_gguf

SETTINGS = {"block_count": 2, "context_length": 512, "embedding_length": 32, "feed_forward_length": 48}
SETTINGS |= {"attention.head_count": 4, "attention.head_count_kv": 2, "attention.layer_norm_rms_epsilon": 1e-5}


def rope(kind, **parameters):
    return {"rope_parameters": {"rope_type": kind, "rope_theta": 1e4, **parameters}}


def stated(kind, **settings):
    return {f"rope.scaling.{key}": value for key, value in (settings | {"type": kind}).items()}


def file_tensors(model, architecture):
    kind = next(key for key, name in gguf.MODEL_ARCH_NAMES.items() if name == architecture)
    table, tensors = gguf.get_tensor_name_map(kind, model.config.num_hidden_layers), {}
    for name, value in model.state_dict().items():
        if architecture in ("llama", "mistral3", "granite") and ("q_proj" in name or "k_proj" in name):
            value = value.unflatten(0, (-1, 2, 4)).transpose(1, 2).reshape(value.shape)
        if architecture == "gemma3" and name.endswith("norm.weight"):
            value = value + 1
        if architecture == "llama" and name.endswith("gate_up_proj"):
            halves = zip(("gate", "up"), value.chunk(2, 1), strict=True)
            tensors |= {f"blk.{name.split('.')[2]}.ffn_{part}_exps.weight": half for part, half in halves}
        name += "" if name.endswith((".weight", ".bias")) else ".weight"
        tensors[table.get_name(name, (".weight", ".bias"))] = value
    return {name: value for name, value in tensors.items() if name is not None}


def divisors(model):
    return {"rope_freqs.weight": 1e4 ** -(torch.arange(4) / 4) / model.model.rotary_emb.inv_freq}


def long_factors(model):
    parameters = model.config.rope_parameters
    return {f"rope_factors_{name}.weight": parameters[f"{name}_factor"] for name in ("short", "long")}


def without_output_bias(model):
    for layer in model.model.layers:
        layer.self_attn.o_proj.bias.data.zero_()
    return {f"blk.{layer}.attn_output.bias": None for layer in (0, 1)}


def gpt_oss_experts(model):
    tensors = {}
    for index, experts in enumerate(layer.mlp.experts for layer in model.model.layers):
        for kind, both, down in (
            ("weight", experts.gate_up_proj.mT, experts.down_proj.mT),
            ("bias", experts.gate_up_proj_bias, experts.down_proj_bias),
        ):
            parts = {"gate": both[:, 0::2], "up": both[:, 1::2], "down": down, "gate_up": None}
            tensors |= {f"blk.{index}.ffn_{part}_exps.{kind}": value for part, value in parts.items()}
    return tensors


LLAMA3 = {"factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
YARN = rope("yarn", factor=4.0, original_max_position_embeddings=128)
STATED_YARN = stated("yarn", factor=4.0, original_context_length=128)
LONG_ROPE = rope("longrope", short_factor=[1.0, 1.5, 2.0], long_factor=[1.0, 9.0, 30.0], partial_rotary_factor=0.75)
EXPERTS = {"num_local_experts": 4, "num_experts_per_tok": 2}
STATED_EXPERTS = {"expert_count": 4, "expert_used_count": 2}
GEMMA = {"sliding_window": 8, "layer_types": ["sliding_attention", "full_attention"], "tie_word_embeddings": False}
STATED_GEMMA = {"attention.sliding_window": 8, "attention.sliding_window_pattern": [True, False]}
GEMMA3_ROPES = {"full_attention": rope("linear", factor=8.0), "sliding_attention": rope("default")}
GEMMA4 = GEMMA | {"global_head_dim": 16, "hidden_size_per_layer_input": 0, "attention_k_eq_v": True}
STATED_GEMMA4 = STATED_GEMMA | {"attention.key_length": 16, "attention.key_length_swa": 8, "rope.freq_base": 1e6}

# The architecture, the model's type and settings, the file's settings, and what makes its other tensors.
CASES = {
    "llama-3.1": ("llama", "llama", rope("llama3", **LLAMA3, original_max_position_embeddings=8192), {}, divisors),
    "any-divisors": ("llama", "llama", rope("llama3", **LLAMA3, original_max_position_embeddings=64), {}, divisors),
    "old-linear-key": ("llama", "llama", rope("linear", factor=4.0), {"rope.scale_linear": 4.0}, None),
    "some-biases": ("llama", "llama", {"attention_bias": True, "mlp_bias": True}, {}, without_output_bias),
    "window": ("llama", "mistral", {"sliding_window": 8}, {"attention.sliding_window": 8}, None),
    "mixtral": ("llama", "mixtral", EXPERTS | rope("default"), STATED_EXPERTS, None),
    "yarn": ("qwen2", "qwen2", YARN, STATED_YARN, None),
    "ministral-3": (
        "mistral3",
        "ministral3",
        rope("yarn", factor=32.0, original_max_position_embeddings=16, attention_factor=1.0, llama_4_scaling_beta=0.5),
        stated("yarn", factor=32.0, original_context_length=16, yarn_log_multiplier=1.0)
        | {"attention.temperature_scale": 0.5},
        None,
    ),
    "granite": (
        "granite",
        "granite",
        {"embedding_multiplier": 3.0, "residual_multiplier": 0.4, "attention_multiplier": 0.2, "logits_scaling": 2.0},
        {"embedding_scale": 3.0, "residual_scale": 0.4, "attention.scale": 0.2, "logit_scale": 2.0},
        None,
    ),
    "phi-4-mini": (
        "phi3",
        "phi3",
        LONG_ROPE | {"original_max_position_embeddings": 32},
        stated(None, original_context_length=32, attn_factor=math.sqrt(1 + 4 / 5)) | {"rope.dimension_count": 6},
        long_factors,
    ),
    "gemma-3-4b": (
        "gemma3",
        "gemma3_text",
        GEMMA
        | {"query_pre_attn_scalar": 8, "rope_parameters": {k: v["rope_parameters"] for k, v in GEMMA3_ROPES.items()}},
        STATED_GEMMA | stated("linear", factor=8.0),
        None,
    ),
    "gemma-4-31b": (
        "gemma4",
        "gemma4_text",
        GEMMA4 | {"num_global_key_value_heads": 1},
        STATED_GEMMA4 | {"attention.head_count_kv": [2, 1]},
        lambda model: {"rope_freqs.weight": [1] * 2 + [1e30] * 6},
    ),
    "gpt-oss": (
        "gpt-oss",
        "gpt_oss",
        EXPERTS | {"sliding_window": 8, "rope_parameters": YARN["rope_parameters"] | {"truncate": False}},
        STATED_EXPERTS | STATED_YARN | {"attention.sliding_window": 8, "expert_feed_forward_length": 48},
        gpt_oss_experts,
    ),
}


@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_a_file_computes_what_its_original_does(tmp_path, name):
    architecture, model_type, own, settings, more = CASES[name]
    model = tiny_model(model_type, vocab_size=VOCABULARY, rms_norm_eps=1e-5, **own)
    tensors = file_tensors(model, architecture) | (more(model) if more else {})
    settings = {f"{architecture}.{key}": value for key, value in (SETTINGS | settings).items()} | byte_vocabulary()
    tensors = {name: floats(value) for name, value in tensors.items() if value is not None}
    path = write_file(tmp_path / "tiny.gguf", architecture, settings, tensors)
    for dtype in (None, "float32"):
        loaded, _ = load_model(path, dtype, "cpu")
        for ids in (prompt(24), prompt(200)):
            torch.testing.assert_close(loaded(ids).logits, model(ids).logits, atol=2e-3, rtol=0)


@pytest.mark.parametrize(("layers", "scalar"), [(48, 32), (62, 64)])
def test_gemma_3_27b_is_known_by_its_depth(tmp_path, layers, scalar):
    tensors = {f"blk.{layer}.attn_norm.weight": floats([1]) for layer in range(layers)}
    settings = {"block_count": layers, "attention.key_length": 32, "rope.dimension_count": None}
    tensors["token_embd.weight"] = floats(torch.ones(VOCABULARY, 1))
    path = write_gguf(tmp_path / "tiny.gguf", "gemma3", tensors, settings)
    assert GgufCheckpoint(GgufFile(path)).config.query_pre_attn_scalar == scalar
