"""Argument checks shared by the operations. They read shapes only, never values."""

import torch
from torch import Tensor

from .backend import FLOAT_DTYPES


def _fits(sizes: torch.Size, shape: tuple[int | None, ...]) -> bool:
    wrong = [want for want, have in zip(shape, sizes, strict=False) if want is not None and want != have]
    return not wrong and len(sizes) == len(shape)


def check(name: str, tensor: Tensor, shape: tuple[int | None, ...], dtype: torch.dtype | None, like: Tensor) -> None:
    """Checks a tensor's shape, dtype and device. `None` allows any size in `shape`, or any supported float dtype."""
    sizes = tensor.shape
    if sizes != shape and not _fits(sizes, shape):
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise ValueError(f"{name} must have shape [{wanted}], not {list(sizes)}")
    if 0 in sizes:
        raise ValueError(f"{name} is empty: its shape is {list(sizes)}")
    if tensor.dtype != dtype and (dtype is not None or tensor.dtype not in FLOAT_DTYPES):
        raise TypeError(f"{name} must be {dtype or 'float32, float16 or bfloat16'}, not {tensor.dtype}")
    if tensor.device != like.device:
        raise ValueError(f"{name} is on {tensor.device}, but the other arguments are on {like.device}")


def unit_stride(tensor: Tensor) -> Tensor:
    """Returns the tensor, copied if its last stride is not 1. The kernels accept any other strides."""
    return tensor if tensor.stride(-1) == 1 else tensor.contiguous()


def check_writable(name: str, tensor: Tensor) -> None:
    if tensor.stride(-1) != 1 and tensor.shape[-1] != 1:
        raise ValueError(f"{name} is written in place, so it must be contiguous in its last dimension")


def output(out: Tensor | None, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Returns `out` after checking it, or a new tensor if it is None."""
    if out is None:
        return like.new_empty(shape)
    check("out", out, shape, like.dtype, like)
    check_writable("out", out)
    return out
