"""Takes the feedback of finished requests, and decides where it is learned from."""

import threading
import time
from contextlib import nullcontext
from functools import partial

import torch
from torch import Tensor

from ..core.feedback import Episode
from ..core.tensors import host_copies, nested, section
from ..drafters import Drafter
from ..runtime.device_lock import device_lock
from ..runtime.graphs import Graphs
from ..runtime.idle import IdleTracker
from ..runtime.memory import describe_oom, is_out_of_memory
from ..runtime.profiling import phase
from ..targets import Target
from .background import Background
from .budget import LearningBudget
from .descent import Ogd
from .train_fns import TrainCopy, TrainFn, TrainInPlace, Update
from .trainer import Trainer


class Learning:
    """Trains an engine's drafter. By default a background thread does, and publishes the weights in place.

    A round may then draft from half-published weights. That costs a draft at worst, since verification trusts none.
    """

    def __init__(
        self,
        learner: Ogd | None,
        device: torch.device | None,
        saved: dict[str, Tensor],
        version: int,
        idle: IdleTracker,
    ) -> None:
        """With `device`, copies of the drafter are trained there. `saved` is a `state_dict` after `version` steps."""
        if device is not None and learner is None:
            raise ValueError("learn_on has no effect on a frozen drafter")
        self.learner, self._device, self._saved, self._idle = learner, device, saved, idle
        self.budget = LearningBudget(None if learner is None else learner.budget, idle)
        self.lock = threading.RLock()  # held while weights or optimiser state change
        self._trainers: list[Trainer] = []
        self._drafter = Drafter()
        self._train: TrainFn | None = None
        self.background, self._counted = Background(version, self.lock), version
        self._shares_device = True  # whether learning takes time from decoding
        self.trains_copy = self.is_offloaded = False
        self._unlabelled_seconds = 0.0  # the decoding of requests that gave no episodes, since the last that did

    @property
    def trainers(self) -> list[Trainer]:
        """One for each student, or none after an error: their state may be half updated, or on a lost device."""
        return self._trainers if self.background.error is None else []

    @property
    def out_of_memory(self) -> str | None:
        """The error's words, if the learner has run out of memory and has yet to be offloaded."""
        error = self.background.error
        return describe_oom(error) if self._trainers and error is not None and is_out_of_memory(error) else None

    @property
    def wants_episodes(self) -> bool:
        return self._train is not None

    def is_competing(self) -> bool:
        """Returns whether it is slowing decoding down just now."""
        return self._shares_device and self.background.is_busy

    def attach(self, drafter: Drafter, target: Target, graphs: Graphs) -> None:
        """Starts to train an attached drafter, from the optimiser's last state."""
        self._drafter, serving, device = drafter, target.device, self._device
        students, self.is_offloaded = drafter.students, False
        for student in students:
            student.keep_weights_on(None if self.learner is None else serving)
        if self.learner is None or not students:
            return
        if device is not None:
            moved = target.with_matrices_on(device)
            students = [student.copy_on(moved) for student in students]
        # On a CPU an update is a few large products, and replaying would only add copies. A copy is trained outside
        # the serving device's lock, and so must not capture.
        graphs = graphs if serving.type != "cpu" and device is None else Graphs()
        lock = nullcontext if device else partial(device_lock, serving)
        trainers = [Trainer(each, self.learner, graphs, self.budget, lock) for each in students]
        for index, trainer in enumerate(trainers):
            trainer.resume(section(self._saved, str(index)))
        if device not in (None, serving):
            self.budget.take_whole_device()
        common = trainers, self.budget, self.background.version
        self._train = TrainInPlace(*common) if device is None else TrainCopy(*common, serving)
        self._trainers, self._saved = trainers, {}
        self._shares_device, self.trains_copy = device in (None, serving), device is not None
        self.background = Background(self.background.version, self.lock, can_be_offloaded=True)

    def delegate(self, train: TrainFn, version: int) -> Background:
        """Hands learning to a function that runs it elsewhere. `version` is that of the weights that now draft."""
        self._train, self._shares_device, self.trains_copy = train, False, True
        self.background, self._counted = Background(version, self.lock), version
        return self.background

    def detach(self) -> None:
        """Lets go of the drafter's tensors, and keeps the optimiser's state for the next `attach`."""
        self.background.stop()
        self._saved, self._trainers, self._train = self.state_dict(), [], None

    def offload(self) -> None:
        """Moves all that only learning needs to the host, until the next `attach`."""
        self.detach()
        self._saved = host_copies(self._saved) if any(not each.is_cpu for each in self._saved.values()) else self._saved
        self.is_offloaded = True
        for student in self._drafter.students:
            student.keep_weights_on(None)

    def offload_if_training(self) -> bool:
        """Offloads, unless nothing is being trained in this process. Returns whether anything was."""
        if was_training := bool(self._trainers):
            self.offload()
        return was_training

    def state_dict(self) -> dict[str, Tensor]:
        return self._saved | nested({str(i): trainer.state_dict() for i, trainer in enumerate(self.trainers)})

    def take(self, episodes: list[Episode], decode_seconds: float, speedup: float | None) -> float:
        """Learns from a finished request, and returns the seconds for which its caller had to wait.

        It waits for any capture of the learner's steps, and for a learner without a budget, which is asked to learn
        from every request before the next. `speedup` is the controller's, if there is one.
        """
        background, train, drafter = self.background, self._train, self._drafter  # a rebuild may replace them
        if speedup is not None and self._shares_device:
            self.budget.adapt(speedup, background.version, drafter.training_gain(), drafter.fallback is None)
        if train is None:
            return 0.0
        # A busy engine collects feedback from few of its requests, but all of them earn time for learning.
        if not episodes:
            self._unlabelled_seconds += decode_seconds
            return 0.0
        decode_seconds, self._unlabelled_seconds = decode_seconds + self._unlabelled_seconds, 0.0
        with phase("learn"):
            started, is_waited_for = time.perf_counter(), not self.trains_copy and self.budget.ceiling is None
            if must_capture := any(each.lacks_graphs for each in self.trainers):
                background.learn(self._capture_steps, episodes, 0.0)
            (background.learn if is_waited_for else background.offer)(train, episodes, decode_seconds)
            return time.perf_counter() - started if is_waited_for or must_capture else 0.0

    def _capture_steps(self, episodes: list[Episode], decode_seconds: float) -> Update:
        """Captures the steps for episodes like these. As a TrainFn, it trains nothing."""
        for trainer in (each for each in self.trainers if each.lacks_graphs):
            trainer.warm_up(episodes[0].features, episodes[0].top_ids.shape[1])
        return Update(self.background.version, {})

    def learn_now(self, episodes: list[Episode], decode_seconds: float) -> None:
        """Learns in this thread from requests that were decoded on another device. An error is the caller's."""
        self.budget.take_whole_device()
        with self.lock:
            if self._train is not None:
                self._capture_steps(episodes, 0.0)
                self.background.receive(self._train(episodes, decode_seconds))

    def drain(self) -> None:
        """Waits until all that was taken has been learned from. Time that someone waits for is not idle."""
        self._idle.end()
        self.background.drain()
        if isinstance(train := self._train, TrainCopy):
            self.background.learn(train.send_latest, [], 0.0)

    def swap(self) -> None:
        """Gives the drafter any newer weights. Call it between rounds."""
        self.background.swap(self._drafter)

    def new_updates(self) -> int:
        """Returns the steps that have reached the drafter since this was last asked."""
        before, self._counted = self._counted, self.background.version
        return max(self._counted - before, 0)  # a restarted learner goes back to its last save
