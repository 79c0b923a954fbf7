"""Runs an engine's captured on the meta device: real shapes and strides, no data, and so no way to read any."""

from contextlib import contextmanager

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from onlinespec_fast.runtime.graphs import Graphs
from onlinespec_fast.runtime.tape import CaptureError, check_capturable, tensors_in
from onlinespec_kernels import use_backend
from onlinespec_kernels.backend import launching_through


def check_devices(name, arguments, scalars_allowed):
    for tensor in tensors_in(arguments):
        if not tensor.is_meta and not (scalars_allowed and tensor.dim() == 0):
            raise CaptureError(f"{name} got a tensor on {tensor.device}")


class Launches(list):
    """Stands in for the GPU: keeps each Triton launch instead of running it."""

    def __init__(self):
        self.grids = []

    def triton(self, kernel, grid, arguments, meta):
        check_devices(kernel.fn.__name__, arguments, scalars_allowed=False)
        self.grids.append(grid)
        self.append((kernel, arguments, meta))


class CaptureRules(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        check_capturable(operation, args)
        # Elementwise operations take a host scalar by value. Anything else would need a copy to the device.
        check_devices(operation, (args, kwargs), scalars_allowed=torch.Tag.pointwise in operation.tags)
        if torch.device((kwargs or {}).get("device") or "meta").type != "meta":
            raise CaptureError(f"{operation} makes a tensor on {kwargs['device']}")
        return operation(*args, **kwargs or {})


class CheckedGraphs(Graphs):
    captures = True

    def _run_and_capture(self, work):
        with CaptureRules():
            work()
        return lambda: None

    def phases(self):
        return {key[0] for key in self._replays}


@contextmanager
def abstract_gpu(monkeypatch):
    """Engines built inside, on meta models, check every graph that they would capture."""
    launches, graphs = Launches(), CheckedGraphs()
    monkeypatch.setattr("onlinespec_fast.engine_core.model_monitor.make_graphs", lambda device, enabled: graphs)
    with use_backend("triton"), launching_through(launches):
        yield launches, graphs
