"""Distillation loss, its gradient and the acceptance rate, together.

With q = softmax(logits) and p the target's distribution, a row's loss is weight * KL(p || q), its gradient
weight * (q - p), and its acceptance rate sum(min(p, q)) = 1 - TV(p, q). A label is a one-hot p, for which
the KL is the cross-entropy.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ._triton import Block, Pointer, Tuple, ceil_div, jit, next_power_of_2, tl
from .backend import backend_for, launch, run_native
from .checks import check, output, unit_stride

_BLOCK = 4096


class Distillation(NamedTuple):
    """The loss and acceptance rates that `distill_loss` returns."""

    loss: Tensor  # the sum of row_losses; the only differentiable field
    row_losses: Tensor  # float32 [rows], weighted
    acceptance: Tensor  # float32 [rows], unweighted; 0 where the label is ignored


@jit
def _load_rows(logits: Pointer, target: Pointer, strides: Block, vocabulary: int, BLOCK: tl.constexpr) -> Block:
    row = tl.program_id(0).to(tl.int64)
    ids = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    z = tl.load(logits + row * strides[0] + ids, mask=ids < vocabulary, other=float("-inf")).to(tl.float32)
    if target.dtype.element_ty == tl.int64:
        t = tl.where(ids == tl.load(target + row * strides[1]), 0.0, float("-inf"))
    else:
        t = tl.load(target + row * strides[1] + ids, mask=ids < vocabulary, other=float("-inf")).to(tl.float32)
    return row, ids, z, t


@jit
def _finite(largest: Block) -> Block:
    return tl.where(largest == float("-inf"), 0.0, largest)


@jit
def _statistics_kernel(
    logits: Pointer,
    target: Pointer,
    partials: Pointer,
    strides: Tuple,
    vocabulary: int,
    BLOCK: tl.constexpr,
) -> None:
    row, _, z, t = _load_rows(logits, target, strides, vocabulary, BLOCK)
    z_max, t_max = tl.max(z), tl.max(t)
    p = tl.exp(t - _finite(t_max))
    partials += (row * tl.num_programs(1) + tl.program_id(1)) * 5
    tl.store(partials, z_max)
    tl.store(partials + 1, tl.sum(tl.exp(z - _finite(z_max))))
    tl.store(partials + 2, t_max)
    tl.store(partials + 3, tl.sum(p))
    tl.store(partials + 4, tl.sum(p * (tl.where(p == 0, 0.0, t) - tl.where(p == 0, 0.0, z))))


@jit
def _log_sum_exp(partials: Pointer, inside: Block) -> Block:
    """Merges the splits' (largest, sum) into the row's largest logit and the log of the sum relative to it."""
    maxima = tl.load(partials, mask=inside, other=float("-inf"))
    largest = _finite(tl.max(maxima))
    total = tl.sum(tl.load(partials + 1, mask=inside, other=0.0) * tl.exp(maxima - largest))
    return maxima, largest, tl.log(tl.where(total == 0, 1.0, total))


@jit
def _gradient_kernel(
    logits: Pointer,
    target: Pointer,
    weights: Pointer,
    partials: Pointer,
    losses: Pointer,
    overlaps: Pointer,
    grad: Pointer,
    strides: Tuple,
    vocabulary: int,
    BLOCK: tl.constexpr,
    BLOCK_S: tl.constexpr,
) -> None:
    row, ids, z, t = _load_rows(logits, target, strides, vocabulary, BLOCK)
    splits, split = tl.num_programs(1), tl.arange(0, BLOCK_S)
    partials += (row * splits + split) * 5
    _, z_max, z_log_total = _log_sum_exp(partials, split < splits)
    t_maxima, t_max, t_log_total = _log_sum_exp(partials + 2, split < splits)
    weight = tl.load(weights + row)
    if target.dtype.element_ty == tl.int64:
        label = tl.load(target + row * strides[1])
        weight = tl.where(label < 0, 0.0, tl.where(label < vocabulary, weight, float("nan")))

    q, p = tl.exp(z - z_max - z_log_total), tl.exp(t - t_max - t_log_total)
    tl.store(overlaps + row * splits + tl.program_id(1), tl.sum(tl.minimum(p, q)))
    if grad is not None:
        tl.store(grad + row * strides[2] + ids, tl.where(weight == 0, 0.0, (q - p) * weight), mask=ids < vocabulary)
    if tl.program_id(1) == 0:
        shares = tl.exp(t_maxima - t_max - t_log_total)
        gap = tl.sum(tl.where(shares == 0, 0.0, tl.load(partials + 4, mask=split < splits, other=0.0)) * shares)
        loss = gap + (z_max - t_max) + (z_log_total - t_log_total)
        tl.store(losses + row, tl.where(weight == 0, 0.0, loss * weight))


def loss_and_grad_reference(logits: Tensor, target: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the row losses, the acceptance rates and the gradient."""
    if target.dtype == torch.int64:
        if (target >= logits.shape[1]).any():
            raise IndexError("distill_loss: a label lies outside the vocabulary")
        weights = weights * (target >= 0)
        target = torch.where(torch.arange(logits.shape[1], device=logits.device) == target[:, None], 0.0, -torch.inf)
    log_q, log_p = (
        torch.where((scores == -torch.inf).all(-1, keepdim=True), -torch.inf, scores.float().log_softmax(-1))
        for scores in (logits, target)
    )
    q, p = log_q.exp(), log_p.exp()
    losses = torch.where(p == 0, 0, p * (log_p - log_q)).sum(-1) * weights
    grad = torch.where(weights[:, None] == 0, 0, (q - p) * weights[:, None])
    return torch.where(weights == 0, 0, losses), torch.minimum(p, q).sum(-1), grad.to(logits.dtype)


