"""Runs the families of `families.py` on the fused kernels and the model's own weight tensors."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from onlinespec_kernels import Chains, PackedTensor, scale_add
from onlinespec_kernels.backend import FLOAT_DTYPES, queueing_native
from onlinespec_kernels.copy_rows import copy_rows
from onlinespec_kernels.linear import uses_native_product
from onlinespec_kernels.packed_tensor import stored

from ..core.cache import Cache
from ..core.stats import Runner
from ..runtime.huge_pages import prefer_huge_pages
from .assembly import Assembly
from .attention import Attention
from .base import Target, Unsupported
from .families import family_of
from .parts import Body, Branch, Norm, Placement, Scratch
from .projections import Autocast, Delegated, Plain, Quantised, project
from .recurrent import DeltaNet


class _Stream:
    """The residual stream. A branch's output waits to be added by the next norm, which saves a kernel."""

    def __init__(self, embedded: Tensor, scratch: Scratch) -> None:
        self.values, self._normed = embedded, scratch.take("normed", embedded.shape[1])
        self._waiting: Tensor | None = None

    def add(self, branch: Branch, update: Tensor) -> None:
        if branch.after is not None:
            branch.after(update)
        if branch.factor == 1 and branch.gain is None:
            self._waiting = update
        else:
            scale_add(update, branch.factor, self.values, branch.gain, out=self.values)

    def read(self, norm: Norm | None) -> Tensor:
        """Adds any waiting update to `values`, and returns the stream, normalised if there is a `norm`."""
        waiting, self._waiting = self._waiting, None
        if norm is None:
            return self.values if waiting is None else scale_add(waiting, added=self.values, out=self.values)
        return norm(self.values, out=self._normed) if waiting is None else norm(waiting, self.values, out=self._normed)


def _fill_cache(mixer: Body, x: Tensor, placement: Placement, scratch: Scratch) -> None:
    if isinstance(mixer, Attention):
        mixer.fill_cache(x, placement, scratch)
    else:
        mixer(x, placement, scratch)


