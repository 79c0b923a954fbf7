"""Finds the draft head in a GGUF file, and describes it as its published checkpoint would."""

from collections.abc import Callable
from typing import Any

from .architectures import Description, gemma, qwen
from .architectures.common import DECODER, biases, decoder, experts, layer_types, norms_less_one, sliding_layers
from .gguf_config import GgufWeights, refuse_unread
from .gguf_file import GgufFile
from .gguf_settings import ModelSettings, Settings, layer_of

_WITH_MTP = ("qwen35", "qwen35moe", "qwen3next")
_MTP_NORMS = {
    "model.norm": "blk.0.nextn.shared_head_norm",
    "pre_fc_norm_embedding": "blk.0.nextn.enorm",
    "pre_fc_norm_hidden": "blk.0.nextn.hnorm",
}
_MTP_COPIES = ("nextn.embed_tokens.weight", "nextn.shared_head_head.weight")  # of the target's own matrices


def _mtp_layer(file: GgufFile) -> int | None:
    """Returns the number of the first layer for multi-token prediction. A file may count one that it lacks."""
    layers = (layer_of(name) for name in file.tensors if file.architecture in _WITH_MTP)
    return min((layer for layer, name in layers if layer is not None and name == "nextn.eh_proj.weight"), default=None)


def _mtp(settings: ModelSettings) -> Description:
    settings.ignore("*")  # the layer is shaped like its target's
    tensors = norms_less_one(qwen.HYBRID_DECODER | _MTP_NORMS) | experts(settings) | qwen.SHARED_EXPERT
    return Description({"hidden_size": settings.size("embedding_length")}, tensors | {"fc": "blk.0.nextn.eh_proj"})


def _assistant(settings: ModelSettings) -> Description:
    if "token_embd.weight" not in settings.file.tensors:
        raise settings.file.inconsistent("it has no token_embd.weight")
    text = gemma.gemma4(settings)
    sizes = {"vocab_size": settings.file.tensors["token_embd.weight"].shape[0], "tie_word_embeddings": True}
    config = {"text_config": text.config | sizes, "backbone_hidden_size": settings.size("embedding_length_out")}
    projections = {name: f"nextn.{name}" for name in ("pre_projection", "post_projection")}
    return Description(config, {**text.tensors, **projections})


def _dflash(settings: ModelSettings) -> Description:
    config: dict[str, Any] = decoder(settings, "qwen3") | {"attention_bias": biases(settings)["attention_bias"]}
    settings.ignore("rope.dimension_sections")  # they give every pair to the text's position
    if window := settings.size("attention.sliding_window", 0):
        config |= layer_types(sliding_layers(settings, 0)) | {"use_sliding_window": True, "sliding_window": window}
    own = {
        "block_size": settings.size("block_size"),
        "target_layer_ids": [tap - 1 for tap in settings.array("target_layers", int)],
        "mask_token_id": Settings(settings.file, "tokenizer.ggml").get("mask_token_id", int),
        "causal": settings.get("attention.causal", bool, None),
        "input_embedding_scale": settings.get("embedding_scale", float, None),
        "output_multiplier": settings.get("logit_scale", float, None),
        "final_logit_softcapping": settings.get("final_logit_softcapping", float, None),
    }
    return Description(config | {"dflash_config": own}, DECODER | {"fc": "fc", "hidden_norm": "enc.output_norm"})


_HEADS: dict[str, Callable[[ModelSettings], Description]] = {"mtp": _mtp, "assistant": _assistant, "dflash": _dflash}


def head_kind(file: GgufFile) -> str | None:
    """Returns the name of the head that the file holds, by itself or beside a model."""
    if _mtp_layer(file) is not None:
        return "mtp"
    return {"gemma4-assistant": "assistant", "dflash": "dflash"}.get(file.architecture)


class GgufHead(GgufWeights):
    """The head of a file that has one. Its `description.config` is in the form of the published config.json."""

    def __init__(self, file: GgufFile, kind: str) -> None:
        self.file, settings = file, ModelSettings(file, is_head=True)
        if not settings.layers:
            raise file.inconsistent("it has no layer")
        self.description = _HEADS[kind](settings)
        refuse_unread(settings)
        self.tensors = {name: each for name, each in file.tensors.items() if name not in settings.read_tensors}
        if (first := _mtp_layer(file)) is not None:
            own = ((layer_of(name), each) for name, each in file.tensors.items())
            self.tensors = {
                f"blk.0.{name}": each for (layer, name), each in own if layer == first and name not in _MTP_COPIES
            }
