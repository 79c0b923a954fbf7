"""How much memory the host has free, and mappings of it. This module must not import torch."""

import math
import mmap
import os
import sys
from contextlib import suppress
from pathlib import Path

import psutil

_CGROUP_FILES = (("memory.max", "memory.current"), ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes"))
_HUGE_PAGE_SETTING = Path("/sys/kernel/mm/transparent_hugepage/enabled")


def _container_room() -> float:
    """Returns the bytes left under the container's limit. File cache counts as free, as the system gives it up."""
    for limit, usage in ((Path("/sys/fs/cgroup", name) for name in names) for names in _CGROUP_FILES):
        with suppress(OSError, ValueError, KeyError):  # no such group, or a limit of "max"
            counters = dict(line.split() for line in limit.with_name("memory.stat").read_text().splitlines())
            files = int(counters["active_file"]) + int(counters["inactive_file"])
            return int(limit.read_text()) - int(usage.read_text()) + files
    return math.inf


def free_host_memory() -> int:
    """Returns the bytes that this process may still take."""
    room = min(psutil.virtual_memory().available, _container_room())
    if sys.platform == "linux" and (addresses := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room = min(room, (addresses - psutil.Process().memory_info().vms) // 2)  # a reservation counts in full there
    return int(room)


def huge_pages_allowed() -> bool:
    try:
        return os.environ.get("ONLINESPEC_HUGE_PAGES") != "0" and "[never]" not in _HUGE_PAGE_SETTING.read_text()
    except OSError:
        return False


def give_back(memory: mmap.mmap, start: int, end: int) -> None:
    """Lets the system take back whole pages of a mapping. Their values are then undefined."""
    if sys.platform == "darwin":  # where MADV_DONTNEED only sends pages to swap sooner
        memory.madvise(mmap.MADV_FREE, start, end - start)
    else:
        memory.madvise(mmap.MADV_DONTNEED, start, end - start)


def huge_mapping(size: int) -> mmap.mmap:
    """Returns private memory, which the system backs as it is written, and with huge pages if it may."""
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    if huge_pages_allowed():
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memory
