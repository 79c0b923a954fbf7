"""Undoes updates that have made a drafter much worse. No update can change the output, only the speed."""

import math

from torch import Tensor

from ..core.tensors import host_copy

_BLOW_UP = 4.0  # a change of domain raises the loss too, but by less than this factor and margin together
_MARGIN = 10.0
_CHECKPOINT_EVERY = 8


class DivergenceGuard:
    """Keeps a trusted copy of the weights. A step's loss is from before it, so only a later one can vouch for it."""

    def __init__(self, weights: Tensor) -> None:
        self._trusted, self._candidate = host_copy(weights), host_copy(weights)  # seldom read, and large
        self._size = weights.norm()
        self._usual: float | None = None
        self._diverged, self._commits = False, 0

    def has_diverged(self, loss: float) -> bool:
        if not math.isfinite(loss) or (self._usual is not None and loss > _BLOW_UP * self._usual + _MARGIN):
            self._diverged = True
        elif loss > 0:  # a step with nothing to learn from, as under `osd`, says nothing of the usual loss
            self._usual = loss if self._usual is None else 0.9 * self._usual + 0.1 * loss
        return self._diverged

    def commit_or_restore(self, weights: Tensor) -> bool:
        """Ends a run of steps. Returns False if it had to restore the weights."""
        # Huge weights can overflow into a uniform guess, whose loss looks harmless.
        if self._diverged or not weights.dot(weights).sqrt() < _BLOW_UP * self._size + _MARGIN:
            weights.copy_(self._trusted)
            self._candidate.copy_(self._trusted)
            self._diverged, self._usual = False, None
            return False
        self._commits += 1
        if self._commits % _CHECKPOINT_EVERY == 0:
            self._size = weights.norm()
            self._trusted, self._candidate = self._candidate, self._trusted.copy_(weights)
        return True
