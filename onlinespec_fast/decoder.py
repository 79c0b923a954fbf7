"""The decode loop: draft, verify, roll back, until every row has finished."""

import itertools
from functools import partial

import torch
from torch import Tensor

from onlinespec_kernels import Sampling
from onlinespec_kernels.tree import MAX_TREE_NODES
from onlinespec_kernels.verify import NO_DISTRIBUTION

from . import host_walk
from .batch import Batch
from .drafters import Drafter
from .drafters.student import CATCH_UP_WIDTHS
from .feedback import Episode, Labels
from .graphs import Graphs, bucket
from .profiling import phase
from .request import Request
from .stats import Tally
from .targets import Target
from .transcript import Transcript
from .verifier import RowReport, Verifier

_HEADROOM = 2 * MAX_TREE_NODES  # a tree past the last token, and a drafter's fixed-width catch-up


class Decoder:
    def __init__(self, target: Target, drafter: Drafter, nodes: int, graphs: Graphs) -> None:
        self.target, self.drafter, self.nodes, self.graphs = target, drafter, nodes, graphs
        self._storage: Batch | None = None

    def reserve(self, rows: int, length: int) -> Batch:
        """A batch with room for `rows` texts of `length` tokens."""
        rows, capacity, old = bucket(rows), bucket(max(length + _HEADROOM, 512)), self._storage
        if old is None or old.rows < rows or old.capacity < capacity:
            # Growing both ways at once could multiply a wide request by a long one.
            if old is not None and max(rows, old.rows) * max(capacity, old.capacity) <= 4 * rows * capacity:
                rows, capacity = max(rows, old.rows), max(capacity, old.capacity)
            self._storage = old = None  # freed before its successor is allocated
            self.graphs.clear()
            storage = Batch.allocate(self.target, rows, capacity, self.nodes, self.drafter.taps)
            self.verifier = Verifier(self.target, storage, self.drafter.taps)
            self.drafter.allocate(storage)
            self._storage = storage
        assert self._storage is not None
        return self._storage

    def _prefill(self, request: Request) -> Batch:
        """Caches all of each prompt but its last token, which is the first tree's root."""
        prompts, device = request.prompts, self.target.device
        batch = self.reserve(len(prompts), max(map(len, prompts)) + request.max_new_tokens).first(bucket(len(prompts)))
        settings = {"temperature": request.temperature, "top_k": request.top_k, "top_p": request.top_p}
        for setting, value in zip(
            batch.sampling, Sampling.create(batch.rows, seed=request.seed, **settings), strict=True
        ):  # type: ignore[arg-type]
            setting.copy_(value)
        batch.lengths.zero_()
        batch.ends.zero_()  # rows that only fill the bucket never advance
        batch.host_lengths[:] = [len(prompt) - 1 for prompt in prompts]
        for index, prompt in enumerate(prompts):
            row = slice(index, index + 1)
            batch.text[index, : len(prompt)] = torch.tensor(prompt, device=device)
            batch.ends[index] = len(prompt) - 1 + request.max_new_tokens
            tokens, cache = batch.text[row, : len(prompt) - 1], batch.cache.rows(row)
            self.target.prefill(tokens, cache, request.prefill_chunk, self.drafter.taps, batch.features[row])
        self.drafter.begin(request)
        return batch

    def _draft(self, batch: Batch, drafter: Drafter) -> None:
        with phase("draft"):
            key = ("draft", batch.rows, drafter.prepare(batch))
            self.graphs.run(key, lambda: batch.tree.copy_(drafter.propose(batch)), drafter.capturable)

    def _verify(self, batch: Batch, draft_probs: Tensor | None) -> None:
        with phase("verify"):
            region = partial(self.verifier.verify, batch, self.nodes, draft_probs)
            self.graphs.run(("verify", batch.rows, self.nodes, id(draft_probs)), region, self.target.capturable)

    def _roll_back(self, batch: Batch) -> None:
        with phase("rollback"):
            self.graphs.run(("rollback", batch.rows, self.nodes), partial(self.verifier.roll_back, batch, self.nodes))

    def _round(self, batch: Batch, transcript: Transcript) -> list[RowReport]:
        request, verifier, nodes = transcript.request, self.verifier, self.nodes
        drafter = self.drafter.choose()
        self._draft(batch, drafter)
        if request.lockstep:
            host_walk.pad_finished_rows(batch, transcript)
        self._verify(batch, drafter.draft_probs)
        if request.processors is not None:
            host_walk.walk(batch, verifier.logits(batch, nodes), verifier.verdict(batch, nodes), transcript)
        self._roll_back(batch)
        return verifier.read(batch, nodes)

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
                self._verify(batch, drafter.draft_probs)
                self._roll_back(batch)

    def decode(self, request: Request, tally: Tally) -> tuple[Transcript, list[Episode]]:
        with phase("prefill"):
            batch = self._prefill(request)
        transcript = Transcript(request)
        labels = [Labels() for _ in request.prompts]
        active = list(range(len(labels)))
        while not transcript.done:
            reports = self._round(batch, transcript)
            for row, report in enumerate(reports):
                batch.host_lengths[row] += len(report.emitted)
            for row in active:
                if request.processors is None:
                    transcript.extend(row, reports[row].emitted)
                labels[row].add(reports[row])
                self.drafter.observe(row, reports[row])
                tally.rounds += 1
            transcript.flush()
            for row in list(active):
                if not transcript.is_open(row):
                    active.remove(row)
                    if not request.lockstep:
                        batch.ends[row] = 0
                elif reports[row].failed:
                    raise FloatingPointError(NO_DISTRIBUTION)
        texts = [text[: transcript.width] for text in transcript.rows]
        tally.tokens += sum(map(len, texts))
        if not (request.learn and self.drafter.students):
            return transcript, []
        rows = zip(labels, request.prompts, texts, batch.features, strict=False)
        return transcript, [
            row.episode(prompt, text, features, request.temperature) for row, prompt, text, features in rows
        ]
