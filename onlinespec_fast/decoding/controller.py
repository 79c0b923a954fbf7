"""Chooses how far each round drafts and how much it verifies: whatever gives the most tokens for its cost.

The tokens come from the `Forecast` and the costs from the `CostModel`. Both learn only from rounds that are run, so a
small share of the time goes to probes: rounds that try a neighbour of the best plan. No estimate is ever final.
"""

from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto
from itertools import pairwise, starmap
from operator import truediv
from typing import NamedTuple

from ..core.plan import Plan
from ..core.report import RowReport
from ..core.tree import HostTree
from .cost_model import CostModel
from .forecast import Forecast

SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # each is a graph to capture, for each number of rows
_PLAIN_ROUNDS = 16  # that a new number of rows starts with; most pass sooner than capturing their trees would pay
_LEAST_SAVING = 0.08  # in a node's cost, for a size to beat several rounds of the one below, which see more of the text
_FEW_ROWS = 4  # the mean of more trees than this varies too little for a look at each to be worth its time

# Each kind of probe earns a share of every round, and pays what it is expected to lose. Both are counted in rounds.
_PROBE_SHARE, _MOST_CREDIT = 0.004, 2.0
_LEAST_PRICE = 0.15  # so a neighbour that seems just as good gets about one round in 40
_DOUBT = 4  # a probe is cheaper while its price is within so many standard errors of the cost model

# A pass empties the CPU's caches, after which this code is several times slower. So it learns from rounds in groups.
_ROUNDS_PER_UPDATE, _FIRST_ROUNDS = 8, 64
_SPEEDUP_DECAY = 0.998  # per round


class Observation(NamedTuple):
    """A round that has been run."""

    rows: int
    plan: Plan
    reports: Sequence[RowReport]
    fallbacks: Sequence[HostTree]  # what the fallback drafted as a part of the whole drafter, if anything
    seconds: tuple[float, float] | None  # until its tree was drafted, and from then on; None if it was disturbed


class Probe(Enum):
    """Where a probe goes from the best plan. None goes shallower, since every tree shows what that would give."""

    ALL_STEPS = auto()  # from none, since one step may not pay where several do
    DEEPER = auto()
    LARGER = auto()
    SMALLER = auto()


_OF_SIZE = {Probe.LARGER: 1, Probe.SMALLER: -1}


def size_limit(rows: int) -> int:
    """Returns the largest tree worth allocating for: past a thousand tokens a pass, no device verifies for free."""
    return max(size for size in SIZES if size * rows <= 1024 or size <= 4)


def _best(values: Sequence[float]) -> int:
    return values.index(max(values))


class Planner:
    """Plans every round alike, with all of the drafter's steps and nodes. It serves an engine with fixed `nodes`."""

    speedup: float | None = None  # of recent rounds over plain decoding, if that is measured

    def sizes(self, max_nodes: int) -> tuple[int, ...]:
        """Returns every number of nodes that a plan may verify."""
        return (max_nodes,)

    def steps(self, max_steps: int) -> Sequence[int]:
        """Returns every number of steps that a plan may draft."""
        return [max_steps]

    def plan(self, rows: int, max_steps: int, max_nodes: int) -> Plan:
        return Plan(max_steps, max_nodes, max_nodes)

    def refine(self, plan: Plan, trees: HostTree) -> Plan:
        """Returns the latest plan with the size that suits its trees, once those have been drafted on the host."""
        return plan

    def refine_guided(self, plan: Plan, trees: HostTree, rows: int, max_nodes: int) -> Plan:
        """Returns the latest plan with the size that suits trees to which a grammar or a prediction has added."""
        return plan

    def observe(self, observation: Observation) -> None:
        """Learns from a round. On a GPU this comes after the next round's `plan`."""


