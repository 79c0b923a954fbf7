"""What the drafters that read the target's hidden states share: one layer, its cache, a vocabulary and a tree."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers import LlamaConfig
from transformers.models.llama.modeling_llama import LlamaRotaryEmbedding

from onlinespec_kernels import KVCache

from ..batch import Batch
from ..feedback import WINDOW_ROWS, Episode, Window
from ..targets import Target
from ..targets.base import position_limit
from ..targets.fused import rotary_tables
from ..targets.layer import Layer, Placement
from ..tree import Tree
from .block import TUNE, UnrolledLayer
from .growth import DynamicShape, StaticShape, grow
from .student import Student, Weights
from .vocabulary import DraftVocabulary

_PREFILL_CHUNK = 512


def final_norm_gain(target: Target) -> Tensor:
    """The per-channel gain of the norm before the target's head, or ones if it has none that we recognise."""
    decoder = target.model.base_model
    norms = [module for module in decoder.children() if "Norm" in type(module).__name__ and hasattr(module, "weight")]
    if not norms or norms[-1].weight is None or norms[-1].weight.shape != (target.hidden_size,):
        return torch.ones(target.hidden_size, device="cpu")
    # Measured, because some families store the gain minus one. Alternating signs have mean 0 and variance 1.
    signs = 1 - 2 * (torch.arange(target.hidden_size, device=target.device) % 2).to(target.dtype)
    return (norms[-1](signs) - norms[-1](-signs)) * signs / 2


