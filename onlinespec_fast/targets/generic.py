"""Runs any other causal LM through its own `forward`, with a dense tree mask and our cache behind it."""

import inspect
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from transformers import DynamicCache

from onlinespec_kernels.backend import FLOAT_DTYPES
from onlinespec_kernels.paging import gather_rows, locate
from onlinespec_kernels.tree import MAX_TREE_NODES, token_places, visible_keys

from ..core.cache import Cache, Plane
from ..core.stats import Runner
from .base import Target, Unsupported, failing_as_unsupported

_LAYER_TYPES = {"full_attention", "sliding_attention"}
_MOST_PADDING = 1 / 4  # of a row, in a prefill pass; a chain that would need more goes in another


class _CacheView(DynamicCache):
    """The engine's cache as the transformers cache that the model's attention layers use during one pass."""

    def __init__(self, cache: Cache, nodes: int, past: int) -> None:
        super().__init__()
        self._cache, self._past, self._width = cache, past, past + nodes
        self._places = locate(cache.table, token_places(cache.lengths, None, nodes)[0], cache.stores.page_size)
        # A mask does not keep NaN out, and a short row's slots may hold anything past its end.
        self._unwritten = torch.arange(self._width, device=cache.lengths.device) >= cache.lengths[:, None] + nodes

    def update(self, keys: Tensor, values: Tensor, layer_idx: int, *args: Any, **kwargs: Any) -> tuple[Tensor, ...]:
        (pages, offsets), planes = self._places, self._cache.stores.planes[layer_idx]
        for plane, new in zip(planes, (keys, values), strict=True):
            plane[pages, :, offsets] = new.transpose(1, 2)
        rows = (gather_rows(plane, self._cache.table, self._width) for plane in planes)
        return tuple(each.masked_fill_(self._unwritten[:, None, :, None], 0) for each in rows)

    def get_seq_length(self, layer_idx: int = 0) -> int:
        return self._past


def _obstacle(model: Any) -> str | None:
    config = model.config.get_text_config(decoder=True)
    layers = {type(layer).__name__ for layer in DynamicCache(config=config).layers}
    plain_layers = layers <= {"DynamicLayer", "DynamicSlidingWindowLayer", "DummyLayer"}
    if not plain_layers or not set(getattr(config, "layer_types", None) or ()) <= _LAYER_TYPES:
        return "the model's cache cannot be rolled back"
    if "position_ids" not in inspect.signature(model.forward).parameters or getattr(config, "alibi", False):
        return "the model cannot be told each token's position"
    if "local" in getattr(config, "attention_layers", ()):
        return "the model's local attention counts cache slots, not positions"
    if config._attn_implementation not in ("sdpa", "eager"):
        return f"attn_implementation={config._attn_implementation!r} takes no tree mask"
    return None


