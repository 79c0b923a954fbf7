"""One step of gradient descent or AdamW, in a single pass over a flat float32 parameter vector.

step = rate * (direction + decay * weights), where the direction is the scaled gradient or Adam's estimate.
weights -= step. `ahead`, if given, receives weights - step once more: the optimistic iterate.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ._triton import Pointer, ceil_div, jit, tl
from .backend import backend_for, launch, run_native
from .checks import check

HYPERPARAMETERS = ("rate", "grad_scale", "decay", "beta1", "beta2", "eps", "correction1", "correction2")
_BLOCK = 1024


@jit
def _descend_kernel(
    weights: Pointer, grad: Pointer, moments: Pointer, ahead: Pointer, h: Pointer, size: int, BLOCK: tl.constexpr
) -> None:
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    grad_scale = tl.load(h + 1)
    inside = index < tl.where(grad_scale > 0, size, 0)
    weight = tl.load(weights + index, mask=inside, other=0.0)
    direction = tl.load(grad + index, mask=inside, other=0.0).to(tl.float32) * grad_scale
    if moments is not None:
        beta1, beta2 = tl.load(h + 3), tl.load(h + 4)
        mean = tl.load(moments + index, mask=inside, other=0.0).to(tl.float32) * beta1 + direction * (1 - beta1)
        square = tl.load(moments + size + index, mask=inside, other=0.0).to(tl.float32) * beta2
        square += direction * direction * (1 - beta2)
        tl.store(moments + index, mean, mask=inside)
        tl.store(moments + size + index, square, mask=inside)
        direction = mean / tl.load(h + 6) / (tl.sqrt(square / tl.load(h + 7)) + tl.load(h + 5))
    step = (direction + weight * tl.load(h + 2)) * tl.load(h)
    tl.store(weights + index, weight - step, mask=inside)
    if ahead is not None:
        tl.store(ahead + index, weight - step - step, mask=inside)


def descend_reference(
    weights: Tensor, grad: Tensor, hyperparameters: Tensor, moments: Tensor | None = None, ahead: Tensor | None = None
) -> None:
    rate, grad_scale, decay, beta1, beta2, eps, correction1, correction2 = hyperparameters
    if not grad_scale > 0:
        return
    direction = grad.float() * grad_scale
    if moments is not None:
        moments[0] = mean = moments[0].float() * beta1 + direction * (1 - beta1)
        moments[1] = square = moments[1].float() * beta2 + direction.square() * (1 - beta2)
        direction = mean / correction1 / ((square / correction2).sqrt() + eps)
    step = (direction + weights * decay) * rate
    weights -= step
    if ahead is not None:
        ahead.copy_(weights - step)


def descend(
    weights: Tensor, grad: Tensor, hyperparameters: Tensor, moments: Tensor | None = None, ahead: Tensor | None = None
) -> None:
    """Updates `weights` in place by one step of SGD or, given `moments` [2, size], of AdamW.

    `hyperparameters` holds HYPERPARAMETERS in order, and the corrections are 1 - beta ** steps. `grad` may be half,
    and on a GPU `moments` may be bfloat16. Unless grad_scale is positive nothing is written, which lets a captured step
    drop a NaN gradient without a host read.
    """
    size = weights.numel()
    shapes = {"weights": (size,), "grad": (size,), "moments": (2, size), "ahead": (size,), "hyperparameters": (8,)}
    tensors = (weights, grad, moments, ahead, hyperparameters)
    backend = backend_for(weights)
    is_halved = backend != "native" and moments is not None and moments.dtype == torch.bfloat16
    dtypes = {"grad": None, "moments": torch.bfloat16 if is_halved else torch.float32}
    for (name, shape), tensor in zip(shapes.items(), tensors, strict=True):
        if tensor is not None:
            check(name, tensor, shape, dtypes.get(name, torch.float32), weights)
            if not tensor.is_contiguous():
                raise ValueError(f"{name} must be contiguous")
    if backend == "reference":
        descend_reference(weights, grad, hyperparameters, moments, ahead)
    elif backend == "native":
        run_native("descend", weights, grad.float(), *tensors[2:])
    else:
        launch(_descend_kernel, (ceil_div(size, _BLOCK),), *tensors, size, BLOCK=_BLOCK)
