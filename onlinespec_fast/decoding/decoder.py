"""The work that a step does on the device: a pass of prefill, and the round."""

from dataclasses import replace
from functools import partial
from itertools import compress, product

import torch
from torch import Tensor

from onlinespec_kernels import Verdict
from onlinespec_kernels.tree import MAX_TREE_NODES
from onlinespec_kernels.verify import NO_DISTRIBUTION

from ..core.batch import Batch
from ..core.cache import Cache
from ..core.report import Report
from ..core.sequence import Penalty, ScoredTree, Sequence
from ..drafters import Drafter
from ..drafters.base import Draft
from ..drafters.blend_levels import Levels
from ..drafters.neural import CATCH_UP_WIDTHS
from ..kv_cache.pages import HEADROOM, Pages
from ..learners.learning import Learning
from ..runtime.graphs import Graphs
from ..runtime.profiling import Stopwatch, phase
from ..targets import Target
from .batches import Batches, bucket
from .controller import SIZES, Choice, Controller
from .output_processor import Outcome, OutputProcessor
from .verifier import Results, Verifier

_LEAST_OVERLAPPED_ROWS = 4


def _extend(sequence: Sequence, emitted: list[int], failed: bool) -> None:
    """By a path that the sequence's pages already hold, if it has any."""
    sequence.append(emitted)
    if sequence.pages:
        sequence.cached = len(sequence.tokens) - 1
    if failed and not sequence.finished:
        sequence.error = FloatingPointError(NO_DISTRIBUTION)


