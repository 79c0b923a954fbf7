"""Trains the draft on the steps that it got wrong."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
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


def log_likelihoods(student: SmallLm, weights: Weights, texts: Sequence[tuple[list[int], list[int]]]) -> Tensor:
    """Returns each (context, step)'s log-probability of its step. One pass reads all, and what they share only once."""
    nodes: dict[tuple[int, int], int] = {}  # a trie, by parent and token
    rows = []
    for context, step in texts:
        path = [-1]
        for token in context + step[:-1]:
            path.append(nodes.setdefault((path[-1], token), len(nodes)))
        rows.append(path[-len(step) :])
    visible = np.eye(len(nodes), dtype=bool)
    for (parent, _), node in nodes.items():
        visible[node] |= parent >= 0 and visible[parent]
    device = student.flat.device
    tokens = torch.tensor([token for _, token in nodes], device=device)
    hidden = student.masked_hidden_states(weights, tokens, torch.from_numpy(visible).to(device))
    head, bias = student.output_layer(hidden.dtype)
    losses = []
    for own, (_, step) in zip(rows, texts, strict=True):
        labels = torch.tensor([token if token < len(head) else -1 for token in step], device=device)
        losses.append(linear_distill_loss(hidden[own], head, labels, bias=bias).loss)
    return -torch.stack(losses)


def margins(student: SmallLm, weights: Weights, pairs: Sequence[Pair]) -> Tensor:
    texts = [(pair.context, step) for pair in pairs for step in (pair.chosen, pair.rejected)]
    chosen, rejected = log_likelihoods(student, weights, texts).view(-1, 2).T
    return chosen - rejected


def dpo_loss(student: SmallLm, pairs: Sequence[Pair], references: Tensor, beta: float, weights: Weights) -> Tensor:
    return -F.logsigmoid(beta * (margins(student, weights, pairs) - references)).sum()


def supervised_loss(student: SmallLm, pairs: Sequence[Pair], weights: Weights) -> Tensor:
    totals = log_likelihoods(student, weights, [(pair.context, pair.chosen) for pair in pairs])
    return -(totals / totals.new_tensor([len(pair.chosen) for pair in pairs])).sum()


def groups_of(pairs: Sequence[Pair]) -> list[list[Pair]]:
    """Splits pairs into runs that continue one text, each of which fits a pass of `MAX_PAIR_TOKENS`."""
    groups: list[list[Pair]] = []
    for pair in pairs:
        group = groups[-1] if groups else []
        size = len(pair.context) + sum(len(each.chosen) + len(each.rejected) for each in [*group, pair])
        if group and size <= MAX_PAIR_TOKENS and pair.context[: len(group[-1].context)] == group[-1].context:
            group.append(pair)
        else:
            groups.append([pair])
    return groups


def _losses(student: SmallLm, batches: list[list[list[Pair]]], beta: float | None) -> list[list[partial[Tensor]]]:
    """Returns each group's loss as a function of the weights."""
    if beta is None:
        return [[partial(supervised_loss, student, group) for group in batch] for batch in batches]
    reference = student.layout.views(student.flat.to(training_dtype(student.flat.device)))
    return [
        [partial(dpo_loss, student, group, margins(student, reference, group), beta) for group in batch]
        for batch in batches
    ]


@torch.no_grad()
def train_on(student: SmallLm, pairs: Sequence[Pair], learner: Ogd, beta: float | None) -> int:
    """Trains by DPO against the current draft or, without `beta`, on the chosen steps. Returns the update count."""
    batches = [pairs[start : start + _BATCH] for start in range(0, len(pairs), _BATCH)]
    losses = _losses(student, list(map(groups_of, batches)), beta)
    gradient, part = torch.zeros(2, len(student.flat), device=student.flat.device)

    def objective(index: int, flat: Tensor) -> tuple[Tensor, Tensor]:
        gradient.zero_()
        total, flat = flat.new_zeros(()), flat.to(training_dtype(flat.device))
        for loss in losses[index]:  # one at a time, so that memory holds one group's activations
            total += make_objective(student, loss, part)(flat)[0]
            gradient.add_(part, alpha=1 / len(batches[index]))
        return total / len(batches[index]), gradient

    learner = copy.copy(learner)
    learner.start(student.flat, learner.rate_for(student.default_rate))
    for epoch in range(learner.epochs):
        for index in range(len(batches)):
            learner.step(student.flat, partial(objective, index), gradient.new_full((), epoch == 0))
    student.publish()
    return learner.epochs * len(batches)
