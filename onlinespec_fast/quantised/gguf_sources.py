"""Pairs each of a model's tensors with those of a GGUF file that it is made from, and reads it."""

import re
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from onlinespec_kernels.packing import BLOCK, FORMATS

from .architectures import Description, Rule
from .gguf_config import GgufWeights
from .gguf_file import FLOATS, StoredTensor
from .gguf_settings import layer_of

_IN_LAYER = re.compile(r"\w+\.(?:layers|h)\.(\d+)\.(.+)")
# Tensors that the converter may join along their rows, by the name of the result.
_JOINED = {
    "attn_qkv": ("attn_q", "attn_k", "attn_v"),
    "attn_qkv_gate": ("attn_qkv", "attn_gate"),
    "ssm_beta_alpha": ("ssm_beta", "ssm_alpha"),
}
# Steps that llama.cpp skips when their tensor is absent, and the value that has the same effect.
_OPTIONAL = {f"{name}.bias": 0.0 for name in ("attn_q", "attn_k", "attn_v", "attn_output")}
_OPTIONAL |= {"ffn_gate.bias": 0.0, "ffn_up.bias": 0.0, "ffn_down.bias": 0.0, "layer_output_scale.weight": 1.0}


def _row_dimension(rule: Rule) -> int:
    return 1 if "_exps" in rule.names else 0  # the experts come first


