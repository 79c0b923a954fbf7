"""What the drafters that read the target's hidden states share: layers, their cache, a vocabulary and a tree."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers.models.llama.modeling_llama import LlamaRotaryEmbedding

from onlinespec_kernels.packed_tensor import PackedTensor, expanded, select_rows

from ..core.batch import Batch
from ..core.cache import Cache, Layout, Plane
from ..core.feedback import WINDOW_ROWS, Episode, Window
from ..core.tree import Tree
from ..kv_cache.pages import Pages
from ..targets import Target
from ..targets.base import position_limit
from ..targets.parts import Placement
from ..targets.rotary import Rotary
from .block import Generator, Layer, UnrolledLayer
from .growth import Shape, grow, shape_from_spec
from .layer_config import LayerConfig
from .neural import NeuralDrafter
from .student import Weights
from .vocabulary import DraftVocabulary

_UNTRAINED = ("draft_tokens", "token_counts", "input_scale", "embed_tokens.weight")


def obstacle(target: Target) -> str | None:
    """Returns why no feature drafter can start from this target, if anything."""
    if not target.has_features:
        return "the model's hidden states are not one vector for each token and layer"
    plain = (
        type(target.head) in (Tensor, PackedTensor)
        and target.head.is_floating_point()
        and target.head.shape == (target.vocabulary, target.hidden_size)
    )
    if not plain or target.embedding.shape[1] != target.hidden_size or target.hidden_size % 2:
        return "the model's embedding and output matrices are not plain ones of its hidden size"
    return None


def check_fit(target: Target, config: LayerConfig, taps: Sequence[int], width: int, borrows: bool) -> None:
    """Refuses a drafter made for another model. Each tap is `width` wide, and it `borrows` the embedding or head."""
    if width != target.hidden_size or (borrows and config.hidden_size != width):
        size = config.hidden_size if width == target.hidden_size else width
        raise ValueError(f"the drafter was made for a model of hidden size {size}, not {target.hidden_size}")
    if config.vocab_size != target.vocabulary:
        sizes = f"{config.vocab_size} tokens, but the model has {target.vocabulary}"
        raise ValueError(f"the drafter was made for a vocabulary of {sizes}")
    if max(taps) > target.layers and max(taps) > target.unnormed_tap:
        raise ValueError(f"the drafter reads the hidden states {list(taps)}, but the model has {target.layers} layers")
    if (borrows or not target.has_features) and (reason := obstacle(target)) is not None:
        raise ValueError(f"the drafter cannot read this model: {reason}")


def final_norm_gain(target: Target) -> Tensor:
    """Returns the per-channel gain of the norm before the target's head, or ones if we recognise none."""
    norms = [module for module in target.stack.children() if "Norm" in type(module).__name__]
    norms = [each for each in norms if getattr(getattr(each, "weight", None), "shape", None) == (target.hidden_size,)]
    if not norms:
        return torch.ones(target.hidden_size)
    # Measured, because some families store the gain minus one. Alternating signs have mean 0 and variance 1.
    signs = 1 - 2 * (torch.arange(target.hidden_size, device=target.device) % 2).to(target.dtype)
    return (norms[-1](signs) - norms[-1](-signs)) * signs / 2


