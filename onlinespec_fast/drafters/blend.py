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
from ..core.plan import Plan
from ..core.report import Report, RowReport
from ..core.sequence import Sequence
from ..core.tensors import nested, section
from ..core.tree import HostTree
from ..kv_cache.pages import Pages
from ..runtime.transfers import download
from ..targets import Target
from .blend_levels import Levels
from .blend_network import EVIDENCE_SHAPE
from .corrector import KEY_SIZE, Corrector
from .host import HostDrafter
from .ngram import Ngram
from .student import Student


class Blend(HostDrafter):
    """Drafts on the host from n-grams, from similar positions in served texts, and with a small trained network."""

    name = "blend"
    top_tokens = _native.LIKELY_TOKENS
    prompt_features = 2048

    def __init__(self, width: int | None = None, positions: int = 2**18, entries: int = 2**20, seed: int = 0) -> None:
        """`width` is the network's, and by default follows the model's size. `positions` is how many tokens of served
        text it remembers, at 260 bytes each. `entries` is as for `Ngram`."""
        if width is not None and (width < 32 or width % 32):
            raise ValueError(f"width must be a positive multiple of 32, not {width}")
        self._options: dict[str, Any] = {"width": width, "positions": positions, "entries": entries, "seed": seed}
        self._ngram, self.corrector = Ngram(entries), Corrector(width, seed)
        self.memory = _native.Memory(positions, KEY_SIZE, instruction_set())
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

    def attach(self, target: Target, first_tap: int = 0) -> None:
        self.corrector.attach(target, first_tap)
        self._ngram.attach(target)
        self.taps, vocabulary = self.corrector.taps, len(self.corrector.lexicon.table)
        if vocabulary < self._vocabulary:  # its texts may hold tokens that have been removed
            self.memory = _native.Memory(self.memory.positions, KEY_SIZE, instruction_set())
        self._vocabulary, self.projected_size = vocabulary, self.corrector.projected_size

    def allocate(self, pages: Pages) -> None:
        self._blender = _native.Blender(self._ngram.index, self.memory, self.corrector.host_arrays(), instruction_set())
        self._opened_at: dict[int, int] = {}  # by sequence number: how many tokens it had in `on_prompt`
        self._levels = Levels(self._blender.take_trials)

    def admit(self, sequence: Sequence) -> None:
        self._ngram.admit(sequence)

    def on_prompt(self, sequence: Sequence, features: Tensor) -> None:
        projected = download(self.project_features(features).view(torch.uint16)) if len(features) else None
        tokens = [min(token, self._vocabulary - 1) for token in sequence.tokens]  # an embedding may outsize the head
        self._blender.open(sequence.number, tokens, projected, sequence.params.temperature)
        self._opened_at[sequence.number] = len(tokens)

    def release(self, sequence: Sequence) -> None:
        is_kept = sequence.learn and sequence.has_succeeded
        self._opened_at.pop(sequence.number, None)
        self._blender.close(sequence.number, sequence.prompt_length, len(sequence.tokens) if is_kept else 0)
        self._ngram.release(sequence)

    def fill(self, sequences: list[Sequence], trees: HostTree, plan: Plan) -> None:
        """The network runs at the levels where it pays, and at nodes whose children can be verified."""
        numbers, price = [sequence.number for sequence in sequences], plan.tokens_per_second
        levels = MAX_TREE_NODES if price is None else self._levels.choose(price)
        self._blender.propose(numbers, *trees, self.depth, levels, plan.verify_nodes - 1, torch.get_num_threads())

    def guess(self, sequence: Sequence, path: tuple[int, ...]) -> dict[int, float]:
        return self._ngram.guess(sequence, path)

    def project_features(self, features: Tensor) -> Tensor:
        return self.corrector.project(features)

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

    def finish_episode(self, sequence: Sequence, episode: Episode) -> Episode:
        """Adds each generated token's key, and the evidence that there was for it before it was known."""
        if sequence.number not in self._opened_at:
            return episode
        start, count = sequence.prompt_length, len(episode.top_ids)
        keys = torch.frombuffer(self._blender.keys(sequence.number), dtype=torch.bfloat16).view(-1, KEY_SIZE)
        taken = np.frombuffer(self._blender.evidence(sequence.number), np.int8).reshape(-1, *EVIDENCE_SHAPE)
        evidence = np.full((self._opened_at[sequence.number] - start, *EVIDENCE_SHAPE), -1, np.int8)  # since lost
        evidence = np.concatenate([evidence, taken])[:count]
        return episode._replace(keys=keys[start : start + count].clone(), evidence=torch.from_numpy(evidence))

    def study(self, episode: Episode) -> None:
        self._ngram.study(episode)
        if episode.keys is not None and len(episode.keys):
            tokens, start = episode.tokens.clamp(max=self._vocabulary - 1).tolist(), -len(episode.keys)
            self.memory.remember(tokens[:start], tokens[start:], as_buffer(episode.keys.cpu()))

    def training_gain(self) -> float:
        return self._levels.training_gain()

    def remembered_texts(self) -> list[tuple[list[int], list[int]]]:
        return self.memory.texts()

    def spec(self) -> dict[str, Any]:
        return super().spec() | {"options": self._options, "corrector": self.corrector.spec()}

    def state_dict(self) -> dict[str, Tensor]:
        texts = {"texts": torch.frombuffer(self.memory.dump(), dtype=torch.uint8)}
        return nested({"corrector": self.corrector.state_dict(), "ngram": self._ngram.state_dict()}) | texts

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        self.corrector.load_state_dict(section(state, "corrector"))
        self._ngram.load_state_dict(section(state, "ngram"))
        self.memory.load(state["texts"].cpu().numpy().tobytes(), self._vocabulary)
