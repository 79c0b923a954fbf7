"""One update of a drafter as a graph that can be captured and replayed: forward, fused loss, backward, update."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from onlinespec_kernels.backend import explain_backend, instruction_set

from ..drafters.student import Student, Weights
from ..runtime.graphs import Graphs
from .descent import Objective, Ogd

_HAS_AVX512_BF16 = torch.cpu._is_avx512_bf16_supported()


def training_dtype(device: torch.device) -> torch.dtype:
    """Returns bfloat16 where hardware multiplies it, else float32. Weights and optimiser state stay float32."""
    if device.type == "cpu":
        # The other back ends are there to be compared, so what they learn must not depend on the processor.
        is_native = explain_backend(device)[0] == "native"
        has_products = instruction_set() == "amx" or (instruction_set() == "avx512" and _HAS_AVX512_BF16)
        return torch.bfloat16 if is_native and has_products else torch.float32
    too_old = device.type == "cuda" and not torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.float32 if too_old else torch.bfloat16


def make_objective(student: Student, loss_of: Callable[[Weights], Tensor], gradient: Tensor) -> Objective:
    """Differentiates a loss on named weights with respect to the flat vector, into `gradient`."""

    def objective(flat: Tensor) -> tuple[Tensor, Tensor]:
        views = student.layout.views(flat.to(training_dtype(flat.device)))
        weights = {name: view.detach().requires_grad_() for name, view in views.items()}
        with torch.enable_grad():
            loss = loss_of(weights)
        parts = torch.autograd.grad(loss, list(weights.values()), materialize_grads=True)
        for view, part in zip(student.layout.views(gradient).values(), parts, strict=True):
            view.copy_(part)
        return loss.detach().float(), gradient

    return objective


class Stepper:
    """Runs a learner's updates as graphs, one for each shape of window."""

    def __init__(self, student: Student, learner: Ogd, graphs: Graphs) -> None:
        self._student, self._learner, self._graphs = student, learner, graphs
        # Autograd's parts have the training dtype, so a wider gradient would hold no more. A CPU's update wants one.
        dtype = torch.float32 if student.flat.is_cpu else training_dtype(student.flat.device)
        self._gradient = torch.zeros_like(student.flat, dtype=dtype)
        self._loss, self._unseen = student.flat.new_zeros(()), student.flat.new_zeros(())
        self._windows: dict[tuple[torch.Size, ...], Any] = {}

    def _update(self, window: Any) -> None:
        objective = make_objective(self._student, partial(self._student.loss, window=window), self._gradient)
        self._loss.copy_(self._learner.step(self._student.flat, objective, self._unseen))

    def step(self, window: Any, unseen: bool) -> Tensor:
        """Trains on a named tuple of tensors. Returns the loss before the update, valid until the next step."""
        shape = tuple(field.shape for field in window)
        if shape not in self._windows:
            self._windows[shape] = window._make(map(torch.empty_like, window))
        for buffer, field in zip(self._windows[shape], window, strict=True):
            buffer.copy_(field)
        self._unseen.fill_(unseen)
        update = partial(self._update, self._windows[shape])
        self._graphs.run(("learn", id(self), shape), update, self._learner.capturable and self._student.capturable)
        return self._loss
