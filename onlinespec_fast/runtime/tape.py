"""Captures a function's operations once, and replays them without the Python that issued them.

It keeps the contract of a CUDA graph on the CPU: addresses, shapes and scalar arguments are frozen, and host code does
not run again. Consecutive native kernels replay in one parallel region.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from onlinespec_kernels import _native
from onlinespec_kernels.backend import NativeQueue, launching_through

aten = torch.ops.aten
_ALLOCATIONS = {aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty, aten.new_empty_strided}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class CaptureError(RuntimeError):
    """The function being captured did something that a replay could not repeat."""


def check_capturable(operation: Any, args: tuple[Any, ...]) -> None:
    if torch.Tag.data_dependent_output in operation.tags:
        raise CaptureError(f"{operation} reads a value back to the host")
    if operation.overloadpacket in _INDEXING:
        varies = any(index is not None and index.dtype == torch.bool for index in args[1])
    else:
        varies = torch.Tag.dynamic_output_shape in operation.tags
    if varies:
        raise CaptureError(f"{operation} has a shape that depends on the data")


def tensors_in(structure: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(structure) if isinstance(leaf, Tensor)]


def _frozen(structure: Any) -> Any:
    """Returns aliases that keep the tensors' current memory and shape, whatever later happens to the originals."""
    return tree_map_only(Tensor, Tensor.detach, structure)


def _recompute(call: Callable[[], Any], outputs: list[Tensor | None]) -> None:
    results = call()
    for output, result in zip(outputs, (results,) if isinstance(results, Tensor) else results, strict=True):
        if output is not None:
            output.copy_(result)


def _run_program(program: _native.Program) -> None:
    program.run(torch.get_num_threads())


class Tape(TorchDispatchMode):
    """A captured sequence of torch operations and kernel launches: the CPU's counterpart of a CUDA graph."""

    def __init__(self) -> None:
        super().__init__()
        self._steps: list[Callable[[], Any]] = []
        self._queue = NativeQueue()
        self._inside_kernel = False

    @contextmanager
    def capturing(self) -> Iterator[None]:
        """Captures the operations inside, which also run for real."""
        with launching_through(self), self:
            yield
        self._run_queue()

    def replay(self) -> None:
        for step in self._steps:
            step()

    def _run_queue(self) -> None:
        if (program := self._queue.run()) is not None:
            self._steps.append(partial(_run_program, program))

    def native(self, kernel: str, arguments: tuple[Any, ...]) -> None:
        self._queue.native(kernel, arguments)

    def triton(self, kernel: Any, grid: tuple[int, ...], arguments: tuple[Any, ...], meta: dict[str, Any]) -> None:
        self._run_queue()
        step = partial(kernel[grid], *_frozen(arguments), **meta)
        self._inside_kernel = True  # the interpreter copies its arguments with torch
        try:
            step()
        finally:
            self._inside_kernel = False
        self._steps.append(step)

    def __torch_dispatch__(self, operation: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self._inside_kernel or operation.is_view or torch.Tag.inplace_view in operation.tags:
            return operation(*args, **kwargs)
        if operation.overloadpacket in _ALLOCATIONS:
            return operation(*args, **kwargs)
        check_capturable(operation, args)
        self._run_queue()
        result = operation(*args, **kwargs)
        call = partial(operation, *_frozen(args), **_frozen(kwargs))
        if operation._schema.is_mutable:
            self._steps.append(call)
        elif tensors_in(result) and operation.overloadpacket is not aten._unsafe_view:
            self._steps.append(
                partial(_recompute, call, _frozen([result] if isinstance(result, Tensor) else list(result)))
            )
        return result
