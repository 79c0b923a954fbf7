"""Holds a drafter, its trainers and the decode loop together, and keeps them in step with a changing model."""

import time
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from onlinespec_kernels import KVCache
from onlinespec_kernels.tree import MAX_TREE_NODES

from .decoder import Decoder
from .drafters import Drafter, feature, make_drafter, restore_drafter
from .graphs import Graphs, make_graphs
from .learners import learner_spec, make_learner
from .learners.trainer import Trainer
from .profiling import phase
from .request import Request
from .state import StateError
from .stats import Stats, Tally, best_draft_length
from .targets import Target, Unsupported, make_target, model_signature
from .tensors import nested, section
from .transcript import Transcript

Snapshot = tuple[dict[str, Any], dict[str, Tensor]]


@dataclass(frozen=True)
class Settings:
    nodes: int | None = None
    draft_length: int | str | None = None
    graphs: bool = True
    reuse_prefix: bool | None = None

    def __post_init__(self) -> None:
        if self.nodes is not None and self.nodes not in range(1, MAX_TREE_NODES + 1):
            raise ValueError(f"nodes must be between 1 and {MAX_TREE_NODES}, not {self.nodes!r}")
        if self.draft_length not in (None, "auto", *range(1, MAX_TREE_NODES)):
            raise ValueError(
                f'draft_length must be "auto" or between 1 and {MAX_TREE_NODES - 1}, not {self.draft_length!r}'
            )


class Speculator:
    def __init__(
        self, model: Any, drafter: Any, learner: Any, settings: Settings, saved: Snapshot | None = None
    ) -> None:
        self._model, self._settings = model, settings
        # A drafter object is copied, so that the caller's stays cold and `restarted` can begin from it again.
        self._choices = drafter, learner
        self.drafter = drafter.fresh_copy() if isinstance(drafter, Drafter) else make_drafter(drafter)
        self.learner, self.stats = make_learner(learner), Stats()
        self.notes: dict[str, Any] = {}  # saved with the state, for the commands that resume from it
        self.resumes_with: str | None = None  # the learner that the state names, if not the one in use
        self.trainers: list[Trainer] = []
        self._learner_states: dict[str, Tensor] = {}
        self._decoder: Decoder | None = None
        self._signature: Any = None
        self._recent = Tally()
        if saved is not None:
            self._resume(*saved)
        self._follow_model()

    def _resume(self, manifest: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        drafter, learner = self._choices
        spec, state = manifest["drafter"], section(tensors, "drafter")
        if drafter != "auto" and self.drafter.name != spec["name"]:
            raise StateError(f"the state holds the drafter {spec['name']}, not {self.drafter.name}; use another folder")
        if drafter == "auto" or "custom" not in spec["name"]:
            self.drafter = restore_drafter(spec, state)
        self.drafter.starting_state = state
        if learner == "auto":
            self.learner = make_learner(**manifest["learner"])
        self._learner_states = section(tensors, "learner")
        self.stats, self.notes = Stats.from_json(manifest["stats"]), manifest["notes"]
        self._choices = spec["name"] if drafter == "auto" else drafter, self.learner or "none"

    def restarted(self) -> "Speculator":
        return Speculator(self._model, *self._choices, self._settings)

    @property
    def has_state(self) -> bool:
        """False if the model has never been one that can be speculated."""
        return self._decoder is not None

    def snapshot(self) -> Snapshot:
        if not self.has_state:
            raise ValueError(f"there is nothing to save, because {self._obstacle}")
        contents = {
            "drafter": self.drafter.spec(),
            "learner": learner_spec(make_learner(self.resumes_with) if self.resumes_with else self.learner),
        }
        contents |= {"stats": self.stats.to_json(), "notes": self.notes}
        return contents, nested({"drafter": self.drafter.state_dict(), "learner": self._learner_state()})

    def _learner_state(self) -> dict[str, Tensor]:
        return self._learner_states | nested({str(i): trainer.state_dict() for i, trainer in enumerate(self.trainers)})

    def _follow_model(self) -> None:
        """Rebuilds whatever refers to the model's tensors or modules if any were replaced. Learning carries over."""
        signature = model_signature(self._model)
        if signature == self._signature:
            return
        self._signature = self._obstacle = None
        try:
            self._attach(make_target(self._model))
        except Unsupported as reason:
            self._obstacle = str(reason)
        self._signature = model_signature(self._model)

    def _attach(self, target: Target) -> None:
        if self._decoder is None and self._choices[0] == "auto" and (reason := feature.obstacle(target)):
            warnings.warn(f"drafting with n-grams alone, because {reason}", stacklevel=2)
            self.drafter = make_drafter("ngram")
        self._learner_states, self.trainers = self._learner_state(), []
        self.drafter.attach(target)
        self.drafter.load_starting_state()
        settings = self._settings
        if isinstance(settings.draft_length, int):
            self.drafter.set_depth(settings.draft_length)
        graphs = make_graphs(target.device, settings.graphs)
        self._decoder = Decoder(target, self.drafter, settings.nodes, graphs, settings.reuse_prefix)
        if self.learner is not None:
            # On a CPU an update is a few large products, and replaying would only add copies.
            graphs = Graphs() if target.device.type == "cpu" else graphs
            self.trainers = [Trainer(student, self.learner, graphs) for student in self.drafter.students]
            for index, trainer in enumerate(self.trainers):
                trainer.resume(section(self._learner_states, str(index)))
            self._learner_states, self._decoder.keeps_episodes = {}, bool(self.trainers)

    @property
    def decoder(self) -> Decoder:
        """Up to date with the model, or raises Unsupported."""
        self._follow_model()
        if self._obstacle is not None or self._decoder is None:
            raise Unsupported(self._obstacle)
        return self._decoder

    def warm_up(self, rows: int, length: int) -> None:
        decoder = self.decoder
        decoder.warm_up(rows, length)
        for trainer in self.trainers:
            trainer.warm_up(decoder.reserve(rows, length).features, decoder.verifier.top)

    def _adapt_depth(self, tally: Tally) -> None:
        self._recent = Tally(**{name: 0.9 * value for name, value in self._recent.counters().items()})
        self._recent.add(tally)
        self.drafter.set_depth(
            best_draft_length(self._recent.acceptance_rate, self._recent.cost_ratio, self.drafter.max_depth)
        )

    def serve(self, request: Request, tally: Tally) -> tuple[Transcript, KVCache]:
        """Decodes, then learns. Unsupported is raised, if at all, before the caller can have seen any effect."""
        started, decoder = time.perf_counter(), self.decoder
        decoder.target.check(request)
        if request.temperature:
            request = replace(request, seed=int(torch.randint(2**62, (), device="cpu")))
        if request.streamer is not None:
            request.streamer.put(request.input_ids.cpu())
        transcript, episodes = decoder.decode(request, tally)
        if request.streamer is not None:
            request.streamer.end()
        tally.decode_seconds = time.perf_counter() - started
        if episodes and self.trainers:
            share = decoder.controller.learning_share(self.stats.updates) if decoder.controller else 1.0
            with phase("learn"):
                for trainer in self.trainers:
                    tally.updates += trainer.learn(episodes, tally.decode_seconds * share / len(self.trainers))
            tally.learn_seconds = time.perf_counter() - started - tally.decode_seconds
        if self._settings.draft_length == "auto":
            self._adapt_depth(tally)
        self.stats.add(tally)
        return transcript, decoder.reserve(1, 1).cache