class Decoder:
    def __init__(
        self,
        target: Target,
        drafter: Drafter,
        learning: Learning,
        graphs: Graphs,
        nodes: int | None,
        memory_limit: int | None,
    ) -> None:
        """Without a fixed number of `nodes`, a controller sizes each tree and decides when to draft at all."""
        self.target, self.drafter, self.graphs, self._learning = target, drafter, graphs, learning
        self._taps, width = tuple(drafter.taps), len(drafter.taps) * target.hidden_size
        token_bytes = target.layout.token_bytes + drafter.token_bytes + width * target.dtype.itemsize + 8
        self.pages = pages = Pages(
            target.device, token_bytes, memory_limit, target.max_positions, target.layout.state_bytes
        )
        self._stores, self.text = pages.stores(target.layout), pages.store((pages.size,), torch.int64)
        self.features = pages.store((pages.size, width), target.dtype)
        target.allocate(pages.capacity)
        drafter.allocate(pages)

        self._no_drafter, self._blend = Drafter(), drafter.blend
        self._fallback = drafter.fallback or self._no_drafter
        self.controller: Controller | None = None
        if nodes is None and drafter.max_nodes > 1:
            self.controller = Controller(drafter.fallback is not None, has_choice=drafter.fallback is not drafter)
            self.controller.levels = Levels(self._blend.take_trials) if self._blend else None
        widest = None if self.controller else nodes or 1
        self.batches = Batches(pages, widest, drafter.host_parts, (self._stores, self.text, self.features))
        self.verifier = self._new_verifier()
        self._stopwatch = Stopwatch(target.device)
        self.books = OutputProcessor(drafter, self.controller, target.vocabulary)
        self.overlaps = target.device.type != "cpu"  # whether the host is free while a pass runs
        self.speculates = True  # false while memory is short

    def _new_verifier(self) -> Verifier:
        corrector = self._blend.corrector if self._blend else None
        return Verifier(self.target, self._taps, corrector, self.text, self.features)

    def free_scratch(self) -> None:
        """Lets go of the memory that its largest rounds have left behind."""
        self.graphs.clear()
        self.verifier = self._new_verifier()

    def replace_target(self, target: Target) -> None:
        """With one that `can_replace` it. Whatever the pages hold is then stale."""
        target.allocate(self.pages.capacity)
        self.target = self.verifier.target = target
        self.graphs.clear()

    def round(self, sequences: list[Sequence]) -> list[Sequence]:
        """Draft, verify, roll back, report: one target pass, after which each sequence is at least a token longer.

        Returns those whose logits were unusable. If such a one started from another's pages, it is left as it was.
        """
        watch, regions = self._stopwatch, len(self.graphs)
        overlaps = self.overlaps and len(sequences) >= _LEAST_OVERLAPPED_ROWS
        self._learning.swap()
        if not overlaps:
            self.books.close()
        self._show_prompts(sequences)
        shares_device = self._learning.is_competing

        watch.mark(0)
        batch, longest = self.batches.load(sequences), max(len(each.tokens) for each in sequences) - 1
        self.target.cover(longest + HEADROOM)
        drafter, nodes, budget, choice = self._plan(batch, longest)
        draft = self._draft(batch, drafter, budget)
        if self.controller is not None and choice is not None and not choice.full and draft.fallback is not None:
            nodes = self.controller.size_for(draft.fallback, nodes)
        results = self.verifier.results(batch, nodes)
        watch.mark(1)
        self._verify(batch, results, draft.probs)
        watch.mark(2)
        self._roll_back(batch, results)
        # Copied ahead of the read, which waits for the device, because other threads will look at them.
        kept = {
            row: (results.logits[row].clone(), results.features[row].clone(), results.recurrent_inputs[row].clone())
            for row, sequence in enumerate(sequences)
            if sequence.caller_chooses
        }
        self.books.close()
        report = self._read(batch, results)

        due = {}
        for row, sequence in enumerate(sequences):
            if sequence.error is not None or (report.failed[row] and sequence.has_borrowed):
                report.emitted[row], report.paths[row] = [], []
            elif sequence.caller_chooses:
                is_padding = sequence.padding is not None
                sequence.scored = ScoredTree(report.row(row), *kept[row], len(sequence.tokens), is_padding)
            else:
                _extend(sequence, report.emitted[row], report.failed[row])
                due[sequence] = row
        self.drafter.advance(sequences, report)
        self.books.outcome = outcome = Outcome(sequences, report, due, draft.fallback, choice)
        if not overlaps:
            self.books.settle_all()
        watch.mark(3)

        drafting, verifying = watch.seconds(0, 1), watch.seconds(1, 2)
        if len(self.graphs) == regions and not shares_device and not self._learning.is_competing:
            outcome.times = drafting, watch.seconds(1, 3)
        for sequence in sequences:
            sequence.stats.draft_seconds += drafting / len(sequences)
            sequence.stats.verify_seconds += verifying / len(sequences)
        return list(compress(sequences, report.failed))

    def _plan(self, batch: Batch, longest: int) -> tuple[Drafter, int, int, Choice | None]:
        """Who drafts, how many nodes are verified and how many drafted, and the controller's part in that."""
        controller = self.controller
        if not self.speculates:
            return self._no_drafter, 1, 1, None
        full = controller is None or controller.start(batch.rows, longest)
        drafter = self.drafter.choose() if full else self._fallback
        most = min(batch.nodes, drafter.max_nodes)
        nodes = most if controller is None else controller.size(most)
        if self._blend is not None:
            self._blend.limit_network(MAX_TREE_NODES if controller is None else controller.network_levels(), nodes)
        if controller is None:
            return drafter, nodes, batch.nodes, None
        if controller.skips_drafting(nodes):
            drafter = self._no_drafter
        if controller.is_saturated and self._learning.takes_decoding_time:
            # Learning will have time for few of their episodes, so only one at a time is collected.
            for sequence in [each for each in batch.sequences if each.labels is not None][1:]:
                sequence.labels = None
        budget = batch.nodes if full else controller.fallback_budget(batch.rows, nodes)
        return drafter, nodes, budget, controller.choice

    def _features_of(self, sequence: Sequence, start: int = 0) -> Tensor:
        return self.features.flatten(0, 1)[self.pages.slots([(sequence.pages, start, sequence.length)])]

    def _show_prompts(self, sequences: list[Sequence]) -> None:
        for sequence in sequences:
            if self._blend is not None and not self._blend.follows(sequence):
                features = self._features_of(sequence, max(sequence.length - self._blend.prompt_states, 0))
                self._blend.follow(sequence, self.verifier.read_projected(features) if len(features) else None)

    def _draft(self, batch: Batch, drafter: Drafter, budget: int) -> Draft:
        with phase("draft"):
            draft = drafter.prepare(batch, budget)
            batch.upload()
            key = ("draft", batch.rows, draft.key)
            self.graphs.run(key, lambda: batch.tree.copy_(drafter.propose(batch)), drafter.capturable)
            # A row that only reads padding drafts that padding, so as not to hold back the rest of its call.
            for row, sequence in enumerate(batch.sequences):
                if sequence.padding is not None:
                    batch.tree.tokens[row, 1:].fill_(sequence.padding)
                    torch.arange(-1, batch.nodes - 1, out=batch.tree.parents[row])
        return draft

    def _verify(self, batch: Batch, results: Results, draft_probs: Tensor | None) -> None:
        with phase("verify"):
            key = ("verify", batch.rows, results.nodes, id(draft_probs), batch.penalties is None)
            self.graphs.run(key, partial(self.verifier.verify, batch, results, draft_probs), self.target.capturable)

    def _roll_back(self, batch: Batch, results: Results) -> None:
        with phase("rollback"):
            self.graphs.run(("rollback", batch.rows, results.nodes), partial(self.verifier.roll_back, batch, results))

    def _read(self, batch: Batch, results: Results) -> Report:
        return self.verifier.read(batch, results)

    def accept_choice(self, sequence: Sequence) -> None:
        """Finishes a round for a sequence whose caller has chosen its path."""
        scored = sequence.scored
        assert scored is not None
        assert scored.chosen is not None
        if len(sequence.tokens) == scored.length:  # else an interrupted step has done it
            path, emitted = scored.chosen.path, scored.chosen.emitted
            if sequence.pages:
                cache, features = self._cache_of([sequence]), scored.features[None]
                verdict = Verdict.of_path(path, emitted, len(scored.features), features.device)
                self.verifier.keep_path(
                    verdict, cache, cache.lengths + len(path), features, scored.recurrent_inputs[None]
                )
            _extend(sequence, emitted, scored.chosen.failed)
            if sequence.pages and not scored.is_padding:
                self.drafter.advance([sequence], Report.of([scored.chosen]))
            if not scored.is_padding:
                self.books.enter(sequence, scored.chosen)
        sequence.scored = None

    def _cache_of(self, sequences: list[Sequence]) -> Cache:
        table = self.pages.table([each.pages for each in sequences])
        lengths, slots = table.new_tensor([[each.cached for each in sequences], [each.slot for each in sequences]])
        return Cache(self._stores, lengths, table, slots)

    def admit(self, sequence: Sequence) -> None:
        """Takes up a sequence that has been given its pages."""
        slots = self.pages.slots([(sequence.pages, sequence.cached, len(sequence.tokens))])
        self.text.view(-1)[slots] = slots.new_tensor(sequence.tokens[sequence.cached :])
        self.drafter.admit(sequence)

    def prefill(self, sizes: dict[Sequence, int]) -> None:
        """Caches so many more tokens of each sequence, in one pass."""
        with phase("prefill"):
            slots = self.pages.slots((each.pages, each.cached, each.cached + size) for each, size in sizes.items())
            features = self.features.new_empty(len(slots), self.features.shape[2])
            self.target.cover(max(each.cached + size for each, size in sizes.items()))
            tokens, cache = self.text.view(-1)[slots], self._cache_of(list(sizes))
            self.target.prefill(tokens, list(sizes.values()), cache, self._taps, features)
            self.features.flatten(0, 1)[slots] = features
        for sequence, size in sizes.items():
            sequence.cached += size

    def hand_over(self, sequence: Sequence) -> None:
        """Copies what a finished sequence's caller wants out of its pages."""
        self.books.settle(sequence)
        tokens, start = sequence.tokens, sequence.prompt_length
        if sequence.labels is not None and len(tokens) > start:
            episode = sequence.labels.episode(tokens, start, self._features_of(sequence), sequence.temperature)
            sequence.episode = episode if self._blend is None else self._blend.annotate(sequence, episode)
        if sequence.wants_entries:
            sequence.entries = self._cache_of([sequence]).contents(sequence.length)

    def warm_up(self, rows: int, length: int) -> None:
        """Records every region that up to this many rows will use. They run on the spare page, and nothing is read."""
        is_penalised = getattr(self.target.model.generation_config, "repetition_penalty", None) not in (None, 1)
        self.target.cover(length + HEADROOM)
        self.prefill({Sequence([0], max_new_tokens=0, pages=[0]): self.pages.size})
        for count in sorted({bucket(count, self.target.device) for count in range(1, rows + 1)}, reverse=True):
            for drafter in [*self.drafter.choices, *([self._fallback, self._no_drafter] if self.controller else [])]:
                for width in CATCH_UP_WIDTHS:
                    blank = Sequence([0] * (width + 1), max_new_tokens=0, learn=False, penalty=Penalty())
                    batch = self.batches.load([blank] * count)
                    drafter.admit(blank)
                    if drafter.blend is not None:
                        drafter.blend.follow(blank, None)
                    draft = self._draft(batch, drafter, batch.nodes)
                    drafter.release(blank)
                most = min(batch.nodes, drafter.max_nodes)
                sizes = [size for size in SIZES if size <= most][::-1] if self.controller else [most]
                for nodes, each in product(sizes, [replace(batch, penalties=None), *[batch] * is_penalised]):
                    self._verify(each, results := self.verifier.results(each, nodes), draft.probs)
                    self._roll_back(each, results)
