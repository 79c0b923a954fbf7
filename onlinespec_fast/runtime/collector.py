"""Keeps Python's cycle collector out of a start-up, where it would walk a million new objects again and again."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_collecting() -> Iterator[None]:
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            if not gc.get_freeze_count():  # else someone wants them to stay frozen
                gc.freeze()  # these two move all objects to the oldest generation, without looking at them
                gc.unfreeze()
            gc.enable()