class _Options:
    """What every plan for some rows is expected to cost and to yield, as [steps][size], and which is the fastest."""

    def __init__(self, sizes: tuple[int, ...], tokens: list[list[float]], costs: list[list[float]]) -> None:
        self.sizes, self._tokens, self.costs = sizes, tokens, costs
        self._speeds = [list(map(truediv, *pair)) for pair in zip(tokens, costs, strict=True)]
        self.steps = _best(list(map(max, self._speeds)))
        self.index = _best(self._speeds[self.steps])
        self.rate = self._speeds[self.steps][self.index]  # tokens for a unit of cost
        self.node_prices: tuple[float, ...] = (0.0,)
        for (below, cheaper), (above, dearer) in pairwise(zip(sizes, costs[-1], strict=True)):
            self.node_prices += (self.rate * (dearer - cheaper) / (above - below),) * (above - below)

    def largest_refined(self, steps: int) -> int:
        """Returns the size past which even a sure continuation is better left to the next round."""
        per_node, index = list(map(truediv, self.costs[steps], self.sizes)), self.index
        while index + 1 < len(per_node) and per_node[index + 1] < (1 - _LEAST_SAVING) * per_node[index]:
            index += 1
        return self.sizes[index]

    def neighbour(self, probe: Probe) -> tuple[int, int] | None:
        """Returns the steps and the size's index of the best plan in a probe's direction, if there is any."""
        speeds, steps = self._speeds, self.steps
        if probe in _OF_SIZE:
            if not 0 <= (index := self.index + _OF_SIZE[probe]) < len(self.sizes):
                return None
            return _best([row[index] for row in speeds]) if steps else 0, index
        deeper = steps + 1 if steps else len(speeds) - 1
        is_possible = 0 < deeper < len(speeds) and probe is (Probe.DEEPER if steps else Probe.ALL_STEPS)
        return (deeper, _best(speeds[deeper])) if is_possible else None

    def loss(self, steps: int, index: int) -> float:
        """Returns the time that a round of this plan loses, in rounds of the fastest."""
        return (self.costs[steps][index] - self._tokens[steps][index] / self.rate) / self.costs[self.steps][self.index]


