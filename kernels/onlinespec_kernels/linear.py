"""x @ weight.T + bias. On the CPU it goes through kernels that read the weights where they lie."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .backend import backend_for, instruction_set, run_native
from .checks import check, output, unit_stride

_FEW_ROWS = 128


class Product(NamedTuple):
    weight: Tensor  # [outputs, inputs]
    bias: Tensor | None = None
    out: Tensor | None = None


def uses_native_product(rows: int, weight: Tensor) -> bool:
    """False where torch's product is the faster one.

    With many float32 rows torch can afford to repack the weights. Half precision always stays here, so that a
    row's rounding never depends on how many others there are.
    """
    if backend_for(weight) != "native" or weight.stride(1) != 1 or instruction_set() == "portable":
        return False
    return rows <= _FEW_ROWS or weight.dtype != torch.float32


def linear_reference(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    return F.linear(x.float(), weight.float(), None if bias is None else bias.float()).to(x.dtype)


def _checked_output(x: Tensor, weight: Tensor, bias: Tensor | None, out: Tensor | None) -> Tensor:
    check("weight", weight, (None, None), None, weight)
    check("x", x, (None, weight.shape[1]), weight.dtype, weight)
    if bias is not None:
        check("bias", bias, (len(weight),), weight.dtype, weight)
    return output(out, (len(x), len(weight)), x)


def multiply(x: Tensor, products: Sequence[Product]) -> list[Tensor]:
    """`linear` for up to three weights and one x. On the CPU they share its packing and one barrier."""
    outs, native = [_checked_output(x, *each) for each in products], list[Tensor | None]()
    for (weight, bias, _), out in zip(products, outs, strict=True):
        if uses_native_product(len(x), weight):
            native += [weight, None if bias is None else unit_stride(bias), out]
        elif bias is None:
            torch.mm(x.detach(), weight.detach().T, out=out)
        else:
            torch.addmm(bias.detach(), x.detach(), weight.detach().T, out=out)
    if native:
        run_native("linear", unit_stride(x), *native)
    return outs


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None, *, out: Tensor | None = None) -> Tensor:
    """x [rows, inputs], weight [outputs, inputs]. Not differentiable."""
    return multiply(x, [Product(weight, bias, out)])[0]
