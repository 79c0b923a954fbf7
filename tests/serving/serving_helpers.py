import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from onlinespec_fast import Engine
from onlinespec_fast.decoding.scheduler import Scheduler

PATIENCE = 120  # seconds after which a wait counts as a deadlock
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="memory that is given back must read as zeros")


def new_tokens(model, ids, count, **settings):
    return model.generate(ids, max_new_tokens=count, **settings)[0, ids.shape[1] :].tolist()


def room_for(pages, model, drafter):
    """The memory limit under which texts have this many pages."""
    pool = Engine(model, drafter, memory_limit=2**30, nodes=16).core.decoder.pages
    return (pages + 1) * -(-pool.limit // pool.count)


def assert_all_pages_are_back(engine):
    scheduler = engine.core.scheduler
    assert not scheduler.sequences
    assert scheduler.decoder.pages.in_use == len(scheduler.prefix_cache)
    scheduler.prefix_cache.clear()
    assert scheduler.decoder.pages.in_use == scheduler.decoder.pages.states.in_use == 0


def together(engine, *calls):
    """Runs each function in a thread, and takes no step until all their calls have arrived. Returns the futures."""
    scheduler, arrived = engine.core.scheduler, threading.Event()

    def step():
        assert arrived.wait(PATIENCE)
        Scheduler.step(scheduler)

    scheduler.step, futures, deadline = step, [], time.monotonic() + PATIENCE
    threads = ThreadPoolExecutor(len(calls))
    for count, call in enumerate(calls, 1):
        futures.append(threads.submit(call))
        while len({each.request_id for each in scheduler.sequences}) < count:
            assert time.monotonic() < deadline
            time.sleep(0.001)
    arrived.set()
    threads.shutdown(wait=False)
    return futures
