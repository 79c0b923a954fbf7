"""The published siblings and heads that known families could draft with. Nothing here downloads them."""

from typing import Any, NamedTuple

from .sources import WITH_MTP

_LEAST_RATIO = 4  # of the target's parameters to a sibling's; a larger sibling seldom pays


class _Sibling(NamedTuple):
    name: str
    parameters: float
    model_types: tuple[str, ...]
    vocabularies: tuple[int, ...]  # the sizes that tell its tokenizer from others in the same architecture


_SIBLINGS = (
    _Sibling("HuggingFaceTB/SmolLM2-135M-Instruct", 0.135e9, ("llama",), (49152,)),
    _Sibling("meta-llama/Llama-3.2-1B-Instruct", 1.2e9, ("llama",), (128256,)),
    _Sibling("Qwen/Qwen2.5-0.5B-Instruct", 0.5e9, ("qwen2", "qwen2_moe"), (151936, 152064)),
    _Sibling("Qwen/Qwen3-0.6B", 0.6e9, ("qwen3", "qwen3_moe", "qwen3_next", "qwen3_vl_text"), (151936,)),
    _Sibling("Qwen/Qwen3.5-0.8B", 0.8e9, ("qwen3_5_text", "qwen3_5_moe_text"), (248320,)),
    _Sibling("google/gemma-3-270m-it", 0.27e9, ("gemma3_text",), (262144, 262208)),
    _Sibling("LiquidAI/LFM2.5-350M", 0.35e9, ("lfm2", "lfm2_moe"), (65536,)),
)
# By the target's type, hidden size and layers.
_DFLASH = {
    ("qwen3", 2560, 36): "z-lab/Qwen3-4B-DFlash-b16",
    ("qwen3", 4096, 36): "z-lab/Qwen3-8B-DFlash-b16",
    ("qwen3_5_text", 4096, 32): "z-lab/Qwen3.5-9B-DFlash",
}


def suggestions(model: Any) -> list[str]:
    """Returns what could draft for a model whose files hold no head, the likeliest to pay first."""
    config, found = model.config.get_text_config(decoder=True), []
    if config.model_type in WITH_MTP:
        found.append("its MTP head, from the original checkpoint (mtp:OWNER/MODEL) or an mtp-*.gguf file")
    if config.model_type.startswith("gemma4"):
        found.append("the assistant of its size, such as google/gemma-4-E2B-it-assistant")
    shape = config.model_type, getattr(config, "hidden_size", 0), getattr(config, "num_hidden_layers", 0)
    if shape in _DFLASH:
        found.append(f"the DFlash head {_DFLASH[shape]}")
    for each in _SIBLINGS:
        is_of_family = config.model_type in each.model_types and config.vocab_size in each.vocabularies
        if is_of_family and model.num_parameters() >= _LEAST_RATIO * each.parameters:
            found.append(f"the sibling {each.name}")
    return found
