"""The work that a step does on the device: a pass of prefill, and the round of draft, verify and roll back."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress, product

import torch
from torch import Tensor

from onlinespec_kernels import Verdict
from onlinespec_kernels.verify import NO_DISTRIBUTION

from ..core.batch import Batch
from ..core.cache import Cache
from ..core.logprobs import scored_tokens
from ..core.plan import Plan
from ..core.report import Report
from ..core.sequence import PREFILL_CHUNK, CacheState, Penalty, SamplingParams, ScoredTree, Sequence
from ..core.tree import HostTree
from ..drafters import Drafter
from ..drafters.base import Draft, Workspace
from ..drafters.neural import CATCH_UP_WIDTHS
from ..kv_cache.pages import HEADROOM, Pages
from ..runtime.graphs import Graphs
from ..runtime.profiling import Stopwatch, phase
from ..targets import Target
from .batches import Batches, bucket
from .controller import Controller, Planner
from .guidance import Guidance, is_guided
from .output_processor import OutputProcessor, RoundOutput
from .verifier import Results, Verifier

_REPAID_SHARE = 1 / 64  # per round; the controller then sees a drafter's prefill as a part of what its steps cost
_NO_DRAFTER = Drafter()


def _extend(sequence: Sequence, emitted: list[int], failed: bool) -> None:
    """Appends the tokens of an accepted path, which the sequence's pages already hold if it has any."""
    sequence.append(emitted)
    if sequence.is_running:
        sequence.cache.length = sequence.length
    if failed and not sequence.finish_reason:
        sequence.error = FloatingPointError(NO_DISTRIBUTION)


