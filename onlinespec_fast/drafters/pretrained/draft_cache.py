"""Keeps a pretrained drafter's cache up with the texts, and knows what earlier texts have left in it.

Its keys and values lie in the same pages as the target's, so they are shared and evicted with those. But it lags while
the controller has it switched off, so it counts for itself how far each page is filled.
"""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from onlinespec_kernels import Chains
from onlinespec_kernels.tree import MAX_TREE_NODES

from ...core.batch import Batch
from ...core.cache import Cache
from ...core.sequence import PREFILL_CHUNK, Sequence
from ...kv_cache.pages import HEADROOM, Pages
from ...runtime.transfers import Upload
from ...targets.parts import Placement
from ..base import Workspace
from ..neural import CATCH_UP_WIDTHS
from .network import Network


class DraftCache:
    def __init__(self, network: Network, pages: Pages, workspace: Workspace, columns: slice) -> None:
        """`columns` are the network's among the target's features."""
        self._network, self._runner, self._pages, self._graphs = network, network.runner, pages, workspace.graphs
        self._text, self.features = workspace.text, workspace.features[..., columns]
        self.stores = network.make_stores(pages, workspace.stores)
        self._runner.allocate(pages.capacity)
        self._filled, self._state_lengths = pages.counter(), pages.states.counter()
        self._lengths: dict[Sequence, int] = {}  # the slots that hold its text
        self._paths: dict[Sequence, list[int]] = {}  # later slots that hold more of it, and have yet to be moved
        self._uploads: dict[tuple[str, int], Upload] = {}

    def length(self, sequence: Sequence) -> int:
        return self._lengths[sequence] if self._runner.layout.token_bytes else self._end(sequence)

    def _end(self, sequence: Sequence) -> int:
        """Returns the root's slot."""
        return max(sequence.length - self._network.lag, 0)

    def admit(self, sequence: Sequence) -> None:
        """Finds out how much of the prefix that the sequence has been given is cached for the drafter too."""
        cache, size, known = sequence.cache, self._pages.size, 0
        for page in cache.pages:
            known += self._filled[page]
            if self._filled[page] < size:
                break
        known = min(known, max(cache.length - self._network.lag, 0))
        if self._runner.layout.states:  # a state cannot go back
            known = self._state_lengths[cache.state_index] * (self._state_lengths[cache.state_index] <= known)
            for state in (state for states in self.stores.states.values() for state in states if not known):
                state[cache.state_index].zero_()
        if cache.pages:  # the last page of the prefix is a copy, in which another text went on
            own = max(cache.length - 1, 0) // size
            self._filled[cache.pages[own]] = max(known - own * size, 0)
        self._lengths[sequence] = known
        self._advance(sequence, known)

    def release(self, sequence: Sequence) -> None:
        self._lengths.pop(sequence, None)
        self._paths.pop(sequence, None)

    def _advance(self, sequence: Sequence, length: int) -> None:
        size, first = self._pages.size, self._lengths[sequence] // self._pages.size
        for index, page in enumerate(sequence.cache.pages[first : -(-length // size)], first):
            self._filled[page] = max(self._filled[page], min(length - index * size, size))
        self._lengths[sequence] = self._state_lengths[sequence.cache.state_index] = length

    def keep(self, sequence: Sequence, slots: list[int]) -> None:
        """Keeps the slots of a round's tree that hold the text. They count from the sequence's `length`."""
        slots = slots[: sequence.length - self._lengths[sequence]]
        in_place = sum(slot == index for index, slot in enumerate(slots))
        self._advance(sequence, self._lengths[sequence] + in_place)
        if moved := [slot - in_place for slot in slots[in_place:]]:
            self._paths[sequence] = moved

    def prefill(self, ends: dict[Sequence, int]) -> None:
        """Caches each sequence up to its end, eagerly and in chunks."""
        while self._runner.layout.token_bytes and (ends := {k: v for k, v in ends.items() if v > self._lengths[k]}):
            spans, left = {}, PREFILL_CHUNK
            for sequence, end in ends.items():
                if size := min(end - (start := self._lengths[sequence]), left):
                    spans[sequence], left = (sequence.cache.pages, start, start + size), left - size
            self._prefill_chunk(spans)

    def _prefill_chunk(self, spans: dict[Sequence, tuple[list[int], int, int]]) -> None:
        pages, lag = self._pages, self._network.lag
        self._runner.cover(max(end for _, _, end in spans.values()))
        tokens = self._text.view(-1)[pages.slots((own, start + lag, end + lag) for own, start, end in spans.values())]
        table = pages.table([own for own, _, _ in spans.values()])
        starts, state_indices = table.new_tensor([(self._lengths[each], each.cache.state_index) for each in spans]).T
        chains = Chains([end - start for _, start, end in spans.values()], table.device)
        placement = Placement(Cache(self.stores, starts.contiguous(), table, state_indices.contiguous()), None, chains)
        self._network.fill_cache(tokens, self.features.flatten(0, 1)[pages.slots(spans.values())], placement)
        for sequence, (_, _, end) in spans.items():
            self._advance(sequence, end)

    def catch_up(self, batch: Batch) -> None:
        """Caches all that comes before the roots, but for the few tokens that a first step can take along."""
        sequences = batch.sequences
        self._runner.cover(max(each.length for each in sequences) + HEADROOM)
        if paths := {row: self._paths.pop(each) for row, each in enumerate(sequences) if each in self._paths}:
            self._run(batch, "commit", MAX_TREE_NODES, paths)
        gaps = {each: self._end(each) - self.length(each) for each in sequences}
        self.prefill({each: self._end(each) for each, gap in gaps.items() if gap > CATCH_UP_WIDTHS[-1]})
        short = {row: gap for row, gap in enumerate(gaps.values()) if 0 < gap <= CATCH_UP_WIDTHS[-1]}
        if (widest := max(short.values(), default=0)) > self._network.most_unread:
            width = next(width for width in CATCH_UP_WIDTHS if width >= widest)
            self._run(batch, "fill", width, {row: list(range(gap)) for row, gap in short.items()})

    def warm_up(self, batch: Batch) -> None:
        self._runner.cover(HEADROOM)
        if self._network.most_unread:
            self._run(batch, "commit", MAX_TREE_NODES, {})
        for width in CATCH_UP_WIDTHS if self._runner.layout.token_bytes else ():
            if width > self._network.most_unread:
                self._run(batch, "fill", width, {})

    def _run(self, batch: Batch, job: str, width: int, paths: dict[int, list[int]]) -> None:
        """Adds slots to some rows, in a graph: "commit" moves them into place, and "fill" computes them."""
        if (job, batch.rows) not in self._uploads:
            shapes = {"rows": (2, batch.rows), "paths": (batch.rows, MAX_TREE_NODES)}
            fields: dict[Hashable, Any] = {name: (shape, torch.int64) for name, shape in shapes.items()}
            self._uploads[job, batch.rows] = Upload(fields, self._pages.device)
        upload = self._uploads[job, batch.rows]
        upload.staged["rows"][:] = 0
        for row, slots in paths.items():
            upload.staged["rows"][:, row] = self._lengths[batch.sequences[row]], len(slots)
            upload.staged["paths"][row, : len(slots)] = slots
        upload.send()
        (starts, counts), path = upload.tensors["rows"], upload.tensors["paths"][:, :width]
        cache = Cache(self.stores, starts, batch.table, batch.cache.state_indices)

        def work() -> None:
            return cache.commit(path, counts) if job == "commit" else self._fill(batch, cache, path, counts)

        self._graphs.run((job, id(self), batch.rows, width), work, self._runner.capturable)
        for row, slots in paths.items():
            self._advance(batch.sequences[row], self._lengths[batch.sequences[row]] + len(slots))

    def _fill(self, batch: Batch, cache: Cache, path: Tensor, counts: Tensor) -> None:
        """Runs each row's chain as a tree, in which the rest of the width is padding."""
        width, lag = path.shape[1], self._network.lag
        columns = torch.arange(width, device=path.device)
        ancestors = ((2 << columns) - 1) * (columns < counts[:, None])
        pages, offsets = batch.span(cache.lengths, width + lag)
        tokens, features = (
            self._text[pages[:, lag:], offsets[:, lag:]],
            self.features[pages[:, :width], offsets[:, :width]],
        )
        inputs = features.new_empty(*path.shape, self._runner.recurrent_width)
        placement = Placement(cache, ancestors, None, inputs.flatten(0, 1))
        self._network.fill_cache(tokens.flatten().clamp(min=0), features.flatten(0, 1), placement)
        if self._runner.layout.states:
            self._runner.commit(cache, inputs, path, counts)
