"""A GGUF file's RoPE settings as transformers' `rope_parameters`.

In llama.cpp, pair i of a head turns at base ** (-2i / width) / divisor[i] / factor, and YaRN eases the factor in.
"""

import math
from typing import Any

import torch

from .gguf_settings import ModelSettings

_LLAMA3 = {"low_freq_factor": 1.0, "high_freq_factor": 4.0, "original_max_position_embeddings": 8192}


def unscaled(base: float) -> dict[str, Any]:
    return {"rope_type": "default", "rope_theta": base}


def _is_llama3(divisors: list[float], base: float) -> bool:
    """Returns whether the divisors are those of Llama 3.1 to 3.3, which differ only in the largest."""
    low, high, context = _LLAMA3.values()
    turns = context * base ** -(torch.arange(len(divisors), device="cpu") / len(divisors)) / (2 * math.pi)
    kept = ((turns - low) / (high - low)).clamp(0, 1)
    return torch.allclose(1 / (kept + (1 - kept) / max(divisors)), turns.new_tensor(divisors), rtol=1e-5)


def _yarn(settings: ModelSettings, factor: float, truncates: bool) -> dict[str, Any]:
    def magnitude(multiplier: float) -> float:
        return 1 + 0.1 * multiplier * math.log(max(factor, 1))

    settings.expect("rope.scaling.yarn_ext_factor", 1, -1)  # -1 stands for "not set"
    gain = magnitude(1) / magnitude(settings.get("rope.scaling.yarn_log_multiplier", float, 0))
    stated = settings.get("rope.scaling.yarn_attn_factor", float, gain)
    # The converter writes two keys of config.json here. `attention_factor` replaces the gain. `attn_factor`, which
    # DeepSeek's distills set to the gain's inverse, has no effect in transformers or in llama.cpp.
    return {
        "rope_type": "yarn",
        "factor": factor,
        "attention_factor": gain if math.isclose(stated * gain, 1, rel_tol=1e-4) else stated,
        "beta_fast": settings.get("rope.scaling.yarn_beta_fast", float, 32.0),
        "beta_slow": settings.get("rope.scaling.yarn_beta_slow", float, 1.0),
        "truncate": settings.get("rope.scaling.yarn_truncate", bool, truncates),
    }


def _scaling(settings: ModelSettings, base: float, pairs: int, truncates: bool) -> dict[str, Any]:
    settings.expect("rope.scaling.type", "none", "linear", "yarn", "longrope")
    kind, context = settings.get("rope.scaling.type", str, "linear"), settings.size("context_length")
    factor = settings.get("rope.scaling.factor", float, settings.get("rope.scale_linear", float, 0)) or 1.0
    factor, gain = 1.0 if kind == "none" else factor, settings.get("rope.scaling.attn_factor", float, 1.0)
    trained = {"original_max_position_embeddings": settings.size("rope.scaling.original_context_length", context)}
    if kind == "yarn":
        yarn = _yarn(settings, factor, truncates)
        return yarn | trained | {"attention_factor": gain * yarn["attention_factor"]}
    settings.ignore("rope.scaling.yarn_*")

    if settings.has("rope_factors_short.weight") and settings.has("rope_factors_long.weight"):
        short, long = (settings.vector(f"rope_factors_{name}.weight", pairs) or [] for name in ("short", "long"))
    elif (divisors := settings.vector("rope_freqs.weight", pairs)) is None and gain == 1:
        return {"rope_type": "default"} if factor == 1 else {"rope_type": "linear", "factor": factor}
    elif divisors and factor == gain == 1 and _is_llama3(divisors, base):
        return {"rope_type": "llama3", "factor": max(divisors), **_LLAMA3}
    else:  # LongRoPE can state any divisors: it gets the same ones for every length
        short = long = divisors or [1.0] * pairs
        trained = {"original_max_position_embeddings": context}
    scaled = {"short_factor": [factor * each for each in short], "long_factor": [factor * each for each in long]}
    growth = max(context / trained["original_max_position_embeddings"], 1.0)
    return {"rope_type": "longrope", "factor": growth, "attention_factor": gain, **scaled, **trained}


def rope(
    settings: ModelSettings, head_size: int, *, is_partial: bool = False, truncates: bool = True
) -> dict[str, Any]:
    """Reads the settings and tensors of RoPE.

    `is_partial` says that transformers' class can rotate just a part of each head. `truncates` says whether YaRN's
    ramp starts and ends at whole pairs, where the file is silent.
    """
    base, width = settings.get("rope.freq_base", float, 1e4), settings.size("rope.dimension_count", head_size)
    if width > head_size or width % 2:
        raise settings.invalid("rope.dimension_count")
    if base <= 1:
        raise settings.invalid("rope.freq_base")
    if width < head_size and not is_partial:
        raise settings.unsupported("rope.dimension_count")
    parameters = {"rope_theta": base} | _scaling(settings, base, width // 2, truncates)
    if is_partial:
        share = width / head_size  # transformers multiplies it back, and rounds down
        parameters["partial_rotary_factor"] = share if int(share * head_size) == width else math.nextafter(share, 1)
    return parameters
