"""Finds which of a model's weights can be a `PackedTensor`, builds those, and sets them on the model."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from onlinespec_kernels import PackedTensor, pack
from onlinespec_kernels.gpus import half_dtype
from onlinespec_kernels.packing import BLOCK, FORMATS, PANEL

from ..runtime.huge_pages import HugeArena

_EXPERTS = ("gate_up_proj", "down_proj")


def half_dtype_for(config: Any, device: torch.device) -> torch.dtype:
    """Returns the device's 16-bit dtype, unless the model's activations are known to overflow float16."""
    return torch.bfloat16 if config.model_type.startswith(("gemma", "glm4")) else half_dtype(device)


def activations_dtype(config: Any, device: torch.device) -> torch.dtype:
    """Returns float32 on a CPU, where it is as fast as any and adds no rounding, else 16 bits for tensor cores."""
    return torch.float32 if device.type == "cpu" else half_dtype_for(config, device)


def is_transposed(model: nn.Module, name: str) -> bool:
    """Returns whether the model holds this weight as [..., inputs, outputs], as gpt-oss does its experts."""
    return getattr(model.get_submodule(name.rpartition(".")[0]), "is_transposed", False)


def packable_weights(model: nn.Module) -> dict[str, Tensor]:
    """Returns, by name, the weights that are used only in products or `F.embedding` and have whole blocks of inputs."""
    weights: dict[str, Tensor] = {}
    for name, module in model.named_modules():
        if type(module) is nn.Linear or isinstance(module, nn.Embedding):
            weights[f"{name}.weight"] = module.weight
        elif name.endswith(".experts") and hasattr(module, "is_transposed"):
            weights |= {f"{name}.{part}": getattr(module, part) for part in _EXPERTS if hasattr(module, part)}
    inputs = {name: weight.shape[-2 if is_transposed(model, name) else -1] for name, weight in weights.items()}
    return {name: weight for name, weight in weights.items() if inputs[name] % BLOCK == 0}


def packed_weight(
    blocks: Tensor,
    format: str,
    dtype: torch.dtype,
    order: Tensor | None = None,
    transposes: bool = False,
    arena: HugeArena | None = None,
) -> Tensor:
    """Packs GGUF's bytes [outputs, row bytes], or a stack of such. Floats of the model's own dtype stay plain."""
    if FORMATS[format].floats == dtype:
        return blocks.view(dtype).mT.contiguous() if transposes else blocks.view(dtype)
    if blocks.dim() == 2:
        return PackedTensor(pack(blocks, format, allocate=arena)._replace(order=order), dtype, transposes)
    outputs = blocks.shape[1]  # each expert starts a panel
    joined = pack(
        (F.pad(blocks, (0, 0, 0, -outputs % PANEL)) if outputs % PANEL else blocks).flatten(0, 1),
        format,
        allocate=arena,
    )
    stack = joined._replace(panels=joined.panels.unflatten(0, (len(blocks), -1)), outputs=outputs)
    return PackedTensor(stack, dtype, transposes)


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
