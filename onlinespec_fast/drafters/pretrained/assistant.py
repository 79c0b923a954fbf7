"""Gemma 4's assistant: a few narrow layers that attend to the target's own keys and values, and cache nothing.

    hidden = norm(layers(pre_projection([the target's embedding of the token, state before it])))

The state is the target's last, after its final norm, or below the root `post_projection(hidden)`. Every node is
rotated to the root's position and sees the text before the root, so drafts never attend to each other.
"""

import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoConfig

from ...core.cache import Stores
from ...kv_cache.pages import Pages
from ...targets import Target
from ...targets.parts import Placement, Scratch
from .network import Network, check_size, read_head
from .sources import HeadSource, Source


def _wiring(target_size: int, model: Any) -> dict[str, nn.Module]:
    size = model.config.hidden_size
    return {
        "pre_projection": nn.Linear(2 * target_size, size, bias=False),
        "post_projection": nn.Linear(size, target_size, bias=False),
    }


def _lending_layer(config: Any, layer: int, target: Target) -> int:
    """Returns the target's last layer that computes keys and values of this layer's type."""
    kind, kinds = config.layer_types[layer], getattr(target.config, "layer_types", None) or ()
    lenders = [index for index, each in enumerate(kinds) if each == kind and index in target.layout.planes]
    if not target.config.model_type.startswith("gemma4") or not lenders:
        raise ValueError(f"it drafts for a Gemma 4 with {kind} layers, not for this {target.config.model_type} model")
    own, (keys, _) = config.per_layer_config[layer], target.layout.planes[lenders[-1]]
    check_size(f"head size in {kind}", own.head_dim, keys.head_size)
    check_size(f"number of KV heads in {kind}", own.num_key_value_heads, keys.heads)
    return lenders[-1]


class Assistant(Network):
    name = "assistant"
    lag = 1

    def __init__(self, source: Source, target: Target) -> None:
        assert isinstance(source, HeadSource)
        stated = source.head_config()
        text = {"model_type": "gemma4_text"} | stated["text_config"] | {"tie_word_embeddings": True}
        config = AutoConfig.for_model(**text | {"num_kv_shared_layers": text["num_hidden_layers"]})
        check_size("hidden size", stated["backbone_hidden_size"], target.hidden_size)
        check_size("vocabulary", config.vocab_size, target.vocabulary)
        self._lenders = [_lending_layer(config, layer, target) for layer in range(config.num_hidden_layers)]
        self.runner = runner = read_head(source, config, target, partial(_wiring, target.hidden_size))
        self._pre, self._post = map(
            runner.parts.projection, (runner.model.pre_projection, runner.model.post_projection)
        )
        self._embed, self.taps, runner.logit_cap = target.stack.embed_tokens, (target.layers,), 0.0
        for rotary in runner.parts.rotaries.values():
            rotary.offset = 1  # a node stands in the slot of the last token that it sees

    def make_stores(self, pages: Pages, targets: Stores) -> Stores:
        stores = copy.copy(targets)
        stores.planes = {layer: targets.planes[lender] for layer, lender in enumerate(self._lenders)}
        return stores

    def feedback(self, hidden: Tensor) -> Tensor:
        return self._post(hidden, Scratch(hidden))

    def step(self, tokens: Tensor, states: Tensor | None, placement: Placement) -> Tensor:
        assert states is not None
        assert placement.ancestors is not None
        both = torch.cat([self._embed(tokens).detach(), states], 1)
        return self._hidden_states(
            self._pre(both, Scratch(both)), placement._replace(ancestors=placement.ancestors & 1)
        )
