"""What is noted of a round though the next does not depend on it: labels, statistics, and what there is to learn.

That is most of the host's work. It can wait until the device is busy with the next pass.
"""

from dataclasses import dataclass, field
from functools import cached_property

from ..core.report import Report, RowReport
from ..core.sequence import Sequence
from ..core.tree import HostTree
from ..drafters import Drafter
from .controller import Choice, Controller


@dataclass
class Outcome:
    sequences: list[Sequence]
    report: Report
    due: dict[Sequence, int]  # the rows that have advanced, and have yet to be entered
    fallback: HostTree | None  # see `Draft`
    choice: Choice | None  # if the controller made it
    times: tuple[float, float] | None = None  # see `Controller.record`
    entered: dict[int, RowReport] = field(default_factory=dict)  # by row

    @cached_property
    def rows(self) -> dict[Sequence, int]:
        return {sequence: row for row, sequence in enumerate(self.sequences)}


class OutputProcessor:
    """Holds one round at a time. The controller hears of it last, by when callers have made their choices."""

    def __init__(self, drafter: Drafter, controller: Controller | None, vocabulary: int) -> None:
        self._drafter, self._controller, self._vocabulary = drafter, controller, vocabulary
        self.outcome: Outcome | None = None

    def enter(self, sequence: Sequence, report: RowReport) -> None:
        if sequence.labels is not None:
            sequence.labels.add(report)
        if sequence.pages:
            self._drafter.observe(sequence, report)
        sequence.stats.add_round(report, sequence.temperature, self._vocabulary)
        if report.emitted and self.outcome is not None and sequence in self.outcome.rows:
            self.outcome.entered[self.outcome.rows[sequence]] = report

    def settle(self, sequence: Sequence) -> None:
        """Enters whatever is due for it. This must precede any use of its labels, and the loss of its pages."""
        if self.outcome is not None and (row := self.outcome.due.pop(sequence, None)) is not None:
            self.enter(sequence, self.outcome.report.row(row))

    def settle_all(self) -> None:
        for sequence in list(self.outcome.due) if self.outcome is not None else ():
            self.settle(sequence)

    def close(self) -> None:
        self.settle_all()
        outcome, self.outcome = self.outcome, None
        if outcome is None or outcome.choice is None or not outcome.entered:
            return
        assert self._controller is not None
        fallbacks = None if outcome.fallback is None else list(map(outcome.fallback.row, outcome.entered))
        self._controller.record(outcome.choice, list(outcome.entered.values()), fallbacks, outcome.times)
