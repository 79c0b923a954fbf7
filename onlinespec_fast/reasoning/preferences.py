"""Trains the draft on the steps that it got wrong."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from onlinespec_kernels import linear_distill_loss

from ..drafters.small_lm import SmallLm
from ..drafters.student import Weights
from ..learners import Ogd
from ..learners.stepper import make_objective, training_dtype

MAX_PAIR_TOKENS = 2048
_BATCH = 16


class Pair(NamedTuple):
    """A preference pair: two candidate steps after one context."""

    context: list[int]
    chosen: list[int]  # the target's step
    rejected: list[int]  # the draft's


def log_likelihood(student: SmallLm, weights: Weights, context: list[int], step: list[int]) -> Tensor:
    tokens = torch.tensor(context + step, device=student.flat.device)
    hidden = student.hidden_states(weights, tokens[:-1], torch.ones_like(tokens[1:], dtype=torch.bool))[-len(step) :]
    head, bias = student.output_layer(hidden.dtype)
    labels = tokens[-len(step) :]
    return -linear_distill_loss(hidden, head, labels.masked_fill(labels >= len(head), -1), bias=bias).loss


def margin(student: SmallLm, weights: Weights, pair: Pair) -> Tensor:
    chosen, rejected = (log_likelihood(student, weights, pair.context, step) for step in (pair.chosen, pair.rejected))
    return chosen - rejected


def dpo_loss(student: SmallLm, pair: Pair, reference_margin: Tensor, beta: float, weights: Weights) -> Tensor:
    return -F.logsigmoid(beta * (margin(student, weights, pair) - reference_margin))


def supervised_loss(student: SmallLm, pair: Pair, weights: Weights) -> Tensor:
    return -log_likelihood(student, weights, pair.context, pair.chosen) / len(pair.chosen)


@torch.no_grad()
def train_on(student: SmallLm, pairs: Sequence[Pair], learner: Ogd, beta: float | None) -> int:
    """Trains by DPO against the current draft or, without `beta`, on the chosen steps. Returns the update count."""
    if beta is None:
        losses = [partial(supervised_loss, student, pair) for pair in pairs]
    else:
        reference = student.layout.views(student.flat.to(training_dtype(student.flat.device)))
        losses = [partial(dpo_loss, student, pair, margin(student, reference, pair), beta) for pair in pairs]
    gradient, part = torch.zeros(2, len(student.flat), device=student.flat.device)

    def objective(batch: list[partial[Tensor]], flat: Tensor) -> tuple[Tensor, Tensor]:
        gradient.zero_()
        total = flat.new_zeros(())
        for loss_of in batch:  # one at a time, so that memory holds one pair's activations
            total += make_objective(student, loss_of, part)(flat)[0]
            gradient.add_(part)
        return total / len(batch), gradient.div_(len(batch))

    learner = copy.copy(learner)
    learner.start(student.flat, learner.rate_for(student.default_rate))
    batches = [losses[start : start + _BATCH] for start in range(0, len(losses), _BATCH)]
    for epoch in range(learner.epochs):
        for batch in batches:
            learner.step(student.flat, partial(objective, batch), gradient.new_full((), epoch == 0))
    student.publish()
    return learner.epochs * len(batches)
