"""Chooses each round's drafter and tree size, and the learning budget, from what they cost and yield here.

Everything is priced in tokens: a second is worth as many as the engine has lately been producing in one.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import accumulate, zip_longest
from typing import NamedTuple

from ..core.report import RowReport
from ..core.tree import HostTree
from ..drafters.blend_levels import TRIAL_UPDATES, Levels

SIZES = (1, 2, 4, 6, 8, 12, 16, 24, 32)
_PROBE_SHARE = 0.015  # of the time, spent on checking whether a drafter that is off would pay now
_PROBE_SIZE = 4
_PROBE_ROUNDS = 3  # in a row, because the first also pays for catching up
_FIRST_SAMPLES = 3
_MANY_ROWS, _WIDER_EVERY = 8, 4  # rows, and rounds; see `fallback_budget`
_RETIME_EVERY = 40  # rounds; a neighbouring size is tried, in case it was timed at a bad moment
_SIMILAR_ROWS = 1.5  # a device that some rows keep busy is as busy with a third fewer
_PLAIN_ROUNDS = 16  # that a new number of rows starts with; most pass sooner than recording their trees would pay
_ROUNDS_BEFORE_PROBING = 128  # in a new workload, for a drafter that has not paid in the earlier ones
_BUSY_SLOWDOWN = 4  # a device with no time to spare drafts and retimes this many times less often
_BUSY_MARGIN = 1.15  # what a tree must promise there over plain decoding; less is within the noise of both estimates
_BUSY_SHARE = 0.6  # once this much of a pass's cost grows with its nodes, further ones are not expected to be cheaper
_LEAST_LEARNING = 0.005  # of the time
_DECAY = 0.98  # per round
_ADVANTAGE_RANGE = (-4, 16)  # tokens per row; a long past must not delay a change of mind
_IDLE_BUDGET = 1 / 8  # the share of its budget that learning keeps when it is not expected to pay
_GOOD_ACCEPTANCE, _LEAST_GAIN = 0.8, 1.25  # a device on which such a drafter would gain less has no time to spare


def size_limit(rows: int) -> int:
    """The largest tree worth allocating for: past a thousand tokens a pass, no device verifies for free."""
    return max(size for size in SIZES if size * rows <= 1024 or size <= _PROBE_SIZE)


def summed_by_node(probabilities: Iterable[list[float]]) -> list[float]:
    return list(map(sum, zip(*probabilities, strict=True)))


class PassCosts:
    """Seconds for a round less its draft, by tree size: a level that follows the machine's load, times a ratio."""

    def __init__(self) -> None:
        self._level, self._is_level_known = 0.0, True
        self._ratios: dict[int, float] = {}  # logarithms, as is the level
        self._samples: dict[int, int] = {}
        self._seconds: dict[int, float] | None = None  # a round asks for these several times

    def for_similar_batch(self) -> "PassCosts":
        """The same ratios, at a level that its first round will set. Timing them anew would cost more than it finds."""
        costs = PassCosts()
        costs._level, costs._ratios, costs._is_level_known = self._level, dict(self._ratios), False
        costs._samples = {size: min(samples, _FIRST_SAMPLES) for size, samples in self._samples.items()}
        return costs

    def knows(self, size: int) -> bool:
        return self._samples.get(size, 0) >= _FIRST_SAMPLES

    def add(self, size: int, seconds: float) -> None:
        self._seconds = None
        if not self._is_level_known and size in self._ratios:
            self._level, self._is_level_known = math.log(max(seconds, 1e-9)) - self._ratios[size], True
            return
        samples = self._samples[size] = self._samples.get(size, 0) + 1
        error = math.log(max(seconds, 1e-9)) - self._level - self._ratios.setdefault(size, 0.0)
        if samples <= _FIRST_SAMPLES:  # noise only ever adds time, so the fastest of the first few stands
            self._ratios[size] += error if samples == 1 else min(error, 0)
            return
        error = min(max(error, -0.3), 0.3)
        self._ratios[size] += error * max(1 / samples, 0.05)
        self._level += error * 0.2

    def seconds(self) -> dict[int, float]:
        """For each size up to the first untried one, which is extrapolated and so gets tried if it might pay."""
        if self._seconds is None:
            self._seconds = self._estimate()
        return self._seconds

    def _estimate(self) -> dict[int, float]:
        costs: dict[int, float] = {}
        slope, last = 0.0, 0
        for size in SIZES:
            if not self.knows(size):
                is_busy = slope * last > _BUSY_SHARE * costs.get(last, 0.0)
                return costs | {size: costs.get(last, 0.0) + slope * (size - last) * (1 if is_busy else 0.5)}
            costs[size] = math.exp(self._level + self._ratios[size])
            slope, last = max(costs[size] - costs.get(last, costs[size]), 0) / (size - last), size
        # A larger tree is never really cheaper, and this frees a size that was unlucky when it was timed.
        return {size: min(cost for other, cost in costs.items() if other >= size) for size in costs}


