"""Stands in for torch.cuda's streams and graphs on a CPU, with the pitfalls of the real ones."""

import threading
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import numpy as np
import torch

from onlinespec_fast.learners import background
from onlinespec_fast.runtime import device_lock, graphs, streams
from onlinespec_fast.runtime.tape import Tape, tensors_in


class UndoneTape(Tape):
    """Like a capture, its recording leaves no trace in memory."""

    def __init__(self):
        super().__init__()
        self.before = []

    def native(self, kernel, arguments):
        self.before += [(array, array.copy()) for array in arguments if isinstance(array, np.ndarray)]
        super().native(kernel, arguments)

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation._schema.is_mutable:
            written = tensors_in(kwargs["out"] if "out" in (kwargs or {}) else args[0])
            self.before += [(tensor.detach(), tensor.detach().clone()) for tensor in written]
        return super().__torch_dispatch__(operation, types, args, kwargs)

    def undo(self):
        for memory, saved in reversed(self.before):
            memory[...] = saved


class Stream:
    def __init__(self, cuda, name):
        self.cuda, self.name, self.workspace = cuda, name, 0

    def wait_stream(self, other):
        pass

    def synchronize(self):
        self.cuda.log("synchronize", self.name)

    def record_event(self):
        return SimpleNamespace(synchronize=lambda: self.cuda.log("event", self.name))


class Graph:
    """Destroying one frees its stream's workspace, and ruins any capture that is under way."""

    def __init__(self, cuda):
        self.cuda, self.tape, self.recording, self.stream = cuda, UndoneTape(), ExitStack(), None

    def capture_begin(self, pool, capture_error_mode):
        cuda = self.cuda
        assert cuda.capturing is None
        assert cuda.current() is not cuda.default
        cuda.pools.append(pool)
        cuda.hook("begin")
        self.stream, self.workspace = cuda.current(), cuda.current().workspace
        self.recording.enter_context(self.tape.capturing())
        cuda.capturing = self
        cuda.hook("inside")

    def capture_end(self):
        if self.cuda.capturing is not self:
            raise RuntimeError("capture_end() called before capture_begin()")
        assert self.cuda.current() is self.stream
        self.recording.close()
        self.tape.undo()
        self.cuda.capturing = None
        self.cuda.hook("end")

    def replay(self):
        assert self.workspace == self.stream.workspace, "its workspace has been freed"
        self.cuda.replays += 1
        self.tape.replay()

    def __del__(self):
        if self.stream is not None:
            self.stream.workspace += 1
            self.cuda.destroyed.append("during a capture" if self.cuda.capturing else "safely")


class SimulatedCuda:
    """All streams of high priority are one and the same. `hook` is called at each stage of a capture."""

    def __init__(self, monkeypatch):
        self.default, self.urgent, self._thread = Stream(self, "default"), Stream(self, "urgent"), threading.local()
        self.pools, self.destroyed, self.events, self.replays, self.capturing = [], [], [], 0, None
        self.hook = lambda stage: None
        stand_ins = {
            "CUDAGraph": lambda: Graph(self),
            "graph_pool_handle": object,
            "Stream": lambda device, priority=0: self.urgent if priority else Stream(self, "side"),
            "current_stream": lambda device: self.current(),
            "stream": self.switched_to,
        }
        # torch itself is left alone, since the engine would not speculate with a patched one.
        for module in (device_lock, graphs, streams):
            monkeypatch.setattr(module, "torch", SimpleNamespace(cuda=SimpleNamespace(**vars(torch.cuda) | stand_ins)))
        monkeypatch.setattr(background, "borrow", lambda tensor: self.log("borrow", self.current().name))
        monkeypatch.setattr(streams, "has_streams", lambda device: True)
        monkeypatch.setattr(device_lock, "_last_streams", {})

    def log(self, what, stream):
        thread = "caller" if threading.current_thread() is threading.main_thread() else "learner"
        self.events.append((thread, what, stream))

    def current(self):
        return getattr(self._thread, "stream", self.default)

    @contextmanager
    def switched_to(self, stream):
        before, self._thread.stream = self.current(), stream
        try:
            yield
        finally:
            self._thread.stream = before
