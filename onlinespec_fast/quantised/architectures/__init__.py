"""The GGUF architectures that are accepted. Each is a function that reads a file's settings into a Description.

A setting that the function does not read, or a tensor that its model has no place for, gets the file refused. Where a
file is silent, the defaults are llama.cpp's. `make test-gguf` checks every one against llama.cpp's converter.
"""

from collections.abc import Callable

from ..gguf_settings import ModelSettings
from . import gemma, llama, older, others, qwen
from .common import Description, Rule

__all__ = ["ARCHITECTURES", "Description", "Rule"]

# By `general.architecture`.
ARCHITECTURES: dict[str, Callable[[ModelSettings], Description]] = {
    "llama": llama.llama,
    "mistral3": llama.mistral3,
    "smollm3": llama.smollm3,
    "granite": llama.granite,
    "qwen2": qwen.qwen2,
    "qwen2moe": qwen.qwen2moe,
    "qwen3": qwen.qwen3,
    "qwen3moe": qwen.qwen3moe,
    "qwen3next": qwen.qwen3next,
    "qwen35": qwen.qwen35,
    "qwen35moe": qwen.qwen35moe,
    "gemma2": gemma.gemma2,
    "gemma3": gemma.gemma3,
    "gemma4": gemma.gemma4,
    "phi3": others.phi3,
    "olmo2": others.olmo2,
    "lfm2": others.lfm2,
    "lfm2moe": others.lfm2moe,
    "gpt-oss": others.gpt_oss,
    "minimax-m2": others.minimax_m2,
    "stablelm": older.stablelm,
    "starcoder2": older.starcoder2,
    "nemotron": older.nemotron,
    "falcon": older.falcon,
    "bloom": older.bloom,
    "gpt2": older.gpt2,
    "mamba": older.mamba,
}
