"""Named ranges around the phases of a round."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def phase(name: str) -> Iterator[None]:
    with torch.profiler.record_function(name):
        yield
