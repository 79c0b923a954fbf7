"""x @ weight.T + bias on a packed weight, and rows of such a weight as floats.

On the CPU, x is first rounded to 8 bits, with a scale for each 32 of a row's inputs, unless the weights are floats.
On a GPU the weights are widened to x's dtype instead. Either way, a row's result does not depend on the other rows,
but for GPUs before sm_80, where torch multiplies more than 64.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ._triton import ceil_div
from .backend import backend_for, run_native
from .checks import check, check_writable, output, unit_stride
from .gpus import predates_ampere
from .packed_triton import launch_products, launch_unpack
from .packing import BLOCK, FORMAT_NUMBERS, FORMATS, PANEL, Packed, format_named, unpack_reference

_REFERENCE_WEIGHTS, _UNPACKED_WEIGHTS = 2**22, 2**26  # how many weights are widened at a time
_WORTH_UNPACKING = 64  # rows, on a GPU whose tensor cores only torch's product uses


class PackedProduct(NamedTuple):
    weight: Packed
    bias: Tensor | None = None
    out: Tensor | None = None


def rounded_inputs(x: Tensor) -> Tensor:
    """Returns x [rows, inputs] in float32, rounded to 8 bits as the CPU kernel rounds it."""
    blocks = x.float().unflatten(1, (-1, BLOCK))
    largest = blocks.abs().amax(2, keepdim=True).clamp(min=1e-30)
    return ((blocks * (torch.full_like(largest, 127) / largest)).round() * (largest / 127)).flatten(1)


def packed_linear_reference(x: Tensor, weight: Packed, bias: Tensor | None = None) -> Tensor:
    """Computes `packed_linear` in PyTorch, rounding x only where the kernel of x's device does."""
    inputs = rounded_inputs(x) if x.is_cpu and FORMATS[weight.format].floats is None else x.float()
    chunks = torch.arange(weight.outputs, device=x.device).split(ceil_div(_REFERENCE_WEIGHTS, weight.inputs))
    out = torch.cat([F.linear(inputs, unpack_reference(weight, ids)) for ids in chunks], 1)
    return (out if bias is None else out + bias.float()).to(x.dtype)


def check_matrix(matrix: Packed, like: Tensor) -> None:
    format = format_named(matrix.format)
    if matrix.inputs % format.record_inputs:
        raise ValueError(f"{matrix.format} needs a multiple of {format.record_inputs} inputs, not {matrix.inputs}")
    shape = ceil_div(matrix.outputs, PANEL), format.panel_bytes(matrix.inputs)
    check("panels", matrix.panels, shape, torch.uint8, like)
    if not matrix.panels.is_contiguous():
        raise ValueError("panels must be contiguous")
    if matrix.order is not None:
        check("order", matrix.order, (matrix.inputs // BLOCK,), torch.int64, like)


def _form_of_x(product: tuple[Packed, Tensor | None, Tensor]) -> tuple[bool, int]:
    return FORMATS[product[0].format].floats is None, id(product[0].order)


def _multiply_unpacked(x: Tensor, weight: Packed, bias: Tensor | None, out: Tensor) -> None:
    step = ceil_div(_UNPACKED_WEIGHTS, weight.inputs)
    for start in range(0, weight.outputs, step):
        ids, own = torch.arange(start, min(start + step, weight.outputs), device=x.device), slice(start, start + step)
        rows = unpack_rows(weight, ids, out=x.new_empty(len(ids), weight.inputs))
        out[:, own] = F.linear(x.detach(), rows, None if bias is None else bias.detach()[own])


def multiply_packed(x: Tensor, products: Sequence[PackedProduct]) -> list[Tensor]:
    """Computes `packed_linear` for up to three weights and one x. They share a launch, or on the CPU x's rounding."""
    for weight, bias, _ in products:
        check_matrix(weight, x)
        check("x", x, (None, weight.inputs), None, x)
        if bias is not None:
            check("bias", bias, (weight.outputs,), x.dtype, x)
    outs = [output(out, (len(x), weight.outputs), x) for weight, _, out in products]
    backend, x = backend_for(x), unit_stride(x)
    ready = [
        (weight, None if bias is None else unit_stride(bias), out)
        for (weight, bias, _), out in zip(products, outs, strict=True)
    ]
    if backend == "native":
        for _, group in groupby(ready, _form_of_x):
            alike = list(group)
            fields = (each for weight, *rest in alike for each in (weight.panels, FORMAT_NUMBERS[weight.format], *rest))
            run_native("packed_linear", x, alike[0][0].order, *fields)
    elif backend == "reference":
        for weight, bias, out in ready:
            out.copy_(packed_linear_reference(x.detach(), weight, None if bias is None else bias.detach()))
    elif len(x) > _WORTH_UNPACKING and predates_ampere(x.device):
        for product in ready:
            _multiply_unpacked(x, *product)
    else:
        for _, group in groupby(ready, lambda product: id(product[0].order)):
            launch_products(x, list(group))
    return outs


def packed_linear(x: Tensor, weight: Packed, bias: Tensor | None = None, *, out: Tensor | None = None) -> Tensor:
    """Returns x @ weight.T + bias, for x [rows, inputs] in any float dtype. Not differentiable."""
    return multiply_packed(x, [PackedProduct(weight, bias, out)])[0]


def unpack_rows(matrix: Packed, ids: Tensor, *, out: Tensor) -> Tensor:
    """Writes rows `ids` [count] to out [count, inputs]. In float32 they are GGUF's values to the bit.

    An index outside the matrix is an IndexError on the CPU. A GPU, which cannot raise one, writes NaN.
    """
    check_matrix(matrix, out)
    check("ids", ids, (None,), torch.int64, out)
    check("out", out, (len(ids), matrix.inputs), None, out)
    check_writable("out", out)
    backend, ids = backend_for(out), unit_stride(ids)
    if backend == "reference":
        out.copy_(unpack_reference(matrix, ids))
    elif backend == "native":
        run_native("unpack_rows", matrix.panels, FORMAT_NUMBERS[matrix.format], matrix.outputs, matrix.order, ids, out)
    else:
        launch_unpack(matrix, ids, out)
    return out
