"""What comes before and after the products of a mixture of experts.

`route` chooses k experts for each token. `permute` gives each expert's tokens consecutive rows, on which
`grouped_linear` works. `combine` adds up each token's rows in the order of their ranks, so no result depends on the
other tokens. Shapes never depend on the data, and nothing is read back to the host.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ._triton import Pointer, Tuple, ceil_div, jit, next_power_of_2, tl
from .backend import backend_for, launch, run_native
from .checks import check, output, unit_stride

_BLOCK = 1024


class Router(NamedTuple):
    """How logits choose experts. They become scores by softmax or sigmoid, and the k best scores are the weights."""

    k: int
    is_sigmoid: bool = False
    normalises: bool = True  # whether a token's weights are divided by their sum plus `eps`
    eps: float = 0.0
    factor: float = 1.0  # on every weight
    bias: Tensor | None = None  # [experts]: added to the scores for choosing, but not for weighing
    scales: Tensor | None = None  # [experts]: on the finished weights


class Routes(NamedTuple):
    """Each token's experts, best first. A token of padding has the expert after the last, with a weight of zero."""

    experts: Tensor  # int64 [tokens, k]
    weights: Tensor  # float32 [tokens, k]


class Permuted(NamedTuple):
    """A copy of each token for each of its experts, sorted by expert and then by token."""

    rows: Tensor  # [tokens * k, size]
    places: Tensor  # int64 [tokens, k]: among the rows
    starts: Tensor  # int64 [experts + 1]: each expert's first row, and then the first one of padding


