"""Computes x @ weight.T + bias with kernels that read the weights in place, without repacking them."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ._triton import next_power_of_2
from .backend import backend_for, instruction_set, run_native
from .checks import check, output, unit_stride
from .gpus import predates_ampere
from .linear_triton import MOST_ROWS, launch_products
from .swiglu import check_activation, swiglu
from .timing import first_is_faster

_FEW_ROWS, _FEW_OUTPUTS = 128, 512
_Checked = Sequence[tuple[Tensor, Tensor | None, Tensor]]  # (weight, bias, out), with each out checked or allocated


class Product(NamedTuple):
    weight: Tensor  # [outputs, inputs]
    bias: Tensor | None = None
    out: Tensor | None = None


def uses_native_product(rows: int, weight: Tensor) -> bool:
    """Returns whether the native kernel computes this product, which it does unless torch's is faster.

    With many float32 rows torch can afford to repack the weights. Half precision always stays here, so that a row's
    rounding never depends on how many others there are. So do few outputs, as of the float32 routers in packed models.
    """
    if backend_for(weight) != "native" or weight.stride(1) != 1:
        return False
    is_faster = instruction_set() != "portable" and (rows <= _FEW_ROWS or weight.dtype != torch.float32)
    return is_faster or len(weight) <= _FEW_OUTPUTS


def linear_reference(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    return F.linear(x.float(), weight.float(), None if bias is None else bias.float()).to(x.dtype)


def _checked_output(x: Tensor, weight: Tensor, bias: Tensor | None, out: Tensor | None) -> Tensor:
    check("weight", weight, (None, None), None, weight)
    check("x", x, (None, weight.shape[1]), weight.dtype, weight)
    if bias is not None:
        check("bias", bias, (len(weight),), weight.dtype, weight)
    return output(out, (len(x), len(weight)), x)


def _multiply_apart(x: Tensor, products: _Checked, activation: str | None) -> None:
    native = list[Tensor | None]()
    for weight, bias, out in products:
        if uses_native_product(len(x), weight):
            native += [weight, None if bias is None else unit_stride(bias), out]
        elif bias is None:
            torch.mm(x.detach(), weight.detach().T, out=out)
        else:
            torch.addmm(bias.detach(), x.detach(), weight.detach().T, out=out)
    if native:
        run_native("linear", unit_stride(x), *native)
    if activation is not None:
        (_, _, gate), (_, _, up) = products
        swiglu(gate, up, activation=activation, out=gate)


def _multiply(x: Tensor, products: Sequence[Product], activation: str | None) -> list[Tensor]:
    checked = [(each.weight, each.bias, _checked_output(x, *each)) for each in products]
    way = apart = partial(_multiply_apart, x, checked, activation)
    if len(products) > 1 and len(x) <= MOST_ROWS and backend_for(x) == "triton" and not predates_ampere(x.device):
        together = partial(launch_products, x, checked, activation)
        is_dense = all(each is None or each.is_contiguous() for product in products for each in product[:2])
        case = next_power_of_2(len(x)), x.dtype, activation, *(each.weight.shape for each in products)
        if is_dense and x.stride(1) == 1 and first_is_faster(case, x.device, lambda: (together, apart), untimed=True):
            way = together
    way()
    return [out for _, _, out in checked]


def multiply(x: Tensor, products: Sequence[Product]) -> list[Tensor]:
    """Computes `linear` for up to three weights and one x.

    On the CPU they share its packing and one barrier. On a GPU they share a launch, unless torch's products are faster.
    """
    return _multiply(x, products, None)


def multiply_gated(x: Tensor, gate: Product, up: Product, activation: str = "silu") -> Tensor:
    """Computes `swiglu` of two products into `gate.out`. `up.out` is used as scratch."""
    check("up", up.weight, tuple(gate.weight.shape), None, gate.weight)
    check_activation(activation)
    return _multiply(x, [gate, up], activation)[0]


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None, *, out: Tensor | None = None) -> Tensor:
    """Returns x @ weight.T + bias, for x [rows, inputs] and weight [outputs, inputs]. Not differentiable."""
    return multiply(x, [Product(weight, bias, out)])[0]