class Forecast:
    """What one drafter's trees have lately yielded by size: its own probabilities, corrected by its record."""

    def __init__(self) -> None:
        self._promised = self._delivered = 1.0
        self._probabilities, self._weight = [0.0] * SIZES[-1], 1e-9  # summed over recent trees, by node

    @property
    def trust(self) -> float:
        """The tokens that have come for each one that was promised."""
        return min(self._delivered / self._promised, 2)

    def tokens(self, size: int) -> float:
        return min(1 + self.trust * sum(self._probabilities[1:size]) / self._weight, size)

    def add_trees(self, trees: Sequence[HostTree]) -> None:
        totals = summed_by_node(tree.probabilities.tolist() for tree in trees)
        pairs = zip_longest(self._probabilities, totals, fillvalue=0.0)
        self._probabilities = [_DECAY * before + total / len(trees) for before, total in pairs]
        self._weight = _DECAY * self._weight + 1

    def judge(self, reports: Sequence[RowReport]) -> None:
        """Every child of a verified node can be judged, so this goes on while only roots are verified."""
        self._promised, self._delivered = _DECAY * self._promised + 1e-3, _DECAY * self._delivered + 1e-3
        for report in reports:
            links, nodes = (
                zip(report.draft.parents.tolist(), report.draft.probabilities.tolist(), strict=True),
                report.nodes,
            )
            self._promised += sum(probability for parent, probability in links if 0 <= parent < nodes)
            self._delivered += len(report.draft.follow(report.emitted)) - 1


class Workload:
    """What is known about one batch size and context length, on which costs depend."""

    def __init__(self) -> None:
        self.costs = PassCosts()
        self.rounds = self.probes_from = 0
        self.tokens = self.seconds = 0.0
        self.advantage = 0.0  # tokens that the full drafter has lately gained over its fallback, net of its cost
        self.probe_credit, self.probe_rounds = 0.0, 0
        self.draft_seconds: list[float] = [0.0, 0.0]  # the fallback's and the full drafter's, once caught up

    @property
    def rate(self) -> float:
        return self.tokens / max(self.seconds, 1e-9)

    def has_time_to_spare(self) -> bool:
        """False until that is known, and on a device that the batch alone keeps busy."""
        if not self.costs.knows(2):
            return False
        costs = self.costs.seconds()
        chains = {
            size: (1 - _GOOD_ACCEPTANCE**size) / (1 - _GOOD_ACCEPTANCE) for size in costs if self.costs.knows(size)
        }
        return any(tokens * costs[1] > _LEAST_GAIN * costs[size] for size, tokens in chains.items())


class Choice(NamedTuple):
    """How a round was run."""

    workload: Workload
    full: bool
    skips: bool
    is_cut_short: bool  # no more was drafted than was verified