class GenericTarget(Target):
    """The runner that calls the model's own `forward`. It cannot be captured."""

    capturable = False

    def __init__(self, model: Any, autocast: torch.dtype | None, reason: str) -> None:
        """Measures the model's cache, or raises Unsupported. `reason` says why the fused runner does not serve it."""
        if (obstacle := _obstacle(model)) is not None:
            raise Unsupported(obstacle)
        super().__init__(model, autocast)
        self.runner = Runner("generic", reason)
        if not getattr(self.config, "rope_parameters", None):  # a learned table, which deep drafts must not overrun
            self.position_limit = min(self.position_limit or self.max_positions, self.max_positions)
        if sparse := getattr(self.config, "keep_window_size", None):  # past this, Doge drops keys by their slots
            self.position_limit = min(self.position_limit or sparse, sparse - MAX_TREE_NODES)
        self._windows = {"sliding_attention" if each else "full_attention": each for each in self.windows or [None]}
        self._trims_logits = "logits_to_keep" in inspect.signature(model.forward).parameters
        with torch.random.fork_rng(devices=[]):
            self._measure()

    def _call(self, **arguments: Any) -> Any:
        with self.precision(), failing_as_unsupported("the model's forward on a tree"):
            return self.model(**arguments, use_cache=True, return_dict=True)

    def _measure(self) -> None:
        """Learns the shapes of the cache and of the features from a plain pass."""
        text = torch.arange(3, 6, device=self.device)[None] % len(self.embedding)
        plain = self._call(input_ids=text, cache=DynamicCache(), output_hidden_states=True)
        for index, layer in enumerate(plain.cache.layers):
            if layer.keys is not None:
                keys, values = (Plane(each.shape[1], each.shape[3], each.dtype) for each in (layer.keys, layer.values))
                if {keys.dtype, values.dtype} - set(FLOAT_DTYPES) or layer.keys.shape[2] != text.shape[1]:
                    raise Unsupported("the model's cache is not one entry for each token, in a dtype of the kernels")
                self.layout.planes[index] = keys, values
        if not self.layout.planes:
            raise Unsupported("the model does not use the cache that it is given")
        shapes = [getattr(each, "shape", None) for each in plain.hidden_states or ()]
        self.has_features = shapes == [(*text.shape, self.hidden_size)] * (self.layers + 1)
        self.logits_dtype, self._mask_dtype = plain.logits.dtype, self.autocast or self.dtype

    @cached_property
    def _final_norm(self) -> nn.Module | None:
        """The module that makes the last hidden state from the last layer's output, if `forward` can return that."""
        text = torch.arange(3, 6, device=self.device)[None] % len(self.embedding)
        with torch.no_grad(), self.precision(), suppress(Unsupported), failing_as_unsupported("finding the final norm"):
            normed, stream = (
                self._call(input_ids=text, output_hidden_states=True, tie_last_hidden_states=tied).hidden_states[-1]
                for tied in (True, False)
            )
            if not torch.equal(stream, normed):  # some models ignore the argument
                norms = (each for each in self.stack.children() if "Norm" in type(each).__name__)
                fitting = (each for each in norms if all(p.shape == stream.shape[-1:] for p in each.parameters()))
                return next((each for each in fitting if torch.allclose(each(stream), normed)), None)
        return None

    @property
    def unnormed_tap(self) -> int:
        if not self.has_features or self._final_norm is None:
            raise ValueError(f"{type(self.model).__name__} does not give its last layer's output before a final norm")
        return super().unnormed_tap

    def prefill(
        self, tokens: Tensor, sizes: list[int], cache: Cache, taps: Sequence[int] = (), features: Tensor | None = None
    ) -> None:
        """Prefills chains of similar sizes together, padded on the right, as a model's forward takes rectangles."""
        chains, left = tokens.split(sizes), sorted(range(len(sizes)), key=lambda row: -sizes[row])
        while left:
            rows = [row for row in left if sizes[row] >= sizes[left[0]] * (1 - _MOST_PADDING)]
            left, padded = left[len(rows) :], pad_sequence([chains[row] for row in rows], batch_first=True)
            # Padding may reach past a row's table. It then lands in page 0, which is spare.
            table = F.pad(cache.table[rows], (0, padded.shape[1] // cache.stores.page_size + 1))
            tapped = None if features is None else features.new_empty(*padded.shape, features.shape[1])
            self.forward(padded, Cache(cache.stores, cache.lengths[rows], table), taps=taps, features=tapped)
            if features is not None and tapped is not None:
                for row, own in zip(rows, tapped, strict=True):
                    features.split(sizes)[row].copy_(own[: sizes[row]])

    def forward(
        self,
        tokens: Tensor,
        cache: Cache,
        ancestors: Tensor | None = None,
        *,
        taps: Sequence[int] = (),
        features: Tensor | None = None,
        logits: Tensor | None = None,
        recurrent_inputs: Tensor | None = None,
    ) -> None:
        nodes, past, dtype = tokens.shape[1], int(cache.lengths.max()), self._mask_dtype
        masks = {}
        for kind, window in self._windows.items():
            hidden = ~visible_keys(cache.lengths, ancestors, nodes, past + nodes, window)[:, None]
            masks[kind] = torch.zeros_like(hidden, dtype=dtype).masked_fill(hidden, torch.finfo(dtype).min)
        positions = token_places(cache.lengths, ancestors, nodes)[1]
        norm = self._final_norm if any(tap > self.layers and tap == self.unnormed_tap for tap in taps) else None
        output = self._call(
            input_ids=tokens.clamp(min=0),
            attention_mask=masks if len(masks) > 1 else masks.popitem()[1],
            position_ids=positions.clamp(max=(self.position_limit or 2**31) - 1),
            cache=_CacheView(cache, nodes, past),
            output_hidden_states=bool(taps),
            **({"logits_to_keep": 1} if logits is None and self._trims_logits else {}),
            **({} if norm is None else {"tie_last_hidden_states": False}),
        )
        if taps and features is not None:
            states = list(output.hidden_states)
            if norm is not None:
                with self.precision():
                    states.insert(self.layers, norm(states[-1]))
            features.copy_(torch.cat([states[tap].to(features.dtype) for tap in taps], -1))
        if logits is not None:
            logits.copy_(output.logits)
