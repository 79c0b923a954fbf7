"""Runs any other causal LM through its own `forward`, with a dense tree mask and our cache behind it."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import DynamicCache

from onlinespec_kernels import KVCache, tree_ancestors
from onlinespec_kernels.backend import FLOAT_DTYPES
from onlinespec_kernels.paging import gather_rows, locate
from onlinespec_kernels.tree import token_places, visible_keys

from .base import EntryShape, Target, Unsupported

_LAYER_TYPES = {"full_attention", "sliding_attention"}
_MOST_PADDING = 1 / 4  # of a row, in a prefill pass; a chain that would need more goes in another


class _CacheView(DynamicCache):
    """What the model's attention layers write to and read from during one pass."""

    def __init__(self, cache: KVCache, nodes: int, past: int) -> None:
        super().__init__()
        self._cache, self._past, self._width = cache, past, past + nodes
        self._places = locate(cache.table, token_places(cache.lengths, None, nodes)[0], cache.entries.shape[3])
        # A mask does not keep NaN out, and a short row's slots may hold anything past its end.
        self._unwritten = torch.arange(self._width, device=cache.lengths.device) >= cache.lengths[:, None] + nodes

    def update(self, keys: Tensor, values: Tensor, layer_idx: int, *args: Any, **kwargs: Any) -> tuple[Tensor, ...]:
        assert self._cache.table is not None
        (pages, offsets), planes = self._places, self._cache.layer(layer_idx)
        for plane, new in zip(planes, (keys, values), strict=True):
            plane[pages, :, offsets] = new.transpose(1, 2)
        rows = (gather_rows(plane, self._cache.table, self._width) for plane in planes)
        return tuple(each.masked_fill_(self._unwritten[:, None, :, None], 0) for each in rows)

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
        _, heads, _, head_size = entries[0].shape
        self.entry_shape = EntryShape(len(entries) // 2, heads, head_size, entries[0].dtype)
        self.logits_dtype = plain.logits.dtype

        page = entries[0].new_zeros(len(entries), 1, heads, 16, head_size)
        cache, logits = (
            KVCache(page, text.new_zeros(1), text.new_zeros(1, 1)),
            plain.logits.new_empty(1, 6, self.vocabulary),
        )
        self.forward(text[:, :3], cache)
        cache.lengths.fill_(3)
        ancestors = tree_ancestors(torch.tensor([[-1, 0, 0, 0, 1, 3]], device=self.device))
        self.forward(text[:, [3, 0, 1, 4, 2, 5]], cache, ancestors, logits=logits)
        expected, tolerance = plain.logits[0, 3:].float(), 1e-3 if entries[0].dtype == torch.float32 else 0.1
        if (logits[0, [0, 3, 5]] - expected).norm() > tolerance * expected.norm():
            raise Unsupported("the model gives other logits on a tree than on plain text (is dropout on?)")

    def prefill(
        self, tokens: Tensor, sizes: list[int], cache: KVCache, taps: Sequence[int] = (), features: Tensor | None = None
    ) -> None:
        """A model's own forward takes rectangles, so chains of similar sizes share a pass, padded on the right."""
        assert cache.table is not None
        chains, left = tokens.split(sizes), sorted(range(len(sizes)), key=lambda row: -sizes[row])
        while left:
            rows = [row for row in left if sizes[row] >= sizes[left[0]] * (1 - _MOST_PADDING)]
            left, padded = left[len(rows) :], pad_sequence([chains[row] for row in rows], batch_first=True)
            # Padding may reach past a row's table. It then lands in page 0, which is spare.
            table = F.pad(cache.table[rows], (0, padded.shape[1] // cache.entries.shape[3] + 1))
            tapped = None if features is None else features.new_empty(*padded.shape, features.shape[1])
            self.forward(padded, KVCache(cache.entries, cache.lengths[rows], table), taps=taps, features=tapped)
            if features is not None and tapped is not None:
                for row, own in zip(rows, tapped, strict=True):
                    features.split(sizes)[row].copy_(own[: sizes[row]])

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
        nodes, past, dtype = tokens.shape[1], int(cache.lengths.max()), self.entry_shape.dtype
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
