"""Holds a drafter, its trainers and the decode loop together, and keeps them in step with a changing model."""

import time
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from onlinespec_kernels import KVCache
from onlinespec_kernels.tree import MAX_TREE_NODES

from .controller import Controller
from .decoder import Decoder
from .drafters import Drafter, feature, make_drafter, restore_drafter
from .feedback import Episode
from .graphs import Graphs, make_graphs
from .learners import Ogd, learner_spec, make_learner
from .learners.background import Background, LocalTutor, Tutor
from .learners.trainer import Trainer, train_all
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
    learn_on: torch.device | None = None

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
        self.background: Background | None = None
        self._tutor: Tutor | None = None
        self._shares_device = True  # whether learning takes time from decoding
        self._learner_states: dict[str, Tensor] = {}
        self._decoder: Decoder | None = None
        self._signature: Any = None
        self._recent = Tally()
        if saved is not None:
            self._resume(*saved)
        if settings.learn_on is not None and self.learner is None:
            raise ValueError("learn_on has no effect on a frozen drafter")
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
        if self.background is not None:
            self.background.stop()
        return Speculator(self._model, *self._choices, self._settings)

    @property
    def has_state(self) -> bool:
        """False if the model has never been one that can be speculated."""
        return self._decoder is not None

    def snapshot(self) -> Snapshot:
        if not self.has_state:
            raise ValueError(f"there is nothing to save, because {self._obstacle}")
        self.settle()
        contents = {
            "drafter": self.drafter.spec(),
            "learner": learner_spec(make_learner(self.resumes_with) if self.resumes_with else self.learner),
        }
        contents |= {"stats": self.stats.to_json(), "notes": self.notes}
        return contents, nested({"drafter": self.drafter.state_dict(), "learner": self._learner_state()})

    def settle(self) -> None:
        """Waits for a background learner to catch up, and takes its weights."""
        if self.background is not None:
            self.background.drain()
            self.stats.updates += self.background.swap(self.drafter.students)
            if self.background.error is not None:
                self.trainers = []  # their state may be half updated, or on a device that is gone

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
        self.settle()
        self._learner_states, self.trainers, self.background = self._learner_state(), [], None
        self.drafter.attach(target)
        self.drafter.load_starting_state()
        settings = self._settings
        if isinstance(settings.draft_length, int):
            self.drafter.set_depth(settings.draft_length)
        graphs = make_graphs(target.device, settings.graphs)
        self._decoder = Decoder(target, self.drafter, settings.nodes, graphs, settings.reuse_prefix)
        if self.learner is not None and self.drafter.students:
            self._make_trainers(self._decoder, self.learner)

    def _make_trainers(self, decoder: Decoder, learner: Ogd) -> None:
        students, serving, device = self.drafter.students, decoder.target.device, self._settings.learn_on
        if device is not None:
            ends = decoder.target.with_ends_on(device)
            students = [student.twin(ends) for student in students]
        # On a CPU an update is a few large products, and replaying would only add copies. A background thread
        # cannot capture, because a process may have only one capture under way.
        graphs = decoder.graphs if serving.type != "cpu" and device is None else Graphs()
        self.trainers = [Trainer(student, learner, graphs) for student in students]
        for index, trainer in enumerate(self.trainers):
            trainer.resume(section(self._learner_states, str(index)))
            if device not in (None, serving):
                trainer.take_whole_device()
        self._learner_states, decoder.keeps_episodes = {}, True
        if device is not None:
            self.learn_from(
                LocalTutor(self.trainers, serving, self.stats.updates), self.stats.updates, device == serving
            )

    def learn_from(self, tutor: Tutor, version: int, shares_device: bool) -> Background:
        """Hands learning to `tutor`, in the background. `version` is that of the weights that now draft."""
        assert self._decoder is not None
        self._tutor, self._shares_device, self._decoder.keeps_episodes = tutor, shares_device, True
        self.background = self._decoder.background = Background(version)
        return self.background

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
        for trainer in self.trainers if self.background is None else ():
            trainer.warm_up(decoder.storage.features, decoder.verifier.top)

    def _adapt_depth(self, tally: Tally) -> None:
        self._recent = Tally(**{name: 0.9 * value for name, value in self._recent.counters().items()})
        self._recent.add(tally)
        self.drafter.set_depth(
            best_draft_length(self._recent.acceptance_rate, self._recent.cost_ratio, self.drafter.max_depth)
        )

    def _learn(self, episodes: list[Episode], decode_seconds: float, controller: Controller | None) -> int:
        if controller is not None and self._shares_device:
            budget = self.learner.budget if self.learner and self.learner.budget else 1.0
            decode_seconds *= min(controller.learning_share(self.stats.updates), controller.spare_share() / budget)
        if self.background is None or self._tutor is None:
            return train_all(self.trainers, episodes, decode_seconds)
        self.background.offer(self._tutor, episodes, decode_seconds)
        return 0

    def serve(self, request: Request, tally: Tally) -> tuple[Transcript, KVCache]:
        """Decodes, then learns. Unsupported is raised, if at all, before the caller can have seen any effect."""
        started, decoder = time.perf_counter(), self.decoder
        decoder.target.check(request)
        for episode in self.background.texts() if self.background else ():
            self.drafter.study(episode)
        if request.temperature:
            request = replace(request, seed=int(torch.randint(2**62, (), device="cpu")))
        if request.streamer is not None:
            request.streamer.put(request.input_ids.cpu())
        transcript, episodes = decoder.decode(request, tally)
        if request.streamer is not None:
            request.streamer.end()
        tally.decode_seconds = time.perf_counter() - started
        if episodes:
            with phase("learn"):
                tally.updates += self._learn(episodes, tally.decode_seconds, decoder.controller)
            tally.learn_seconds = time.perf_counter() - started - tally.decode_seconds
        if self._settings.draft_length == "auto":
            self._adapt_depth(tally)
        self.stats.add(tally)
        return transcript, decoder.storage.cache
