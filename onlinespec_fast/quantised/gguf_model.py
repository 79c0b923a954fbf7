"""Builds a transformers model from a GGUF file, with its matrices kept quantised or dequantised."""

import os
import warnings
from collections import Counter
from collections.abc import Collection
from typing import Any

import gguf
import torch
from torch import Tensor
from tqdm import tqdm
from transformers import AutoModelForCausalLM

from onlinespec_kernels.packed_tensor import expanded
from onlinespec_kernels.packing import FORMATS

from ..runtime.devices import usable_device
from ..runtime.head_start import take_backed_memory
from ..runtime.huge_pages import HugeArena
from ..runtime.memory import free_memory, return_free_memory
from .gguf_config import GgufCheckpoint, GgufWeights
from .gguf_file import FLOATS, GgufFile
from .gguf_names import find_model
from .gguf_sources import Source, find_sources
from .weights import activations_dtype, fill_buffers, half_dtype_for, packable_weights, packed_weight, set_weight

_MOST_BUFFER_BYTES = 2**28


def _weight(
    source: Source, is_packable: bool, stays_packed: bool, dtype: torch.dtype, arena: HugeArena | None
) -> Tensor:
    if is_packable and source.keeps_blocks:
        blocks, order = source.blocks()
        weight = packed_weight(blocks, source.tensors[0].format, dtype, order, source.rule.is_transposed, arena)
        return weight if stays_packed else expanded(weight)  # the kernels dequantise faster than the gguf package
    if not (is_packable and stays_packed) or source.formats == {"F32"}:
        return source.values(dtype)
    format = "BF16" if source.formats == {"BF16"} else "F16"
    values, transposes = source.values(FLOATS[format]), source.rule.is_transposed
    blocks = (values.mT.contiguous() if transposes else values).view(torch.uint8)
    return packed_weight(blocks, format, dtype, None, transposes, arena)


def _check_types(file: GgufFile, sources: dict[str, Source]) -> None:
    for format in {format for source in sources.values() for format in source.formats}:
        kind = gguf.GGMLQuantizationType[format]
        try:
            gguf.dequantize(torch.zeros(1, 4 * gguf.GGML_QUANT_SIZES[kind][1], dtype=torch.uint8).numpy(), kind)
        except NotImplementedError:
            raise ValueError(f"{file.path} has tensors of type {format}, which the gguf package cannot read") from None


def _bytes_in_memory(source: Source, stays_packable: bool, dtype: torch.dtype) -> int:
    """Returns the size of what `_weight` makes of a source."""
    if stays_packable and source.keeps_blocks:
        format = FORMATS[source.tensors[0].format]
        return source.shape.numel() // format.record_inputs * sum(format.fields)
    return source.shape.numel() * (2 if stays_packable and source.formats != {"F32"} else dtype.itemsize)


def _check_memory(file: GgufFile, sources: dict[str, Source], packed: set[str], needed: int, room: int) -> None:
    """Refuses weights that would not fit, and warns if some grow although those in `packed` were to stay so."""
    grown = Counter(
        stored.format
        for name, source in sources.items()
        for stored in source.tensors
        if packed and stored.format not in FLOATS and not (name in packed and source.keeps_blocks)
    )
    counts = ", ".join(f"{count} of type {format}" for format, count in sorted(grown.items()))
    cause = f"some tensors cannot stay packed, and are expanded: {counts}; " * bool(grown)
    message = f"{file.path.name}: {cause}its weights need {needed / 2**20:,.0f} MiB of memory"
    if needed > room:
        raise MemoryError(f"{message}, and {room / 2**20:,.0f} MiB are free")
    if grown:
        warnings.warn(message, stacklevel=5)


def _default_dtype(checkpoint: GgufCheckpoint, device: torch.device) -> torch.dtype:
    """Chooses the activations' dtype. A bfloat16 file is the original checkpoint, and runs as that would."""
    formats = {stored.format for stored in checkpoint.tensors.values()} - {"F32"}
    return (half_dtype_for if formats == {"BF16"} else activations_dtype)(checkpoint.config, device)


