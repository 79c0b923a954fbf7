"""Which of a GGUF file's tensors make up each of a model's, and how. transformers knows that, in two different ways."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import modeling_gguf_pytorch_utils as processors
from transformers.core_model_loading import WeightConverter, WeightRenaming, rename_source_key
from transformers.integrations.gguf import get_gguf_conversion_mapping, is_gguf_arch_supported

from onlinespec_kernels.packing import BLOCK

from .gguf_file import GgufFile, StoredTensor

# Their files hold matrices transposed or cut along the inputs, which cannot be undone on blocks.
UNPACKABLE_ARCHITECTURES = ("gpt2", "bloom", "gpt-oss", "gpt_oss")


class Source(NamedTuple):
    tensors: list[StoredTensor]
    convert: Callable[[list[Tensor]], Tensor]  # takes their values, or if `keeps_blocks` their bytes
    keeps_blocks: bool = True
    order: Tensor | None = None  # of the blocks, when converted as bytes; see `Packed`


def _by_processor(file: GgufFile, model: Any) -> dict[str, Source]:
    """The older way. On matrices, a processor only reorders and joins rows."""
    kind = processors.TENSOR_PROCESSORS.get(file.architecture, processors.TensorProcessor)
    processor = kind(config=model.config.to_dict())
    # Given the model itself, transformers builds its table anew for every module, which takes seconds.
    flat = SimpleNamespace(config=model.config, state_dict=model.state_dict, named_children=list)
    names, groups = processors.get_gguf_hf_weights_map(flat, processor), defaultdict(list)
    for name, stored in file.tensors.items():
        if target := names.get(name, names.get(name.removesuffix(".weight"))):
            groups[target].append(stored)

    def convert(target: str, tensors: list[Tensor]) -> Tensor:
        joined: dict[str, Tensor] = {}
        context = {"tensor_key_mapping": names, "parsed_parameters": {"tensors": joined}}
        for stored, tensor in zip(groups[target], tensors, strict=True):
            result = processor.process(weights=tensor.numpy(), name=stored.name, **context)
        return joined[target] if joined else torch.from_numpy(result.weights)

    return {target: Source(tensors, partial(convert, target)) for target, tensors in groups.items()}


def _converted(converter: Any, patterns: list[str], target: str, tensors: list[Tensor]) -> Tensor:
    state: dict[str, Any] = dict(zip(patterns, tensors, strict=True))
    for operation in getattr(converter, "operations", ()):
        state = operation.convert(state, source_patterns=converter.source_patterns, target_patterns=[target])
    (result,) = state.values()
    return result


def _by_converter(file: GgufFile, model: Any) -> dict[str, Source]:
    """The newer way, in which each operation says whether it works on bytes."""
    transforms = get_gguf_conversion_mapping(file.architecture, model.config)
    renamings = [each for each in transforms if isinstance(each, WeightRenaming)]
    converters = [each for each in transforms if isinstance(each, WeightConverter)]
    by_pattern = {pattern: each for each in converters for pattern in each.source_patterns}
    groups: dict[str, dict[str, StoredTensor]] = defaultdict(dict)
    for name, stored in file.tensors.items():
        target, pattern = rename_source_key(name, renamings, converters)
        groups[target][pattern] = stored
    sources = {}
    for target, group in groups.items():
        converter, order = by_pattern.get(next(iter(group))), None
        operations = getattr(converter, "operations", ())
        keeps_blocks = all(getattr(each, "supports_packed", False) for each in operations)
        for columns in (each.input_permutation for each in operations if hasattr(each, "input_permutation")):
            order = columns[::BLOCK] // BLOCK
            keeps_blocks &= torch.equal(columns, (BLOCK * order[:, None] + torch.arange(BLOCK)).flatten())
        sources[target] = Source(
            [*group.values()], partial(_converted, converter, [*group], target), keeps_blocks, order
        )
    return sources


def find_sources(file: GgufFile, model: Any) -> dict[str, Source]:
    """By the model's names. `model` may be empty. Raises ValueError if a parameter has no source of its shape."""
    shapes = {name: tensor.shape for name, tensor in model.state_dict().items()}
    found = (_by_converter if is_gguf_arch_supported(file.architecture) else _by_processor)(file, model)
    sources = {name: source for name, source in found.items() if name in shapes}
    needed = dict(model.named_parameters(remove_duplicate=False)).keys() - model.all_tied_weights_keys.keys()
    if missing := sorted(needed - sources.keys()):
        raise file.inconsistent(f"it has no tensor for {', '.join(missing[:3])}" + ", ..." * (len(missing) > 3))
    for name, (tensors, *_) in sources.items():
        wanted = list(shapes[name])
        if len(tensors) > 1:  # they are joined along the outputs
            wanted[-2] //= len(tensors)
        for stored in tensors:
            if [size for size in stored.shape if size != 1] != [size for size in wanted if size != 1]:
                raise file.inconsistent(f"{stored.name} is {list(stored.shape)}, but its settings call for {wanted}")
    return sources
