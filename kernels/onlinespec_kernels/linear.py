"""x @ weight.T + bias. On the CPU, few rows go through a kernel that reads the weights where they lie."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .backend import backend_for, instruction_set, run_native
from .checks import check, output, unit_stride

_FEW_ROWS = 128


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


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None, *, out: Tensor | None = None) -> Tensor:
    """x [rows, inputs], weight [outputs, inputs]. Not differentiable."""
    check("weight", weight, (None, None), None, weight)
    check("x", x, (None, weight.shape[1]), weight.dtype, weight)
    if bias is not None:
        check("bias", bias, (len(weight),), weight.dtype, weight)
    out = output(out, (len(x), len(weight)), x)
    if uses_native_product(len(x), weight):
        run_native("linear", unit_stride(x), weight, None if bias is None else unit_stride(bias), out)
        return out
    x, transposed = x.detach(), weight.detach().T
    return torch.mm(x, transposed, out=out) if bias is None else torch.addmm(bias.detach(), x, transposed, out=out)
