"""The Triton kernels of `gated_delta.py`. A program takes one value head of one row, and some of its columns.

A chain follows the recurrence. A tree has a closed form: with G the sum of g from the root down, and j running over
the ancestors of node i,

    u_i   = sigmoid(b_i) * (v_i - e^G_i S^T k_i - sum of e^(G_i - G_j) (k_i . k_j) u_j, without j = i)
    out_i = e^G_i S^T q_i + sum of e^(G_i - G_j) (q_i . k_j) u_j

Its rounding depends on where a round starts, so it never writes a state.
"""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ._triton import ALL_REGISTERS, Block, Pointer, Tuple, ceil_div, jit, next_power_of_2, tl
from .backend import launch
from .recurrence import Walk

_COLUMNS = 32


@jit
def _log_decay(a: Block, a_log: Pointer, dt_bias: Pointer) -> Block:
    x = a.to(tl.float32) + tl.load(dt_bias).to(tl.float32)
    return -tl.exp(tl.load(a_log).to(tl.float32)) * (tl.maximum(x, 0.0) + tl.log(1 + tl.exp(-tl.abs(x))))


@jit(do_not_specialize=["path_row", "nodes", "state_count"])
def _delta_chain_kernel(
    query: Pointer,
    key: Pointer,
    value: Pointer,
    a: Pointer,
    b: Pointer,
    a_log: Pointer,
    dt_bias: Pointer,
    states: Pointer,
    slots: Pointer,
    path: Pointer,  # None, like the counts, for all nodes in order
    counts: Pointer,
    out: Pointer,  # None when a path is committed
    query_strides: Tuple,
    key_strides: Tuple,
    value_strides: Tuple,
    a_strides: Tuple,
    b_strides: Tuple,
    state_strides: Tuple,
    out_strides: Tuple,
    path_row: int,
    nodes: int,
    state_count: int,
    GROUP: tl.constexpr,
    KEY_SIZE: tl.constexpr,
    VALUE_SIZE: tl.constexpr,
    BLOCK_K: tl.constexpr,
    BLOCK_V: tl.constexpr,
) -> None:
    row, head = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64)
    dim, column = tl.arange(0, BLOCK_K), tl.program_id(2) * BLOCK_V + tl.arange(0, BLOCK_V)
    index, count = tl.load(slots + row), nodes
    if path is not None:
        count = tl.minimum(tl.load(counts + row), nodes).to(tl.int32)
    moves = (count > 0) & (index >= 0) & (index < state_count)
    in_state = (dim < KEY_SIZE)[:, None] & (column < tl.where(moves, VALUE_SIZE, 0))[None, :]
    states += index * state_strides[0] + head * state_strides[1] + dim[:, None] * state_strides[2] + column[None, :]
    state = tl.load(states, mask=in_state, other=0.0)
    query += row * query_strides[0] + head // GROUP * query_strides[2] + dim
    key += row * key_strides[0] + head // GROUP * key_strides[2] + dim
    value += row * value_strides[0] + head * value_strides[2] + column
    for step in range(count):
        node = row * 0 + step
        if path is not None:
            node = tl.minimum(tl.maximum(tl.load(path + row * path_row + step), 0), nodes - 1)
        k = tl.load(key + node * key_strides[1], mask=dim < KEY_SIZE, other=0.0).to(tl.float32)
        k *= tl.rsqrt(tl.sum(k * k) + 1e-6)
        v = tl.load(value + node * value_strides[1], mask=column < VALUE_SIZE, other=0.0).to(tl.float32)
        beta = tl.sigmoid(tl.load(b + row * b_strides[0] + node * b_strides[1] + head).to(tl.float32))
        g = _log_decay(tl.load(a + row * a_strides[0] + node * a_strides[1] + head), a_log + head, dt_bias + head)
        state *= tl.exp(g)
        state += k[:, None] * (beta * (v - tl.sum(state * k[:, None], 0)))[None, :]
        if out is not None:
            q = tl.load(query + node * query_strides[1], mask=dim < KEY_SIZE, other=0.0).to(tl.float32)
            q *= tl.rsqrt((tl.sum(q * q) + 1e-6) * KEY_SIZE)
            place = row * out_strides[0] + node * out_strides[1] + head * out_strides[2] + column
            tl.store(out + place, tl.sum(state * q[:, None], 0), mask=column < VALUE_SIZE)
    tl.store(states, state, mask=in_state)