class Source(NamedTuple):
    """The stored tensors behind one of the model's. With none, the tensor is all `constant`."""

    tensors: list[StoredTensor]
    rule: Rule
    shape: torch.Size  # in the model
    constant: float = 0.0

    @property
    def formats(self) -> set[str]:
        return {stored.format for stored in self.tensors}

    @property
    def keeps_blocks(self) -> bool:
        """Whether it can be assembled from the file's quantised blocks, in a format that the kernels read."""
        if len(self.formats) != 1 or not self.formats <= FORMATS.keys() - FLOATS.keys():
            return False
        if self.rule.convert:
            return False
        runs = self._columns().view(-1, BLOCK)
        return torch.equal(runs, runs[:, :1] // BLOCK * BLOCK + torch.arange(BLOCK))

    def _columns(self) -> Tensor:
        """Returns, for each of the model's columns, its index in the file."""
        columns = torch.arange(self.shape[-2 if self.rule.is_transposed else -1])
        return self.rule.columns(columns) if self.rule.columns else columns

    def _rows(self, read: Callable[[StoredTensor], Tensor]) -> Tensor:
        parts, dimension = [read(stored) for stored in self.tensors], _row_dimension(self.rule)
        joined = torch.cat(parts, dimension) if len(parts) > 1 else parts[0]
        del parts
        if self.rule.rows is None:
            return joined
        return joined.index_select(dimension, self.rule.rows(torch.arange(joined.shape[dimension])))

    def blocks(self) -> tuple[Tensor, Tensor | None]:
        """Reads the bytes [..., outputs, row bytes] and the `order` of a `Packed`. It requires `keeps_blocks`."""
        order = self._columns().argsort()[::BLOCK] // BLOCK if self.rule.columns else None
        outputs = self.shape[-1 if self.rule.is_transposed else -2]
        return self._rows(StoredTensor.mapped).view(*self.shape[:-2], outputs, -1), order

    def values(self, dtype: torch.dtype) -> Tensor:
        if not self.tensors:
            return torch.full(self.shape, self.constant, dtype=dtype)
        values = self._rows(lambda stored: stored.values(torch.float32 if self.rule.convert else dtype))
        values = values[..., self._columns()] if self.rule.columns else values
        values = self.rule.convert(values).to(dtype) if self.rule.convert else values
        return (values.mT if self.rule.is_transposed else values).reshape(self.shape).contiguous()


def _rule_for(name: str, shape: torch.Size, description: Description) -> Rule:
    """Returns the rule for one of the model's tensors, with the file's names in full."""
    prefix, key = (f"blk.{match[1]}.", match[2]) if (match := _IN_LAYER.fullmatch(name)) else ("", name)
    module, _, kind = key.rpartition(".")
    suffix = "" if key in description.tensors else kind
    if (found := description.tensors.get(module if suffix else key)) is None:
        raise ValueError(f"this version of transformers gives the model {name}, which no GGUF tensor is known to hold")
    rule = Rule(found) if isinstance(found, str) else found
    names = (f"{prefix}{each}.{suffix}".removesuffix(".") for each in rule.names.split())
    return rule._replace(names=" ".join(names), is_transposed=rule.is_transposed and len(shape) > 1)


def _stored_shape(rule: Rule, shape: torch.Size) -> list[int]:
    """Returns the shape of each of a rule's tensors in the file."""
    stored = [*shape[:-2], shape[-1], shape[-2]] if rule.is_transposed else list(shape)
    rows = _row_dimension(rule) if len(stored) > 1 else 0
    stored[rows] = rule.stored_rows or stored[rows] // len(rule.names.split())
    return stored


def _check_shape(checkpoint: GgufWeights, stored: StoredTensor, wanted: list[int]) -> None:
    """Raises unless the tensor has the wanted shape. Dimensions of 1 do not count, as the converter drops some."""
    if [size for size in stored.shape if size != 1] != [size for size in wanted if size != 1]:
        problem = f"{stored.name} is {list(stored.shape)}, but its settings call for {wanted}"
        raise checkpoint.file.inconsistent(problem)


def _taken_apart(checkpoint: GgufWeights, shapes: dict[str, list[int]]) -> dict[str, StoredTensor]:
    """Returns the file's tensors, after splitting those that the file has joined and the model has not."""
    tensors = dict(checkpoint.tensors)
    for name, stored in checkpoint.tensors.items():
        layer, (kind, _, suffix) = layer_of(name)[0], layer_of(name)[1].partition(".")
        parts = [f"blk.{layer}.{part}.{suffix}" for part in _JOINED.get(kind, ())]
        if name in shapes or not parts or not all(part in shapes and part not in tensors for part in parts):
            continue
        counts = [shapes[part][0] for part in parts]
        _check_shape(checkpoint, stored, [sum(counts), *shapes[parts[0]][1:]])
        if stored.shape[0] == sum(counts) and (len(stored.shape) > 1 or stored.format in FLOATS):
            del tensors[name]
            for index, part in enumerate(parts):
                tensors[part] = stored.rows(sum(counts[:index]), counts[index])
    return tensors


def _listed(names: Iterable[str]) -> str:
    listed = list(names)
    return ", ".join(listed[:3]) + f" and {len(listed) - 3} more" * (len(listed) > 3)


def find_sources(checkpoint: GgufWeights, model: Any, borrowed: Collection[str] = ()) -> dict[str, Source]:
    """Finds the source of each of the model's tensors, by its name. `model` may be empty, and nothing is read.

    Raises ValueError unless every tensor of the model has a source of its shape, and every one of the file is used.
    Tied and `borrowed` tensors need none.
    """
    needless = {*model.all_tied_weights_keys, *borrowed}
    state = {name: each.shape for name, each in model.state_dict().items() if name not in needless}
    rules = {name: _rule_for(name, shape, checkpoint.description) for name, shape in state.items()}
    shapes = {each: _stored_shape(rule, state[name]) for name, rule in rules.items() for each in rule.names.split()}
    tensors = _taken_apart(checkpoint, shapes)
    present = {layer_of(name)[1] for name in tensors}
    sources, missing = {}, []
    for name, rule in rules.items():
        names, kind = rule.names.split(), layer_of(rule.names)[1]
        if absent := [each for each in names if each not in tensors]:
            if kind in _OPTIONAL and kind not in present:  # if only some layers lack it, the file is damaged
                sources[name] = Source([], rule, state[name], _OPTIONAL[kind])
            else:
                missing.append(f"{name} ({absent[0]})")
        else:
            sources[name] = Source([tensors[each] for each in names], rule, state[name])
    unused = [name for name in tensors if name not in shapes]
    if missing:
        others = f"; it has {_listed(unused)}, for which the model has no place" * bool(unused)
        raise checkpoint.file.inconsistent(f"it has no tensor for {_listed(missing)}{others}")
    if unused:
        raise checkpoint.file.unsupported(f"the tensor {_listed(unused)}")
    for name, stored in tensors.items():
        _check_shape(checkpoint, stored, shapes[name])
    return sources