def empty_model(checkpoint: GgufCheckpoint, dtype: torch.dtype) -> Any:
    try:
        with torch.device("meta"):
            return AutoModelForCausalLM.from_config(checkpoint.config, dtype=dtype)
    except Exception as error:  # a wrong setting can fail anywhere in transformers
        raise ValueError(f"the settings in {checkpoint.file.path} make no causal language model ({error!r})") from error


def _fill_buffers(file: GgufFile, model: Any) -> None:
    """Computes the buffers that follow from the settings, such as RoPE's frequencies. The parameters stay empty."""
    if sum(each.nbytes for each in model.buffers()) > _MOST_BUFFER_BYTES:
        raise file.inconsistent("its settings call for tables that no real model has")
    fill_buffers(model)
    if unset := [name for name, buffer in model.named_buffers() if not buffer.isfinite().all()]:
        raise file.inconsistent(f"its settings give no finite values for {unset[0]}")


def read_weights(
    weights: GgufWeights, model: Any, device: torch.device, stays_packed: bool = True, borrowed: Collection[str] = ()
) -> None:
    """Fills an empty model, but for its `borrowed` tensors. Nothing is read until all has proved to be there."""
    with torch.device("cpu"):
        sources, packable = find_sources(weights, model, borrowed), set(packable_weights(model))
        _check_types(weights.file, sources)
        _fill_buffers(weights.file, model)
        dtypes = {name: tensor.dtype for name, tensor in model.state_dict().items()}
        packed = packable if stays_packed else set()
        needed = sum(_bytes_in_memory(source, name in packed, dtypes[name]) for name, source in sources.items())
        # Memory from a head start counts as taken. So it is used only if it is not needed for anything else.
        backed = take_backed_memory()
        uses_arena = stays_packed and device.type == "cpu"
        arena = HugeArena(backed if needed <= free_memory(device) else None) if uses_arena else None
        del backed
        _check_memory(weights.file, sources, packed, needed, free_memory(device))
        # A tensor is held twice while it is rearranged, so the largest come first, while there is room.
        names = sorted(sources, key=lambda name: -sources[name].shape.numel())
        for name in tqdm(names, f"Reading {weights.file.path.name}", leave=False, disable=None, unit="tensor", delay=1):
            weight = _weight(sources[name], name in packable, stays_packed, dtypes[name], arena)
            set_weight(model, name, weight.to(device))
    if arena is not None:
        arena.trim()
    model.tie_weights()
    return_free_memory(device)


def read_model(file: GgufFile, dtype: torch.dtype | None, device: torch.device, stays_packed: bool) -> tuple[Any, Any]:
    """Reads the file's model and tokenizer. Unless it `stays_packed`, each weight is then dequantised to `dtype`."""
    with torch.device("cpu"):
        checkpoint = GgufCheckpoint(file)
        model, tokenizer = empty_model(checkpoint, dtype or _default_dtype(checkpoint, device)), checkpoint.tokenizer()
    read_weights(checkpoint, model, device, stays_packed)
    ends = checkpoint.vocabulary.ends
    model.generation_config.eos_token_id = ends if len(ends) > 1 else next(iter(ends), None)
    model.generation_config.suppress_tokens = checkpoint.vocabulary.suppressed or None
    return model.to(device).eval(), tokenizer


def load_gguf(
    path: str | os.PathLike[str], dtype: torch.dtype | None = None, device: str | torch.device | None = None
) -> tuple[Any, Any]:
    """Loads a transformers model whose matrices stay in the GGUF file's formats, and its tokenizer.

    `path` is a file, a folder of them, or a name on the hub such as "owner/repo:Q4_K_M".
    `dtype` is that of the activations and the norms: by default float32 on a CPU, and else 16 bits.
    Before any weight is read, a file that is damaged or cannot be run exactly raises ValueError, and one that would
    not fit MemoryError.
    """
    place, found = usable_device(device), find_model(path, wants_gguf=True)
    assert not isinstance(found, str)
    return read_model(GgufFile(found), dtype, place, stays_packed=True)
