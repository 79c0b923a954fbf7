"""DFlash: Qwen3 layers that fill in a block of masked tokens after the root, all in one pass.

    context = hidden_norm(fc(several of the target's hidden states))

Every layer caches keys and values of that same context. Row i of the block guesses the token at depth i, whatever
the tokens before it, so the search makes a tree of the rows without another pass.
"""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import Qwen3Config

from onlinespec_kernels._native import StepKind
from onlinespec_kernels.tree import MAX_TREE_NODES

from ...targets import Target
from ...targets.attention import Attention
from ...targets.parts import Placement, Scratch
from .network import Network, check_size, read_head
from .sources import HeadSource, Source

# These may stand at the top of config.json, or under `dflash_config`, where any other setting is refused.
_REQUIRED = ("block_size", "target_layer_ids", "mask_token_id")
_SETTINGS = (*_REQUIRED, "causal", "input_embedding_scale", "output_multiplier", "final_logit_softcapping")


def _settings(stated: dict[str, Any]) -> dict[str, Any]:
    if "speculators_model_type" in stated or "dspark" in str(stated.get("architectures")).lower():
        raise ValueError("it is DSpark or in the speculators format, and only z-lab's format of DFlash is supported")
    own = stated.get("dflash_config") or {}
    unknown = own.keys() - _SETTINGS | ({"rope_is_neox_style"} if stated.get("rope_is_neox_style") is False else set())
    if unknown:
        raise ValueError(f"it has the setting {min(unknown)}, which is not supported")
    settings = {name: own.get(name, stated.get(name)) for name in _SETTINGS}
    if missing := [name for name in _REQUIRED if settings[name] is None]:
        raise ValueError(f"it does not state {missing[0]}")
    if settings["block_size"] not in range(2, MAX_TREE_NODES):
        raise ValueError(f"its block_size is {settings['block_size']}, not between 2 and {MAX_TREE_NODES - 1}")
    return settings | ({} if stated.get("is_causal") is None else {"causal": stated["is_causal"]})


def _wiring(taps: int, model: Any) -> dict[str, nn.Module]:
    size = model.config.hidden_size
    return {"fc": nn.Linear(taps * size, size, bias=False), "hidden_norm": copy.deepcopy(model.model.norm)}


class DFlash(Network):
    name = "dflash"
    step_kind = StepKind.block

    def __init__(self, source: Source, target: Target) -> None:
        assert isinstance(source, HeadSource)
        stated = {"vocab_size": target.vocabulary, "num_target_layers": target.layers} | source.head_config()
        settings = _settings(stated)
        check_size("hidden size", stated["hidden_size"], target.hidden_size)
        check_size("vocabulary", stated["vocab_size"], target.vocabulary)
        check_size("number of layers", stated["num_target_layers"], target.layers)
        layers, self._mask, self.block = (
            settings["target_layer_ids"],
            settings["mask_token_id"],
            settings["block_size"] - 1,
        )
        if not layers or not set(layers) <= set(range(target.layers)) or self._mask not in range(len(target.embedding)):
            raise ValueError(f"it reads the layers {layers} and the token {self._mask}, which the model does not have")
        self.taps = tuple(layer + 1 if layer + 1 < target.layers else target.unnormed_tap for layer in layers)

        config = Qwen3Config.from_dict(
            stated | {"model_type": "qwen3", "is_causal": True, "tie_word_embeddings": False}
        )
        self.runner = runner = read_head(source, config, target, partial(_wiring, len(layers)))
        self._fc, self._norm = runner.parts.projection(runner.model.fc), runner.parts.norm(runner.model.hidden_norm)
        scale = getattr(target.model.get_input_embeddings(), "scalar_embed_scale", 1.0)  # Gemma's
        self._scale = settings["input_embedding_scale"] or scale
        runner.logit_factor = settings["output_multiplier"] or 1.0
        runner.logit_cap = settings["final_logit_softcapping"] or 0.0
        self._attentions: list[Attention] = []
        for layer in runner.parts.layers:
            attention = layer[0].body
            assert isinstance(attention, Attention)
            is_causal = attention.window is not None if settings["causal"] is None else settings["causal"]
            layer[0] = layer[0]._replace(body=replace(attention, is_causal=is_causal))
            self._attentions.append(attention)
        self._chain = (2 << torch.arange(1 + self.block, device=target.device)) - 1

    def fill_cache(self, tokens: Tensor, features: Tensor, placement: Placement) -> None:
        context, scratch = self._norm(self._fc(features, Scratch(features))), Scratch(features)
        for attention in self._attentions:
            attention.fill_cache(context, placement, scratch)

    def step(self, tokens: Tensor, states: Tensor | None, placement: Placement) -> Tensor:
        """Returns [rows * block, width], given each row's root."""
        assert placement.ancestors is not None
        block = F.pad(tokens[:, None], (0, self.block), value=self._mask)
        embedded = self.runner.stack.embed_tokens(block.flatten()).detach() * self._scale
        chain = placement.ancestors * self._chain  # a row of padding stays one
        placement = placement._replace(ancestors=chain, last_ancestors=chain[:, -1:].repeat(1, 1 + self.block))
        return self._hidden_states(embedded, placement).unflatten(0, block.shape)[:, 1:].flatten(0, 1)
