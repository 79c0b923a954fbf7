"""What the decode loop and the drafters need from a model."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from onlinespec_kernels import KVCache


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


class EntryShape(NamedTuple):
    """What a cache holds for each token."""

    layers: int
    kv_heads: int
    head_size: int
    dtype: torch.dtype

    @property
    def nbytes(self) -> int:
        return 2 * self.layers * self.kv_heads * self.head_size * self.dtype.itemsize


class Target(ABC):
    entry_shape: EntryShape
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

    def with_matrices_on(self, device: torch.device) -> "Target":
        """Enough of it for a drafter to train on `device`: the embedding and the head. It cannot run there."""
        moved = copy.copy(self)
        moved.embedding = self.embedding.to(device)
        moved.head = moved.embedding if self.head.data_ptr() == self.embedding.data_ptr() else self.head.to(device)
        return moved

    def check(self, prompts: list[list[int]], max_new_tokens: int) -> None:
        """Raises Unsupported if these prompts cannot be served exactly."""
        if torch.is_autocast_enabled(self.device.type):
            raise Unsupported("autocast is on")
        length = max(map(len, prompts)) + max_new_tokens - 1
        if self.position_limit is not None and length > self.position_limit:
            raise Unsupported(f"the model treats positions differently past {self.position_limit} tokens")
        for prompt in prompts:
            if not 0 <= min(prompt) <= max(prompt) < len(self.embedding):
                raise IndexError(f"a prompt holds a token outside the model's vocabulary of {len(self.embedding)}")

    def allocate(self, capacity: int) -> None:  # noqa: B027
        """Called before any pass, with the most slots that a row of the cache can have."""

    def cover(self, length: int) -> None:  # noqa: B027
        """Called outside recorded regions, before a pass that may reach this many positions."""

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

    @abstractmethod
    def prefill(
        self, tokens: Tensor, sizes: list[int], cache: KVCache, taps: Sequence[int] = (), features: Tensor | None = None
    ) -> None:
        """As `forward`, for chains of differing `sizes`, one for each row of the cache.

        They lie end to end in tokens [total] and in features [total, taps * hidden].
        """
