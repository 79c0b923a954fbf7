"""The distillation loss fused with the output projection, a few rows at a time.

Each chunk's logits are overwritten by their gradient and multiplied out at once, so memory holds one chunk
of rows x vocabulary however many tokens there are.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .checks import check
from .distill_loss import Distillation, PrecomputedGradients, loss_and_grad
from .linear import linear

# Logits per chunk. On a GPU small chunks are slower; on a CPU large ones fall out of the cache.
_CHUNK_ITEMS = {"cpu": 2**22}
_DEVICE_CHUNK_ITEMS = 2**26


def linear_distill_loss(
    hidden: Tensor,
    head: Tensor,
    target: Tensor | Callable[[slice], Tensor],
    weights: Tensor | None = None,
    *,
    bias: Tensor | None = None,
    chunk_rows: int | None = None,
) -> Distillation:
    """Computes `distill_loss(hidden @ head.T + bias, target, weights)` without holding all logits at once.

    hidden is [rows, size] and head [vocabulary, size]. `target` may be a function from a slice of rows to their target,
    so that its logits are never whole either.
    """
    check("head", head, (None, None), None, head)
    check("hidden", hidden, (None, head.shape[1]), head.dtype, head)
    if bias is not None:
        check("bias", bias, (len(head),), head.dtype, head)
    for name, tensor in (("target", target), ("weights", weights)):
        if isinstance(tensor, Tensor) and len(tensor) != len(hidden):
            raise ValueError(f"{name} has {len(tensor)} rows, but hidden has {len(hidden)}")
    if chunk_rows is None:
        chunk_rows = max(_CHUNK_ITEMS.get(head.device.type, _DEVICE_CHUNK_ITEMS) // len(head), 16)
    if chunk_rows < 1:
        raise ValueError(f"chunk_rows must be at least 1, not {chunk_rows}")

    named = {"hidden": hidden, "head": head, "bias": bias}
    inputs = {name: x for name, x in named.items() if x is not None and x.requires_grad and torch.is_grad_enabled()}
    grads = {"hidden": torch.empty_like(hidden)} if "hidden" in inputs else {}
    chunks = []

    def accumulate(name: str, part: Tensor) -> None:
        grads[name] = grads[name].float().add_(part) if name in grads else part

    with torch.no_grad():
        for start in range(0, len(hidden), chunk_rows):
            rows = slice(start, start + chunk_rows)
            logits = linear(hidden[rows], head, bias)
            chunk_target = target[rows] if isinstance(target, Tensor) else target(rows)
            chunk_weights = None if weights is None else weights[rows]
            chunks.append(loss_and_grad(logits, chunk_target, chunk_weights, grad=logits if inputs else None))
            if "hidden" in inputs:
                grads["hidden"][rows] = logits @ head
            if "head" in inputs:
                accumulate("head", logits.T @ hidden[rows])
            if "bias" in inputs:
                accumulate("bias", logits.sum(0, dtype=torch.float32))

    row_losses = torch.cat([chunk.row_losses for chunk in chunks])
    loss = row_losses.sum()
    if inputs:
        loss = PrecomputedGradients.apply(loss, [grads[name].to(head.dtype) for name in inputs], *inputs.values())
    return Distillation(loss, row_losses, torch.cat([chunk.acceptance for chunk in chunks]))
