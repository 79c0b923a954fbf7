"""What the decode loop and the drafters need from a model."""

import copy
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from transformers import DynamicCache
from transformers.masking_utils import ALL_MASK_ATTENTION_FUNCTIONS

from onlinespec_kernels.packed_tensor import stored

from ..core.cache import Cache, Layout
from ..core.stats import Runner
from ..runtime.memory import is_out_of_memory
from .provenance import wrapped_autocast


class Unsupported(Exception):
    """The model or the request cannot be speculated exactly. The message is the reason."""


@contextmanager
def failing_as_unsupported(what: str) -> Iterator[None]:
    """Turns any error inside into Unsupported, except running out of memory, which may be temporary."""
    try:
        yield
    except Exception as error:
        if isinstance(error, Unsupported) or is_out_of_memory(error):
            raise
        raise Unsupported(f"{what} fails ({type(error).__name__}: {error})") from error


def position_limit(config: Any) -> int | None:
    """Returns the length from which a model's RoPE depends on the whole sequence, so that no cache can be exact."""
    parameters = getattr(config, "rope_parameters", None) or {}
    for rope in (parameters, *(value for value in parameters.values() if isinstance(value, dict))):
        if "dynamic" in rope.get("rope_type", ""):
            return int(config.max_position_embeddings)
        if rope.get("rope_type") == "longrope":
            return int(rope.get("original_max_position_embeddings", config.max_position_embeddings))
    return None


class Target(ABC):
    """The base of the runners, which score trees and prefill prompts on the user's model with the engine's cache."""

    runner: Runner
    capturable: bool  # whether `forward` can be captured and replayed
    recurrent_width = 0  # see `forward`
    has_features = True  # whether its hidden states are one vector for each token and layer, which drafters can read
    ignores_padding = True  # whether the model's own forward gives a text the same logits after left padding

    def __init__(self, model: Any, autocast: torch.dtype | None) -> None:
        self.model, self.stack, self.layout = model, model.get_decoder(), Layout()
        self.autocast = wrapped_autocast(model) or autocast
        self.config = model.config.get_text_config(decoder=True)
        self.embedding: Tensor = model.get_input_embeddings().weight.detach()
        self.head: Tensor = model.get_output_embeddings().weight.detach()
        self.vocabulary: int = model.get_output_embeddings().out_features
        self.hidden_size: int = self.config.hidden_size
        self.layers: int = self.config.num_hidden_layers
        self.logits_dtype = self.embedding.dtype
        self.max_positions: int = getattr(self.config, "max_position_embeddings", None) or 2**31
        tokens = (getattr(model.config, f"{kind}_token_id", None) for kind in ("image", "video", "audio"))
        self.placeholders = frozenset(token for token in tokens if isinstance(token, int))
        self.windows = [getattr(layer, "sliding_window", None) for layer in self.own_cache().layers]
        self.position_limit = min(filter(None, [position_limit(self.config), *self._stray_windows()]), default=None)
        if (name := self.config._attn_implementation) not in ALL_MASK_ATTENTION_FUNCTIONS:
            raise Unsupported(f"attn_implementation={name!r} has no known mask")

    def _stray_windows(self) -> list[int | None]:
        """Returns the windows that transformers' cache obeys but the masks do not. Only the prompt sees past those."""
        has_mask = "create_sliding_window_causal_mask" in vars(sys.modules[type(self.stack).__module__])
        is_by_layer = hasattr(type(self.config), "layer_types") or len(set(self.windows)) == 1
        return [] if has_mask and is_by_layer else self.windows

    def own_cache(self) -> Any:
        """Returns an empty transformers cache, as `generate` makes it."""
        return DynamicCache(config=self.config)

    def precision(self) -> torch.autocast:
        """Returns the context in which to call the model's own modules."""
        kind = "cpu" if self.device.type == "meta" else self.device.type
        return torch.autocast(kind, self.autocast, enabled=self.autocast is not None)

    @property
    def dtype(self) -> torch.dtype:
        return self.embedding.dtype

    @property
    def device(self) -> torch.device:
        return self.embedding.device

    @property
    def unnormed_tap(self) -> int:
        """The tap of the stream after the last layer, before the final norm. A runner without it raises ValueError."""
        return self.layers + 1

    @property
    def is_tied(self) -> bool:
        return stored(self.head).data_ptr() == stored(self.embedding).data_ptr()

    def can_replace(self, other: "Target") -> bool:
        """Returns whether drafters and stores made for `other` serve this one too, as after a switch of adapter."""

        def outline(target: Target) -> Any:
            matrices = [(stored(each).data_ptr(), each.shape, each.dtype) for each in (target.embedding, target.head)]
            sizes = (
                target.layers,
                target.max_positions,
                target.recurrent_width,
                target.logits_dtype,
                target.has_features,
            )
            return type(target), target.layout, matrices, sizes

        return outline(self) == outline(other)

    def with_matrices_on(self, device: torch.device) -> "Target":
        """Returns a copy with the embedding and head on `device`. A drafter can train on it, but it cannot run."""
        moved = copy.copy(self)
        moved.embedding = self.embedding.to(device)
        moved.head = moved.embedding if self.is_tied else self.head.to(device)
        return moved

    def obstacle(self, prompts: list[list[int]], max_new_tokens: int, is_padded: bool) -> str | None:
        """Returns why these prompts cannot be served exactly, if anything. A token outside the vocabulary raises."""
        if is_padded and not self.ignores_padding:
            return "left padding changes this model's output"
        length = max(map(len, prompts)) + max_new_tokens - 1
        if self.position_limit is not None and length > self.position_limit:
            return f"the model treats positions differently past {self.position_limit} tokens"
        for prompt in prompts:
            if self.placeholders and not self.placeholders.isdisjoint(prompt):
                return "a prompt holds a token that stands for an image, a video or a sound"
            if not 0 <= min(prompt) <= max(prompt) < len(self.embedding):
                raise IndexError(f"a prompt holds a token outside the model's vocabulary of {len(self.embedding)}")
        return None

    def allocate(self, capacity: int) -> None:  # noqa: B027
        """Allocates tables for `capacity`, the most slots that a row of the cache can have. Call it before any pass."""

    def cover(self, length: int) -> None:  # noqa: B027
        """Prepares for a pass that may reach `length` positions. Call it outside captured graphs."""

    def refresh(self) -> None:  # noqa: B027
        """Catches up with weights written in place since the last sequences. Call it when new ones arrive."""

    def commit(self, cache: Cache, recurrent_inputs: Tensor, path: Tensor, counts: Tensor) -> None:
        """Keeps the first `counts` nodes of each row's path through the tree of the last pass."""
        cache.commit(path, counts)

    @abstractmethod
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
        """Runs tokens [batch, nodes], a tree or else a chain, and writes their keys and values after the prefix.

        The cache's lengths do not move. `logits` is contiguous [batch, nodes, vocabulary]. `features` [batch,
        nodes, taps * hidden] receives transformers' `hidden_states[tap]`: the stream entering that layer, or
        after the last one the normalised output. `unnormed_tap` gives that output before its norm.

        A chain advances the states of recurrent layers. A tree leaves them alone, and fills `recurrent_inputs`
        [batch, nodes, recurrent_width] with what `commit` needs.
        """

    @abstractmethod
    def prefill(
        self, tokens: Tensor, sizes: list[int], cache: Cache, taps: Sequence[int] = (), features: Tensor | None = None
    ) -> None:
        """Runs chains of differing `sizes`, one for each row of the cache, as `forward` would.

        They lie end to end in tokens [total] and in features [total, taps * hidden].
        """
