"""The products of a mixture's experts: rows starts[e] to starts[e + 1] of x, times the e-th matrix, plus its bias.

An expert's weights are read once for a whole tree, and not at all if it has no rows. A row's result does not depend on
the other rows. Packed weights round x as `packed_linear` does.
"""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import Tensor

from ._triton import ALL_REGISTERS, INTERPRETED, Pointer, Tuple, ceil_div, jit, tl
from .backend import backend_for, launch, run_native
from .checks import check, output, unit_stride
from .linear import linear_reference
from .packed_linear import check_matrix, packed_linear_reference
from .packed_triton import described, load_weights, tile_for
from .packing import FORMAT_NUMBERS, Packed


@jit(do_not_specialize=["rows"])
def _grouped_linear_kernel(
    x: Pointer,
    starts: Pointer,
    stack: Pointer,
    bias: Pointer,
    out: Pointer,
    stack_strides: Tuple,  # between experts, and if it is not packed between outputs and inputs
    row_strides: Tuple,  # of x, bias and out
    rows: int,
    outputs: int,
    inputs: int,
    FORMAT: tl.constexpr,  # None for plain weights
    ROWS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    INPUTS: tl.constexpr,
    WIDEN: tl.constexpr,
) -> None:
    expert, output = tl.program_id(1).to(tl.int64), tl.program_id(0) * OUTPUTS + tl.arange(0, OUTPUTS)
    begin = tl.maximum(tl.load(starts + expert), 0).to(tl.int32)
    end = tl.minimum(tl.load(starts + expert + 1), rows).to(tl.int32)
    stack += expert * stack_strides[0]
    stored = output % outputs  # a tile that overhangs the matrix reads its start
    for first_row in range(begin, end, ROWS):
        row = (first_row + tl.arange(0, ROWS)).to(tl.int64)[None, :]
        totals = tl.zeros((OUTPUTS, ROWS), tl.float32)
        for first in range(0, inputs, INPUTS):
            column = first + tl.arange(0, INPUTS)
            present = (row < end) & (column < inputs)[:, None]
            values = tl.load(x + row * row_strides[0] + column[:, None], mask=present, other=0.0)
            if WIDEN:
                values = values.to(tl.float32)
            if FORMAT is None:
                offsets = stored[:, None] * stack_strides[1] + column[None, :] * stack_strides[2]
                weights = tl.load(stack + offsets, mask=(column < inputs)[None, :], other=0.0)
            else:
                weights = load_weights(stack, stored, first, inputs, FORMAT, INPUTS)
            totals = tl.dot(weights.to(values.dtype), values, totals, input_precision="ieee")
        if bias is not None:
            totals += tl.load(bias + expert * row_strides[1] + stored).to(tl.float32)[:, None]
        tl.store(out + row * row_strides[2] + output[:, None], totals, mask=(output < outputs)[:, None] & (row < end))


def grouped_linear_reference(x: Tensor, starts: Tensor, stack: Tensor | Packed, bias: Tensor | None = None) -> Tensor:
    """Multiplies every row by every expert and keeps what is wanted, so that it need not read `starts` on the host."""
    rows = torch.arange(len(x), device=x.device)[:, None]
    out = x.new_zeros(())
    for expert, (begin, end) in enumerate(pairwise(starts)):
        own = None if bias is None else bias[expert]
        if isinstance(stack, Packed):
            product = packed_linear_reference(x, stack._replace(panels=stack.panels[expert]), own)
        else:
            product = linear_reference(x, stack[expert], own)
        out = torch.where((begin <= rows) & (rows < end), product, out)
    return out


def grouped_linear(
    x: Tensor, starts: Tensor, stack: Tensor | Packed, bias: Tensor | None = None, *, out: Tensor | None = None
) -> Tensor:
    """Returns [rows, outputs], for x [rows, inputs] and bias [experts, outputs]. Rows in no group are undefined.

    `stack` is [experts, outputs, inputs], which may be a transposed view, or a `Packed` with a leading dimension.
    """
    if isinstance(stack, Packed):
        weights, format, outputs, inputs, order = stack
        if weights.dim() != 3 or order is not None:
            raise ValueError("a packed stack needs panels [experts, panels, bytes], with their blocks in order")
        check_matrix(stack._replace(panels=weights[0]), x)
    else:
        check("stack", stack, (None, None, None), x.dtype, x)
        weights, format, (outputs, inputs) = stack.detach(), None, stack.shape[1:]
    check("x", x, (None, inputs), None, x)
    check("starts", starts, (len(weights) + 1,), torch.int64, x)
    if bias is not None:
        check("bias", bias, (len(weights), outputs), x.dtype, x)
        bias = unit_stride(bias.detach())
    out, backend, x, starts = output(out, (len(x), outputs), x), backend_for(x), unit_stride(x), unit_stride(starts)
    if backend == "reference":
        out.copy_(grouped_linear_reference(x, starts, stack, bias))
    elif backend == "native":
        is_transposed = weights.stride(2) != 1 and weights.stride(1) == 1
        weights = weights.mT if is_transposed else unit_stride(weights)
        run_native("grouped_linear", x, starts, weights, FORMAT_NUMBERS.get(format or "", -1), is_transposed, bias, out)
    else:
        tile = tile_for(ceil_div(len(x), len(weights)), x.device)
        launch(
            _grouped_linear_kernel,
            (ceil_div(outputs, tile[1]), len(weights)),
            *(x, starts, weights, bias, out, weights.stride()),
            *((x.stride(0), 0 if bias is None else bias.stride(0), out.stride(0)), len(x), outputs, inputs),
            FORMAT=format and described(format),
            **dict(zip(("ROWS", "OUTPUTS", "INPUTS"), tile, strict=True)),
            WIDEN=INTERPRETED and x.dtype == torch.bfloat16,  # the interpreter's bf16 dot is wrong
            num_warps=8,  # with four, the loop over rows leaves too few registers for some formats
            **ALL_REGISTERS,
        )
    return out
