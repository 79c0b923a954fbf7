"""A short causal convolution, channel by channel, in which a node's past is its ancestors and then the history.

x [batch, nodes, channels]; weight [channels, width], oldest input first; history [states, width, channels], the last
committed inputs, oldest first. `recurrence.py` describes the `slots` argument.
"""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from ._triton import Pointer, Tuple, ceil_div, jit, next_power_of_2, tl
from .backend import backend_for, launch, run_native
from .checks import check, check_writable, output, unit_stride
from .recurrence import Walk
from .tree import count_bits, highest_bit

MAX_WIDTH = 16
_BLOCK = 256


@jit(do_not_specialize=["ancestors_row", "nodes", "state_count"])
def _tree_conv_kernel(
    x: Pointer,
    weight: Pointer,
    bias: Pointer,
    history: Pointer,
    slots: Pointer,
    ancestors: Pointer,
    out: Pointer,
    x_strides: Tuple,
    history_strides: Tuple,
    out_strides: Tuple,
    ancestors_row: int,
    nodes: int,
    state_count: int,
    CHANNELS: tl.constexpr,
    WIDTH: tl.constexpr,
    SILU: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    token = tl.program_id(0).to(tl.int64)
    row, node = token // nodes, token % nodes
    channel = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    inside, state_index = channel < CHANNELS, tl.load(slots + row)
    x += row * x_strides[0] + channel
    history += state_index * history_strides[0] + channel
    depth = node + 1
    if ancestors is not None:
        mask = tl.load(ancestors + row * ancestors_row + node)
        depth = count_bits(mask).to(tl.int64)
    total = tl.zeros([BLOCK], tl.float32)
    if bias is not None:
        total += tl.load(bias + channel, mask=inside, other=0.0).to(tl.float32)
    for back in tl.static_range(WIDTH):
        source = node - back
        if ancestors is not None:
            source = tl.maximum(highest_bit(mask), 0).to(tl.int64)
            mask &= ~((source * 0 + 1) << source)
        in_pass = channel < tl.where((back < depth) & (source < nodes), CHANNELS, 0)
        in_history = channel < tl.where((back >= depth) & (state_index >= 0) & (state_index < state_count), CHANNELS, 0)
        value = tl.load(x + source * x_strides[1], mask=in_pass, other=0.0).to(tl.float32)
        value += tl.load(history + (WIDTH - 1 - back + depth) * history_strides[1], mask=in_history, other=0.0)
        total += value * tl.load(weight + channel * WIDTH + WIDTH - 1 - back, mask=inside, other=0.0).to(tl.float32)
    if SILU:
        total *= tl.sigmoid(total)
    tl.store(out + row * out_strides[0] + node * out_strides[1] + channel, tl.where(depth > 0, total, 0.0), mask=inside)


@jit(do_not_specialize=["path_row", "nodes", "state_count"])
def _commit_history_kernel(
    x: Pointer,
    history: Pointer,
    slots: Pointer,
    path: Pointer,
    counts: Pointer,
    x_strides: Tuple,
    history_strides: Tuple,
    path_row: int,
    nodes: int,
    state_count: int,
    CHANNELS: tl.constexpr,
    WIDTH: tl.constexpr,
    BLOCK_W: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    channel = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)[None, :]
    state_index, count = tl.load(slots + row), nodes
    if path is not None:
        count = tl.minimum(tl.load(counts + row), nodes)
    place = tl.arange(0, BLOCK_W)[:, None].to(tl.int64)
    moves = place < tl.where((count > 0) & (state_index >= 0) & (state_index < state_count), WIDTH, 0)
    step = place + count - WIDTH  # along the path; a negative one lies in the old history
    node = step
    if path is not None:
        node = tl.load(path + row * path_row + step, mask=moves & (step >= 0), other=-1)
    mask = moves & (channel < CHANNELS)
    history += state_index * history_strides[0] + channel
    old = tl.load(history + (place + count) * history_strides[1], mask=mask & (step < 0), other=0.0)
    x += row * x_strides[0] + node * x_strides[1] + channel
    new = tl.load(x, mask=mask & (node >= 0) & (node < nodes), other=0.0)
    tl.debug_barrier()  # one place's source is another's target
    tl.store(history + place * history_strides[1], tl.where(step < 0, old, new), mask=mask)


def tree_conv_reference(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    history: Tensor,
    slots: Tensor,
    ancestors: Tensor | None = None,
    *,
    silu: bool = False,
) -> Tensor:
    walk, out = Walk(slots, ancestors), torch.zeros_like(x)
    for row, state_index in enumerate(slots.tolist()):
        for node in range(x.shape[1]):
            if lineage := walk.lineage(row, node):
                inputs = torch.cat([history[state_index], x[row, lineage]])[-weight.shape[1] :]
                total = (inputs.float() * weight.float().T).sum(0) + (0 if bias is None else bias.float())
                out[row, node] = F.silu(total) if silu else total
    return out


def commit_history_reference(
    x: Tensor, history: Tensor, slots: Tensor, path: Tensor | None = None, counts: Tensor | None = None
) -> None:
    walk = Walk(slots, None, path, counts)
    for row, index in enumerate(slots.tolist()):
        history[index] = torch.cat([history[index], x[row, walk.chain(row, x.shape[1])]])[-history.shape[1] :]


def _check_history(x: Tensor, history: Tensor) -> None:
    check("x", x, (None, None, None), None, x)
    check("history", history, (None, None, x.shape[2]), x.dtype, x)
    check_writable("history", history)
    if history.shape[1] > MAX_WIDTH:
        raise ValueError(f"the width must be at most {MAX_WIDTH}, not {history.shape[1]}")


def tree_conv(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    history: Tensor,
    slots: Tensor,
    ancestors: Tensor | None = None,
    *,
    silu: bool = False,
    out: Tensor | None = None,
) -> Tensor:
    """Convolves x into [batch, nodes, channels], zero at padding. The history is only read; `out` must not be x."""
    _check_history(x, history)
    (batch, nodes, channels), width = x.shape, history.shape[1]
    check("weight", weight, (channels, width), x.dtype, x)
    if bias is not None:
        check("bias", bias, (channels,), x.dtype, x)
    walk, out, backend = Walk(slots, ancestors).checked(batch, nodes, x), output(out, tuple(x.shape), x), backend_for(x)
    if backend == "reference":
        return out.copy_(tree_conv_reference(x, weight, bias, history, slots, ancestors, silu=silu))
    x, weight, bias = unit_stride(x), weight.contiguous().view(-1), None if bias is None else unit_stride(bias)
    tensors = x, weight, bias, history, walk.slots, walk.ancestors, out
    if backend == "native":
        run_native("tree_conv", *tensors, silu)
    else:
        sizes = *(tensor.stride()[:2] for tensor in (x, history, out)), walk.row_stride(), nodes, len(history)
        settings = {"CHANNELS": channels, "WIDTH": width, "SILU": silu, "BLOCK": _BLOCK, "num_warps": 2}
        launch(_tree_conv_kernel, (batch * nodes, ceil_div(channels, _BLOCK)), *tensors, *sizes, **settings)
    return out


def commit_history(
    x: Tensor, history: Tensor, slots: Tensor, path: Tensor | None = None, counts: Tensor | None = None
) -> None:
    """Appends the inputs of each row's path, or of all its nodes, to its history."""
    _check_history(x, history)
    (batch, nodes, channels), width = x.shape, history.shape[1]
    walk, x = Walk(slots, None, path, counts).checked(batch, nodes, x), unit_stride(x)
    tensors, backend = (x, history, walk.slots, walk.path, walk.counts), backend_for(x)
    if backend == "reference":
        commit_history_reference(*tensors)
    elif backend == "native":
        run_native("commit_history", *tensors)
    else:
        sizes = x.stride()[:2], history.stride()[:2], walk.row_stride(), nodes, len(history)
        settings = {"CHANNELS": channels, "WIDTH": width, "BLOCK_W": next_power_of_2(width), "BLOCK": _BLOCK}
        launch(_commit_history_kernel, (batch, ceil_div(channels, _BLOCK)), *tensors, *sizes, **settings)
