"""Drafts with a pretrained model and the n-grams together. csrc/search/ grows its trees."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from onlinespec_kernels._native import Judge, StepKind, TreeSearch
from onlinespec_kernels.packed_tensor import stored

from ...core.batch import Batch
from ...core.feedback import Episode
from ...core.plan import Plan
from ...core.report import Report, RowReport
from ...core.sequence import Sequence
from ...core.tensors import copy_into, nested, section
from ...core.tree import HostTree
from ...kv_cache.pages import Pages
from ...runtime.memory import return_free_memory
from ...storage.state import StateError
from ...targets import Target
from ..base import Draft, Drafter, Workspace
from ..checkpoint_files import explained
from ..host import HostDrafter
from ..ngram import Ngram
from ..student import Student
from .adapter import Adapter
from .assistant import Assistant
from .dflash import DFlash
from .draft_cache import DraftCache
from .mtp import Mtp
from .network import Network
from .reduced_head import ReducedHead
from .sibling import Sibling
from .sources import ModelSource, Source, open_source, own_head
from .steps import Steps

NETWORKS: dict[str, type[Network]] = {kind.name: kind for kind in (Sibling, Mtp, Assistant, DFlash)}
# What a step, and each node in it, must add to a row's tokens when no controller gives a price for time.
_STEP_PRICE, _NODE_PRICE = 0.02, 0.002


class Pretrained(HostDrafter):
    """Drafts with a sibling LM or a draft head, whose weights stay frozen. It learns a judge and an adapter on top."""

    def __init__(
        self, source: Any = None, kind: str | None = None, *, rank: int = 64, vocabulary_size: int | None = None
    ) -> None:
        """`source` is a hub id, a folder, a GGUF file or a causal LM; by default the head in the target's own files.

        `kind` is "sibling", "mtp", "assistant" or "dflash", and by default follows from the source.
        `rank` is the adapter's. `vocabulary_size` is how many tokens the reduced head scores.
        """
        if rank < 1 or (vocabulary_size is not None and vocabulary_size < 1):
            raise ValueError("rank and vocabulary_size must be positive")
        if isinstance(source, str | os.PathLike):
            source = open_source(os.fspath(source))
        self.source = source if source is None or isinstance(source, Source) else ModelSource(source)
        kinds = ["mtp"] if self.source is None else self.source.kinds
        if kind not in (None, *kinds):
            raise ValueError(f"{self._origin} holds {kinds[0]}, not {kind}")
        self.name = kind or kinds[0]
        self._options: dict[str, Any] = {"rank": rank, "vocabulary_size": vocabulary_size}
        self._ngram, self._head = Ngram(), ReducedHead(vocabulary_size)
        self._judge, self.adapter = Judge(), Adapter(rank, self._head)

    @property
    def _origin(self) -> str:
        return "the model's own head" if self.source is None else self.source.name or "the draft model"

    @classmethod
    def restore(cls, spec: dict[str, Any], state: Mapping[str, Tensor]) -> "Pretrained":
        if spec["source"] is None and spec["kind"] != "mtp":
            raise StateError("the state was saved with a draft model that came from no file; pass that model again")
        try:
            return cls(spec["source"], spec["kind"], **spec["options"])
        except OSError as error:
            raise StateError(f"the state drafts with {spec['source']}; pass it as the drafter ({error})") from error

    def fresh_copy(self) -> "Pretrained":
        twin = Pretrained(self.source, self.name, **self._options)
        twin.starting_state, twin.depth = self.starting_state, self.depth
        return twin

    def set_depth(self, depth: int) -> None:
        super().set_depth(depth)
        self._ngram.set_depth(depth)

    @property
    def max_steps(self) -> int:
        return 1  # to the controller, which only switches it on and off; it stops by itself, at the plan's prices

    @property
    def students(self) -> list[Student]:
        return [self.adapter]

    @property
    def host_parts(self) -> list[Drafter]:
        return [self, self._ngram]

    @property
    def fallback(self) -> Drafter:
        return self._ngram

    def attach(self, target: Target, first_tap: int = 0) -> None:
        with explained(self._origin, f"cannot draft for this model as {self.name}"):
            if (source := self.source or own_head(target.model.config)) is None:
                raise ValueError("the model's files hold none")
            self.network = network = NETWORKS[self.name](source, target)
        runner, self.taps = network.runner, network.taps
        self.token_bytes, self.state_bytes = runner.layout.token_bytes, runner.layout.state_bytes
        self._columns = slice(first_tap * target.hidden_size, (first_tap + len(self.taps)) * target.hidden_size)
        self._vocabulary = min(target.vocabulary, len(target.embedding))
        head, layers = stored(runner.head).nbytes, sum(stored(each).nbytes for each in runner.stack.layers.parameters())
        self._head.attach(runner.head, head / (head + layers))
        self.adapter.place(runner.head, runner.logit_factor, runner.logit_cap)
        self._ngram.attach(target)
        return_free_memory(target.device)  # reading and packing leave much of it

    def allocate(self, pages: Pages) -> None:
        self._pages, self._search = pages, TreeSearch(self._ngram.index, self._judge, self.network.step_kind)
        # For the sequences that give episodes: the latest round's length and hidden states by slot, and those of every
        # round's path by how many tokens had been generated.
        self._rows: dict[Sequence, tuple[int, Tensor]] = {}
        self._states: dict[Sequence, dict[int, Tensor]] = {}

    def connect(self, workspace: Workspace) -> None:
        self._cache = DraftCache(self.network, self._pages, workspace, self._columns)
        self._steps = Steps(self.network, self._cache, self.adapter, self._head, workspace.graphs)

    def warm_up(self, batch: Batch) -> None:
        batch.upload()
        self._cache.warm_up(batch)
        self._steps.warm_up(batch)

    def admit(self, sequence: Sequence) -> None:
        self._ngram.admit(sequence)
        self._cache.admit(sequence)
        if sequence.learn:
            self._head.add_prompt(sequence.tokens)

    def on_prefill(self, sequences: list[Sequence]) -> None:
        self._cache.prefill({each: each.cache.length - self.network.lag for each in sequences})

    def release(self, sequence: Sequence) -> None:
        self._ngram.release(sequence)
        self._cache.release(sequence)
        self._search.drop(sequence.number)
        self._rows.pop(sequence, None)
        self._states.pop(sequence, None)

    def prepare(self, batch: Batch, plan: Plan) -> Draft:
        """Takes steps for as long as they pay. Each is a graph, after which the host reads what it has found."""
        batch.upload()
        self._cache.catch_up(batch)
        search, steps, rows = self._search, self._steps, []
        for each in batch.sequences:
            unread = each.tokens[self._cache.length(each) + self.network.lag :] or each.tokens[-1:]
            rows.append((each.number, unread, each.params.temperature, each.params.seed, each.length))
        search.begin(rows, plan.draft_nodes, self.depth, plan.node_prices)
        if plan.tokens_per_second is None:
            prices = [len(rows) * (_STEP_PRICE + _NODE_PRICE * width) for width in steps.widths]
        else:
            prices = (steps.seconds(batch.rows) * plan.tokens_per_second).tolist()
        is_first = True
        while (is_first or not self.network.block) and (index := search.choose(steps.widths, prices)) >= 0:
            search.score(steps.run(batch, search, index, is_first), self._vocabulary)
            is_first = False
        pairs = zip(batch.sequences, steps.hidden(batch.rows), strict=False)
        self._rows = {each: (len(each.tokens), hidden) for each, hidden in pairs if each.labels}
        return super().prepare(batch, plan)._replace(fallback=self._ngram.prepare(batch, plan).trees)

    def fill(self, sequences: list[Sequence], trees: HostTree, plan: Plan) -> None:
        self._search.propose(*trees)

    def advance(self, sequences: list[Sequence], report: Report) -> None:
        for sequence, emitted in zip(sequences, report.emitted, strict=True):
            learns = sequence.learn and self.adapter.is_learning
            if not emitted or not (slots := self._search.finish(sequence.number, emitted, learns)):
                continue
            if self.network.step_kind == StepKind.paths:
                self._cache.keep(sequence, [*range(slots[0]), *slots])
            if sequence in self._rows:
                first, hidden = self._rows.pop(sequence)
                states = torch.stack([hidden[slot] for slot in slots])
                self._states.setdefault(sequence, {})[first - sequence.prompt_length] = states
        self._ngram.advance(sequences, report)

    def observe(self, sequence: Sequence, report: RowReport) -> None:
        self._ngram.observe(sequence, report)
        if sequence.learn and not report.failed:
            self._head.observe(report)

    def finish_episode(self, sequence: Sequence, episode: Episode) -> Episode:
        if not (states := self._states.get(sequence)):
            return episode
        dense = episode.features.new_zeros(len(episode.top_ids), self.network.runner.hidden_size)
        for first, path in states.items():
            dense[first : first + len(path)] = path[: max(len(dense) - first, 0)]
        return episode._replace(draft_states=dense)

    def study(self, episode: Episode) -> None:
        self._ngram.study(episode)

    def spec(self) -> dict[str, Any]:
        return super().spec() | {"source": self.source and self.source.name, "options": self._options}

    def _identity(self) -> Tensor:
        """Returns the gain of the final norm, which differs between checkpoints and survives quantising."""
        norm = self.network.runner.parts.final_norm
        assert norm.weight is not None
        return norm.weight.float() + norm.offset

    def state_dict(self) -> dict[str, Tensor]:
        parts = {"adapter": self.adapter.state_dict(), "head": self._head.state, "ngram": self._ngram.state_dict()}
        judge = torch.tensor(self._judge.dump(), dtype=torch.float32, device="cpu")
        return nested(parts) | {"judge": judge, "identity": self._identity()}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        own, saved = self._identity().cpu(), state["identity"].cpu()
        if own.shape != saved.shape or (own - saved).norm() > 0.01 * saved.norm():
            raise StateError(f"the state was learned on another {self.name} than {self._origin}; use another folder")
        self.adapter.load_state_dict(section(state, "adapter"))
        copy_into(self._head.state, section(state, "head"))
        self._head.refresh()
        self._ngram.load_state_dict(section(state, "ngram"))
        self._judge.load(state["judge"].tolist())
