"""Finds which of a model's weights can be a `PackedTensor`, builds those, and sets them on the model."""

from typing import Any

import torch
from torch import Tensor, nn

from onlinespec_kernels import PackedTensor, pack
from onlinespec_kernels.packing import BLOCK, FORMATS

_EXPERTS = ("gate_up_proj", "down_proj")


def activations_dtype(device: torch.device) -> torch.dtype:
    """Returns float32 on a CPU, where it is as fast as any and adds no rounding, else bfloat16 for tensor cores."""
    return torch.float32 if device.type == "cpu" else torch.bfloat16


def packable_weights(model: nn.Module) -> dict[str, Tensor]:
    """Returns, by name, the weights that are used only in `F.linear` or `F.embedding` and have rows of whole blocks."""
    weights: dict[str, Tensor] = {}
    for name, module in model.named_modules():
        if type(module) is nn.Linear or isinstance(module, nn.Embedding):
            weights[f"{name}.weight"] = module.weight
        elif name.endswith(".experts") and not getattr(module, "is_transposed", True):
            weights |= {f"{name}.{part}": getattr(module, part) for part in _EXPERTS if hasattr(module, part)}
    return {name: weight for name, weight in weights.items() if weight.shape[-1] % BLOCK == 0}


def packed_weight(blocks: Tensor, format: str, dtype: torch.dtype, order: Tensor | None = None) -> Tensor:
    """Packs GGUF's bytes [outputs, row bytes], or a stack of such. Floats of the model's own dtype stay plain."""
    if FORMATS[format].floats == dtype:
        return blocks.view(dtype)
    if blocks.dim() == 2:
        return PackedTensor(pack(blocks, format)._replace(order=order), dtype)
    matrices = [pack(each, format) for each in blocks]
    return PackedTensor(matrices[0]._replace(panels=torch.stack([each.panels for each in matrices])), dtype)


def fill_buffers(model: Any) -> None:
    """Computes an empty model's buffers, such as RoPE's frequencies. One that its settings do not give stays NaN."""
    for name, buffer in list(model.named_buffers()):
        set_weight(model, name, torch.full_like(buffer, torch.nan, device="cpu"))
    model.initialize_weights()


def set_weight(model: Any, name: str, value: Tensor) -> None:
    path, _, own_name = name.rpartition(".")
    module = model.get_submodule(path)
    if own_name in module._parameters:
        value = nn.Parameter(value, requires_grad=not isinstance(value, PackedTensor))
    setattr(module, own_name, value)
    if isinstance(value, PackedTensor) and value.dim() == 3:
        model.set_experts_implementation("eager")  # the only one that takes each expert's matrix by itself
