"""Chooses what each step trains on: new feedback, and old feedback again."""

import random
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor

from ..core.feedback import Episode, Window, blank_windows, windows
from ..drafters.student import PositionStudent, Student
from ..runtime.memory import free_memory
from .descent import Ogd

_REPLAY_TOKENS = 2**15
_REPLAY_BYTES = 128 * 2**20  # of single positions
_REPLAY_SHARE = 1 / 16  # of the memory that is free when learning starts
_FIRST_POSITIONS = 1024  # once these are full the ring takes all its memory, which then stays flat
_STEP_POSITIONS, _NEW_POSITIONS = 128, 64

# For each step, what makes its window, and whether that holds anything never trained on. The budget may cut it short.
Steps = list[tuple[Callable[[], Any], bool]]


class ReplaySampler(Protocol):
    def plan(self, episodes: Sequence[Episode]) -> Steps:
        """Returns the steps for new episodes, which are also kept for replay."""

    def blanks(self, features: Tensor, top: int) -> Iterable[Any]:
        """Returns a window of every shape, on which no learner moves. `features` is a store of the target's."""


class WindowSampler:
    """Samples runs of positions, for a drafter that attends to the text before each."""

    def __init__(self, student: Student, learner: Ogd) -> None:
        self._context, self._learner, self._random = student.max_context, learner, random.Random(0)
        self.replay: deque[Window] = deque()
        self._room = _REPLAY_SHARE * free_memory(student.flat.device)

    def _windows(self, episode: Episode) -> Iterator[Window]:
        # Greedy traffic needs only the argmax, but the runners-up carry information too.
        temperature = 0.0 if self._learner.loss == "ce" else episode.temperature or 1.0
        return windows(episode, self._context, temperature, self._learner.rejected_only)

    def plan(self, episodes: Sequence[Episode]) -> Steps:
        """Returns the new windows' epochs, and then old windows at random."""
        new = [window for episode in episodes for window in self._windows(episode)]
        steps = [(window, epoch == 0) for epoch in range(self._learner.epochs) for window in new]
        # A few windows repeated without end would only be memorised.
        repeats = min(len(self.replay), self._learner.replay * len(new))
        steps += [(self._random.choice(self.replay), False) for _ in range(repeats)]
        self.replay += new if self._learner.replay else []
        most = min(_REPLAY_TOKENS, self._room / max(new[0].features[0].nbytes, 1)) if new else _REPLAY_TOKENS
        while sum(len(window.tokens) for window in self.replay) > most:
            self.replay.popleft()
        return [(partial(Window._make, window), unseen) for window, unseen in steps]

    def blanks(self, features: Tensor, top: int) -> Iterable[Window]:
        return blank_windows(self._context, features, top)


class PositionSampler:
    """Samples single positions. Old ones from a ring fill up each step."""

    def __init__(self, student: PositionStudent, learner: Ogd) -> None:
        self._student, self._learner, self._random = student, learner, random.Random(0)
        self._ring: Any = None
        self._written, self._room = 0, min(int(_REPLAY_SHARE * free_memory(student.flat.device)), _REPLAY_BYTES)

    def _keep(self, new: Any) -> list[int]:
        """Puts examples in the ring, and returns their places. Its first place stays blank, to fill up a step."""
        size = min(max(self._room // sum(field[0].nbytes for field in new), _STEP_POSITIONS), _REPLAY_TOKENS)
        if self._written + len(new[0]) <= _FIRST_POSITIONS:
            size = min(size, _FIRST_POSITIONS)
        if self._ring is None or len(self._ring[0]) <= size:
            ring = new._make(field.new_zeros(1 + size, *field.shape[1:]) for field in new)
            for field, kept in zip(ring, self._ring or (), strict=False):
                field[: len(kept)] = kept
            self._ring = ring
        places = [1 + (self._written + index) % size for index in range(min(len(new[0]), size))]
        index = torch.tensor(places, device=new[0].device)
        for kept, field in zip(self._ring, new, strict=True):
            kept.index_copy_(0, index, field[: len(places)])
        self._written += len(places)
        return places

    def _window(self, places: list[int]) -> Any:
        index = torch.tensor(places + [0] * (_STEP_POSITIONS - len(places)), device=self._ring[0].device)
        return self._ring._make(field.index_select(0, index) for field in self._ring)

    def plan(self, episodes: Sequence[Episode]) -> Steps:
        learner = self._learner
        found = (self._student.examples(each, learner.loss == "ce", learner.rejected_only) for each in episodes)
        if not (examples := [each for each in found if each is not None]):
            return []
        before, new = self._written, self._keep(examples[0]._make(map(torch.cat, zip(*examples, strict=True))))
        old = range(1, min(1 + before, len(self._ring[0])) if learner.replay else 1)
        count = -(-(len(new) + min(len(old), learner.replay * len(new))) // _STEP_POSITIONS)

        def window(share: list[int]) -> Any:
            return self._window(share + self._random.sample(old, min(len(old), _STEP_POSITIONS - len(share))))

        # New examples teach the most, so they go into the first steps, which the budget is least likely to cut.
        first = min(count, -(-len(new) // _NEW_POSITIONS))
        shares = [new[step::first] if step < first else [] for step in range(count)] * learner.epochs
        return [(partial(window, share), step < first) for step, share in enumerate(shares)]

    def blanks(self, features: Tensor, top: int) -> Iterable[Any]:
        return [self._student.blank_examples(_STEP_POSITIONS, top)]


def make_sampler(student: Student, learner: Ogd) -> ReplaySampler:
    return (
        PositionSampler(student, learner) if isinstance(student, PositionStudent) else WindowSampler(student, learner)
    )
