"""The default drafter: n-grams, corrected by what else verification has shown. csrc/blend/ grows its trees."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from onlinespec_kernels import _native
from onlinespec_kernels.backend import as_buffer, instruction_set
from onlinespec_kernels.tree import MAX_TREE_NODES

from ..core.feedback import Episode
from ..core.report import Report, RowReport
from ..core.sequence import Sequence
from ..core.tensors import nested, section
from ..core.tree import HostTree
from ..kv_cache.pages import Pages
from ..targets import Target
from .blend_network import EVIDENCE_SHAPE
from .corrector import KEY_SIZE, Corrector
from .host import HostDrafter
from .ngram import Ngram
from .student import Student


class Blend(HostDrafter):
    """After `admit`, a sequence is drafted for once `follow` has been shown its prompt's hidden states."""

    name = "blend"
    prompt_states = 2048  # the most that are shown

    def __init__(self, width: int | None = None, positions: int = 2**18, entries: int = 2**20, seed: int = 0) -> None:
        """`width` is the network's, and by default follows the model's size. `positions` is how many tokens of served
        text it remembers, at 260 bytes each. `entries` is as for `Ngram`."""
        if width is not None and (width < 32 or width % 32):
            raise ValueError(f"width must be a positive multiple of 32, not {width}")
        self._options: dict[str, Any] = {"width": width, "positions": positions, "entries": entries, "seed": seed}
        self._ngram, self.corrector = Ngram(entries), Corrector(width, seed)
        self.memory = _native.Memory(positions, KEY_SIZE, instruction_set())
        self._levels = self._network_nodes = MAX_TREE_NODES
        self._vocabulary = 0

    @classmethod
    def restore(cls, spec: dict[str, Any], state: Mapping[str, Tensor]) -> "Blend":
        blend = cls(**spec["options"])
        blend.corrector = Corrector.restore(spec["corrector"], section(state, "corrector"))
        return blend

    def fresh_copy(self) -> "Blend":
        state = self.starting_state
        twin = Blend(**self._options) if state is None else self.restore(self.spec(), state)
        twin.starting_state, twin.depth = state, self.depth
        return twin

    @property
    def students(self) -> list[Student]:
        return [self.corrector]

    @property
    def fallback(self) -> "Blend":
        return self

    @property
    def blend(self) -> "Blend":
        return self

    def attach(self, target: Target, first_tap: int = 0) -> None:
        self.corrector.attach(target, first_tap)
        self._ngram.attach(target)
        self.taps, vocabulary = self.corrector.taps, len(self.corrector.lexicon.table)
        if vocabulary < self._vocabulary:  # its texts may hold tokens that have been removed
            self.memory = _native.Memory(self.memory.positions, KEY_SIZE, instruction_set())
        self._vocabulary = vocabulary

    def allocate(self, pages: Pages) -> None:
        self._blender = _native.Blender(self._ngram.index, self.memory, self.corrector.host_arrays(), instruction_set())
        self._followed_from: dict[int, int] = {}  # by sequence number: how many tokens it had
        self.take_trials = self._blender.take_trials

    def admit(self, sequence: Sequence) -> None:
        self._ngram.admit(sequence)

    def follows(self, sequence: Sequence) -> bool:
        return sequence.number in self._followed_from

    def follow(self, sequence: Sequence, projected: np.ndarray | None) -> None:
        """`projected` are those of the states that produced its last tokens."""
        tokens = [min(token, self._vocabulary - 1) for token in sequence.tokens]  # an embedding may outsize the head
        self._blender.open(sequence.number, tokens, projected, sequence.temperature)
        self._followed_from[sequence.number] = len(tokens)

    def release(self, sequence: Sequence) -> None:
        is_kept = sequence.learn and sequence.finished and sequence.error is None and not sequence.cancelled
        self._followed_from.pop(sequence.number, None)
        self._blender.close(sequence.number, sequence.prompt_length, len(sequence.tokens) if is_kept else 0)
        self._ngram.release(sequence)

    def limit_network(self, levels: int, nodes: int) -> None:
        """From now on it runs this many levels deep, at nodes that can have a child among the first `nodes`."""
        self._levels, self._network_nodes = levels, nodes - 1

    def fill(self, sequences: list[Sequence], trees: HostTree) -> None:
        numbers = [sequence.number for sequence in sequences]
        self._blender.propose(numbers, *trees, self.depth, self._levels, self._network_nodes, torch.get_num_threads())

    def advance(self, sequences: list[Sequence], report: Report) -> None:
        numbers, nodes = [sequence.number for sequence in sequences], report.likely_ids.shape[1]
        trees = report.drafts.tokens[:, :nodes], report.drafts.parents[:, :nodes]
        verified = *trees, report.likely_ids, report.likely_logprobs, report.projected
        self._blender.advance(numbers, *verified, report.paths, report.emitted, torch.get_num_threads())
        self._ngram.advance(sequences, report)

    def observe(self, sequence: Sequence, report: RowReport) -> None:
        tree, nodes = report.draft, report.nodes
        verified = tree.tokens[:nodes], tree.parents[:nodes], report.likely_ids, report.likely_logprobs
        self._blender.observe(sequence.number, *verified, report.path, sequence.labels is not None)
        self._ngram.observe(sequence, report)

    def annotate(self, sequence: Sequence, episode: Episode) -> Episode:
        """Adds each generated token's key, and its evidence: the evidence that there was for it before it was known."""
        if not self.follows(sequence):
            return episode
        start, count = sequence.prompt_length, len(episode.top_ids)
        keys = torch.frombuffer(self._blender.keys(sequence.number), dtype=torch.bfloat16).view(-1, KEY_SIZE)
        taken = np.frombuffer(self._blender.evidence(sequence.number), np.int8).reshape(-1, *EVIDENCE_SHAPE)
        evidence = np.full((self._followed_from[sequence.number] - start, *EVIDENCE_SHAPE), -1, np.int8)  # since lost
        evidence = np.concatenate([evidence, taken])[:count]
        return episode._replace(keys=keys[start : start + count].clone(), evidence=torch.from_numpy(evidence))

    def study(self, episode: Episode) -> None:
        self._ngram.study(episode)
        if episode.keys is not None and len(episode.keys):
            tokens, start = episode.tokens.clamp(max=self._vocabulary - 1).tolist(), -len(episode.keys)
            self.memory.remember(tokens[:start], tokens[start:], as_buffer(episode.keys.cpu()))

    def spec(self) -> dict[str, Any]:
        return super().spec() | {"options": self._options, "corrector": self.corrector.spec()}

    def state_dict(self) -> dict[str, Tensor]:
        texts = {"texts": torch.frombuffer(self.memory.dump(), dtype=torch.uint8)}
        return nested({"corrector": self.corrector.state_dict(), "ngram": self._ngram.state_dict()}) | texts

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        self.corrector.load_state_dict(section(state, "corrector"))
        self._ngram.load_state_dict(section(state, "ngram"))
        self.memory.load(state["texts"].cpu().numpy().tobytes(), self._vocabulary)