@jit(do_not_specialize=["nodes", "ancestors_row"])
def _route_kernel(
    logits: Pointer,
    bias: Pointer,
    scales: Pointer,
    ancestors: Pointer,
    experts: Pointer,
    weights: Pointer,
    logits_row: int,
    nodes: int,
    ancestors_row: int,
    eps: float,
    factor: float,
    COUNT: tl.constexpr,
    K: tl.constexpr,
    IS_SIGMOID: tl.constexpr,
    NORMALISES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    token, expert = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    keys = tl.load(logits + token * logits_row + expert, mask=expert < COUNT, other=float("-inf")).to(tl.float32)
    scores = tl.sigmoid(keys) if IS_SIGMOID else tl.exp(keys - tl.max(keys))
    if not IS_SIGMOID:
        scores /= tl.sum(scores)
    if bias is not None:
        keys = scores + tl.load(bias + expert, mask=expert < COUNT, other=0.0).to(tl.float32)
    # NaN comes first, so that it reaches the output. Only an expert that cannot be taken is at -infinity.
    keys = tl.where(expert < COUNT, tl.where(keys == keys, tl.maximum(keys, -3e38), float("inf")), float("-inf"))
    ranks = tl.full([BLOCK], K, tl.int32)
    for rank in range(K):
        is_best = expert == tl.argmax(keys, 0)
        ranks, keys = tl.where(is_best, rank, ranks), tl.where(is_best, float("-inf"), keys)
    if NORMALISES:
        scores /= tl.sum(tl.where(ranks < K, scores, 0.0)) + eps
    if scales is not None:
        scores *= tl.load(scales + expert, mask=expert < COUNT, other=0.0).to(tl.float32)
    if ancestors is not None:
        is_padding = tl.load(ancestors + token // nodes * ancestors_row + token % nodes) == 0
        expert, scores = tl.where(is_padding, COUNT, expert), tl.where(is_padding, 0.0, scores)
    tl.store(experts + token * K + ranks, expert, mask=ranks < K)
    tl.store(weights + token * K + ranks, scores * factor, mask=ranks < K)


@jit(do_not_specialize=["pairs"])
def _permute_kernel(
    x: Pointer,
    experts: Pointer,
    rows: Pointer,
    places: Pointer,
    starts: Pointer,
    x_row: int,
    pairs: int,
    SIZE: tl.constexpr,
    COUNT: tl.constexpr,
    K: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Program n places the n-th pair of token and rank, and finds the n-th start, by counting what comes before."""
    own, item = tl.program_id(0), tl.arange(0, BLOCK)
    expert = tl.load(experts + own, mask=own < pairs, other=0)
    place, start = tl.zeros([], tl.int32), tl.zeros([], tl.int32)
    for first in range(0, pairs, BLOCK):
        others = tl.load(experts + first + item, mask=first + item < pairs, other=2**31)
        place += tl.sum(((others < expert) | ((others == expert) & (first + item < own))).to(tl.int32))
        start += tl.sum((others < own).to(tl.int32))
    tl.store(starts + own, start, mask=own <= COUNT)
    if own < pairs:
        tl.store(places + own, place)
        for first in range(0, SIZE, BLOCK):
            values = tl.load(x + (own // K).to(tl.int64) * x_row + first + item, mask=first + item < SIZE)
            tl.store(rows + place.to(tl.int64) * SIZE + first + item, values, mask=first + item < SIZE)


@jit(do_not_specialize=["count"])
def _combine_kernel(
    rows: Pointer,
    places: Pointer,
    weights: Pointer,
    shared: Pointer,
    shared_gate: Pointer,
    out: Pointer,
    row_strides: Tuple,  # of rows, shared, shared_gate and out
    count: int,
    size: int,
    K: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    token, column = tl.program_id(0).to(tl.int64), tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    total = tl.zeros([BLOCK], tl.float32)
    for rank in range(K):
        place, weight = tl.load(places + token * K + rank), tl.load(weights + token * K + rank)
        inside = column < tl.where((weight != 0) & (place >= 0) & (place < count), size, 0)
        total += weight * tl.load(rows + place * row_strides[0] + column, mask=inside, other=0.0).to(tl.float32)
    if shared is not None:
        gate = tl.sigmoid(tl.load(shared_gate + token * row_strides[2]).to(tl.float32))
        total += gate * tl.load(shared + token * row_strides[1] + column, mask=column < size, other=0.0).to(tl.float32)
    tl.store(out + token * row_strides[3] + column, total, mask=column < size)


def route_reference(logits: Tensor, router: Router, ancestors: Tensor | None = None) -> Routes:
    scores = logits.float().sigmoid() if router.is_sigmoid else logits.float().softmax(1)
    keys = logits if router.bias is None else scores + router.bias
    experts = keys.argsort(dim=1, descending=True, stable=True)[:, : router.k]
    weights = scores.gather(1, experts)
    weights = weights / (weights.sum(1, keepdim=True) + router.eps) if router.normalises else weights
    weights = weights * router.factor * (1 if router.scales is None else router.scales[experts])
    is_padding = experts < 0 if ancestors is None else ancestors.reshape(-1, 1) == 0
    return Routes(experts.masked_fill(is_padding, logits.shape[1]), weights.masked_fill(is_padding, 0))


def route(logits: Tensor, router: Router, ancestors: Tensor | None = None) -> Routes:
    """Chooses experts from logits [tokens, experts]. Of equal ones, the first wins.

    With the `ancestors` [batch, nodes] of trees that lie end to end, their padding is sent to no expert.
    """
    check("logits", logits, (None, None), None, logits)
    (tokens, count), k = logits.shape, router.k
    if not 1 <= k <= count:
        raise ValueError(f"k must be between 1 and the {count} experts, not {k}")
    for name, tensor in (("bias", router.bias), ("scales", router.scales)):
        if tensor is not None:
            check(name, tensor, (count,), None, logits)
    if ancestors is not None:
        check("ancestors", ancestors, (None, None), torch.int64, logits)
        if ancestors.numel() != tokens:
            raise ValueError(f"ancestors must have an item for each of the {tokens} tokens, not {ancestors.numel()}")
    if (backend := backend_for(logits)) == "reference":
        return route_reference(logits, router, ancestors)
    routes = Routes(*(logits.new_empty(tokens, k, dtype=dtype) for dtype in (torch.int64, torch.float32)))
    logits = unit_stride(logits)
    bias, scales, ancestors = (each if each is None else unit_stride(each) for each in (*router[-2:], ancestors))
    tensors, numbers = (logits, bias, scales, ancestors, *routes), (float(router.eps), float(router.factor))
    if backend == "native":
        run_native("route", *tensors, router.is_sigmoid, router.normalises, *numbers)
    else:
        trees = (1, 0) if ancestors is None else (ancestors.shape[1], ancestors.stride(0))
        rule = {"IS_SIGMOID": router.is_sigmoid, "NORMALISES": router.normalises, "BLOCK": next_power_of_2(count)}
        launch(_route_kernel, (tokens,), *tensors, logits.stride(0), *trees, *numbers, COUNT=count, K=k, **rule)
    return routes


def permute_reference(x: Tensor, experts: Tensor, count: int) -> Permuted:
    in_order, pairs = experts.flatten().sort(stable=True)
    starts = torch.searchsorted(in_order, torch.arange(count + 1, device=x.device))
    return Permuted(x[pairs // experts.shape[1]], pairs.argsort().view(experts.shape), starts)


def permute(x: Tensor, experts: Tensor, count: int, *, out: Tensor | None = None) -> Permuted:
    """Sorts tokens x [tokens, size] by their `experts` [tokens, k], of which there are `count`. `out` gets the rows."""
    check("x", x, (None, None), None, x)
    check("experts", experts, (len(x), None), torch.int64, x)
    rows, backend = output(out, (experts.numel(), x.shape[1]), x), backend_for(x)
    if not rows.is_contiguous():
        raise ValueError("out must be contiguous")
    if backend == "reference":
        found = permute_reference(x, experts, count)
        return found._replace(rows=rows.copy_(found.rows))
    x, experts = unit_stride(x), experts.contiguous()
    result = Permuted(rows, torch.empty_like(experts), experts.new_empty(count + 1))
    if backend == "native":
        run_native("permute", x, experts, *result)
    else:
        sizes = {"SIZE": x.shape[1], "COUNT": count, "K": experts.shape[1], "BLOCK": _BLOCK}
        launch(_permute_kernel, (max(len(rows), count + 1),), x, experts, *result, x.stride(0), len(rows), **sizes)
    return result


def combine_reference(
    rows: Tensor, places: Tensor, weights: Tensor, shared: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    total = torch.where(weights[..., None] != 0, rows[places] * weights[..., None], 0).sum(1)
    return (total if shared is None else total + shared[0] * shared[1].float().sigmoid()).to(rows.dtype)


def combine(
    rows: Tensor,
    places: Tensor,
    weights: Tensor,
    shared: tuple[Tensor, Tensor] | None = None,
    *,
    out: Tensor | None = None,
) -> Tensor:
    """Returns [tokens, size]: the weighted sum of each token's rows. A row of weight zero is not read.

    `shared` is the output [tokens, size] of an expert that every token has, and the logit [tokens, 1] of its weight.
    """
    check("rows", rows, (None, None), None, rows)
    check("places", places, (None, None), torch.int64, rows)
    check("weights", weights, tuple(places.shape), torch.float32, rows)
    (tokens, k), size = places.shape, rows.shape[1]
    if shared is not None:
        check("the shared expert's output", shared[0], (tokens, size), rows.dtype, rows)
        check("the shared expert's gate", shared[1], (tokens, 1), rows.dtype, rows)
    out, backend = output(out, (tokens, size), rows), backend_for(rows)
    if backend == "reference":
        return out.copy_(combine_reference(rows, places, weights, shared))
    rows, added = unit_stride(rows), [None, None] if shared is None else [unit_stride(each) for each in shared]
    tensors = rows, places.contiguous(), weights.contiguous(), *added, out
    if backend == "native":
        run_native("combine", *tensors)
    else:
        strides = tuple(0 if each is None else each.stride(0) for each in (rows, *added, out))
        launch(_combine_kernel, (tokens, ceil_div(size, _BLOCK)), *tensors, strides, len(rows), size, K=k, BLOCK=_BLOCK)
    return out
