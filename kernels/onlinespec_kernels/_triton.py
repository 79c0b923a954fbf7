"""Triton, or enough of a stand-in that the modules defining kernels still import without it.

The interpreter mistypes `block_mask & scalar_comparison`, so kernels fold scalar conditions in with `tl.where`.
"""

import os
from typing import Any

jit: Any
try:
    import triton.language as tl
    from triton import jit

    AVAILABLE = True
except ImportError:
    AVAILABLE = False
    tl = None

    def jit(function: Any = None, **options: Any) -> Any:  # type: ignore[no-redef]
        return function or jit


INTERPRETED = AVAILABLE and os.environ.get("TRITON_INTERPRET") == "1"

# Annotations for kernel arguments. Triton reads only `tl.constexpr`.
Pointer = Any
Block = Any


def next_power_of_2(value: int) -> int:
    return 1 << max(value - 1, 0).bit_length()


def ceil_div(value: int, step: int) -> int:
    return -(-value // step)


__all__ = ["AVAILABLE", "INTERPRETED", "Block", "Pointer", "ceil_div", "jit", "next_power_of_2", "tl"]
