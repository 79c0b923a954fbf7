"""Processes what the next round does not depend on: labels, statistics, and what the drafter and controller learn.

That is most of the host's work in a round. On a GPU it waits until the device is busy with the next pass.
"""

from dataclasses import dataclass, field
from functools import cached_property

from ..core.plan import Plan
from ..core.report import Report, RowReport
from ..core.sequence import Sequence
from ..core.tree import HostTree
from ..drafters import Drafter
from .controller import Observation, Planner


@dataclass
class RoundOutput:
    sequences: list[Sequence]
    rows: int  # of the batch, padding included
    plan: Plan
    report: Report
    fallback: HostTree | None  # see `Draft`
    unprocessed: dict[Sequence, int]  # the sequences that have advanced, with their rows
    drafted: HostTree | None = None  # the drafter's own trees, if others were verified; see `Guidance`
    seconds: tuple[float, float] | None = None  # see `Observation`
    processed: dict[int, RowReport] = field(default_factory=dict)  # by row

    @cached_property
    def row_of(self) -> dict[Sequence, int]:
        return {sequence: row for row, sequence in enumerate(self.sequences)}


class OutputProcessor:
    """Holds one round's output at a time. The planner sees it last, by when callers have made their choices."""

    def __init__(self, drafter: Drafter, planner: Planner, vocabulary: int) -> None:
        self._drafter, self._planner, self._vocabulary = drafter, planner, vocabulary
        self.output: RoundOutput | None = None

    def process(self, sequence: Sequence, report: RowReport) -> None:
        if sequence.labels is not None:
            sequence.labels.add(report)
        if sequence.is_running:
            self._drafter.observe(sequence, report)
        sequence.stats.add_round(report, sequence.params.temperature, self._vocabulary)
        if report.emitted and self.output is not None and sequence in self.output.row_of:
            self.output.processed[self.output.row_of[sequence]] = report

    def flush(self, sequence: Sequence) -> None:
        """Processes a sequence's row, if that is still due. Call it before using its labels or taking its pages."""
        if self.output is not None and (row := self.output.unprocessed.pop(sequence, None)) is not None:
            self.process(sequence, self.output.report.row(row))

    def flush_all(self) -> None:
        for sequence in list(self.output.unprocessed) if self.output is not None else ():
            self.flush(sequence)

    def finish_round(self) -> None:
        """Processes all that is due, and shows the round to the planner."""
        self.flush_all()
        output, self.output = self.output, None
        if output is not None and output.processed:
            fallbacks = [] if output.fallback is None else list(map(output.fallback.row, output.processed))
            reports = list(output.processed.values())
            if output.drafted is not None:  # the planner forecasts what the drafter alone is worth
                reports = [each._replace(draft=output.drafted.row(row)) for row, each in output.processed.items()]
            self._planner.observe(Observation(output.rows, output.plan, reports, fallbacks, output.seconds))

    def discard(self) -> None:
        self.output = None
