"""What a round costs on this device, learned from ratios of timings.

A machine's speed changes from second to second, so no time in seconds is trusted for long. Two neighbouring rounds
ran at about the same speed, and so did the two halves of one round. Their ratios say what a larger tree or a further
step of drafting costs, whatever the load. The unit is a pass over the same rows with one node each.

The logarithm of a pass's cost is piecewise linear in that of its tokens, which are its rows times its nodes. A slope
is 0 where further tokens are free, and 1 where the device is saturated. A Kalman filter follows the slopes.
"""

import math
from collections import defaultdict, deque
from functools import lru_cache
from statistics import median_low

import numpy as np

from ..core.plan import Plan

_KNOTS = np.log(sorted(size << power for size in (1, 3) for power in range(12)))  # 1, 2, 3, 4, 6, 8, 12, ...
# Before any timing: one token is bound by memory on any device, and a few dozen saturate a CPU. Each slope may be off
# by 0.3, and then its neighbours are too.
_FIRST_SLOPES = np.minimum(0.25 + _KNOTS[:-1] / 5, 0.9)
_PRIOR = 0.3**2 * np.exp(-abs(_KNOTS[1:, None] - _KNOTS[1:]) / 2)
_STEEPEST = 1.2  # a kernel's tiles can make a few tokens dearer than the rest
_DRIFT = 2e-4  # of the prior, which comes back with each ratio, so that learning never stops
_FIRST_NOISE, _LEAST_NOISE, _NOISE_SAMPLES = 0.2, 0.05, 20  # of a ratio's logarithm
_DRAFT_SAMPLES = 9


@lru_cache(maxsize=1024)
def _spans(rows: int, sizes: tuple[int, ...]) -> np.ndarray:
    """Returns [size, segment]: how much of each segment lies between one node a row and that size."""
    ends = np.clip(np.log(rows * np.array([1, *sizes]))[:, None], _KNOTS[:-1], _KNOTS[1:])
    return ends[1:] - ends[0]


class CostModel:
    def __init__(self) -> None:
        self._slopes, self._covariance = _FIRST_SLOPES, _PRIOR.copy()
        self._noise = _FIRST_NOISE**2
        self._previous: tuple[int, int, float] | None = None  # the last round's rows, nodes and seconds
        # By the rows' order of magnitude, the latest costs of no draft, of the fallback's, and of one step.
        self._drafts = defaultdict[int, list[deque[float]]](lambda: [deque(maxlen=_DRAFT_SAMPLES) for _ in range(3)])
        self.unit_seconds: float | None = None  # as of the last timed round

    def verifying(self, rows: int, sizes: tuple[int, ...]) -> list[float]:
        """Returns the cost of verifying trees of each size."""
        return list(map(math.exp, _spans(rows, sizes).dot(self._slopes).tolist()))

    def error(self, rows: int, nodes: int, other_nodes: int) -> float:
        """Returns the standard error of the ratio between two sizes' costs, as a share of it."""
        span = np.subtract(*_spans(rows, (nodes, other_nodes)))
        return math.sqrt(span @ self._covariance @ span)

    def drafting(self, rows: int, max_steps: int) -> tuple[float, list[float]]:
        """Returns the cost before a pass if nothing is drafted, and for each number of steps. Untimed work is free."""
        nothing, fallback, step = (median_low(each or [0.0]) for each in self._drafts[rows.bit_length()])
        return nothing, [max(nothing, fallback) + steps * step for steps in range(max_steps + 1)]

    def observe_pass(self, rows: int, nodes: int, seconds: float | None) -> None:
        """Compares a round's pass with the one before it. `seconds` is None if the round could not be timed."""
        previous, self._previous = self._previous, (rows, nodes, seconds) if seconds else None
        if not seconds:
            return
        if previous is not None and previous[0] == rows:
            self._fit(np.subtract(*_spans(rows, (nodes, previous[1]))), math.log(seconds / previous[2]))
        self.unit_seconds = seconds / self.verifying(rows, (nodes,))[0]

    def _fit(self, span: np.ndarray, log_ratio: float) -> None:
        """Takes one step of the filter. Two rounds of one size have an empty span, and only show the noise."""
        error, shared = log_ratio - span.dot(self._slopes), self._covariance.dot(span)
        variance = span.dot(shared) + 2 * self._noise  # each timing counts in two ratios
        error = math.copysign(min(abs(error), 2 * math.sqrt(variance)), error)  # the rest is a burst of load
        self._noise = max(self._noise + (error**2 - self._noise) / _NOISE_SAMPLES, _LEAST_NOISE**2)
        if span.any():
            gain = shared / variance
            self._slopes = (self._slopes + error * gain).clip(0, _STEEPEST)
            self._covariance += _DRIFT * (_PRIOR - self._covariance) - gain[:, None] * shared

    def observe_draft(self, rows: int, plan: Plan, cost: float) -> None:
        """Takes the cost of what a round did before its pass."""
        nothing, fallback, step = self._drafts[rows.bit_length()]
        if plan.steps:
            step.append(max(cost - self.drafting(rows, 0)[1][0], 0) / plan.steps)
        else:
            (fallback if plan.draft_nodes > 1 else nothing).append(cost)
