"""Takes the feedback of finished calls, and decides where it is learned from."""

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
from .background import Background, TrainCopy, TrainFn, TrainInPlace
from .descent import Ogd
from .trainer import Trainer


class Learning:
    """By default a background thread trains the serving drafter itself, and publishes its weights in place.

    A round may then draft from half-published weights. That costs a draft at worst, since verification trusts none.
    """

    def __init__(
        self, learner: Ogd | None, device: torch.device | None, saved: dict[str, Tensor], idle: IdleTracker
    ) -> None:
        """With `device`, copies of the drafter are trained there. `saved` is an earlier `state_dict`."""
        if device is not None and learner is None:
            raise ValueError("learn_on has no effect on a frozen drafter")
        self.learner, self._device, self._saved, self._idle = learner, device, saved, idle
        self.lock = threading.RLock()  # held while weights or optimiser state change
        self._trainers: list[Trainer] = []
        self._drafter = Drafter()
        self._train: TrainFn | None = None
        self.background = Background(0, self.lock)
        self.shares_device = True  # whether learning takes time from decoding
        self.trains_copy = self.is_shed = False
        self._counted = 0

    @property
    def trainers(self) -> list[Trainer]:
        """None are left after an error: their state may be half updated, or on a device that is gone."""
        return self._trainers if self.background.error is None else []

    @property
    def shortage(self) -> str | None:
        """If the learner has run out of memory and has yet to be shed, what it was told."""
        error = self.background.error
        return describe_oom(error) if self._trainers and error is not None and is_out_of_memory(error) else None

    @property
    def wants_episodes(self) -> bool:
        return self._train is not None

    @property
    def takes_decoding_time(self) -> bool:
        """Whether it has only a share of the time, which the controller may cut."""
        return self.shares_device and self.learner is not None and self.learner.budget is not None

    @property
    def is_competing(self) -> bool:
        """Whether it is slowing decoding down just now."""
        return self.shares_device and self.background.is_busy

    def state_dict(self) -> dict[str, Tensor]:
        return self._saved | nested({str(i): trainer.state_dict() for i, trainer in enumerate(self.trainers)})

    def detach(self) -> None:
        """Lets go of the drafter's tensors, and keeps the optimiser's state for the next `attach`."""
        self.background.stop()
        self._saved, self._trainers, self._train = self.state_dict(), [], None

    def rest(self) -> None:
        """Moves all that only learning needs to the host, until the next `attach`."""
        self.detach()
        self._saved = host_copies(self._saved) if any(not each.is_cpu for each in self._saved.values()) else self._saved
        self.is_shed = True
        for student in self._drafter.students:
            student.keep_weights_on(None)

    def shed(self) -> bool:
        """As `rest`, unless nothing is being trained in this process. Returns whether anything was."""
        if was_training := bool(self._trainers):
            self.rest()
        return was_training

    def attach(self, drafter: Drafter, target: Target, graphs: Graphs, version: int) -> None:
        self._drafter, serving, device = drafter, target.device, self._device
        students, self.is_shed = drafter.students, False
        for student in students:
            student.keep_weights_on(None if self.learner is None else serving)
        if self.learner is None or not students:
            return
        if device is not None:
            moved = target.with_matrices_on(device)
            students = [student.copy_on(moved) for student in students]
        # On a CPU an update is a few large products, and replaying would only add copies. A copy is trained outside
        # the serving device's turns, and so must not capture.
        graphs = graphs if serving.type != "cpu" and device is None else Graphs()
        turn = nullcontext if device else partial(device_lock, serving)
        trainers = [Trainer(each, self.learner, graphs, turn, self._idle) for each in students]
        for index, trainer in enumerate(trainers):
            trainer.resume(section(self._saved, str(index)))
            if device not in (None, serving):
                trainer.take_whole_device()
        train = TrainInPlace(trainers, version) if device is None else TrainCopy(trainers, serving, version)
        self._trainers, self._saved = trainers, {}
        self.learn_from(train, version, device in (None, serving))
        self.trains_copy = device is not None

    def learn_from(self, train: TrainFn, version: int, shares_device: bool) -> Background:
        """Hands learning to `train`. `version` is that of the weights that now draft."""
        self._train, self.shares_device, self.trains_copy = train, shares_device, True
        self.background, self._counted = Background(version, self.lock, bool(self._trainers)), version
        return self.background

    def take(self, episodes: list[Episode], decode_seconds: float) -> float:
        """Returns the seconds for which the caller had to wait.

        Only a learner without a budget makes it wait: that is asked to learn from every call before the next.
        """
        background, train, trainers = self.background, self._train, self._trainers  # a rebuild may replace them
        if train is None or not episodes:
            return 0.0
        with phase("learn"):
            if self.trains_copy or all(trainer.learner.budget is not None for trainer in trainers):
                background.offer(train, episodes, decode_seconds)
                return 0.0
            started = time.perf_counter()
            background.learn(train, episodes, decode_seconds)
            return time.perf_counter() - started

    def drain(self) -> None:
        """Waits until all that was taken has been learned from. Time that someone waits for is not idle."""
        self._idle.end()
        self.background.drain()
        if isinstance(train := self._train, TrainCopy):
            self.background.learn(train.catch_up, [], 0.0)

    def swap(self) -> None:
        self.background.swap(self._drafter)

    def new_updates(self) -> int:
        """The steps that have reached the drafter since this was last asked."""
        before, self._counted = self._counted, self.background.version
        return max(self._counted - before, 0)  # a restarted learner goes back to its last save
