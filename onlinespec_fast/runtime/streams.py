"""Side streams, for GPU work that decoding's stream does not wait for."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor


def has_streams(device: torch.device) -> bool:
    return device.type == "cuda"


def completion(device: torch.device) -> Callable[[], None]:
    """Returns a function with which any thread can wait for the work that this one has queued so far."""
    return torch.cuda.current_stream(device).record_event().synchronize if has_streams(device) else lambda: None


def borrow(tensor: Tensor) -> None:
    """Keeps the memory of another stream's tensor from being reused before this stream has read it."""
    if has_streams(tensor.device):
        tensor.record_stream(torch.cuda.current_stream(tensor.device))


class SideStreams:
    """A side stream on each device, since a copy between two GPUs waits for the current streams of both."""

    def __init__(self, *devices: torch.device) -> None:
        self._streams = []
        for device in filter(has_streams, dict.fromkeys(devices)):
            self._streams.append(torch.cuda.Stream(device))
            self._streams[-1].wait_stream(torch.cuda.current_stream(device))

    @contextmanager
    def working(self) -> Iterator[None]:
        """Queues the work inside on the side streams, and waits for it at the end."""
        with ExitStack() as stack:
            for stream in self._streams:
                stack.enter_context(torch.cuda.stream(stream))
                stack.callback(stream.synchronize)
            yield
