"""Older architectures, most with LayerNorm: StableLM, StarCoder2, Nemotron, Falcon, BLOOM, GPT-2 and Mamba."""

from typing import Any

import torch
from torch import Tensor

from ..gguf_rope import rope
from ..gguf_settings import ModelSettings
from .common import (
    DECODER,
    NORMS,
    Description,
    Rule,
    biases,
    decoder,
    epsilon,
    head_size,
    heads,
    log_of_negated,
    norms_less_one,
)

_BLOOM_TENSORS = NORMS | {
    "transformer.word_embeddings": "token_embd",
    "transformer.word_embeddings_layernorm": "token_embd_norm",
    "transformer.ln_f": "output_norm",
    "lm_head": "output",
    "self_attention.dense": "attn_output",
    "mlp.dense_h_to_4h": "ffn_up",
    "mlp.dense_4h_to_h": "ffn_down",
}


def _whole_width(settings: ModelSettings, model_type: str) -> dict[str, Any]:
    """Reads the configuration of a class whose heads always add up to the hidden size."""
    hidden, count = settings.size("embedding_length"), heads(settings)[0]
    if head_size(settings) * count != hidden:
        raise settings.unsupported("attention.key_length")
    config = {"model_type": model_type, "num_hidden_layers": settings.layers, "hidden_size": hidden}
    return config | {"num_attention_heads": count, "layer_norm_epsilon": epsilon(settings, is_rms=False)}


def _qkv_by_kv_head(settings: ModelSettings) -> dict[str, Rule]:
    """Reorders the file's queries, keys and values into the model's order: each KV head's queries, key and value."""
    (queries, keys), size = heads(settings), head_size(settings)

    def order(rows: Tensor) -> Tensor:
        parts = rows.split([queries * size, keys * size, keys * size])
        return torch.cat([part.view(keys, -1) for part in parts], 1).flatten()

    return {"self_attention.query_key_value": Rule("attn_qkv", order)}


def stablelm(settings: ModelSettings) -> Description:
    config = decoder(settings, "stablelm", "layer_norm_eps", is_rms=False, is_partial=True)
    config["use_qkv_bias"] = settings.has("attn_q.bias", "attn_qkv.bias")
    config["use_parallel_residual"] = not settings.has("ffn_norm.weight")
    return Description(config, DECODER)


def starcoder2(settings: ModelSettings) -> Description:
    config = decoder(settings, "starcoder2", "norm_epsilon", is_rms=False)
    return Description(config, DECODER | {"mlp.c_fc": "ffn_up", "mlp.c_proj": "ffn_down"})


def nemotron(settings: ModelSettings) -> Description:
    config = decoder(settings, "nemotron", "norm_eps", is_rms=False, is_partial=True) | biases(settings)
    return Description(config, norms_less_one(DECODER))


def falcon(settings: ModelSettings) -> Description:
    """Describes Falcon. Attention and MLP run side by side, after one norm, or as in Falcon-40B after one each."""
    has_two_norms, keys = settings.has("attn_norm_2.weight"), heads(settings)[1]
    config = _whole_width(settings, "falcon") | {
        "max_position_embeddings": settings.size("context_length"),
        "rope_parameters": rope(settings, head_size(settings)),
        "ffn_hidden_size": settings.size("feed_forward_length"),
        "num_kv_heads": keys,
        "new_decoder_architecture": has_two_norms or keys > 1,
        "num_ln_in_parallel_attn": 2 if has_two_norms else 1,
    }
    norms = {"ln_mlp": "attn_norm", "ln_attn": "attn_norm_2"}
    return Description(config, {**_BLOOM_TENSORS, **norms, **_qkv_by_kv_head(settings)})


def bloom(settings: ModelSettings) -> Description:
    settings.ignore("context_length")  # ALiBi has no limit, and the converter writes the hidden size here
    config = _whole_width(settings, "bloom")
    settings.expect("feed_forward_length", 4 * config["hidden_size"])
    settings.expect("attention.head_count_kv", config["num_attention_heads"])
    settings.expect("attention.max_alibi_bias", 8)
    return Description(config, {**_BLOOM_TENSORS, **_qkv_by_kv_head(settings)})


def gpt2(settings: ModelSettings) -> Description:
    """Describes GPT-2. transformers holds its matrices transposed, so they cannot stay quantised."""
    config = _whole_width(settings, "gpt2")
    settings.expect("attention.head_count_kv", config["num_attention_heads"])
    config |= {"n_positions": settings.size("context_length"), "n_inner": settings.size("feed_forward_length")}
    names = {"transformer.wte": "token_embd", "transformer.wpe": "position_embd", "transformer.ln_f": "output_norm"}
    names |= {"lm_head": "output", "ln_1": "attn_norm", "ln_2": "ffn_norm"}
    matrices = {"attn.c_attn": "attn_qkv", "attn.c_proj": "attn_output", "mlp.c_fc": "ffn_up", "mlp.c_proj": "ffn_down"}
    return Description(config, {**names, **{name: Rule(each, is_transposed=True) for name, each in matrices.items()}})


def mamba(settings: ModelSettings) -> Description:
    """Describes Mamba, or FalconMamba, which also normalises dt, B and C."""
    hidden = settings.size("embedding_length")
    settings.expect("ssm.inner_size", 2 * hidden)
    settings.expect("feed_forward_length", 0)
    settings.expect("attention.head_count", 0)
    config = {
        "model_type": "falcon_mamba" if settings.get("ssm.dt_b_c_rms", bool, False) else "mamba",
        "max_position_embeddings": settings.size("context_length"),
        "num_hidden_layers": settings.layers,
        "hidden_size": hidden,
        "conv_kernel": settings.size("ssm.conv_kernel"),
        "state_size": settings.size("ssm.state_size"),
        "time_step_rank": settings.size("ssm.time_step_rank"),
        "layer_norm_epsilon": epsilon(settings),
    }
    names = {"backbone.embeddings": "token_embd", "backbone.norm_f": "output_norm", "lm_head": "output"}
    names |= {f"mixer.{part}_proj": f"ssm_{part}" for part in ("in", "x", "dt", "out")}
    names |= {"norm": "attn_norm", "mixer.conv1d": "ssm_conv1d", "mixer.D": "ssm_d"}
    return Description(config, {**names, "mixer.A_log": Rule("ssm_a", convert=log_of_negated)})
