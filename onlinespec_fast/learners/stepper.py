"""One update of a drafter as a replayable region: forward, fused loss, backward, update."""

from functools import partial

import torch
from torch import Tensor

from onlinespec_kernels.backend import instruction_set

from ..drafters import Student
from ..feedback import Window
from ..graphs import Graphs
from .descent import Ogd


def training_dtype(device: torch.device) -> torch.dtype:
    """bfloat16 where hardware multiplies it. Weights and optimiser state are float32 either way."""
    if device.type == "cpu":
        return torch.bfloat16 if instruction_set() == "amx" else torch.float32
    too_old = device.type == "cuda" and not torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.float32 if too_old else torch.bfloat16


class Stepper:
    def __init__(self, student: Student, learner: Ogd, graphs: Graphs) -> None:
        self._student, self._learner, self._graphs = student, learner, graphs
        self._dtype = training_dtype(student.flat.device)
        self._gradient = torch.zeros_like(student.flat)
        self._loss, self._unseen = student.flat.new_zeros(()), student.flat.new_zeros(())
        self._windows: dict[tuple[int, int], Window] = {}

    def _objective(self, window: Window, flat: Tensor) -> tuple[Tensor, Tensor]:
        layout = self._student.layout
        weights = {name: view.detach().requires_grad_() for name, view in layout.views(flat.to(self._dtype)).items()}
        with torch.enable_grad():
            loss = self._student.loss(weights, window)
        gradients = torch.autograd.grad(loss, list(weights.values()), materialize_grads=True)
        for view, gradient in zip(layout.views(self._gradient).values(), gradients, strict=True):
            view.copy_(gradient)
        return loss.detach().float(), self._gradient

    def _update(self, window: Window) -> None:
        self._loss.copy_(self._learner.step(self._student.flat, partial(self._objective, window), self._unseen))

    def step(self, window: Window, unseen: bool) -> Tensor:
        """Returns the loss before the update, in a tensor that the next step overwrites."""
        shape = (window.context, window.rows)
        if shape not in self._windows:
            self._windows[shape] = Window(*map(torch.empty_like, window))
        for buffer, field in zip(self._windows[shape], window, strict=True):
            buffer.copy_(field)
        self._unseen.fill_(unseen)
        region = partial(self._update, self._windows[shape])
        self._graphs.run(("learn", id(self), shape), region, self._learner.capturable)
        return self._loss
