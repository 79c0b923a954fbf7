"""Runners that score a tree of tokens on the user's model."""

from typing import Any

from torch import nn

from onlinespec_kernels.backend import explain_backend, instruction_set

from .base import Target, Unsupported
from .fused import FusedTarget, is_altered, obstacle
from .generic import GenericTarget

__all__ = ["FusedTarget", "GenericTarget", "Target", "Unsupported", "make_target", "model_signature"]


def _drops_out(module: nn.Module) -> bool:
    return bool(module.p if isinstance(module, nn.Dropout) else vars(module).get("attention_dropout"))


def model_signature(model: Any) -> tuple[Any, ...]:
    """Changes when a runner must be rebuilt. Writing to the weights in place needs no rebuild."""
    modules = list(model.modules())
    tensors = [
        t for module in modules for t in (*module._parameters.values(), *module._buffers.values()) if t is not None
    ]
    return (
        explain_backend(model.device)[0],
        instruction_set(),
        [(id(module), is_altered(module), module.training and _drops_out(module)) for module in modules],
        [(tensor.data_ptr(), tensor.dtype, tensor.shape) for tensor in tensors],
    )


def make_target(model: Any) -> Target:
    """The fused runner where it computes what the model's forward does, else the generic one."""
    model = getattr(model, "_orig_mod", model)  # torch.compile's wrapper
    if hasattr(model, "get_base_model"):  # PEFT's, whose adapters live inside the model that it wraps
        if any(config.is_prompt_learning for config in model.peft_config.values()):
            raise Unsupported("the PEFT model prepends a learned prompt")
        model = model.get_base_model()
    if model.config.is_encoder_decoder or model.get_output_embeddings() is None:
        raise Unsupported("the model is not a decoder-only language model")
    return FusedTarget(model) if obstacle(model) is None else GenericTarget(model)
