"""Quantises the matrices of an unquantised model."""

import warnings
from typing import Any

import gguf
import torch
from torch import Tensor, nn

from onlinespec_kernels import PackedTensor
from onlinespec_kernels.packed_tensor import expanded
from onlinespec_kernels.packing import FORMATS

from .weights import activations_dtype, is_transposed, packable_weights, packed_weight, set_weight

QUANTIZATIONS = ("q8_0", "q4_0")
_CHUNK_WEIGHTS = 2**17
_ROUTERS = (".gate.weight", ".router.weight")  # they are tiny, and an error in one sends a token to another expert


def _blocks(weight: Tensor, format: str) -> Tensor:
    if weight.dim() == 3:
        return torch.stack([_blocks(weight[expert], format) for expert in range(len(weight))])
    step, kind = max(_CHUNK_WEIGHTS // weight.shape[1], 1), gguf.GGMLQuantizationType[format]
    chunks = (weight[row : row + step].to("cpu", torch.float32) for row in range(0, len(weight), step))
    # Each chunk goes as one row, because the package would take only 16 rows at a time.
    blocks = [torch.from_numpy(gguf.quantize(chunk.reshape(-1).numpy(), kind)) for chunk in chunks]
    return torch.cat(blocks).view(len(weight), -1)


def is_quantised(weight: Tensor) -> bool:
    if isinstance(weight, PackedTensor):
        return FORMATS[weight.format].floats is None
    return type(weight) is not nn.Parameter or not weight.is_floating_point() or weight.itemsize < 2


def check_quantization(format: str) -> None:
    if format.lower() not in QUANTIZATIONS:
        raise ValueError(f"unknown quantization {format!r}: choose from {', '.join(QUANTIZATIONS)}")


def quantize(model: Any, format: str, dtype: torch.dtype | None = None) -> Any:
    """Quantises the model's matrices in place, to "q8_0" or "q4_0", and returns it. This changes its output.

    The embedding and the head get 8 bits either way. `dtype` is as for `load_gguf`.
    """
    check_quantization(format)
    if any(map(is_quantised, model.parameters())):
        raise ValueError("the model is already quantised, and quantising it again would lose more")
    if not packable_weights(model):
        raise ValueError("the model has no plain linear layer or embedding whose width is a multiple of 32")
    warnings.warn(
        f"quantising to {format} changes the model's output; every drafter then gives that new one", stacklevel=2
    )
    return pack_model(model, format, dtype or activations_dtype(model.config, model.device))


@torch.no_grad()
def pack_model(model: Any, format: str, dtype: torch.dtype) -> Any:
    """Does the work of `quantize`. Weights that are quantised already, or have yet to be given, stay as they are."""
    names = {name for name in packable_weights(model) if not name.endswith(_ROUTERS)}
    ends = [each.weight for each in (model.get_input_embeddings(), model.get_output_embeddings())]
    places: dict[int, list[str]] = {}  # a tied weight has several
    for name, parameter in model.named_parameters(remove_duplicate=False):
        places.setdefault(id(parameter), []).append(name)
    for first, *others in places.values():
        old = model.get_parameter(first)
        if is_quantised(old) or old.is_meta:
            continue
        if names.issuperset([first, *others]):
            own_format = "Q8_0" if any(old is each for each in ends) else format.upper()
            transposes = is_transposed(model, first)
            blocks = _blocks(old.detach().mT if transposes else old.detach(), own_format)
            new = packed_weight(blocks, own_format, dtype, transposes=transposes).to(old.device)
        else:
            new = expanded(old.detach()).to(dtype)
        set_weight(model, first, new)
        for name in others:
            path, _, own_name = name.rpartition(".")
            setattr(model.get_submodule(path), own_name, model.get_parameter(first))
    model.config.dtype = dtype
    return model
