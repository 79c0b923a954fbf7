"""Flat dictionaries of named tensors, the form in which all state is saved and sent."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from onlinespec_kernels.packed_tensor import expanded


def nested(sections: Mapping[str, Mapping[str, Tensor]]) -> dict[str, Tensor]:
    return {f"{prefix}.{name}": tensor for prefix, state in sections.items() for name, tensor in state.items()}


def section(state: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name[len(prefix) + 1 :]: tensor for name, tensor in state.items() if name.startswith(prefix + ".")}


def check_layout(expected: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    """Compares the names and shapes of two sets of tensors, or of anything else that has a `shape`."""
    if expected.keys() != given.keys():
        missing, unknown = sorted(expected.keys() - given.keys()), sorted(given.keys() - expected.keys())
        raise ValueError(f"tensors missing: {missing[:4] or 'none'}; tensors not expected: {unknown[:4] or 'none'}")
    for name, tensor in expected.items():
        if tuple(tensor.shape) != tuple(given[name].shape):
            raise ValueError(f"{name} has shape {list(given[name].shape)}, not {list(tensor.shape)}")


def copy_into(destination: Mapping[str, Tensor], source: Mapping[str, Tensor]) -> None:
    """Copies each tensor in place, after checking all names and shapes so that a mismatch changes nothing."""
    check_layout(destination, source)
    for name, tensor in destination.items():
        tensor.copy_(source[name])


def host_copy(tensor: Tensor) -> Tensor:
    """Copies a tensor to the CPU. The copy of a meta tensor is uninitialised."""
    return torch.empty_like(tensor, device="cpu") if tensor.is_meta else tensor.to("cpu", copy=True)


def host_copies(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: host_copy(expanded(tensor.detach())).contiguous() for name, tensor in tensors.items()}


class Squeezed:
    """A host tensor stored without its runs of zero bytes, which make up most of a young n-gram table."""

    def __init__(self, tensor: Tensor) -> None:
        octets, self._like = tensor.flatten().view(torch.uint8), torch.empty_like(tensor, device="meta")
        whole = len(octets) // 64 * 64
        lines = octets[:whole].view(-1, 64)
        self._kept = lines.amax(1) > 0
        self._lines, self._rest = lines[self._kept], octets[whole:].clone()

    def restored(self) -> Tensor:
        lines = self._lines.new_zeros(len(self._kept), 64)
        lines[self._kept] = self._lines
        return torch.cat([lines.flatten(), self._rest]).view(self._like.dtype).view(self._like.shape)


def count_writes(tensors: Iterable[Tensor]) -> int:
    """Counts the in-place writes to the tensors. torch counts none through `.data`, nor to an inference tensor."""
    return sum(tensor._version for tensor in tensors if not tensor.is_inference())
