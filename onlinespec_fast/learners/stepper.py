"""One update of a drafter as a graph that can be captured and replayed: forward, fused loss, backward, update."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from onlinespec_kernels.backend import explain_backend, instruction_set
from onlinespec_kernels.gpus import predates_ampere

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
    return torch.float32 if predates_ampere(device) else torch.bfloat16


def make_objective(student: Student, loss_of: Callable[[Weights], Tensor], gradient: Tensor) -> Objective:
    """Differentiates a loss on named weights with respect to the flat vector, into `gradient`.

    If that has the training dtype, it first holds the rounded weights. Each is overwritten by its gradient as soon as
    that is complete, when nothing needs the weight any more. So a step takes no memory of the size of all weights.
    """

    def objective(flat: Tensor) -> tuple[Tensor, Tensor]:
        dtype, unwritten = training_dtype(flat.device), student.layout.views(gradient)
        rounded = gradient.copy_(flat) if gradient.dtype == dtype != flat.dtype else flat.to(dtype)
        # With `data`, autograd does not take a write to one weight for a change to all of them.
        weights = {name: view.data.requires_grad_() for name, view in student.layout.views(rounded).items()}

        def write(name: str, weight: Tensor) -> None:
            assert weight.grad is not None
            unwritten.pop(name).copy_(weight.grad)
            weight.grad = None

        for name, weight in weights.items():
            weight.register_post_accumulate_grad_hook(partial(write, name))
        with torch.enable_grad():
            loss = loss_of(weights)
        loss.backward(inputs=list(weights.values()))
        for view in unwritten.values():
            view.zero_()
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
        self._windows: dict[Hashable, Any] = {}  # by the key of each one's graph
        self._capturable = learner.capturable and student.capturable

    def _update(self, window: Any) -> None:
        objective = make_objective(self._student, partial(self._student.loss, window=window), self._gradient)
        self._loss.copy_(self._learner.step(self._student.flat, objective, self._unseen))

    @property
    def lacks_graphs(self) -> bool:
        """Whether steps could be replayed, but have yet to be captured or have lost their graphs."""
        has_all = self._windows and all(key in self._graphs for key in self._windows)
        return self._graphs.captures and self._capturable and not has_all

    def step(self, window: Any, unseen: bool, may_capture: bool = False) -> Tensor:
        """Trains on a named tuple of tensors. Returns the loss before the update, valid until the next step."""
        key = "learn", id(self), tuple(field.shape for field in window)
        if key not in self._windows:
            self._windows[key] = window._make(map(torch.empty_like, window))
        for buffer, field in zip(self._windows[key], window, strict=True):
            buffer.copy_(field)
        self._unseen.fill_(unseen)
        update = partial(self._update, self._windows[key])
        self._graphs.run(key, update, self._capturable and (may_capture or key in self._graphs))
        return self._loss