class Controller(Planner):
    """Plans each round from calibrated probabilities and measured costs."""

    def __init__(self, has_fallback: bool) -> None:
        """A drafter that `has_fallback` drafts even with no steps, on the host and at little cost."""
        self._has_fallback, self._costs, self._forecast = has_fallback, CostModel(), Forecast()
        self._rounds, self._credit = Counter[int](), dict.fromkeys(Probe, _MOST_CREDIT)
        self._unlearned: list[Observation] = []
        self._options: dict[tuple[int, int, int], _Options] = {}  # by the arguments of `plan`, until the next update
        self._latest: _Options | None = None
        self._probe: Probe | None = None
        self._repeats_probe = self._has_taken_steps = False
        self._tokens = self._cost = 1.0  # decayed sums, for `speedup`

    def sizes(self, max_nodes: int) -> tuple[int, ...]:
        """A drafter's own limit is one too, unless it is so near the one below that no timing could tell them apart."""
        sizes = tuple(size for size in SIZES if size <= max_nodes)
        return (*sizes, max_nodes) if max_nodes >= 1.25 * sizes[-1] else sizes

    def steps(self, max_steps: int) -> Sequence[int]:
        return range(max_steps + 1)

    def plan(self, rows: int, max_steps: int, max_nodes: int) -> Plan:
        """Goes by past rounds, since this round's draft has yet to be made and may never leave the GPU."""
        self._rounds[rows] += 1
        if max_nodes == 1 or (rows > 1 and self._rounds[rows] <= _PLAIN_ROUNDS):
            self._latest = None
            return Plan(0, 1, 1)
        if (key := (rows, max_steps, max_nodes)) not in self._options:
            self._options[key] = self._weigh(*key)
        options = self._latest = self._options[key]
        steps, index = self._next_probe(rows, options) or (options.steps, options.index)
        nodes = options.sizes[index]
        if steps or not self._has_fallback:
            draft_nodes = max_nodes if steps else 1
        else:  # few rows draft twice the planned size, since `refine` may find that their trees are worth it
            draft_nodes = min(max(2 * nodes, 4), max_nodes) if rows <= _FEW_ROWS else nodes
        unit = self._costs.unit_seconds
        return Plan(steps, draft_nodes, nodes, unit and options.rate * rows / unit, options.node_prices)

    def _weigh(self, rows: int, max_steps: int, max_nodes: int) -> _Options:
        sizes = self.sizes(max_nodes)
        verifying, (not_drafting, drafting) = self._costs.verifying(rows, sizes), self._costs.drafting(rows, max_steps)
        costs = [[draft + cost for cost in verifying] for draft in drafting]
        if rows > _FEW_ROWS:
            costs[0][0] = 1 + not_drafting
        return _Options(sizes, self._forecast.tokens(max_steps, sizes), costs)

    def _next_probe(self, rows: int, options: _Options) -> tuple[int, int] | None:
        """Returns the steps and the size's index of a probe that has credit, if any, and charges for it."""
        self._credit = {probe: min(credit + _PROBE_SHARE, _MOST_CREDIT) for probe, credit in self._credit.items()}
        # A probe is compared with the rounds on both sides of it, so those are none. One that wakes the drafter takes
        # two rounds, since the first also pays for catching up with the texts.
        due = [] if self._probe else [probe for probe, credit in self._credit.items() if credit > 0]
        for probe in [Probe.ALL_STEPS] if self._repeats_probe else due:
            if (neighbour := options.neighbour(probe)) is not None:
                price = max(options.loss(*neighbour), _LEAST_PRICE)
                if probe in _OF_SIZE:
                    error = self._costs.error(rows, options.sizes[options.index], options.sizes[neighbour[1]])
                    price *= (price / max(price, _DOUBT * error)) ** 2
                self._credit[probe] -= price
                self._probe, self._repeats_probe = probe, probe is Probe.ALL_STEPS and not self._repeats_probe
                return neighbour
        self._probe, self._repeats_probe = None, False
        return None

    def refine(self, plan: Plan, trees: HostTree) -> Plan:
        """A sure continuation is worth more nodes than the usual tree, and a wild guess fewer."""
        if len(trees.tokens) > _FEW_ROWS or self._probe or (options := self._latest) is None:
            return plan
        largest = min(plan.draft_nodes, options.largest_refined(plan.steps))
        sizes = [size for size in options.sizes if size <= largest]
        pairs = zip(self._forecast.tokens_of(trees, plan.steps, sizes), options.costs[plan.steps], strict=False)
        return plan._replace(verify_nodes=sizes[_best([tokens - options.rate * cost for tokens, cost in pairs])])

    def refine_guided(self, plan: Plan, trees: HostTree, rows: int, max_nodes: int) -> Plan:
        """Such trees often beat the forecast by far, so any size may be taken.

        Time has its recent price, or the tree's own best rate if that is higher: a sure continuation that is left
        over is still sure in the next round, while a node after a wrong one is lost.
        """
        if self._probe and self._latest is not None:
            return plan
        sizes, reach = self.sizes(max_nodes), trees.probabilities.mean(0).cumsum().tolist()
        pairs = list(zip((reach[size - 1] for size in sizes), self._costs.verifying(rows, sizes), strict=True))
        rate = max(self.speedup or 1.0, self._latest.rate if self._latest else 1.0, *starmap(truediv, pairs))
        return plan._replace(verify_nodes=sizes[_best([tokens - rate * cost for tokens, cost in pairs])])

    def observe(self, observation: Observation) -> None:
        self._unlearned.append(observation)
        if len(self._unlearned) >= _ROUNDS_PER_UPDATE or self._rounds[observation.rows] <= _FIRST_ROUNDS:
            observations, self._unlearned, self._options = self._unlearned, [], {}
            for each in observations:
                self._learn(each)

    def _learn(self, observation: Observation) -> None:
        rows, plan, reports, fallbacks, seconds = observation
        some = slice(None, None, -(-len(reports) // _FEW_ROWS))  # a few rows, of every age, stand for all
        self._forecast.observe(plan.steps, plan.draft_nodes, reports[some], fallbacks[some])
        self._costs.observe_pass(rows, plan.verify_nodes, None if seconds is None else seconds[1])
        has_caught_up, self._has_taken_steps = plan.steps > 0 and not self._has_taken_steps, plan.steps > 0
        if seconds is None or not (unit := self._costs.unit_seconds):
            return
        if has_caught_up:
            self._credit[Probe.ALL_STEPS] -= max(seconds[0] / unit - self._costs.drafting(rows, plan.steps)[1][-1], 0)
        else:
            self._costs.observe_draft(rows, plan, seconds[0] / unit)
        self._tokens = _SPEEDUP_DECAY * self._tokens + sum(len(each.emitted) for each in reports) / len(reports)
        self._cost = _SPEEDUP_DECAY * self._cost + sum(seconds) / unit
        self.speedup = self._tokens / self._cost