@jit(do_not_specialize=["ancestors_row", "nodes", "state_count"])
def _delta_tree_kernel(
    query: Pointer,
    key: Pointer,
    value: Pointer,
    a: Pointer,
    b: Pointer,
    a_log: Pointer,
    dt_bias: Pointer,
    states: Pointer,
    slots: Pointer,
    ancestors: Pointer,
    out: Pointer,
    query_strides: Tuple,
    key_strides: Tuple,
    value_strides: Tuple,
    a_strides: Tuple,
    b_strides: Tuple,
    state_strides: Tuple,
    out_strides: Tuple,
    ancestors_row: int,
    nodes: int,
    state_count: int,
    GROUP: tl.constexpr,
    KEY_SIZE: tl.constexpr,
    VALUE_SIZE: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_V: tl.constexpr,
) -> None:
    row, head = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64)
    node, column = tl.arange(0, BLOCK_N), tl.program_id(2) * BLOCK_V + tl.arange(0, BLOCK_V)
    far = node.to(tl.int64)  # for offsets, which may pass 2^31
    masks = tl.load(ancestors + row * ancestors_row + node, mask=node < nodes, other=0)
    live, state_index = masks != 0, tl.load(slots + row)
    has_state = column < tl.where((state_index >= 0) & (state_index < state_count), VALUE_SIZE, 0)
    states += state_index * state_strides[0] + head * state_strides[1] + column[None, :]
    query += row * query_strides[0] + far[:, None] * query_strides[1] + head // GROUP * query_strides[2]
    key += row * key_strides[0] + far[:, None] * key_strides[1] + head // GROUP * key_strides[2]

    # The products of q and k, as they come, with each other and with the state.
    key_key, query_key = tl.zeros([BLOCK_N, BLOCK_N], tl.float32), tl.zeros([BLOCK_N, BLOCK_N], tl.float32)
    key_state, query_state = tl.zeros([BLOCK_N, BLOCK_V], tl.float32), tl.zeros([BLOCK_N, BLOCK_V], tl.float32)
    key_squares, query_squares = tl.zeros([BLOCK_N], tl.float32), tl.zeros([BLOCK_N], tl.float32)
    for start in range(0, KEY_SIZE, 16):
        dim = start + tl.arange(0, 16)
        present = live[:, None] & (dim < KEY_SIZE)[None, :]
        q = tl.load(query + dim[None, :], mask=present, other=0.0).to(tl.float32)
        k = tl.load(key + dim[None, :], mask=present, other=0.0).to(tl.float32)
        in_state = (dim < KEY_SIZE)[:, None] & has_state[None, :]
        state = tl.load(states + dim[:, None] * state_strides[2], mask=in_state, other=0.0)
        key_key = tl.dot(k, tl.trans(k), key_key, input_precision="ieee")
        query_key = tl.dot(q, tl.trans(k), query_key, input_precision="ieee")
        key_state = tl.dot(k, state, key_state, input_precision="ieee")
        query_state = tl.dot(q, state, query_state, input_precision="ieee")
        key_squares += tl.sum(k * k, 1)
        query_squares += tl.sum(q * q, 1)
    key_scale, query_scale = tl.rsqrt(key_squares + 1e-6), tl.rsqrt((query_squares + 1e-6) * KEY_SIZE)

    g = tl.load(a + row * a_strides[0] + far * a_strides[1] + head, mask=live, other=0.0)
    g = _log_decay(g, a_log + head, dt_bias + head)
    beta = tl.sigmoid(tl.load(b + row * b_strides[0] + far * b_strides[1] + head, mask=live, other=0.0).to(tl.float32))
    sees = (masks[:, None] >> far[None, :]) & 1 != 0
    total = tl.sum(tl.where(sees, g[None, :], 0.0), 1)
    # Masked before the exponential, which would overflow between branches.
    reach = tl.exp(tl.where(sees, total[:, None] - total[None, :], float("-inf"))) * key_scale[None, :]
    above = tl.where(node[None, :] < node[:, None], key_key * reach * (beta * key_scale)[:, None], 0.0)

    in_columns = (column < VALUE_SIZE)[None, :]
    value += row * value_strides[0] + far[:, None] * value_strides[1] + head * value_strides[2] + column[None, :]
    v = tl.load(value, mask=live[:, None] & in_columns, other=0.0).to(tl.float32)
    u = beta[:, None] * (v - (tl.exp(total) * key_scale)[:, None] * key_state)
    for done in range(nodes - 1):  # parents precede their children, so this node's u is final
        final = tl.sum(tl.where(node[:, None] == done, u, 0.0), 0)
        u -= tl.sum(tl.where(node[None, :] == done, above, 0.0), 1)[:, None] * final[None, :]
    result = tl.dot(query_key * reach, u, tl.exp(total)[:, None] * query_state, input_precision="ieee")
    out += row * out_strides[0] + far[:, None] * out_strides[1] + head * out_strides[2] + column[None, :]
    tl.store(out, result * query_scale[:, None], mask=(node < nodes)[:, None] & in_columns)


def launch_gated_delta(inputs: Sequence[Tensor], states: Tensor, walk: Walk, out: Tensor | None) -> None:
    (batch, nodes, key_heads, key_size), (heads, value_size) = inputs[0].shape, inputs[2].shape[2:]
    strides = (tensor.stride()[:-1] for tensor in (*inputs[:5], states, inputs[2] if out is None else out))
    rest, grid = (out, *strides, walk.row_stride(), nodes, len(states)), (batch, heads, ceil_div(value_size, _COLUMNS))
    sizes = {"GROUP": heads // key_heads, "KEY_SIZE": key_size, "VALUE_SIZE": value_size, "BLOCK_V": _COLUMNS}
    if walk.ancestors is None:
        sizes |= {"BLOCK_K": next_power_of_2(key_size)} | ALL_REGISTERS
        launch(_delta_chain_kernel, grid, *inputs, states, walk.slots, walk.path, walk.counts, *rest, **sizes)
    else:
        sizes |= {"BLOCK_N": max(next_power_of_2(nodes), 16), "num_warps": 4 if nodes <= 16 else 8} | ALL_REGISTERS
        launch(_delta_tree_kernel, grid, *inputs, states, walk.slots, walk.ancestors, *rest, num_stages=1, **sizes)
