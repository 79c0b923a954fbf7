"""The decode loop: draft, verify, roll back, until every row has finished."""

from functools import partial

import torch
from torch import Tensor

from onlinespec_kernels import Sampling
from onlinespec_kernels.tree import MAX_TREE_NODES
from onlinespec_kernels.verify import NO_DISTRIBUTION

from . import host_walk
from .batch import Batch
from .controller import SIZES, Controller, size_limit
from .drafters import Drafter
from .drafters.student import CATCH_UP_WIDTHS
from .feedback import Episode, Labels
from .graphs import Graphs, bucket
from .learners.background import Background
from .prefill import prefill
from .prefixes import Prefixes
from .profiling import Stopwatch, phase
from .request import Request
from .stats import Tally
from .targets import Target
from .transcript import Transcript
from .verifier import RowReport, Verifier

_HEADROOM = 2 * MAX_TREE_NODES  # a tree past the last token, and a drafter's fixed-width catch-up


class Decoder:
    def __init__(
        self, target: Target, drafter: Drafter, nodes: int | None, graphs: Graphs, reuse_prefix: bool | None
    ) -> None:
        """Without a fixed number of `nodes`, a controller sizes each tree and decides when to draft at all."""
        self.target, self.drafter, self.nodes, self.graphs = target, drafter, nodes, graphs
        self._prefixes = Prefixes(target, reuse_prefix, graphs)
        self._stopwatch = Stopwatch(target.device)
        self._storage: Batch | None = None
        self.keeps_episodes = False
        self.background: Background | None = None  # where newer weights may be waiting
        self._fallback = drafter.fallback or Drafter()
        self.controller: Controller | None = None
        if nodes is None and drafter.max_nodes > 1:
            self.controller = Controller(drafter.fallback is not None, has_choice=drafter.fallback is not drafter)

    def reserve(self, rows: int, length: int) -> Batch:
        """A batch with room for `rows` texts of `length` tokens."""
        rows, capacity, old = bucket(rows), bucket(max(length + _HEADROOM, 512)), self._storage
        if old is None or old.rows < rows or old.capacity < capacity:
            # Growing both ways at once could multiply a wide request by a long one.
            if old is not None and max(rows, old.rows) * max(capacity, old.capacity) <= 4 * rows * capacity:
                rows, capacity = max(rows, old.rows), max(capacity, old.capacity)
            self._storage = old = None  # freed before its successor is allocated
            self.graphs.clear()
            self.forget_prefix()
            nodes = self.nodes or (size_limit(rows) if self.controller else 1)
            storage = Batch.allocate(self.target, rows, capacity, nodes, self.drafter.taps)
            self.verifier = Verifier(self.target, storage, self.drafter.taps)
            self.drafter.allocate(storage)
            self._storage = storage
        return self.storage

    @property
    def storage(self) -> Batch:
        """The batch that was last reserved."""
        assert self._storage is not None
        return self._storage

    def forget_prefix(self) -> None:
        self._prefixes.forget()

    def _prefill(self, request: Request) -> Batch:
        rows, longest = len(request.prompts), max(map(len, request.prompts))
        batch = self.reserve(rows, longest + request.max_new_tokens).first(bucket(rows))
        sampling = Sampling.create(
            batch.rows, temperature=request.temperature, top_k=request.top_k, top_p=request.top_p, seed=request.seed
        )
        for setting, value in zip(batch.sampling, sampling, strict=True):
            setting.copy_(value)
        prefill(self.target, batch, request, self.drafter.taps, self._prefixes.take(request.prompts))
        self.drafter.begin(request)
        return batch

    def _draft(self, batch: Batch, drafter: Drafter) -> None:
        with phase("draft"):
            key = ("draft", batch.rows, drafter.prepare(batch))
            self.graphs.run(key, lambda: batch.tree.copy_(drafter.propose(batch)), drafter.capturable)

    def _verify(self, batch: Batch, nodes: int, draft_probs: Tensor | None) -> None:
        with phase("verify"):
            region = partial(self.verifier.verify, batch, nodes, draft_probs)
            self.graphs.run(("verify", batch.rows, nodes, id(draft_probs)), region, self.target.capturable)

    def _roll_back(self, batch: Batch, nodes: int) -> None:
        with phase("rollback"):
            self.graphs.run(("rollback", batch.rows, nodes), partial(self.verifier.roll_back, batch, nodes))

    def _round(self, batch: Batch, transcript: Transcript, active: list[int], tally: Tally) -> list[RowReport]:
        request, verifier, controller, watch = transcript.request, self.verifier, self.controller, self._stopwatch
        full = controller is None or controller.start(batch.rows, max(batch.host_lengths))
        drafter, regions = self.drafter.choose() if full else self._fallback, len(self.graphs)
        most = min(batch.nodes, drafter.max_nodes)
        nodes = most if controller is None else controller.size(most)
        # Twice the size lets the controller see whether a larger tree would pay.
        self._fallback.wanted_nodes = MAX_TREE_NODES if full else max(2 * nodes, 4)
        watch.mark(0)
        self._draft(batch, drafter)
        if request.lockstep:
            host_walk.pad_finished_rows(batch, transcript)
        watch.mark(1)
        self._verify(batch, nodes, drafter.draft_probs)
        watch.mark(2)
        if request.processors is not None:
            with request.callers_mode():
                host_walk.walk(batch, verifier.logits(batch, nodes), verifier.verdict(batch, nodes), transcript)
        self._roll_back(batch, nodes)
        reports = verifier.read(batch, nodes)

        draft_seconds, verify_seconds = watch.seconds(0, 1), watch.seconds(1, 2)
        tally.draft_seconds += draft_seconds
        tally.verify_seconds += verify_seconds
        if controller is not None and (rows := [row for row in active if reports[row].emitted]):
            fallbacks = self._fallback.latest and [self._fallback.latest[row] for row in rows]
            recorded = len(self.graphs) > regions
            controller.record(
                [reports[row] for row in rows], fallbacks, None if recorded else (draft_seconds, verify_seconds)
            )
        return reports

    def warm_up(self, rows: int, length: int) -> None:
        """Records every region that requests of this size will use. Nothing is learned or read back."""
        ids = torch.zeros(rows, CATCH_UP_WIDTHS[-1] + 1, dtype=torch.int64, device="cpu")
        request = Request(ids, ids.tolist(), max_new_tokens=0, learn=False)
        self.reserve(rows, length)
        batch = self._prefill(request)
        for drafter in [*self.drafter.choices, *[self._fallback] * (self.controller is not None)]:
            for width in CATCH_UP_WIDTHS:
                drafter.begin(request)
                batch.host_lengths[:] = [width] * rows
                self._draft(batch, drafter)
            most = min(batch.nodes, drafter.max_nodes)
            for nodes in [size for size in SIZES if size <= most] if self.controller else [most]:
                self._verify(batch, nodes, drafter.draft_probs)
                self._roll_back(batch, nodes)

    def decode(self, request: Request, tally: Tally) -> tuple[Transcript, list[Episode]]:
        with phase("prefill"):
            batch = self._prefill(request)
        transcript = Transcript(request)
        labels = [Labels() for _ in request.prompts]
        active = list(range(len(labels)))
        while not transcript.done:
            if self.background is not None:
                tally.updates += self.background.swap(self.drafter.students)
            reports = self._round(batch, transcript, active, tally)
            for row, report in enumerate(reports):
                batch.host_lengths[row] += len(report.emitted)
            for row in active:
                if request.processors is None:
                    transcript.extend(row, reports[row].emitted)
                labels[row].add(reports[row])
                self.drafter.observe(row, reports[row])
                tally.add_round(reports[row], request.temperature, self.target.vocabulary)
            with request.callers_mode():
                transcript.flush()
            for row in list(active):
                if not transcript.is_open(row):
                    active.remove(row)
                    if not request.lockstep:
                        batch.ends[row] = 0
                elif reports[row].failed:
                    self._storage = None  # NaN left in a cache could reach a later request
                    raise FloatingPointError(NO_DISTRIBUTION)
        texts = [text[: transcript.width] for text in transcript.rows]
        tally.requests += len(texts)
        tally.tokens += sum(map(len, texts))
        if request.learn:
            self._prefixes.keep([(prompt + text)[:-1] for prompt, text in zip(request.prompts, texts, strict=True)])
        if not (request.learn and self.keeps_episodes):
            return transcript, []
        rows = zip(labels, request.prompts, texts, batch.features, strict=False)
        return transcript, [
            row.episode(prompt, text, features, request.temperature) for row, prompt, text, features in rows
        ]
