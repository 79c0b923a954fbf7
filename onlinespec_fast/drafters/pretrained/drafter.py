"""Drafts with a pretrained model and the n-grams together."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from onlinespec_kernels._native import Judge
from onlinespec_kernels.packed_tensor import stored
from onlinespec_kernels.tree import MAX_TREE_NODES

from ...core.batch import Batch
from ...core.feedback import Episode
from ...core.plan import Plan
from ...core.report import Report, RowReport
from ...core.sequence import Sequence
from ...core.tensors import copy_into, nested, section
from ...core.tree import Tree
from ...kv_cache.pages import Pages
from ...runtime.memory import return_free_memory
from ...storage.state import StateError
from ...targets import Target
from ..base import Draft, Drafter, Workspace
from ..checkpoint_files import explained
from ..ngram import Ngram
from ..student import Student
from .adapter import Adapter
from .assistant import Assistant
from .device_search import MOST_STEPS, SLOTS, DeviceSearch
from .dflash import DFlash
from .draft_cache import DraftCache
from .host_search import HostSearch
from .mtp import Mtp
from .network import Network
from .reduced_head import ReducedHead
from .scorer import Scorer
from .sibling import Sibling
from .sources import ModelSource, Source, open_source, own_head

NETWORKS: dict[str, type[Network]] = {kind.name: kind for kind in (Sibling, Mtp, Assistant, DFlash)}


class Pretrained(Drafter):
    """Drafts with a sibling LM or a draft head, whose weights stay frozen. It learns a judge and an adapter on top."""

    max_nodes = MAX_TREE_NODES

    def __init__(
        self,
        source: Any = None,
        kind: str | None = None,
        *,
        rank: int = 64,
        vocabulary_size: int | None = None,
        search: str | None = None,
    ) -> None:
        """`source` is a hub id, a folder, a GGUF file or a causal LM; by default the head in the target's own files.

        `kind` is "sibling", "mtp", "assistant" or "dflash", and by default follows from the source.
        `rank` is the adapter's. `vocabulary_size` is how many tokens the reduced head scores.
        `search` is where trees grow: on the "host", as by default for a CPU, or on the "device".
        """
        if rank < 1 or (vocabulary_size is not None and vocabulary_size < 1):
            raise ValueError("rank and vocabulary_size must be positive")
        if search not in (None, "host", "device"):
            raise ValueError(f'search is "host" or "device", not {search!r}')
        if isinstance(source, str | os.PathLike):
            source = open_source(os.fspath(source))
        self.source = source if source is None or isinstance(source, Source) else ModelSource(source)
        kinds = ["mtp"] if self.source is None else self.source.kinds
        if kind not in (None, *kinds):
            raise ValueError(f"{self._origin} holds {kinds[0]}, not {kind}")
        self.name = kind or kinds[0]
        self._options: dict[str, Any] = {"rank": rank, "vocabulary_size": vocabulary_size}
        self._search_place = search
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
        twin = Pretrained(self.source, self.name, search=self._search_place, **self._options)
        twin.starting_state = self.starting_state
        twin.set_depth(self.depth)
        return twin

    def set_depth(self, depth: int) -> None:
        super().set_depth(depth)
        self._ngram.set_depth(depth)

    @property
    def max_steps(self) -> int:
        """The controller only switches the host's search on and off. That stops by itself, at the plan's prices."""
        return min(MOST_STEPS, self.depth) if self.scored_size else 1

    @property
    def students(self) -> list[Student]:
        return [self.adapter]

    @property
    def host_parts(self) -> list[Drafter]:
        return [*self._search.host_parts, self._ngram]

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
        self._is_on_device = self._search_place == "device" or not (self._search_place or target.device.type == "cpu")
        self.scored_size = SLOTS if self._is_on_device and not network.block else 0
        self._columns = slice(first_tap * target.hidden_size, (first_tap + len(self.taps)) * target.hidden_size)
        self._vocabulary = min(target.vocabulary, len(target.embedding))
        head, layers = stored(runner.head).nbytes, sum(stored(each).nbytes for each in runner.stack.layers.parameters())
        self._head.attach(runner.head, head / (head + layers))
        self.adapter.place(runner.head, runner.logit_factor, runner.logit_cap)
        self._ngram.attach(target)
        return_free_memory(target.device)  # reading and packing leave much of it

    def allocate(self, pages: Pages) -> None:
        self._pages = pages
        # For the sequences that give episodes: the latest round's length and hidden states by slot, and those of every
        # round's path by how many tokens had been generated.
        self._rows: dict[Sequence, tuple[int, Tensor]] = {}
        self._states: dict[Sequence, dict[int, Tensor]] = {}

    def connect(self, workspace: Workspace) -> None:
        self._cache = DraftCache(self.network, self._pages, workspace, self._columns)
        self._scorer = Scorer(self.network, self._cache, self.adapter, self._head)
        shared = self._scorer, self._ngram, workspace.graphs, self._vocabulary
        self._search = DeviceSearch(*shared) if self._is_on_device else HostSearch(*shared, self._judge)

    def warm_up(self, batch: Batch) -> None:
        batch.upload()
        self._cache.warm_up(batch)
        self._search.warm_up(batch)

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
        self._search.release(sequence)
        self._rows.pop(sequence, None)
        self._states.pop(sequence, None)

    def prepare(self, batch: Batch, plan: Plan) -> Draft:
        draft, hidden = self._search.prepare(batch, plan), self._scorer.hidden(batch.rows)
        self._rows = {each: (len(each.tokens), hidden[row]) for row, each in enumerate(batch.sequences) if each.labels}
        return draft

    def propose(self, batch: Batch) -> Tree:
        return self._search.propose(batch)

    def scored_nodes(self, rows: int) -> Tensor:
        return self._search.scored_nodes(rows)

    def advance(self, sequences: list[Sequence], report: Report) -> None:
        for row, sequence in enumerate(sequences):
            learns = sequence.learn and self.adapter.is_learning
            if not report.emitted[row] or not (slots := self._search.finish(sequence, report, row, learns)):
                continue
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
