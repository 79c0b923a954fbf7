"""Runs stock Llama, Mistral, Qwen2 and Qwen3 on the fused kernels and the model's own weight tensors."""

from collections.abc import Sequence
from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from onlinespec_kernels import KVCache, linear, rms_norm
from onlinespec_kernels.backend import FLOAT_DTYPES, queueing_native
from onlinespec_kernels.copy_rows import copy_rows
from onlinespec_kernels.linear import uses_native_product
from onlinespec_kernels.tree_attention import MAX_HEAD_SIZE

from ..runtime.huge_pages import prefer_huge_pages
from .base import EntryShape, Target
from .layer import Layer, Placement, Scratch
from .rotary import Rotary

_FAMILIES = ("llama", "mistral", "qwen2", "qwen3")
_STOCK_MODULES = (nn.Linear, nn.Embedding, nn.ModuleList, nn.SiLU)


def is_altered(module: nn.Module) -> bool:
    """Whether calling the module runs code besides its class's own."""
    # transformers leaves hooks of its own behind after a call with output_hidden_states; they only observe.
    hooks = (*module._forward_hooks.values(), *module._forward_pre_hooks.values())
    foreign = any(not getattr(hook, "__module__", "").startswith("transformers.utils.") for hook in hooks)
    return foreign or "forward" in vars(module)


def obstacle(model: Any) -> str | None:
    """Why the fused runner might compute something else than the model's own forward, if anything."""
    config = model.config
    if config.model_type not in _FAMILIES:
        return f"there is no fused runner for {config.model_type} models"
    home = f"transformers.models.{config.model_type}.modeling_{config.model_type}"
    for name, module in model.named_modules():
        kind = type(module)
        if kind not in _STOCK_MODULES and kind.__module__ != home and kind.__name__ != "SiLUActivation":
            return f"{name or 'the model'} is a {kind.__name__}"
        if is_altered(module):
            return f"{name or 'the model'} has a hook or a replaced forward"
    kinds = {(type(parameter), parameter.dtype, parameter.device) for parameter in model.parameters()}
    if kinds != {(nn.Parameter, model.dtype, model.device)} or model.dtype not in FLOAT_DTYPES:
        return "the weights are not plain tensors of one supported dtype on one device"
    if model.training and config.attention_dropout:
        return "attention dropout is active"
    if model.model.layers[0].self_attn.head_dim > MAX_HEAD_SIZE:
        return f"the head size is over {MAX_HEAD_SIZE}"
    return None


class FusedTarget(Target):
    capturable = True

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        weights = {name: weight.detach() for name, weight in model.model.named_parameters(remove_duplicate=False)}
        # Mistral keeps its window in the config, Qwen on each layer, and Llama ignores one that it is given.
        window = self.config.sliding_window if self.config.model_type == "mistral" else None
        self._layers = [
            Layer(
                weights,
                f"layers.{index}.",
                layer.self_attn.head_dim,
                self.config.rms_norm_eps,
                getattr(layer.self_attn, "sliding_window", window),
            )
            for index, layer in enumerate(model.model.layers[: self.layers])
        ]
        self._norms = [*(layer.weight("input_layernorm") for layer in self._layers), weights["norm.weight"]]
        self.entry_shape = EntryShape(
            self.layers, self.config.num_key_value_heads, self._layers[0].head_size, self.dtype
        )
        self._is_dense = all(weight.is_contiguous() for weight in model.parameters())
        prefer_huge_pages(model.parameters())

    def allocate(self, capacity: int) -> None:
        module, head_size = self.model.model.rotary_emb, self.entry_shape.head_size
        self._rotary = Rotary(module, capacity, head_size, self.position_limit, self.device)

    def cover(self, length: int) -> None:
        self._rotary.cover(length)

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
        self._run(tokens, cache, ancestors, [], taps, features, logits)

    def prefill(
        self, tokens: Tensor, sizes: list[int], cache: KVCache, taps: Sequence[int] = (), features: Tensor | None = None
    ) -> None:
        self._run(tokens, cache, None, sizes, taps, features, None)

    def _run(
        self,
        tokens: Tensor,
        cache: KVCache,
        ancestors: Tensor | None,
        sizes: list[int],
        taps: Sequence[int],
        features: Tensor | None,
        logits: Tensor | None,
    ) -> None:
        def tap(index: int, hidden: Tensor) -> None:
            for column, wanted in enumerate(taps):
                if wanted == index and features is not None:
                    copy_rows(hidden, features.view(len(hidden), len(taps), -1)[:, column])

        eps = self.config.rms_norm_eps
        residual = F.embedding(tokens.clamp(min=0).flatten(), self.embedding)
        scratch = Scratch(residual)
        # Unless a product goes to torch, nothing below touches a tensor's values with it.
        with queueing_native(self._is_dense and uses_native_product(len(residual), self.head)):
            x = rms_norm(residual, self._norms[0], eps)
            for index, layer in enumerate(self._layers):
                tap(index, residual)
                placement = Placement(self._rotary, cache, index, ancestors, sizes)
                if index == self.layers - 1 and logits is None and self.layers not in taps:
                    return layer.fill_cache(x, placement, scratch)
                rms_norm(layer.run(x, residual, placement, scratch), self._norms[index + 1], eps, residual, out=x)
            tap(self.layers, x)
            if logits is not None:
                linear(x, self.head, self.model.lm_head.bias, out=logits.view(len(x), -1))
