"""The model families of the fused runner, each by how it differs from Llama.

What the modules themselves show needs no entry: biases, fused projections, q, k and v norms, windows, the kind and
width of RoPE, the activation, shared keys and values, recurrent layers and mixtures of experts.
`assembly.py` reads those.
"""

from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Family:
    """How one model family differs from Llama."""

    # Names of modules. A pair of norms is the one before a branch and the one after it.
    mixer_norms: tuple[str | None, str | None] = ("input_layernorm", None)
    mlp_norms: tuple[str | None, str | None] = ("post_attention_layernorm", None)
    final_norm: str = "norm"
    head_norms: tuple[str, str, str] = ("q_norm", "k_norm", "v_norm")
    attention_output: str = "o_proj"
    mlp: str = "mlp"
    mlp_projections: tuple[str, ...] = ("gate_proj", "up_proj", "down_proj")

    # Names of numbers: in the text model, in each layer, and the last two in the config.
    embedding_factor: str = ""
    residual_factor: str = ""
    logit_divisor: str = ""
    logit_cap: str = ""

    norm_offset: float = 0.0  # a norm's gain is this plus its weight
    gates_attention: bool = False  # q_proj also yields a gate for each head
    scales_queries: bool = False  # they grow with their position, as `llama_4_scaling_beta` says
    gives_angles_once: bool = False  # its rotary module does not repeat them for a head's second half
    routes_by_sigmoid: bool = False  # and not by softmax
    pads_placeholders: bool = False  # the tokens that stand for images and sounds are embedded as padding


_LLAMA = Family()
_GEMMA = Family(
    mixer_norms=("input_layernorm", "post_attention_layernorm"),
    mlp_norms=("pre_feedforward_layernorm", "post_feedforward_layernorm"),
    logit_cap="final_logit_softcapping",
)
_OLMO = Family(mixer_norms=(None, "post_attention_layernorm"), mlp_norms=(None, "post_feedforward_layernorm"))
_QWEN_HYBRID = Family(norm_offset=1.0, gates_attention=True)
_LFM = Family(
    mixer_norms=("operator_norm", None),
    mlp_norms=("ffn_norm", None),
    final_norm="embedding_norm",
    head_norms=("q_layernorm", "k_layernorm", "v_layernorm"),
    attention_output="out_proj",
    mlp="feed_forward",
    routes_by_sigmoid=True,
    mlp_projections=("w1", "w3", "w2"),
)

# By the `model_type` of the text model.
FAMILIES = {
    **dict.fromkeys(["llama", "mistral", "ministral", "mixtral", "smollm3"], _LLAMA),
    **dict.fromkeys(["qwen2", "qwen2_moe", "qwen3", "qwen3_moe", "qwen3_vl_text"], _LLAMA),
    **dict.fromkeys(["qwen3_5_text", "qwen3_5_moe_text", "qwen3_next"], _QWEN_HYBRID),
    "gemma3_text": replace(_GEMMA, norm_offset=1.0),
    **dict.fromkeys(["gemma4_text", "gemma4_unified_text"], _GEMMA),
    **dict.fromkeys(["lfm2", "lfm2_moe"], _LFM),
    **dict.fromkeys(["olmo2", "olmo3"], _OLMO),
    "gpt_oss": Family(gives_angles_once=True),
    "ministral3": Family(scales_queries=True),
    "phi3": Family(mlp_projections=("gate_up_proj", "down_proj")),
    "granite": Family(
        embedding_factor="embedding_multiplier", residual_factor="residual_multiplier", logit_divisor="logits_scaling"
    ),
}

# Multimodal classes that hand text straight to their text model, and what they change about it.
WRAPPERS: dict[str, dict[str, Any]] = {
    **{name: {} for name in ("llava", "mistral3", "lfm2_vl", "qwen3_vl", "qwen3_5", "qwen3_5_moe")},
    "gemma3": {"logit_cap": ""},
    **{name: {"pads_placeholders": True} for name in ("gemma4", "gemma4_unified")},
}


def family_of(config: Any) -> Family | None:
    text = config.get_text_config(decoder=True)
    family, changes = FAMILIES.get(text.model_type), {} if text is config else WRAPPERS.get(config.model_type)
    return None if family is None or changes is None else replace(family, **changes)
