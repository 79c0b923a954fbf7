"""Decides how much time learning gets: a share of decoding's, by what it is worth, and any idle time."""

import math

from ..runtime.idle import IdleTracker

_LEAST_SHARE = 0.005
_SCARCE_SHARE = 0.03  # with less, most episodes would be collected only to be dropped
_TRIAL_UPDATES, _TRIAL_SHARE = 64, 0.06  # the first steps teach the most, and come before any gain to go by
_GAIN_SHARES = (0.002, 0.02)  # past that, data is the limit, and further steps cost more than they gain


class LearningBudget:
    """A balance of seconds, which finished requests earn and training steps spend. One thread at a time trains."""

    def __init__(self, ceiling: float | None, idle: IdleTracker | None = None) -> None:
        """`ceiling` is the learner's `budget`: the largest share, or None if learning takes whatever it needs."""
        self.ceiling, self._idle = ceiling, idle or IdleTracker()
        self._share, self._balance = math.inf, 0.0
        self.is_scarce = False  # whether speculation leaves so little time that one request's feedback is enough

    def adapt(self, speedup: float, updates: int, gain: float | None, needs_training: bool) -> None:
        """Sets the share to a little, plus half of the time that speculation saves, so that it stays a gain.

        The first steps get more, and most if the drafter `needs_training` before it can save anything. One that knows
        the `gain` from its trained weights gets no more than a quarter of that.
        """
        if self.ceiling is None:
            return
        share = _LEAST_SHARE + max(speedup - 1, 0) / 2
        if needs_training:
            share += self.ceiling * math.sqrt(_TRIAL_UPDATES / max(updates, _TRIAL_UPDATES))
        self.is_scarce = share < _SCARCE_SHARE
        if updates < _TRIAL_UPDATES:  # also on a saturated device, where speculation saves nothing and none is idle
            share = max(share, _SCARCE_SHARE)
        if gain is not None:
            least, most = _GAIN_SHARES
            share = min(share, _TRIAL_SHARE if updates < _TRIAL_UPDATES else min(max(gain / 4, least), most))
        self._share = share

    def take_whole_device(self) -> None:
        """Lets learning that slows no decoding take as long as decoding does."""
        self.ceiling = self.ceiling and 1.0

    @property
    def available(self) -> float:
        """The seconds that may be spent now. They have no end while the engine is idle, or without a ceiling."""
        return math.inf if self.ceiling is None or self._idle.is_idle() else self._balance

    def earn(self, decode_seconds: float) -> None:
        self._balance += min(self._share, self.ceiling or 0) * decode_seconds

    def expire(self) -> None:
        """Drops unused time, which is not saved up. An overrun stays, and is paid off from later requests."""
        self._balance = min(self._balance, 0)

    def spend(self, seconds: float) -> None:
        self._balance -= seconds