class Controller:
    """Each round calls `start`, `size`, `skips_drafting`, and for a fallback `fallback_budget` and `size_for`.

    Its `record` may come after the next round's calls.
    """

    def __init__(self, fallback_drafts: bool = False, has_choice: bool = True) -> None:
        """The fallback is plain decoding unless it drafts. Without a choice, the drafter is its own fallback."""
        self._fallback_drafts, self._has_choice = fallback_drafts, has_choice
        self._plain_seconds = self._seconds = 0.0  # what recent tokens would have taken with no drafts, and took
        self._workloads: dict[tuple[int, int], Workload] = {}
        self._workload, self._full = Workload(), True
        self._is_new = self._is_busy = self._skips = self._is_cut_short = False
        self._is_timing = False  # whether this round's size was chosen to be timed, and so must stand
        self._forecasts = Forecast(), Forecast()  # the fallback's and the full drafter's
        self._gained = self._paid = 0.0  # the two sides of the advantage, over a longer past
        self.levels: Levels | None = None  # given if the drafter has a network that can be left out

    def _workload_for(self, rows: int, context: int) -> Workload:
        if (rows, context) not in self._workloads:
            workload = Workload()
            timed = [key for key, other in self._workloads.items() if key[1] == context and other.costs.knows(2)]
            # Only a busy device's ratios carry over. With time to spare, the free tree size depends on the rows.
            similar = [
                key for key in timed if key[0] < _SIMILAR_ROWS * rows and not self._workloads[key].has_time_to_spare()
            ]
            if similar:
                nearest = min(similar, key=lambda key: abs(key[0] - rows))
                workload.costs = self._workloads[nearest].costs.for_similar_batch()
            if self._workloads and self._gained <= self._paid:
                workload.advantage, workload.probes_from = -1.0, _ROUNDS_BEFORE_PROBING
            self._workloads[rows, context] = workload
        return self._workloads[rows, context]

    def start(self, rows: int, length: int) -> bool:
        """Whether to run the full drafter rather than its fallback."""
        self._workload = workload = self._workload_for(rows, (length // 512).bit_length())
        workload.rounds += 1
        self._is_cut_short = False
        self._is_new, self._is_busy = rows > 1 and workload.rounds <= _PLAIN_ROUNDS, not workload.has_time_to_spare()
        if workload.probe_credit > 0 and not workload.probe_rounds and workload.rounds > workload.probes_from:
            workload.probe_rounds = _PROBE_ROUNDS
        self._full = self._has_choice and not self._is_new and (workload.advantage >= 0 or workload.probe_rounds > 0)
        if self._full and self._fallback_drafts and self._is_busy:
            self._full, workload.probe_credit = False, min(workload.probe_credit, 0)
        workload.probe_rounds = max(workload.probe_rounds - 1, 0)
        return self._full

    def _best_size(self, workload: Workload, full: bool, sizes: Sequence[int]) -> int:
        costs, forecast, drafting = workload.costs.seconds(), self._forecasts[full], workload.draft_seconds[full]
        speeds = {size: forecast.tokens(size) / max(costs[size] + drafting, 1e-9) for size in sizes}
        if self._is_busy and 1 in speeds and workload.costs.knows(2):
            speeds[1] *= _BUSY_MARGIN
        return max(speeds, key=speeds.__getitem__)

    def size(self, most: int) -> int:
        """Goes by recent trees, not this round's, which a GPU has not yet shown."""
        workload = self._workload
        sizes = [size for size in workload.costs.seconds() if size <= most]
        self._is_timing = True
        if self._is_new:
            return 1
        if not workload.costs.knows(2) and self._fallback_drafts:
            return sizes[-1]
        if self._full and workload.advantage < 0:
            return self._best_size(workload, True, [size for size in sizes if size >= _PROBE_SIZE] or sizes[-1:])
        best = sizes.index(self._best_size(workload, self._full, sizes))
        every = _RETIME_EVERY * (_BUSY_SLOWDOWN if self._is_busy and self._fallback_drafts else 1)
        if workload.rounds % every == 0 and not (self._is_busy and best):
            best += 1 if workload.rounds % (2 * every) else -1
        else:
            self._is_timing = not workload.costs.knows(sizes[best])
        return sizes[min(max(best, 0), len(sizes) - 1)]

    def size_for(self, trees: HostTree, planned: int) -> int:
        """The size that suits these very trees, which the fallback has drafted on the host.

        A sure continuation is worth more nodes than the usual tree, and a wild guess fewer. Many rows even out.
        """
        if self._is_timing or self._is_busy or len(trees.tokens) >= _MANY_ROWS:
            return planned
        workload, trust = self._workload, self._forecasts[False].trust
        promised, costs = list(accumulate(summed_by_node(trees.probabilities.tolist()))), workload.costs.seconds()
        gains = {
            size: trust * promised[size - 1] - workload.rate * costs[size] for size in costs if size <= len(promised)
        }
        return max(gains, key=gains.__getitem__)

    def fallback_budget(self, rows: int, size: int) -> int:
        """A fallback drafts twice what will be verified, to show whether a larger tree would pay.

        The mean of many rows varies little, so they draft only the next size, and that only now and then.
        """
        if rows < _MANY_ROWS or size == 1:
            return max(2 * size, _PROBE_SIZE)
        self._is_cut_short = self._workload.rounds % _WIDER_EVERY != 0
        return size if self._is_cut_short else next((each for each in SIZES if each > size), size)

    @property
    def is_saturated(self) -> bool:
        """Whether this round's rows alone are known to keep the device busy."""
        return self._is_busy and self._workload.costs.knows(2)

    def network_levels(self) -> int:
        assert self.levels is not None
        return self.levels.choose(self._workload.rate)

    def skips_drafting(self, size: int) -> bool:
        """Drafts that will not be verified only keep the forecast fresh, which needs few of them."""
        is_idle = size == 1 and not self._full and self._is_busy
        self._skips = is_idle and self._workload.rounds % _BUSY_SLOWDOWN != 1
        return self._skips

    @property
    def choice(self) -> Choice:
        return Choice(self._workload, self._full, self._skips, self._is_cut_short)

    def record(
        self,
        choice: Choice,
        reports: Sequence[RowReport],
        fallbacks: Sequence[HostTree] | None,
        times: tuple[float, float] | None,
    ) -> None:
        """`fallbacks` is what the fallback would have drafted, if anything. `times` is the seconds that the round
        took until its tree was drafted and from then on, or None if they included a one-off cost."""
        workload, full, skips, is_cut_short = choice
        if not skips:
            self._forecasts[full].judge(reports)
        if not (skips or is_cut_short):
            self._forecasts[full].add_trees([report.draft for report in reports])
        if times is None:
            return
        draft_seconds, seconds = times[0], sum(times)
        size, tokens = reports[0].nodes, sum(len(report.emitted) for report in reports)
        exploring = not workload.costs.knows(size)
        workload.costs.add(size, times[1])
        workload.draft_seconds[full] = min(workload.draft_seconds[full] * 1.05 or math.inf, draft_seconds)
        workload.tokens, workload.seconds = _DECAY * workload.tokens + tokens, _DECAY * workload.seconds + seconds
        probing = full and workload.advantage < 0
        if not full:
            workload.probe_credit += _PROBE_SHARE * seconds
        if exploring:
            return
        costs = workload.costs.seconds()
        self._plain_seconds = 0.998 * self._plain_seconds + costs[1] * tokens / len(reports)
        self._seconds = 0.998 * self._seconds + seconds
        if not full:
            return

        # Both drafters are judged on the same text, which takes out most of the noise.
        other_size, other_tokens = 1, len(reports)
        if fallbacks is not None:
            self._forecasts[False].add_trees(fallbacks)
            other_size = self._best_size(workload, False, [each for each in costs if each <= len(fallbacks[0].tokens)])
            pairs = zip(fallbacks, reports, strict=True)
            other_tokens = sum(len(tree.follow(report.emitted, other_size)) for tree, report in pairs)
        other_drafting, verifying = workload.draft_seconds[False], costs[size] - costs[other_size]
        gained = tokens - other_tokens - workload.rate * verifying
        paid = workload.rate * (workload.draft_seconds[True] - other_drafting)
        least, most = (bound * len(reports) for bound in _ADVANTAGE_RANGE)
        workload.advantage = min(max(workload.advantage + gained - paid, least), most)
        self._gained, self._paid = 0.99 * self._gained + gained, 0.99 * self._paid + paid
        if probing:
            workload.probe_credit -= max(draft_seconds - other_drafting + max(verifying, 0), 0)

    def learning_share(self, updates: int) -> float:
        """How much of its budget learning should use, after this many updates.

        A drafter's gain grows about as the logarithm of its training. Learning goes on in full if that trend
        would cover the drafter's cost within sixteen times the training so far.
        """
        if updates < TRIAL_UPDATES or self._workload.advantage >= 0:
            return 1.0
        growth = math.log(updates) / math.log(updates / 16)
        return 1.0 if self._gained * growth > self._paid else _IDLE_BUDGET

    def spare_share(self, updates: int) -> float:
        """The share of decoding time that learning may take: a little, and half of what speculation has lately saved.

        That keeps the default drafter from falling behind plain decoding. A drafter that has only its weights
        saves nothing until it has learned, so it is not held to this.
        """
        if not self._fallback_drafts:
            return math.inf
        share = _LEAST_LEARNING + max(self._plain_seconds / max(self._seconds, 1e-9) - 1, 0) / 2
        return share if self.levels is None else min(share, self.levels.learning_share(updates))
