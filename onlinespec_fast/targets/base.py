"""What the decode loop and the drafters need from a model."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from onlinespec_kernels import KVCache

from ..request import Request


class Unsupported(Exception):
    """The model or the call cannot be speculated exactly. The message is the reason."""


def position_limit(config: Any) -> int | None:
    """The length from which a model's RoPE depends on the whole sequence, so that no cache can be exact."""
    parameters = getattr(config, "rope_parameters", None) or {}
    for rope in (parameters, *(value for value in parameters.values() if isinstance(value, dict))):
        if "dynamic" in rope.get("rope_type", ""):
            return int(config.max_position_embeddings)
        if rope.get("rope_type") == "longrope":
            return int(rope.get("original_max_position_embeddings", config.max_position_embeddings))
    return None


class Target(ABC):
    capturable: bool  # whether `forward` can be recorded and replayed

    def __init__(self, model: Any) -> None:
        self.model = model
        self.config = model.config.get_text_config(decoder=True)
        self.embedding: Tensor = model.get_input_embeddings().weight.detach()
        self.head: Tensor = model.get_output_embeddings().weight.detach()
        self.vocabulary: int = model.get_output_embeddings().out_features
        self.hidden_size: int = self.config.hidden_size
        self.layers: int = self.config.num_hidden_layers
        self.logits_dtype = self.embedding.dtype
        self.position_limit = position_limit(self.config)
        self.max_positions: int = getattr(self.config, "max_position_embeddings", None) or 2**31

    @property
    def dtype(self) -> torch.dtype:
        return self.embedding.dtype

    @property
    def device(self) -> torch.device:
        return self.embedding.device

    def with_ends_on(self, device: torch.device) -> "Target":
        """Enough of it for a drafter to train on `device`: the embedding and the head. It cannot run there."""
        moved = copy.copy(self)
        moved.embedding = self.embedding.to(device)
        moved.head = moved.embedding if self.head.data_ptr() == self.embedding.data_ptr() else self.head.to(device)
        return moved

    def check(self, request: Request) -> None:
        """Raises Unsupported if this request cannot be served exactly."""
        if torch.is_autocast_enabled(self.device.type):
            raise Unsupported("autocast is on")
        length = max(map(len, request.prompts)) + request.max_new_tokens - 1
        if self.position_limit is not None and length > self.position_limit:
            raise Unsupported(f"the model treats positions differently past {self.position_limit} tokens")
        for prompt in request.prompts:
            if not 0 <= min(prompt) <= max(prompt) < len(self.embedding):
                raise IndexError(f"a prompt holds a token outside the model's vocabulary of {len(self.embedding)}")

    def weights_version(self) -> int:
        """Changes with every in-place write that autograd would notice."""
        return sum(0 if weight.is_inference() else weight._version for weight in self.model.parameters())

    @abstractmethod
    def allocate(self, batch: int, capacity: int) -> KVCache:
        """A cache for `forward`. It replaces any that was allocated before."""

    @abstractmethod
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
        """Runs tokens [batch, nodes], a tree or else a chain, and writes their keys and values after the prefix.

        The cache's lengths do not move. `logits` is contiguous [batch, nodes, vocabulary]. `features` [batch,
        nodes, taps * hidden] receives transformers' `hidden_states[tap]`: the stream entering that layer, or
        after the last one the normalised output.
        """

    def prefill(
        self, tokens: Tensor, cache: KVCache, chunk: int, taps: Sequence[int] = (), features: Tensor | None = None
    ) -> None:
        """Appends tokens [batch, length] to the cache, `chunk` at a time so that activations stay small."""
        for start in range(0, tokens.shape[1], chunk):
            part = tokens[:, start : start + chunk]
            self.forward(
                part, cache, taps=taps, features=None if features is None else features[:, start:][:, : part.shape[1]]
            )
            cache.lengths.add_(part.shape[1])
