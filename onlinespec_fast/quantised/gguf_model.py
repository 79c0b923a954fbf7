"""Builds a transformers model around a GGUF file's own blocks."""

import os
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import gguf
import torch
from torch import Tensor
from transformers import AutoModelForCausalLM

from onlinespec_kernels.packing import FORMATS

from ..runtime.devices import usable_device
from .gguf_config import read_config, read_tokenizer
from .gguf_file import GgufFile, StoredTensor
from .gguf_sources import UNPACKABLE_ARCHITECTURES, Source, find_sources
from .weights import activations_dtype, packable_weights, packed_weight, set_weight

_CHUNK_BYTES = 2**22  # are dequantised at a time
_MOST_BUFFER_BYTES = 2**28


def _values(stored: StoredTensor, dtype: torch.dtype) -> Tensor:
    rows = stored.read().view(-1, stored.size * stored.shape[-1] // torch.Size(stored.shape).numel())
    values, step = torch.empty(len(rows), stored.shape[-1], dtype=dtype), max(_CHUNK_BYTES // rows.shape[1], 1)
    for blocks, out in zip(rows.split(step), values.split(step), strict=True):
        out.copy_(torch.from_numpy(gguf.dequantize(blocks.numpy(), gguf.GGMLQuantizationType[stored.format])))
    return values.view(stored.shape)


def _formats(source: Source) -> set[str]:
    return {stored.format for stored in source.tensors}


def _stays_packed(source: Source) -> bool:
    return source.keeps_blocks and len(_formats(source)) == 1 and _formats(source) <= FORMATS.keys()


def _weight(source: Source, is_packable: bool, dtype: torch.dtype) -> Tensor:
    if not is_packable or _formats(source) == {"F32"}:
        return source.convert([_values(each, torch.float32) for each in source.tensors]).to(dtype).contiguous()
    if _stays_packed(source):
        blocks = source.convert([each.read() for each in source.tensors])
        return packed_weight(blocks, source.tensors[0].format, dtype, source.order)
    halves = source.convert([_values(each, torch.float16) for each in source.tensors])
    return packed_weight(halves.contiguous().view(torch.uint8), "F16", dtype)


def _check_types(file: GgufFile) -> None:
    for format in {stored.format for stored in file.tensors.values()}:
        kind = gguf.GGMLQuantizationType[format]
        try:
            gguf.dequantize(torch.zeros(1, 4 * gguf.GGML_QUANT_SIZES[kind][1], dtype=torch.uint8).numpy(), kind)
        except NotImplementedError:
            raise ValueError(f"{file.path} has tensors of type {format}, which the gguf package cannot read") from None


def _warn_of_losses(file: GgufFile, sources: dict[str, Source], packable: set[str], config: Any) -> None:
    expanded = Counter(
        stored.format
        for name, source in sources.items()
        for stored in source.tensors
        if gguf.GGML_QUANT_SIZES[gguf.GGMLQuantizationType[stored.format]][0] > 1
        and not (name in packable and _stays_packed(source))
    )
    if expanded:
        counts = ", ".join(f"{count} of type {format}" for format, count in sorted(expanded.items()))
        warnings.warn(f"{file.path.name}: some tensors cannot stay packed, and are expanded: {counts}", stacklevel=3)
    used = {stored.name for source in sources.values() for stored in source.tensors}
    drafter = f"blk.{config.num_hidden_layers}."  # a layer after the last is a drafter, which nothing here needs
    unused = [name for name in file.tensors if name not in used and not name.startswith(drafter)]
    scaling = f"{file.architecture}.rope.scaling.factor"
    if file.settings.get(scaling, 1) != 1 and "'factor'" not in str(getattr(config, "rope_parameters", "")):
        unused.append(scaling)
    if unused:
        warnings.warn(f"{file.path.name}: transformers ignores {', '.join(unused[:3])}", stacklevel=3)


def _default_dtype(file: GgufFile, device: torch.device) -> torch.dtype:
    """A bfloat16 file is the original checkpoint, and runs as that would."""
    is_bfloat16 = {stored.format for stored in file.tensors.values()} - {"F32"} == {"BF16"}
    return torch.bfloat16 if is_bfloat16 else activations_dtype(device)


def _empty_model(file: GgufFile, config: Any, dtype: torch.dtype) -> Any:
    try:
        with torch.device("meta"):
            return AutoModelForCausalLM.from_config(config, dtype=dtype)
    except Exception as error:  # a wrong setting can fail anywhere in transformers
        raise ValueError(f"the settings in {file.path} make no causal language model ({error!r})") from error


def _fill_buffers(file: GgufFile, model: Any) -> None:
    """Those that follow from the settings, such as RoPE's frequencies. The parameters are still empty."""
    if sum(each.nbytes for each in model.buffers()) > _MOST_BUFFER_BYTES:
        raise file.inconsistent("its settings call for tables that no real model has")
    for name, buffer in list(model.named_buffers()):
        set_weight(model, name, torch.empty_like(buffer, device="cpu"))
    model.initialize_weights()


def load_gguf(
    path: str | os.PathLike[str], dtype: torch.dtype | None = None, device: str | torch.device | None = None
) -> tuple[Any, Any]:
    """A transformers model whose matrices stay in the file's formats, and its tokenizer.

    `dtype` is that of the activations, the norms and the cache: by default float32 on a CPU, and else bfloat16.
    A file that is truncated or inconsistent raises ValueError before any weight is read.
    """
    place, file = usable_device(device), GgufFile(Path(path).expanduser())
    if file.architecture in UNPACKABLE_ARCHITECTURES:
        raise ValueError(f"a {file.architecture} model cannot stay packed; load it with `load_model`")
    dtype = dtype or _default_dtype(file, place)
    with torch.device("cpu"):
        _check_types(file)
        model = _empty_model(file, read_config(file), dtype)
        sources, packable = find_sources(file, model), set(packable_weights(model))
        _fill_buffers(file, model)
        tokenizer = read_tokenizer(file, model.config)
        _warn_of_losses(file, sources, packable, model.config)
        # A tensor is held twice while it is rearranged, so the largest come first, while there is room.
        for name in sorted(sources, key=lambda name: -sources[name].tensors[0].size):
            weight = _weight(sources[name], name in packable, dtype)
            set_weight(model, name, weight.to(place))
    model.tie_weights()
    return model.to(place).eval(), tokenizer