class FeatureDrafter(NeuralDrafter):
    """A drafter over the target's hidden states. It has one layer, unless an EAGLE-3 checkpoint has more.

    Slot t of its cache pairs the target's features at t with token t + 1.
    Started from the target alone, its head is the target's own rows for the tokens in its vocabulary. They
    are not trained, so a token that joins the vocabulary is predictable at once. A checkpoint's own head is
    trained, and its vocabulary never changes.
    """

    block_prefix: ClassVar[str]
    default_shape: ClassVar[Shape]
    input_gain: ClassVar[float] = 1.0  # the size to which a cold start scales its inputs
    default_options: ClassVar[dict[str, Any]] = {}

    def __init__(
        self, shape: Shape | None = None, vocabulary_size: int | None = None, seed: int = 0, **options: Any
    ) -> None:
        if unknown := options.keys() - self.default_options.keys():
            raise TypeError(f"{self.name} has no option {', '.join(sorted(unknown))}")
        self.shape, self.options = shape or self.default_shape, self.default_options | options
        self.depth = self.max_depth = min(self.shape.depth, self.options.get("heads", self.shape.depth))
        self._vocabulary_size, self._seed = vocabulary_size, seed
        self.config: Any = None
        self.start: Callable[[FeatureDrafter, Target], None] = FeatureDrafter._start_from  # or a checkpoint's loader

    @abstractmethod
    def default_taps(self, layers: int) -> Sequence[int]: ...

    @abstractmethod
    def initial_weights(self, output_gain: Tensor, generator: Generator) -> dict[str, Tensor]:
        """Makes weights on the default device. `output_gain` [hidden] is the size of each channel, for the head."""

    @abstractmethod
    def scaled_inputs(self, features: Tensor, embedded: Tensor) -> Tensor:
        """Returns the inputs that `input_scale` multiplies, [..., parts * hidden]."""

    @abstractmethod
    def encode(self, features: Tensor, tokens: Tensor, placement: Placement) -> Tensor:
        """Caches slots [rows * n] and returns the state from which a tree at each would grow."""

    @abstractmethod
    def step(self, level: int, states: Tensor, tokens: Tensor, placement: Placement) -> tuple[Tensor, Tensor]:
        """Returns the next states and the logits of frontier nodes [rows * n]."""

    def adopt(self, config: Any, taps: Sequence[int], tensors: Weights) -> None:
        """Takes the architecture and the contents of a `state_dict`."""
        self.config, self.taps = config, tuple(taps)
        self._untrained = {name: tensors[name].clone() for name in _UNTRAINED if name in tensors}
        self.set_weights({name: tensor for name, tensor in tensors.items() if name not in _UNTRAINED})

    def _start_from(self, target: Target) -> None:
        if (reason := obstacle(target)) is not None:
            raise ValueError(f"{self.name} cannot start from this model: {reason}")
        hidden, taps = target.hidden_size, self.default_taps(target.layers)
        head_size = next(size for size in (64, 32, 16, 8, 4, 2) if hidden % size == 0)
        self.config = LayerConfig(
            hidden_size=hidden,
            intermediate_size=2 * hidden,
            num_hidden_layers=1,
            num_attention_heads=hidden // head_size,
            head_dim=head_size,
            rms_norm_eps=1e-6,
            vocab_size=target.vocabulary,
            max_position_embeddings=getattr(target.config, "max_position_embeddings", 2048),
        )
        size = min(self._vocabulary_size or 8 * hidden, target.vocabulary, len(target.embedding))
        with torch.device("meta" if target.embedding.is_meta else "cpu"):
            gain = final_norm_gain(target).float().to(torch.get_default_device())
            inputs = self.scaled_inputs(torch.zeros(len(taps) * hidden), torch.zeros(hidden))
            untrained = {"draft_tokens": torch.arange(size), "token_counts": torch.zeros(target.vocabulary)}
            untrained["input_scale"] = inputs  # zero until the first episode has been measured
            weights = self.initial_weights(gain, torch.Generator().manual_seed(self._seed))
        self.adopt(self.config, taps, weights | untrained)

    @property
    def tap_width(self) -> int:
        """The hidden size of the target that it was made for."""
        return self.config.hidden_size

    @property
    def has_own_head(self) -> bool:
        return any("lm_head" in name for name in self.layout.names)

    def attach(self, target: Target, first_tap: int = 0) -> None:
        if not hasattr(self, "flat"):
            self.start(self, target)
        borrows = "embed_tokens.weight" not in self._untrained or not self.has_own_head
        check_fit(target, self.config, self.taps, self.tap_width, borrows)
        device, hidden = target.device, target.hidden_size
        self.place(device, target.dtype)
        self._untrained = {name: tensor.to(device) for name, tensor in self._untrained.items()}
        self.input_scale = self._untrained["input_scale"]
        self.embedding = self._untrained.get("embed_tokens.weight", target.embedding).to(target.dtype)
        self.vocabulary = DraftVocabulary(self._untrained["draft_tokens"], self._untrained["token_counts"])
        self.first_tap = first_tap
        self.columns = slice(first_tap * hidden, (first_tap + len(self.taps)) * hidden)
        self._adapts_vocabulary = not self.has_own_head and len(self.vocabulary) < target.vocabulary
        self._target_head = target.head
        if self._adapts_vocabulary:
            self.head = target.head[self.vocabulary.tokens]
        else:  # training multiplies by the head's transpose, which needs its values
            self.head = target.head if self.has_own_head else expanded(target.head)
        self._levels = self.shape.levels(self.max_depth, len(self.vocabulary), device)
        angles = LlamaRotaryEmbedding(self.config), position_limit(self.config), device
        self._window_rotary, self._cache_rotary = Rotary(*angles), Rotary(*angles)
        self._window_rotary.allocate(self.max_context + WINDOW_ROWS)
        self._window_rotary.cover(self.max_context + WINDOW_ROWS)
        indices = range(self.config.num_hidden_layers)
        self.layer, *self.later_layers = (self.block(self.weights, index) for index in indices)
        plane = Plane(self.config.num_key_value_heads, self.config.head_dim, target.dtype)
        self._cache_layout = Layout(dict.fromkeys(indices, (plane, plane)))
        self.token_bytes = self._cache_layout.token_bytes

    def layer_prefix(self, index: int) -> str:
        return f"layers.{index}." if index else self.block_prefix

    def block(self, weights: Weights, index: int = 0) -> Layer:
        config = self.config
        shared = config.head_dim, config.rms_norm_eps, self._cache_rotary
        return Layer(weights, self.layer_prefix(index), *shared, index, config.windows[index], config.activation)

    def unrolled(self, weights: Weights, window: Window, index: int = 0) -> UnrolledLayer:
        # The first position of a text has no feature before it.
        present = window.present & F.pad(window.present[:-1], (1, 0))
        return UnrolledLayer(
            self.block(weights, index), (self._window_rotary.cos, self._window_rotary.sin), present, window.context
        )

    def embed(self, tokens: Tensor) -> Tensor:
        return F.embedding(tokens, self.embedding)

    def inputs(self, features: Tensor, tokens: Tensor, dtype: torch.dtype) -> Tensor:
        return (self.scaled_inputs(features, self.embed(tokens)) * self.input_scale).to(dtype)

    def absorb(self, episode: Episode) -> None:
        if self._adapts_vocabulary:
            self.vocabulary.admit(episode)
            self._refresh_head()
        if not self.input_scale.any():
            # Channels differ in size by orders of magnitude, and one learning rate has to suit them all.
            inputs = self.scaled_inputs(episode.features[:, self.columns], self.embed(episode.tokens[1:]))
            squares = inputs.float().nan_to_num(0, 0, 0).square()
            power = (squares[1:] if len(squares) > 1 else squares).mean(0)  # position 0 is an outlier in most models
            power = power.view(-1, self.config.hidden_size)
            self.input_scale.copy_(
                (power + power.mean(1, keepdim=True) / 2 + 1e-12).rsqrt().flatten() * self.input_gain
            )

    def _refresh_head(self) -> None:
        select_rows(self._target_head, self.vocabulary.tokens, out=self.head)

    def buffers(self) -> dict[str, Tensor]:
        return self._untrained

    def publish(self) -> None:
        super().publish()
        self.vocabulary.reindex()
        if self._adapts_vocabulary:
            self._refresh_head()

    def spec(self) -> dict[str, Any]:
        architecture = {"config": self.config.to_diff_dict(), "taps": list(self.taps), "options": self.options}
        return super().spec() | architecture | {"shape": self.shape.spec()}

    @classmethod
    def restore(cls, spec: dict[str, Any], state: Weights) -> "FeatureDrafter":
        drafter = cls(shape_from_spec(spec["shape"]), **spec["options"])
        drafter.adopt(LayerConfig(**spec["config"]), spec["taps"], state)
        return drafter

    def allocate(self, pages: Pages) -> None:
        super().allocate(pages)
        self._stores = pages.stores(self._cache_layout)
        self._cache_rotary.allocate(pages.capacity)

    def cover(self, length: int) -> None:
        self._cache_rotary.cover(length)

    def _placement(self, table: Tensor, lengths: Tensor, ancestors: Tensor | None = None) -> Placement:
        return Placement(Cache(self._stores, lengths, table), ancestors)

    def prefill(self, batch: Batch, rows: slice, starts: Tensor, width: int) -> Tensor:
        """Returns the states [rows, width, state size] from which trees at those positions would grow."""
        pages, offsets = batch.span(starts, width + 1, rows)
        features = batch.features[..., self.columns][pages[:, :-1], offsets[:, :-1]]
        tokens = batch.text[pages[:, 1:], offsets[:, 1:]]
        states = self.encode(features.flatten(0, 1), tokens.flatten(), self._placement(batch.table[rows], starts))
        return states.view(len(starts), width, -1)

    def propose(self, batch: Batch) -> Tree:
        newest, starts = (batch.lengths - 1).clamp(min=0), (batch.lengths - self.catch_up).clamp(min=0)
        row_index = torch.arange(batch.rows, device=starts.device)[:, None]
        states = self.prefill(batch, slice(None), starts, self.catch_up)[row_index, (newest - starts)[:, None]]

        def step(level: int, states: Tensor, tokens: Tensor, ancestors: Tensor) -> tuple[Tensor, Tensor]:
            placement = self._placement(batch.table, newest, ancestors)
            states, logits = self.step(level, states.flatten(0, 1), tokens.flatten(), placement)
            return states.view(*tokens.shape, -1), logits

        return grow(step, states, batch.roots[:, None], self._levels[: self.steps], self.vocabulary.tokens, batch.nodes)