def loss_and_grad(
    logits: Tensor, target: Tensor, weights: Tensor | None = None, *, grad: Tensor | None = None
) -> Distillation:
    """Computes `distill_loss` without autograd. The gradient goes to `grad` if given, which may be `logits`."""
    check("logits", logits, (None, None), None, logits)
    rows, vocabulary = logits.shape
    hard = not target.is_floating_point()
    check("target", target, (rows,) if hard else (rows, vocabulary), torch.int64 if hard else None, logits)
    weights = logits.new_ones(rows, dtype=torch.float32) if weights is None else weights.detach().float()
    check("weights", weights, (rows,), torch.float32, logits)
    grad = None if grad is None else output(grad, (rows, vocabulary), logits)
    logits, target, weights = unit_stride(logits.detach()), unit_stride(target.detach()), unit_stride(weights)

    backend = backend_for(logits)
    if backend == "reference":
        losses, acceptance, gradient = loss_and_grad_reference(logits, target, weights)
        if grad is not None:
            grad.copy_(gradient)
    elif backend == "native":
        losses, acceptance = weights.new_empty(rows), weights.new_empty(rows)
        targets = (None, target) if hard else (target, None)
        run_native("distill_loss", logits, *targets, weights, losses, acceptance, grad)
    else:
        block = min(next_power_of_2(vocabulary), _BLOCK)
        grid = (rows, ceil_div(vocabulary, block))
        losses, partials, overlaps = weights.new_empty(rows), weights.new_empty(*grid, 5), weights.new_empty(grid)
        sizes = ((logits.stride(0), target.stride(0), 0 if grad is None else grad.stride(0)), vocabulary)
        launch(_statistics_kernel, grid, logits, target, partials, *sizes, BLOCK=block, num_warps=8)
        tensors = (logits, target, weights, partials, losses, overlaps, grad)
        launch(_gradient_kernel, grid, *tensors, *sizes, BLOCK=block, BLOCK_S=next_power_of_2(grid[1]), num_warps=8)
        acceptance = overlaps.sum(1)
    return Distillation(losses.sum(), losses, acceptance)


class PrecomputedGradients(torch.autograd.Function):
    """Ties a scalar to inputs whose gradients a fused forward pass has already produced."""

    @staticmethod
    def forward(context: Any, loss: Tensor, gradients: list[Tensor], *inputs: Tensor) -> Tensor:
        context.save_for_backward(*gradients)
        return loss.clone()

    @staticmethod
    @once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(gradient * upstream for gradient in context.saved_tensors)


def distill_loss(logits: Tensor, target: Tensor, weights: Tensor | None = None) -> Distillation:
    """Computes the loss of logits [rows, vocabulary] against target logits of that shape, or int64 labels [rows].

    A negative label is ignored, and so is a row of weight 0, whatever it holds. A label past the vocabulary
    raises on the CPU; on a GPU, where raising would take a host read, it makes the loss NaN.
    """
    if not (torch.is_grad_enabled() and logits.requires_grad):
        return loss_and_grad(logits, target, weights)
    grad = logits.new_empty(logits.shape)
    result = loss_and_grad(logits, target, weights, grad=grad)
    return result._replace(loss=PrecomputedGradients.apply(result.loss, [grad], logits))