class Decoder:
    def __init__(
        self,
        target: Target,
        drafter: Drafter,
        graphs: Graphs,
        nodes: int | None,
        memory_limit: int | None,
        is_device_shared: Callable[[], bool],
    ) -> None:
        """Without a fixed number of `nodes`, a controller plans each round.

        It is not told the time of a round while `is_device_shared()` with other work, such as learning.
        """
        self.target, self.drafter, self.graphs, self._is_device_shared = target, drafter, graphs, is_device_shared
        width = len(drafter.taps) * target.hidden_size
        token_bytes = target.layout.token_bytes + drafter.token_bytes + width * target.dtype.itemsize + 8
        state_bytes = target.layout.state_bytes + drafter.state_bytes
        self.pages = pages = Pages(target.device, token_bytes, memory_limit, target.max_positions, state_bytes)
        self._stores, self.text = pages.stores(target.layout, slides=True), pages.store((pages.size,), torch.int64)
        self.features = pages.store((pages.size, width), target.dtype)
        target.allocate(pages.capacity)
        drafter.allocate(pages)
        drafter.connect(Workspace(graphs, self._stores, self.text, self.features))

        nodes = 1 if nodes is None and drafter.max_nodes == 1 else nodes
        self.planner = Planner() if nodes else Controller(has_fallback=drafter.fallback is not None)
        self.batches = Batches(pages, nodes, drafter.host_parts, (self._stores, self.text, self.features))
        self.verifier = Verifier(target, drafter, self.text, self.features)
        self.outputs = OutputProcessor(drafter, self.planner, target.vocabulary)
        self.guidance = Guidance(drafter, self.planner, target.vocabulary, target.device)
        self._stopwatch = Stopwatch(target.device)
        self.overlaps = target.device.type != "cpu"  # whether the host is free while a pass runs
        self._planned: dict[tuple[int, int, int], Plan] = {}  # the next round's plan, if its limits stay the same
        self.speculates = True  # false while memory is short
        self._takes_steps, self._prefill_debt = False, 0.0  # the seconds of the drafter's prefill, not yet charged

    def admit(self, sequence: Sequence) -> None:
        """Takes up a sequence that has been given its pages."""
        cache = sequence.cache
        slots = self.pages.slots([(cache.pages, cache.length, len(sequence.tokens))])
        self.text.view(-1)[slots] = slots.new_tensor(sequence.tokens[cache.length :])
        self.drafter.admit(sequence)

    def prefill(self, sizes: dict[Sequence, int]) -> None:
        """Caches so many more tokens of each sequence, in one pass."""
        spans = [(each.cache.pages, each.cache.length, each.cache.length + size) for each, size in sizes.items()]
        with phase("prefill"):
            slots = self.pages.slots(spans)
            features = self.features.new_empty(len(slots), self.features.shape[2])
            self.target.cover(max(end for _, _, end in spans))
            tokens, cache = self.text.view(-1)[slots], self._cache_of(list(sizes))
            self.target.prefill(tokens, list(sizes.values()), cache, self.drafter.taps, features)
            self.features.flatten(0, 1)[slots] = features
        for sequence, size in sizes.items():
            sequence.cache.length += size
        if self._takes_steps and self.drafter.token_bytes:  # otherwise the drafter catches up if it is ever asked
            with phase("prefill"):
                self._stopwatch.mark(0)
                self.drafter.on_prefill(list(sizes))
                self._stopwatch.mark(1)
            self._prefill_debt += self._stopwatch.seconds(0, 1)

    def round(self, sequences: list[Sequence]) -> list[Sequence]:
        """Drafts, verifies and rolls back: one target pass, after which each sequence is at least a token longer.

        Returns those whose logits were unusable. If such a one started from another's pages, it is left as it was.
        """
        watch, captured, was_shared = self._stopwatch, len(self.graphs), self._is_device_shared()
        if not self.overlaps:
            self.outputs.finish_round()
        for sequence in (each for each in sequences if not each.cache.is_decoding):
            self._show_prompt(sequence)

        watch.mark(0)
        batch = self.batches.load(sequences)
        self.target.cover(max(each.length for each in sequences) + HEADROOM)
        max_nodes = min(batch.nodes, self.drafter.max_nodes) if self.speculates else 1
        limits = batch.rows, min(self.drafter.max_steps, max_nodes - 1), max_nodes
        plan, self._planned = self._planned.get(limits) or self.planner.plan(*limits), {}
        if any(map(is_guided, sequences)):
            plan, draft, masks, drafted = self._draft_guided(batch, plan, max_nodes)
        else:
            draft, masks, drafted = self._draft(batch, self._drafter_for(plan), plan), None, None
            plan = plan if draft.trees is None else self.planner.refine(plan, draft.trees)
        results = self.verifier.results(batch, plan.verify_nodes)
        watch.mark(1)
        self._verify(batch, results, draft.probs, masks)
        watch.mark(2)
        self._roll_back(batch, results)
        # Copied ahead of the read, which waits for the device, because other threads will look at them.
        for_callers = {row: results.copy_of(row) for row, each in enumerate(sequences) if each.params.on_host}
        self.outputs.finish_round()  # the previous one, if the host is free while this pass runs
        if self.overlaps:  # the planner would know no more at the next round's start
            self._planned = {limits: self.planner.plan(*limits)}
        report = self._read(batch, results)

        with phase("advance"):
            advanced = self._advance(sequences, report, results.logits, for_callers)
            output = RoundOutput(sequences, batch.rows, plan, report, draft.fallback, advanced, drafted)
            self.outputs.output = output
            if not self.overlaps:
                self.outputs.flush_all()
        watch.mark(3)

        drafting, verifying = watch.seconds(0, 1), watch.seconds(1, 2)
        self._takes_steps, repaid = plan.steps > 0, self._prefill_debt * _REPAID_SHARE
        self._prefill_debt -= repaid
        if len(self.graphs) == captured and not was_shared and not self._is_device_shared():
            output.seconds = drafting + repaid * self._takes_steps, watch.seconds(1, 3)
        for sequence in sequences:
            sequence.stats.draft_seconds += drafting / len(sequences)
            sequence.stats.verify_seconds += verifying / len(sequences)
        return list(compress(sequences, report.failed))

    def _show_prompt(self, sequence: Sequence) -> None:
        start = max(sequence.length - self.drafter.prompt_features, 0)
        self.drafter.on_prompt(sequence, self._features_of(sequence, start))
        sequence.cache.is_decoding = True

    def _drafter_for(self, plan: Plan) -> Drafter:
        if plan.draft_nodes == 1:
            return _NO_DRAFTER
        return self.drafter.choose() if plan.steps else self.drafter.fallback or _NO_DRAFTER

    def _draft(self, batch: Batch, drafter: Drafter, plan: Plan) -> Draft:
        with phase("draft"):
            draft = drafter.prepare(batch, plan)
            if not draft.is_uploaded:
                batch.upload()
            if drafter not in batch.host_trees or drafter.propose(batch) is not batch.tree:
                key = ("draft", batch.rows, draft.key)
                self.graphs.run(key, lambda: batch.tree.copy_(drafter.propose(batch)), drafter.capturable)
            # A row that only reads padding drafts that padding, so as not to hold back the rest of its request.
            for row, sequence in enumerate(batch.sequences):
                if sequence.padding is not None:
                    batch.tree.tokens[row, 1:].fill_(sequence.padding)
                    torch.arange(-1, batch.nodes - 1, out=batch.tree.parents[row])
        return draft

    def _draft_guided(self, batch: Batch, plan: Plan, max_nodes: int) -> tuple[Plan, Draft, Tensor | None, HostTree]:
        """Drafts under grammars and predictions. Also returns the masks, and the trees as the drafter made them."""
        plan = self.guidance.begin(batch, plan, max_nodes)
        draft = self._draft(batch, self._drafter_for(plan), plan)
        with phase("draft"):
            drafted = self.guidance.drafted(batch, plan, draft.trees)
            plan, masks = self.guidance.apply(batch, plan, drafted, max_nodes)
        return plan, draft._replace(probs=None), masks, drafted  # the ratio test would be biased on a changed chain

    def _verify(self, batch: Batch, results: Results, draft_probs: Tensor | None, masks: Tensor | None) -> None:
        with phase("verify"):
            key = ("verify", batch.rows, results.nodes, id(draft_probs), batch.penalties is None, masks is None)
            work = partial(self.verifier.verify, batch, results, draft_probs, masks)
            self.graphs.run(key, work, self.target.capturable)

    def _roll_back(self, batch: Batch, results: Results) -> None:
        with phase("rollback"):
            self.graphs.run(("rollback", batch.rows, results.nodes), partial(self.verifier.roll_back, batch, results))

    def _read(self, batch: Batch, results: Results) -> Report:
        with phase("read"):
            return self.verifier.read(batch, results)

    def _advance(
        self,
        sequences: list[Sequence],
        report: Report,
        logits: Tensor,
        for_callers: dict[int, tuple[Tensor, Tensor, Tensor]],
    ) -> dict[Sequence, int]:
        """Gives each sequence its new tokens, or a tree to choose them from. Returns the rows of the first kind."""
        advanced = {}
        for row, sequence in enumerate(sequences):
            if sequence.error is not None or (report.failed[row] and sequence.cache.is_reused):
                report.emitted[row], report.paths[row] = [], []
            elif row in for_callers:
                is_padding = sequence.padding is not None
                sequence.scored = ScoredTree(report.row(row), *for_callers[row], len(sequence.tokens), is_padding)
            else:
                emitted, top = report.emitted[row], sequence.params.logprobs
                emitted = emitted if top is None else scored_tokens(emitted, logits[row, report.paths[row]], top)
                _extend(sequence, emitted, report.failed[row])
                advanced[sequence] = row
        self.drafter.advance(sequences, report)
        return advanced

    def accept_choice(self, sequence: Sequence) -> None:
        """Finishes a round for a sequence whose caller has chosen its path."""
        scored = sequence.scored
        assert scored is not None
        chosen = scored.chosen
        assert chosen is not None
        if len(sequence.tokens) == scored.length:  # else an interrupted step has done it
            if sequence.is_running:
                cache, features, inputs = self._cache_of([sequence]), scored.features[None], scored.recurrent_inputs
                verdict = Verdict.of_path(chosen.path, chosen.emitted, len(scored.features), features.device)
                self.verifier.keep_path(verdict, cache, cache.lengths + len(chosen.path), features, inputs[None])
            _extend(sequence, chosen.emitted, chosen.failed)
            if sequence.is_running and not scored.is_padding:
                self.drafter.advance([sequence], Report.of([chosen]))
            if not scored.is_padding:
                self.outputs.process(sequence, chosen)
        sequence.scored = None

    def finish(self, sequence: Sequence) -> None:
        """Copies a finished sequence's episode and cache out of its pages, as far as they are wanted."""
        self.outputs.flush(sequence)
        tokens, start = sequence.tokens, sequence.prompt_length
        if sequence.labels is not None and len(tokens) > start:
            episode = sequence.labels.episode(tokens, start, self._features_of(sequence), sequence.params.temperature)
            sequence.episode = self.drafter.finish_episode(sequence, episode)
        if sequence.returns_cache:
            sequence.final_cache = self._cache_of([sequence]).contents(sequence.length, self.target.dtype)

    def _features_of(self, sequence: Sequence, start: int = 0) -> Tensor:
        return self.features.flatten(0, 1)[self.pages.slots([(sequence.cache.pages, start, sequence.length)])]

    def _cache_of(self, sequences: list[Sequence]) -> Cache:
        table = self.pages.table([each.cache.pages for each in sequences])
        columns = [[each.cache.length for each in sequences], [each.cache.state_index for each in sequences]]
        lengths, state_indices = table.new_tensor(columns)
        return Cache(self._stores, lengths, table, state_indices)

    def free_scratch(self) -> None:
        """Lets go of the memory that its largest rounds have left behind."""
        self.graphs.clear()
        self.verifier = Verifier(self.target, self.drafter, self.text, self.features)

    def replace_target(self, target: Target) -> None:
        """Switches to a target that `can_replace` the present one. Whatever the pages hold is then stale."""
        target.allocate(self.pages.capacity)
        self.target = self.verifier.target = target
        self.graphs.clear()

    def warm_up(self, rows: int, length: int) -> None:
        """Captures every graph that up to this many rows will use. They run on the spare page, and nothing is read."""
        is_penalised = getattr(self.target.model.generation_config, "repetition_penalty", None) not in (None, 1)
        self.target.cover(length + HEADROOM)
        self._warm_up_prefill()
        for count in sorted({bucket(count, self.target.device) for count in range(1, rows + 1)}, reverse=True):
            batch = self.batches.load([Sequence([0, 0], SamplingParams(0, penalty=Penalty()))] * count)
            max_nodes = min(batch.nodes, self.drafter.max_nodes)
            self.drafter.warm_up(batch)
            sizes, draft_probs = self.planner.sizes(max_nodes)[::-1], self._warm_up_drafts(count, max_nodes)
            batches = [replace(batch, penalties=None), *[batch] * is_penalised]
            for nodes, each, probs in product(sizes, batches, draft_probs):
                self._verify(each, results := self.verifier.results(each, nodes), probs, None)
                self._roll_back(each, results)

    def _warm_up_prefill(self) -> None:
        """Prefills a page. A GPU also compiles and times its ways for each size of chunk, and for long texts."""
        cases = [(1, self.pages.size, 1)]  # prompts, and the tokens and pages of each
        if self.target.device.type != "cpu":
            longest = min(PREFILL_CHUNK, self.pages.capacity, self.target.max_positions)
            cases = [(1, 1 << shift, 2) for shift in range(longest.bit_length())]
            cases += product((1, 2), [8], (1, 4))
        self._takes_steps = self.target.device.type != "cpu"
        for count, size, pages in cases:
            params = SamplingParams(0)
            blanks = [
                Sequence([0] * (size + 1), params, learn=False, cache=CacheState([0] * pages)) for _ in range(count)
            ]
            for blank in blanks:
                self.drafter.admit(blank)
            self.prefill(dict.fromkeys(blanks, size))
            for blank in blanks:
                self.drafter.release(blank)
        self._takes_steps, self._prefill_debt = False, 0.0

    def _warm_up_drafts(self, rows: int, max_nodes: int) -> list[Tensor | None]:
        """Captures every draft for a bucket, and returns each distinct `Draft.probs`."""
        drafters, probs = [(_NO_DRAFTER, 0)] if 1 in self.planner.sizes(max_nodes) else [], {}
        for steps in self.planner.steps(min(self.drafter.max_steps, max_nodes - 1)) if max_nodes > 1 else ():
            drafters += [(each, steps) for each in (self.drafter.choices if steps else [self.drafter.fallback]) if each]
        for (drafter, steps), width in product(drafters, CATCH_UP_WIDTHS):
            params = SamplingParams(0, penalty=Penalty())
            blanks = [Sequence([0] * (width + 1), params, learn=False) for _ in range(rows)]
            batch = self.batches.load(blanks)
            for blank in blanks:
                drafter.admit(blank)
                drafter.on_prompt(blank, self.features[0, :0])
            draft = self._draft(batch, drafter, Plan(steps, batch.nodes, batch.nodes))
            for blank in blanks:
                drafter.release(blank)
            probs[id(draft.probs)] = draft.probs
        return list(probs.values()) or [None]
