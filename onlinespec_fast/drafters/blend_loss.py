"""The blend drafter's loss: KL from the labels, both to the logits from the clues alone and to those with the state.

On a CPU much of a step would go to the many small operations after the query, so csrc/cpu/blend_loss.h fuses them.
"""

from typing import Any

import torch
from torch import Tensor

from onlinespec_kernels import distill_loss
from onlinespec_kernels._native import CANDIDATES
from onlinespec_kernels.backend import backend_for, run_native

from .blend_network import Lexicon, Roots, candidates_of, effective, logits, opinions
from .student import Weights

_PARTS = 16  # of the nodes, which the kernel sums apart; so many threads can share the work


def _unfused(weights: Weights, roots: Roots, lexicon: Lexicon, node_weights: Tensor) -> Tensor:
    labels, shares = roots.labels.flatten(0, 1), roots.shares.flatten(0, 1)
    is_listed, places = (labels[..., None] == candidates_of(roots.evidence.flatten(0, 1))[:, None]).max(-1)
    draft_ids = lexicon.frequent.draft_ids(labels)
    other = torch.full_like(draft_ids, CANDIDATES)
    unlisted = other, torch.where(draft_ids < len(lexicon.prior), CANDIDATES + 1 + draft_ids, other)
    total = shares.new_zeros(())
    for scores, elsewhere in zip(logits(weights, roots, lexicon), unlisted, strict=True):
        columns = torch.where(is_listed, places, elsewhere)
        # Only a few columns are not zero, so logarithms are taken before they are spread out.
        summed = ((columns[:, :, None] == columns[:, None]) * shares[:, None]).sum(-1)
        target = torch.full_like(scores, -torch.inf).scatter_(1, columns, summed.log())
        total = total + distill_loss(scores, target, node_weights).loss
    return total


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, roots: Roots, lexicon: Lexicon, node_weights: Tensor, *inputs: Tensor) -> Tensor:
        """Computes the loss. `inputs` are the float32 queries, frequent tokens' logits, judge and verdicts."""
        by_node = [torch.zeros_like(each) for each in inputs[:2]]
        by_part = [each.new_zeros(_PARTS, *each.shape) for each in inputs[2:]]
        evidence, losses = roots.evidence.flatten(0, 1).flatten(1).view(torch.int64), node_weights.new_zeros(_PARTS)
        examples = evidence, roots.labels.flatten(0, 1), roots.shares.flatten(0, 1), node_weights
        tokens = lexicon.table, lexicon.frequent.id_by_token
        run_native("blend_loss", *inputs, *examples, *tokens, losses, *by_node, *by_part)
        context.save_for_backward(*by_node, *(each.sum(0) for each in by_part))
        return losses.sum()

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, *(gradient * upstream for gradient in context.saved_tensors)


def blend_loss(weights: Weights, roots: Roots, lexicon: Lexicon) -> Tensor:
    node_weights = roots.weights.flatten() / roots.weights.sum().clamp(min=1)
    if backend_for(node_weights) != "native":
        return _unfused(weights, roots, lexicon, node_weights)
    weights = effective(weights)
    inputs = *opinions(weights, roots, lexicon), weights["judge"], weights["verdicts"]
    return _Fused.apply(roots, lexicon, node_weights, *(each.float() for each in inputs))
