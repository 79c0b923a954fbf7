"""The configuration of a feature drafter's layers."""

from collections.abc import Mapping
from typing import Any

from huggingface_hub.dataclasses import strict
from transformers import LlamaConfig

LAYER_KEYS = (
    *("hidden_size", "intermediate_size", "num_attention_heads", "num_key_value_heads", "head_dim", "vocab_size"),
    *("hidden_act", "rms_norm_eps", "max_position_embeddings", "rope_theta", "rope_scaling", "rope_parameters"),
)
# From transformers' names to the kernels'.
_ACTIVATIONS = {"silu": "silu", "swish": "silu", "sigmoid": "sigmoid", "linear": "identity"}
_ACTIVATIONS |= dict.fromkeys(["gelu_pytorch_tanh", "gelu_python_tanh", "gelu_new", "gelu_fast"], "gelu_tanh")


@strict
class LayerConfig(LlamaConfig):
    """Llama's configuration. If any layer has a window, it also has `sliding_window` and `layer_types`."""

    def validate_architecture(self) -> None:
        """Replaces Llama's rule that the heads divide the width, which `head_dim` makes needless."""
        if self.hidden_act not in _ACTIVATIONS:
            raise ValueError(f"hidden_act is {self.hidden_act}, not one of {', '.join(_ACTIVATIONS)}")

    @classmethod
    def read(cls, config: Mapping[str, Any], layers: int = 1, **more: Any) -> "LayerConfig":
        """Takes the `LAYER_KEYS` of a config.json."""
        given = {key: config[key] for key in LAYER_KEYS if config.get(key) is not None}
        return cls(num_hidden_layers=layers, **given | more)

    @property
    def activation(self) -> str:
        return _ACTIVATIONS[self.hidden_act]

    @property
    def windows(self) -> list[int | None]:
        """How many positions each layer sees, its own included. None is all of them."""
        kinds = getattr(self, "layer_types", None) or ["full_attention"] * self.num_hidden_layers
        return [self.sliding_window if kind == "sliding_attention" else None for kind in kinds]
