"""Triton, or enough of a stand-in that the modules defining kernels still import without it.

The interpreter mistypes `block_mask & scalar_comparison`, so kernels fold scalar conditions in with `tl.where`.
"""

import os
from typing import TYPE_CHECKING, Any, TypeAlias

import torch


def _undecorated(function: Any = None, **options: Any) -> Any:
    return function or _undecorated


try:
    import triton.language as tl
    from triton import jit

    AVAILABLE = True
except ImportError:
    tl, jit, AVAILABLE = None, _undecorated, False

INTERPRETED = AVAILABLE and os.environ.get("TRITON_INTERPRET") == "1"
# A launch option. Without a stated limit, ptxas spills a few registers to fit one more block on a multiprocessor.
ALL_REGISTERS = {} if torch.version.hip else {"maxnreg": 255}

# Annotations for kernel arguments. The compiler evaluates them, and admits only names of its own.
if TYPE_CHECKING or not AVAILABLE:
    Pointer: TypeAlias = Any
    Block: TypeAlias = Any
    Tuple: TypeAlias = Any
else:
    Pointer = Block = Tuple = tl.tensor


def next_power_of_2(value: int) -> int:
    return 1 << max(value - 1, 0).bit_length()


def ceil_div(value: int, step: int) -> int:
    return -(-value // step)


__all__ = [
    "ALL_REGISTERS",
    "AVAILABLE",
    "INTERPRETED",
    "Block",
    "Pointer",
    "Tuple",
    "ceil_div",
    "jit",
    "next_power_of_2",
    "tl",
]
