"""The paper's rule for the depth of a draft, which `draft_length="auto"` asks for."""

from ..core.stats import RequestStats, best_draft_length

_DECAY = 0.9  # per request


class DraftLengthRule:
    def __init__(self) -> None:
        self._recent = RequestStats()

    def observe(self, stats: RequestStats, max_depth: int) -> int:
        """Takes a finished request, and returns the depth that suits the recent acceptance rate and cost ratio."""
        self._recent = RequestStats(**{name: _DECAY * value for name, value in self._recent.counters().items()})
        self._recent.add(stats)
        return best_draft_length(self._recent.acceptance_rate, self._recent.cost_ratio, max_depth)
