"""Gated DeltaNet over a tree or a chain. For each value head, with a float32 state S [key size, value size]:

    g = -exp(a_log) * softplus(a + dt_bias)     u = sigmoid(b) * (v - e^g S^T k)
    S <- e^g S + k u^T                          out = S^T q

q and k are first scaled to length 1, and q by key size^-1/2 besides. `recurrence.py` describes the `slots` argument.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .backend import backend_for, run_native
from .checks import check, check_writable, output, unit_stride
from .gated_delta_triton import launch_gated_delta
from .recurrence import Walk

MAX_KEY_SIZE = 256


class DeltaInputs(NamedTuple):
    """One layer's inputs to `gated_delta` and `commit_delta`, named as in this module's formula."""

    query: Tensor  # [batch, nodes, key heads, key size]
    key: Tensor  # as the query; consecutive value heads share one
    value: Tensor  # [batch, nodes, value heads, value size]
    a: Tensor  # [batch, nodes, value heads]
    b: Tensor  # as a
    a_log: Tensor  # [value heads], of any float dtype
    dt_bias: Tensor  # as a_log


def _step_reference(inputs: DeltaInputs, row: int, node: int, state: Tensor) -> tuple[Tensor, Tensor]:
    """Applies the recurrence to one node. Returns the next state and the output."""
    query, key, value, a, b = (tensor[row, node].float() for tensor in inputs[:5])
    query, key = (
        (x * torch.rsqrt(x.square().sum(-1, keepdim=True) + 1e-6)).repeat_interleave(len(value) // len(x), 0)[..., None]
        for x in (query, key)
    )
    state = state * (-inputs.a_log.float().exp() * F.softplus(a + inputs.dt_bias.float())).exp()[:, None, None]
    state = state + key * (b.sigmoid()[:, None] * (value - (state * key).sum(1)))[:, None]
    return state, (state * query).sum(1) * query.shape[1] ** -0.5


def gated_delta_reference(
    inputs: DeltaInputs, states: Tensor, slots: Tensor, ancestors: Tensor | None = None
) -> Tensor:
    walk, out = Walk(slots, ancestors), torch.zeros_like(inputs.value)
    for row, state_index in enumerate(slots.tolist()):
        after = {-1: states[state_index]}
        for node in range(out.shape[1]):
            if lineage := walk.lineage(row, node):
                after[node], out[row, node] = _step_reference(inputs, row, node, after[[-1, *lineage][-2]])
            if ancestors is None:
                states[state_index] = after[node]
                del after[node - 1]
    return out


def commit_delta_reference(inputs: DeltaInputs, states: Tensor, slots: Tensor, path: Tensor, counts: Tensor) -> None:
    walk = Walk(slots, None, path, counts)
    for row, state_index in enumerate(slots.tolist()):
        for node in walk.chain(row, path.shape[1]):
            states[state_index] = _step_reference(inputs, row, node, states[state_index])[0]


def _checked(inputs: DeltaInputs, states: Tensor, walk: Walk) -> tuple[DeltaInputs, Walk]:
    query, value = inputs.query, inputs.value
    check("query", query, (None,) * 4, None, query)
    batch, nodes, key_heads, key_size = query.shape
    check("key", inputs.key, tuple(query.shape), query.dtype, query)
    check("value", value, (batch, nodes, None, None), query.dtype, query)
    heads, value_size = value.shape[2:]
    for name in ("a", "b"):
        check(name, getattr(inputs, name), (batch, nodes, heads), query.dtype, query)
    for name in ("a_log", "dt_bias"):
        check(name, getattr(inputs, name), (heads,), None, query)
    check("states", states, (None, heads, key_size, value_size), torch.float32, query)
    check_writable("states", states)
    if heads % key_heads:
        raise ValueError(f"{key_heads} key heads do not divide {heads} value heads")
    if key_size > MAX_KEY_SIZE:
        raise ValueError(f"the key size must be at most {MAX_KEY_SIZE}, not {key_size}")
    return DeltaInputs(*map(unit_stride, inputs)), walk.checked(batch, nodes, query)


def _dispatch(inputs: DeltaInputs, states: Tensor, walk: Walk, out: Tensor | None) -> None:
    if backend_for(states) == "native":
        run_native("gated_delta", *inputs, states, *walk, out)
    else:
        launch_gated_delta(inputs, states, walk, out)


def gated_delta(
    inputs: DeltaInputs, states: Tensor, slots: Tensor, ancestors: Tensor | None = None, *, out: Tensor | None = None
) -> Tensor:
    """Runs Gated DeltaNet over a tree or a chain. Returns a tensor like the values, zero at padding.

    `states` is [states, value heads, key size, value size], and `slots` [batch] holds each row's state index. A tree
    only reads the states. Without `ancestors` the tokens are a chain of any length, which advances them.
    """
    inputs, walk = _checked(inputs, states, Walk(slots, ancestors))
    out = output(out, tuple(inputs.value.shape), inputs.value)
    if backend_for(states) == "reference":
        return out.copy_(gated_delta_reference(inputs, states, slots, ancestors))
    _dispatch(inputs, states, walk, out)
    return out


def commit_delta(inputs: DeltaInputs, states: Tensor, slots: Tensor, path: Tensor, counts: Tensor) -> None:
    """Advances each row's state through the first `counts` nodes of its path, exactly as a chain of them would."""
    inputs, walk = _checked(inputs, states, Walk(slots, None, path, counts))
    if backend_for(states) == "reference":
        commit_delta_reference(inputs, states, slots, path, counts)
    else:
        _dispatch(inputs, states, walk, None)
