"""The decode loop: draft, verify, roll back, until every row has finished."""

import itertools
from functools import partial

import torch

from onlinespec_kernels import Sampling
from onlinespec_kernels.backend import instruction_set
from onlinespec_kernels.tree import MAX_TREE_NODES
from onlinespec_kernels.verify import NO_DISTRIBUTION

from . import host_walk
from .batch import Batch
from .drafters import Drafter
from .drafters.student import CATCH_UP_WIDTHS
from .feedback import Episode, Labels
from .graphs import Graphs, bucket
from .prefill import prefill
from .profiling import Stopwatch, phase
from .request import Request
from .stats import Tally
from .targets import Target
from .transcript import Transcript
from .verifier import RowReport, Verifier

_HEADROOM = 2 * MAX_TREE_NODES  # a tree past the last token, and a drafter's fixed-width catch-up


def default_nodes(target: Target) -> int:
    """About the largest tree that costs little more than one token does, which is when weights are the limit."""
    if target.device.type != "cpu":
        return 32
    return 16 if (instruction_set(), target.dtype) == ("amx", torch.bfloat16) else 8


class Decoder:
    def __init__(self, target: Target, drafter: Drafter, nodes: int, graphs: Graphs, reuse_prefix: bool) -> None:
        self.target, self.drafter, self.nodes, self.graphs = target, drafter, nodes, graphs
        self._reuse_prefix, self._stopwatch = reuse_prefix, Stopwatch(target.device)
        self._held: dict[int, list[list[int]]] = {}  # the last request's cached tokens, by version of the weights
        self._storage: Batch | None = None
        self.keeps_episodes = False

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
            storage = Batch.allocate(self.target, rows, capacity, self.nodes, self.drafter.taps)
            self.verifier = Verifier(self.target, storage, self.drafter.taps)
            self.drafter.allocate(storage)
            self._storage = storage
        assert self._storage is not None
        return self._storage

    def forget_prefix(self) -> None:
        self._held.clear()

    def _prefill(self, request: Request) -> Batch:
        rows, longest = len(request.prompts), max(map(len, request.prompts))
        batch = self.reserve(rows, longest + request.max_new_tokens).first(bucket(rows))
        sampling = Sampling.create(
            batch.rows, temperature=request.temperature, top_k=request.top_k, top_p=request.top_p, seed=request.seed
        )
        for setting, value in zip(batch.sampling, sampling, strict=True):
            setting.copy_(value)
        held, self._held = self._held.get(self.target.weights_version(), []) if self._held else [], {}
        prefill(self.target, batch, request, self.drafter.taps, held)
        self.drafter.begin(request)
        return batch

    def _draft(self, batch: Batch, drafter: Drafter) -> None:
        with phase("draft"):
            key = ("draft", batch.rows, drafter.prepare(batch))
            self.graphs.run(key, lambda: batch.tree.copy_(drafter.propose(batch)), drafter.capturable)

    def _tree_size(self, drafter: Drafter) -> int:
        return min(self.nodes, drafter.max_nodes)

    def _verify(self, batch: Batch, drafter: Drafter) -> None:
        nodes = self._tree_size(drafter)
        with phase("verify"):
            region = partial(self.verifier.verify, batch, nodes, drafter.draft_probs)
            self.graphs.run(("verify", batch.rows, nodes, id(drafter.draft_probs)), region, self.target.capturable)

    def _roll_back(self, batch: Batch, nodes: int) -> None:
        with phase("rollback"):
            self.graphs.run(("rollback", batch.rows, nodes), partial(self.verifier.roll_back, batch, nodes))

    def _round(self, batch: Batch, transcript: Transcript, tally: Tally) -> list[RowReport]:
        request, verifier, drafter = transcript.request, self.verifier, self.drafter.choose()
        nodes = self._tree_size(drafter)
        self._stopwatch.mark(0)
        self._draft(batch, drafter)
        if request.lockstep:
            host_walk.pad_finished_rows(batch, transcript)
        self._stopwatch.mark(1)
        self._verify(batch, drafter)
        self._stopwatch.mark(2)
        if request.processors is not None:
            with request.callers_mode():
                host_walk.walk(batch, verifier.logits(batch, nodes), verifier.verdict(batch, nodes), transcript)
        self._roll_back(batch, nodes)
        reports = verifier.read(batch, nodes)
        tally.draft_seconds += self._stopwatch.seconds(0, 1)
        tally.verify_seconds += self._stopwatch.seconds(1, 2)
        return reports

    def warm_up(self, rows: int, length: int) -> None:
        """Records every region that requests of this size will use. Nothing is learned or read back."""
        ids = torch.zeros(rows, CATCH_UP_WIDTHS[-1] + 1, dtype=torch.int64, device="cpu")
        request = Request(ids, ids.tolist(), max_new_tokens=0, learn=False)
        self.reserve(rows, length)
        batch = self._prefill(request)
        for drafter, width in itertools.product(self.drafter.choices, CATCH_UP_WIDTHS):
            drafter.begin(request)
            batch.host_lengths[:] = [width] * rows
            self._draft(batch, drafter)
            if width == CATCH_UP_WIDTHS[0]:
                self._verify(batch, drafter)
                self._roll_back(batch, self._tree_size(drafter))

    def decode(self, request: Request, tally: Tally) -> tuple[Transcript, list[Episode]]:
        with phase("prefill"):
            batch = self._prefill(request)
        transcript = Transcript(request)
        labels = [Labels() for _ in request.prompts]
        active = list(range(len(labels)))
        while not transcript.done:
            reports = self._round(batch, transcript, tally)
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
        if self._reuse_prefix and request.learn:
            cached = [(prompt + text)[:-1] for prompt, text in zip(request.prompts, texts, strict=True)]
            self._held = {self.target.weights_version(): cached}
        if not (request.learn and self.keeps_episodes):
            return transcript, []
        rows = zip(labels, request.prompts, texts, batch.features, strict=False)
        return transcript, [
            row.episode(prompt, text, features, request.temperature) for row, prompt, text, features in rows
        ]
