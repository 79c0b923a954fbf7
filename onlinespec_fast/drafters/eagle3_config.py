"""Reads the config.json of an EAGLE-3 head, which is flat or in speculators' format."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from transformers import GenerationConfig, PreTrainedConfig
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from .layer_config import LAYER_KEYS, LayerConfig

TAPS_KEY = "eagle_aux_hidden_state_layer_ids"
_FLAGS = ("norm_before_residual", "norm_output", "norm_before_fc", "fc_norm")
_MODEL_TYPES = ("llama", "mistral", "phi3", "qwen2", "qwen3")  # whose layers are Llama's, but for extra tensors
_LAYER_SETTINGS = {
    *(*LAYER_KEYS, "num_hidden_layers"),
    *("sliding_window", "use_sliding_window", "max_window_layers", "layer_types"),
}
_HEAD_SETTINGS = {
    *(*_FLAGS, TAPS_KEY, "eagle_config", "transformer_layer_config", "model_type", "tie_word_embeddings"),
    *("draft_vocab_size", "target_hidden_size", "num_aux_hidden_states"),
}
_WITHOUT_EFFECT = {
    # The tensors tell these.
    *("attention_bias", "mlp_bias", "qkv_bias", "bias", "has_lm_head"),
    # These concern training, or say where the head came from.
    *("attention_dropout", "initializer_range", "pretraining_tp", "embed_requires_grad", "decoder_sparse_step"),
    *("parallel_draft_heads_num_layers", "target_model_type", "speculators_config", "speculators_version"),
    # transformers has written these into every configuration, at one time or another.
    *("torch_dtype", "auto_map", "torchscript", "use_bfloat16", "tf_legacy_loss", "pruned_heads", "is_decoder"),
    *("tie_encoder_decoder", "add_cross_attention", "has_no_defaults_at_init", "_attn_implementation_autoset"),
    *PreTrainedConfig().to_dict(),
    *GenerationConfig().to_dict(),
}
_ONLY_VALUES = {
    **dict.fromkeys(["use_aux_hidden_state", "use_input_layernorm_in_first_layer", "use_last_layernorm"], True),
    **dict.fromkeys(["next_layer_regular", "is_causal"], True),
    **dict.fromkeys(["use_mtp_layernorm", "eh_proj_before_attn"], False),
    **dict.fromkeys(["parallel_draft_step", "logit_scale", "partial_rotary_factor"], 1),
    "speculators_model_type": "eagle3",
    "position_embedding_type": "rope",
}
_ROPE_KEYS = {
    *("rope_type", "type", "rope_theta", "factor", "original_max_position_embeddings", "attention_factor", "truncate"),
    *("beta_fast", "beta_slow", "mscale", "mscale_all_dim", "short_factor", "long_factor"),
    *("low_freq_factor", "high_freq_factor", "mrope_section", "mrope_interleaved"),
}


class Eagle3Config(NamedTuple):
    """What a config.json says about an EAGLE-3 head."""

    layer: LayerConfig
    flags: dict[str, bool]
    taps: list[int] | None  # None for the default ones
    target_hidden_size: int
    draft_vocab_size: int
    is_tied: bool


def _check_understood(settings: dict[str, Any], known: set[str]) -> None:
    for key, value in settings.items():
        if value is None or key in known:
            continue
        if key not in _ONLY_VALUES:
            raise ValueError(f"its setting {key} is unknown; if that has no effect, delete it from config.json")
        if value != _ONLY_VALUES[key]:
            raise ValueError(f"{key} is {value}, but only {_ONLY_VALUES[key]} is supported")


def _rope(layer: dict[str, Any]) -> dict[str, Any]:
    rope = layer.get("rope_scaling") or layer.get("rope_parameters") or {}
    _check_understood(rope, _ROPE_KEYS)
    # On text, multimodal RoPE has one position in all its sections, which makes it the plain kind.
    kind = rope.get("rope_type") or rope.get("type") or "default"
    if kind not in ("default", "mrope", *ROPE_INIT_FUNCTIONS):
        raise ValueError(f"its rope_type {kind} is unknown")
    kept = {key: value for key, value in rope.items() if key != "type" and not key.startswith("mrope_")}
    return {"rope_scaling": None, "rope_parameters": kept | {"rope_type": "default" if kind == "mrope" else kind}}


def _windows(layer: dict[str, Any], count: int) -> dict[str, Any]:
    """Returns `sliding_window` and `layer_types` as transformers understands them, or nothing if no layer slides."""
    is_qwen = layer.get("model_type") in ("qwen2", "qwen3")
    slides = layer.get("sliding_window") is not None and layer.get("use_sliding_window", not is_qwen)
    first = layer.get("max_window_layers") or 0
    kinds = layer.get("layer_types") or [
        "sliding_attention" if index >= first else "full_attention" for index in range(count)
    ]
    if len(kinds) != count or not set(kinds) <= {"sliding_attention", "full_attention"}:
        raise ValueError(f"layer_types must be sliding_attention or full_attention for {count} layers, not {kinds}")
    if not slides or "sliding_attention" not in kinds:
        return {}
    return {"sliding_window": _positive(layer, "sliding_window"), "layer_types": kinds}


def _positive(settings: dict[str, Any], key: str, default: int | None = None) -> int:
    value = default if settings.get(key) is None else settings[key]
    if type(value) is not int or value < 1:
        raise ValueError(f"{key} is {value!r}, not a positive whole number")
    return value


def _flag(sections: Sequence[dict[str, Any]], key: str, default: bool) -> bool:
    values = [section[key] for section in sections if section.get(key) is not None] or [default]
    if any(value is not bool(values[0]) for value in values):
        raise ValueError(f"{key} must be either true or false, not {' and '.join(map(repr, values))}")
    return values[0]


def _taps(config: dict[str, Any], target_layers: int) -> list[int] | None:
    nested = (config.get("eagle_config") or {}).get(TAPS_KEY)
    outer = config.get(TAPS_KEY) or config.get("transformer_layer_config", {}).get(TAPS_KEY)
    if not (ids := outer or nested):
        return None
    if not isinstance(ids, list) or not all(type(each) is int and 0 <= each <= target_layers for each in ids):
        raise ValueError(f"{TAPS_KEY} is {ids}, but the model has {target_layers} layers")
    # Under eagle_config, trainers list either layers' outputs, from 1, or their inputs, from 2. SGLang tells them by
    # the first id. No head reads the bare embedding, so 0 is an output too, and the last output is `target_layers - 1`.
    are_outputs = not outer and ids[0] <= 1 and target_layers not in ids
    return [each + are_outputs for each in ids]


def read_eagle3_config(config: dict[str, Any], target_layers: int) -> Eagle3Config:
    """Reads a head's settings, and refuses any that it does not understand.

    A tap counts the layers that the stream has passed, so `target_layers` means the last one's output, not normalised.
    """
    is_speculators = "transformer_layer_config" in config
    settings = config.get("transformer_layer_config", config)
    sections = [config, config.get("eagle_config") or {}, *([settings] if is_speculators else [])]
    _check_understood(settings, _LAYER_SETTINGS | _HEAD_SETTINGS | _WITHOUT_EFFECT)
    _check_understood(sections[1], {*_FLAGS, TAPS_KEY} | _WITHOUT_EFFECT)
    if is_speculators:
        _check_understood(config, _HEAD_SETTINGS | _WITHOUT_EFFECT)
    if (model_type := settings.get("model_type", "llama")) not in _MODEL_TYPES:
        raise ValueError(f"its model_type is {model_type}, not one of {', '.join(_MODEL_TYPES)}")
    count = _positive(settings, "num_hidden_layers", 1)
    layer = LayerConfig.read(settings | _rope(settings), count, **_windows(settings, count))
    taps, sizes = _taps(config, target_layers), settings | config
    if sizes.get("num_aux_hidden_states") not in (None, tapped := len(taps) if taps else 3):
        raise ValueError(f"num_aux_hidden_states is {sizes['num_aux_hidden_states']}, but it reads {tapped} layers")
    return Eagle3Config(
        layer,
        {key: _flag(sections, key, is_speculators and key == "norm_before_residual") for key in _FLAGS},
        taps,
        _positive(sizes, "target_hidden_size", layer.hidden_size),
        _positive(sizes, "draft_vocab_size", layer.vocab_size),
        bool(config.get("tie_word_embeddings")),
    )
