"""Runs any other causal LM through its own `forward`, with a dense tree mask and our cache behind it."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from transformers import DynamicCache

from onlinespec_kernels import KVCache, tree_ancestors
from onlinespec_kernels.backend import FLOAT_DTYPES
from onlinespec_kernels.tree import token_places, visible_keys

from .base import Target, Unsupported

_LAYER_TYPES = {"full_attention", "sliding_attention"}


class _CacheView(DynamicCache):
    """What the model's attention layers write to and read from during one pass."""

    def __init__(self, cache: KVCache, nodes: int, past: int) -> None:
        super().__init__()
        self._cache, self._past, self._width = cache, past, past + nodes
        self._slots = token_places(cache.lengths, None, nodes)[0][:, None, :, None]

    def update(self, keys: Tensor, values: Tensor, layer_idx: int, *args: Any, **kwargs: Any) -> tuple[Tensor, ...]:
        planes = zip(self._cache.layer(layer_idx), (keys, values), strict=True)
        return tuple(plane.scatter_(2, self._slots.expand_as(new), new)[:, :, : self._width] for plane, new in planes)

    def get_seq_length(self, layer_idx: int = 0) -> int:
        return self._past


def _obstacle(model: Any) -> str | None:
    config = model.config.get_text_config(decoder=True)
    layers = {type(layer).__name__ for layer in DynamicCache(config=config).layers}
    plain_layers = layers <= {"DynamicLayer", "DynamicSlidingWindowLayer"}
    if not plain_layers or not set(getattr(config, "layer_types", None) or ()) <= _LAYER_TYPES:
        return "the model's cache cannot be rolled back"
    if "position_ids" not in inspect.signature(model.forward).parameters or getattr(config, "alibi", False):
        return "the model cannot be told each token's position"
    if "local" in getattr(config, "attention_layers", ()):
        return "the model's local attention counts cache slots, not positions"
    if config._attn_implementation not in ("sdpa", "eager"):
        return f"attn_implementation={config._attn_implementation!r} takes no tree mask"
    if len({parameter.device for parameter in model.parameters()}) > 1:
        return "the model is spread over several devices"
    return None


class GenericTarget(Target):
    capturable = False

    def __init__(self, model: Any) -> None:
        if (reason := _obstacle(model)) is not None:
            raise Unsupported(reason)
        super().__init__(model)
        if not getattr(self.config, "rope_parameters", None):
            self.position_limit = self.max_positions  # a learned table, which deep drafts must not overrun
        windows = [getattr(layer, "sliding_window", None) for layer in DynamicCache(config=self.config).layers]
        self._windows = {"sliding_attention" if window else "full_attention": window for window in windows or [None]}
        self._trims_logits = "logits_to_keep" in inspect.signature(model.forward).parameters
        try:
            with torch.random.fork_rng(devices=[]):
                self._probe()
        except Unsupported:
            raise
        except Exception as error:  # a model can refuse a tree in any number of ways
            raise Unsupported(f"the model's forward fails on a tree ({type(error).__name__}: {error})") from error

    def _probe(self) -> None:
        """Learns the cache's shape from a plain pass, then checks that a tree gives the same logits."""
        text = torch.arange(3, 9, device=self.device)[None] % len(self.embedding)
        plain = self.model(input_ids=text, cache=DynamicCache(), use_cache=True)
        entries = [entry for layer in plain.cache.layers for entry in (layer.keys, layer.values)]
        if len({(entry.shape, entry.dtype) for entry in entries}) != 1 or entries[0].dtype not in FLOAT_DTYPES:
            raise Unsupported("the model's cache entries differ in shape, or have a dtype that the kernels lack")
        self._cache_layers, self._entry = len(entries) // 2, entries[0]
        self.logits_dtype = plain.logits.dtype

        cache, logits = self.allocate(1, 16), plain.logits.new_empty(1, 6, self.vocabulary)
        self.prefill(text[:, :3], cache, 3)
        ancestors = tree_ancestors(torch.tensor([[-1, 0, 0, 0, 1, 3]], device=self.device))
        self.forward(text[:, [3, 0, 1, 4, 2, 5]], cache, ancestors, logits=logits)
        expected, tolerance = plain.logits[0, 3:].float(), 1e-3 if entries[0].dtype == torch.float32 else 0.1
        if (logits[0, [0, 3, 5]] - expected).norm() > tolerance * expected.norm():
            raise Unsupported("the model gives other logits on a tree than on plain text (is dropout on?)")

    def allocate(self, batch: int, capacity: int) -> KVCache:
        _, heads, _, head_size = self._entry.shape
        return KVCache.allocate(self._cache_layers, batch, heads, capacity, head_size, self._entry.dtype, self.device)

    def forward(
        self,
        tokens: Tensor,
        cache: KVCache,
        ancestors: Tensor | None = None,
        *,
        taps: Sequence[int] = (),
        features: Tensor | None = None,
        logits: Tensor | None = None,
    ) -> None:
        nodes, past, dtype = tokens.shape[1], int(cache.lengths.max()), self._entry.dtype
        masks = {}
        for kind, window in self._windows.items():
            hidden = ~visible_keys(cache.lengths, ancestors, nodes, past + nodes, window)[:, None]
            masks[kind] = torch.zeros_like(hidden, dtype=dtype).masked_fill(hidden, torch.finfo(dtype).min)
        positions = token_places(cache.lengths, ancestors, nodes)[1]
        output = self.model(
            input_ids=tokens.clamp(min=0),
            attention_mask=masks if len(masks) > 1 else masks.popitem()[1],
            position_ids=positions.clamp(max=(self.position_limit or 2**31) - 1),
            cache=_CacheView(cache, nodes, past),
            use_cache=True,
            output_hidden_states=bool(taps),
            return_dict=True,
            **({"logits_to_keep": 1} if logits is None and self._trims_logits else {}),
        )
        if taps and features is not None:
            features.copy_(torch.cat([output.hidden_states[tap].to(features.dtype) for tap in taps], -1))
        if logits is not None:
            logits.copy_(output.logits)