class FusedTarget(Target):
    """The runner for known model families, which replaces the model's `forward` with the fused kernels."""

    def __init__(self, model: Any, autocast: torch.dtype | None = None) -> None:
        if (family := family_of(model.config)) is None:
            raise Unsupported(f"there is no fused runner for {model.config.model_type} models")
        super().__init__(model, autocast)
        if self.dtype not in FLOAT_DTYPES:
            raise Unsupported(f"there are no kernels for {self.dtype}")
        self.parts = parts = Assembly(self, family)
        self.recurrent_width = parts.recurrent_width
        self._last_caching = max([*self.layout.planes, *self.layout.states], default=0)
        self._embedding_factor = float(getattr(self.stack, family.embedding_factor, 1))
        self.logit_factor = 1 / getattr(self.config, family.logit_divisor, 1)
        self.logit_cap = getattr(self.config, family.logit_cap, None) or 0.0
        self._read_as_padding = self.placeholders if family.pads_placeholders else frozenset[int]()

        plain = [each for each in parts.projections if isinstance(each, Plain)]
        delegated = {type(each.module).__name__ for each in parts.projections if isinstance(each, Delegated)}
        can_capture = all(each.capturable for each in parts.projections)
        self.capturable = can_capture and isinstance(self.stack.embed_tokens, nn.Embedding)
        is_interleaved = any(isinstance(each, DeltaNet) and each.is_interleaved for each in parts.recurrent)
        stacks = [stack for each in parts.experts for stack in (each.gate_up, each.down)]
        is_dense = all(each.is_contiguous() for each in (*(each.weight for each in plain), *stacks))
        # Native kernels can be queued if, after the embedding, only the plain weights' products may need torch.
        self._can_queue = is_dense and not (delegated or is_interleaved)
        self._widest = max((each.weight for each in plain), key=len, default=None)
        own = [stored(each) for each in model.parameters() if type(each) in (nn.Parameter, PackedTensor)]
        prefer_huge_pages([*own, *(each.weight for each in plain)])

        notes = [f"{self.config.model_type} is a family that it knows"]
        formats = {each.weight.format for each in parts.projections if isinstance(each, Quantised)}
        formats |= {each.format for each in stacks if isinstance(each, PackedTensor)}
        notes += [f"its weights stay packed as {', '.join(sorted(formats))}"] * bool(formats)
        notes += ["LoRA is applied unmerged"] * any(each.adapters for each in parts.projections)
        notes += [f"products follow autocast in {self.autocast}"] * any(isinstance(each, Autocast) for each in plain)
        where = "" if can_capture else ", outside graphs"
        notes += [f"{' and '.join(sorted(delegated))} run as modules{where}"] * bool(delegated)
        self.runner = Runner("fused", "; ".join(notes))

    def allocate(self, capacity: int) -> None:
        for rotary in self.parts.rotaries.values():
            rotary.allocate(capacity)

    def cover(self, length: int) -> None:
        for rotary in self.parts.rotaries.values():
            rotary.cover(length)

    def refresh(self) -> None:
        for projection in self.parts.projections:
            projection.refresh()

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
        placement = Placement(
            cache, ancestors, None, None if recurrent_inputs is None else recurrent_inputs.flatten(0, 1)
        )
        self.run(tokens.flatten(), placement, taps, features, logits)

    def prefill(
        self, tokens: Tensor, sizes: list[int], cache: Cache, taps: Sequence[int] = (), features: Tensor | None = None
    ) -> None:
        self.run(tokens, Placement(cache, None, Chains(sizes, self.device)), taps, features)

    def commit(self, cache: Cache, recurrent_inputs: Tensor, path: Tensor, counts: Tensor) -> None:
        for layer in self.parts.recurrent:
            layer.commit(cache, recurrent_inputs, path, counts)
        cache.commit(path, counts)

    def _embed(self, tokens: Tensor) -> tuple[Tensor, Tensor | None]:
        """Returns the tokens' embeddings, and those for `LayerInputs` if the model has any."""
        tokens = tokens.clamp(min=0)
        for placeholder in self._read_as_padding:
            tokens = tokens.masked_fill(tokens == placeholder, self.config.pad_token_id)
        looked_up = None if self.parts.layer_inputs is None else self.stack.embed_tokens_per_layer(tokens).detach()
        return self.stack.embed_tokens(tokens).detach(), looked_up

    def run(
        self,
        inputs: Tensor,
        placement: Placement,
        taps: Sequence[int] = (),
        features: Tensor | None = None,
        logits: Tensor | None = None,
    ) -> None:
        """Runs the layers on tokens [n], or on a draft head's embeddings [n, hidden], which it overwrites."""

        def tap(index: int, hidden: Tensor) -> None:
            for column, wanted in enumerate(taps):
                if wanted == index and features is not None:
                    copy_rows(hidden, features.view(len(hidden), len(taps), -1)[:, column])

        parts, (embedded, looked_up) = self.parts, self._embed(inputs) if inputs.dim() == 1 else (inputs, None)
        stream = _Stream(embedded, scratch := Scratch(embedded))
        is_native = self._widest is None or uses_native_product(len(inputs), self._widest)
        # The first layer whose output nothing reads.
        last = self.layers if logits is not None else max([self._last_caching, *taps])
        with queueing_native(self._can_queue and is_native):
            if self._embedding_factor != 1:
                scale_add(embedded, self._embedding_factor, out=embedded)
            if parts.layer_inputs is not None and looked_up is not None:
                parts.layer_inputs.prepare(embedded, looked_up, scratch)
            for index, layer in enumerate(parts.layers):
                for branch in layer:
                    x = stream.read(branch.before)
                    if branch is layer[0]:
                        tap(index, stream.values)
                    if index == last:
                        return _fill_cache(branch.body, x, placement, scratch) if index == self._last_caching else None
                    stream.add(branch, branch.body(x, placement, scratch))
            tap(self.layers, x := stream.read(parts.final_norm))
            tap(self.unnormed_tap, stream.values)
            if logits is not None:
                (rows,) = project(x, [parts.head], scratch, [logits.view(len(x), -1)])
                if self.logit_factor != 1 or self.logit_cap:
                    scale_add(rows, self.logit_factor, cap=self.logit_cap, out=rows)