class FeatureDrafter(Student):
    """Slot t of its cache pairs the target's features at t with token t + 1.

    Started from the target alone, its head is the target's own rows for the tokens in its vocabulary. They
    are not trained, so a token that joins the vocabulary is predictable at once.
    """

    block_prefix: str
    max_depth = 64

    def __init__(self, shape: DynamicShape | StaticShape, vocabulary_size: int | None = None) -> None:
        self.shape, self._vocabulary_size = shape, vocabulary_size
        self.config: Any = None

    @abstractmethod
    def default_taps(self, layers: int) -> Sequence[int]: ...

    @abstractmethod
    def initial_weights(self, target: Target, generator: torch.Generator) -> dict[str, Tensor]: ...

    @abstractmethod
    def encode(self, features: Tensor, tokens: Tensor, placement: Placement) -> Tensor:
        """Caches slots [rows * n] and returns the state from which a tree at each would grow."""

    @abstractmethod
    def step(self, level: int, states: Tensor, tokens: Tensor, placement: Placement) -> tuple[Tensor, Tensor]:
        """The next states and the logits of frontier nodes [rows * n]."""

    def initialise(self, target: Target) -> None:
        hidden = target.hidden_size
        if target.embedding.shape[1] != hidden or target.head.shape != (target.vocabulary, hidden):
            raise ValueError(f"{self.name} needs plain embedding and output matrices of the model's hidden size")
        head_size = next((size for size in (64, 32, 16, 8, 4, 2) if hidden % size == 0), 2)
        self.config = LlamaConfig(
            hidden_size=hidden,
            intermediate_size=int(-(-hidden * 8 // 3 // 64) * TUNE["inner"]) * 64,
            num_hidden_layers=1,
            num_attention_heads=hidden // head_size,
            head_dim=head_size,
            rms_norm_eps=1e-6,
            vocab_size=target.vocabulary,
            max_position_embeddings=getattr(target.config, "max_position_embeddings", 2048),
        )
        self.taps = self.default_taps(target.layers)
        slots = min(self._vocabulary_size or 8 * hidden, target.vocabulary, len(target.embedding))
        self.vocabulary = DraftVocabulary(torch.arange(slots, device=target.device), target.vocabulary)
        self.set_weights(self.initial_weights(target, torch.Generator().manual_seed(0)), target.device)

    def attach(self, target: Target, first_tap: int = 0) -> None:
        if self.config is None:
            self.initialise(target)
        if len(self.vocabulary.counts) != target.vocabulary:
            raise ValueError("the model's vocabulary has changed size; reset the engine")
        device, hidden = target.device, target.hidden_size
        self.place(device, target.dtype)
        self._target_head, self.embedding = target.head, target.embedding
        self.columns = slice(first_tap * hidden, (first_tap + len(self.taps)) * hidden)
        counts = self.vocabulary.counts
        self.vocabulary = DraftVocabulary(self.vocabulary.tokens.to(device), len(counts))
        self.vocabulary.counts.copy_(counts)
        self.head = target.head[self.vocabulary.tokens]
        self._levels = self.shape.levels(self.max_depth, len(self.vocabulary), device)
        self._window_rotary = self._rotary(self.max_context + WINDOW_ROWS)
        self.layer = self.block(self.weights)

    def _rotary(self, capacity: int) -> tuple[Tensor, Tensor]:
        return rotary_tables(LlamaRotaryEmbedding(self.config), capacity, position_limit(self.config), self.flat.device)

    def block(self, weights: Weights) -> Layer:
        return Layer(weights, self.block_prefix, self.config.head_dim, self.config.rms_norm_eps)

    def unrolled(self, weights: Weights, window: Window) -> UnrolledLayer:
        # The first position of a text has no feature before it.
        present = window.present & F.pad(window.present[:-1], (1, 0))
        return UnrolledLayer(self.block(weights), self._window_rotary, present, window.context)

    def embed(self, tokens: Tensor) -> Tensor:
        return F.embedding(tokens, self.embedding)

    def absorb(self, episode: Episode) -> None:
        self.vocabulary.admit(episode)
        self._refresh_head()

    def _refresh_head(self) -> None:
        torch.index_select(self._target_head, 0, self.vocabulary.tokens, out=self.head)

    def buffers(self) -> dict[str, Tensor]:
        return {"vocabulary.tokens": self.vocabulary.tokens, "vocabulary.counts": self.vocabulary.counts}

    def load_state_dict(self, state: Weights) -> None:
        tokens = state.get("vocabulary.tokens")
        if tokens is not None and not ((tokens >= 0) & (tokens < len(self.vocabulary.counts))).all():
            raise ValueError("the draft vocabulary lists tokens that the model does not have")
        super().load_state_dict(state)
        self.vocabulary.reindex()
        self._refresh_head()

    def allocate(self, batch: Batch) -> None:
        config, like = self.config, batch.features
        shape = (1, batch.rows, config.num_key_value_heads, batch.capacity, config.head_dim)
        self._cache = KVCache.allocate(*shape, like.dtype, like.device)
        self._cache_rotary = self._rotary(batch.capacity)

    def _placement(self, rows: slice, lengths: Tensor, ancestors: Tensor | None = None) -> Placement:
        return Placement(*self._cache_rotary, *self._cache.rows(rows).layer(0), lengths, ancestors)

    def prefill(self, batch: Batch, row: int, start: int, end: int) -> None:
        for first in range(start, end, _PREFILL_CHUNK):
            last = min(first + _PREFILL_CHUNK, end)
            placement = self._placement(slice(row, row + 1), batch.lengths.new_full((1,), first))
            self.encode(batch.features[row, first:last, self.columns], batch.text[row, first + 1 : last + 1], placement)

    def propose(self, batch: Batch) -> Tree:
        rows, newest = slice(batch.rows), (batch.lengths - 1).clamp(min=0)
        starts = (batch.lengths - self.catch_up).clamp(min=0)
        row_index, positions = batch.span(starts, self.catch_up)
        features, tokens = batch.features[..., self.columns][row_index, positions], batch.text[row_index, positions + 1]
        states = self.encode(features.flatten(0, 1), tokens.flatten(), self._placement(rows, starts))
        states = states.view(batch.rows, self.catch_up, -1)[row_index, (newest - starts)[:, None]]

        def step(level: int, states: Tensor, tokens: Tensor, ancestors: Tensor) -> tuple[Tensor, Tensor]:
            placement = self._placement(rows, newest, ancestors)
            states, logits = self.step(level, states.flatten(0, 1), tokens.flatten(), placement)
            return states.view(*tokens.shape, -1), logits

        roots = batch.text.gather(1, batch.lengths[:, None])
        return grow(step, states, roots, self._levels, self.vocabulary.tokens, batch.nodes)
