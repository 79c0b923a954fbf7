"""Memory that grows in place: here against a stand-in for the driver, on a GPU against the real one."""

import ctypes
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from cuda.bindings import driver

from onlinespec_fast.kv_cache.pages import Pages
from onlinespec_fast.runtime import cuda_range
from onlinespec_fast.runtime.memory import Reservation

STEP, OK = 4096, driver.CUresult.CUDA_SUCCESS


class StandIn:
    """Keeps the driver's documented rules, on host memory. The library's own types describe each request."""

    def __init__(self, room):
        self.room, self.handles, self.mapped, self.usable, self.memory = room, {}, {}, set(), None

    def __getattr__(self, name):
        assert not name.startswith("cu"), f"{name} has no stand-in"
        return getattr(driver, name)

    def cuMemGetAllocationGranularity(self, properties, option):
        return OK, STEP

    def cuMemAddressReserve(self, size, alignment, address, flags):
        assert size % STEP == alignment == address == flags == 0
        self.memory = np.full(size, 255, np.uint8)
        return OK, driver.CUdeviceptr(self.memory.ctypes.data)

    def cuMemCreate(self, size, properties, flags):
        assert size % STEP == flags == 0
        assert properties.type == driver.CUmemAllocationType.CU_MEM_ALLOCATION_TYPE_PINNED
        assert (properties.location.type, properties.location.id) == (
            driver.CUmemLocationType.CU_MEM_LOCATION_TYPE_DEVICE,
            1,
        )
        if sum(self.mapped.values()) + size > self.room:
            return driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY, None
        self.handles[handle := object()] = size
        return OK, handle

    def cuMemMap(self, address, size, offset, handle, flags):
        assert (size, offset, flags) == (self.handles[handle], 0, 0)
        assert address == self.memory.ctypes.data + sum(self.mapped.values())
        self.mapped[address] = size
        return (OK,)

    def cuMemRelease(self, handle):
        del self.handles[handle]
        return (OK,)

    def cuMemSetAccess(self, address, size, descriptions, count):
        assert (size, len(descriptions), descriptions[0].location.id) == (self.mapped[address], count, 1)
        assert descriptions[0].flags == driver.CUmemAccess_flags.CU_MEM_ACCESS_FLAGS_PROT_READWRITE
        self.usable.add(address)
        return (OK,)

    def cuMemUnmap(self, address, size):
        assert self.mapped.pop(address) == size
        return (OK,)

    def cuMemAddressFree(self, address, size):
        assert (address, size, self.mapped) == (self.memory.ctypes.data, len(self.memory), {})
        self.memory = None
        return (OK,)

    def as_tensor(self, exported, device):
        interface = exported.__cuda_array_interface__
        assert interface["data"][0] in self.usable
        octets = (ctypes.c_uint8 * interface["shape"][0]).from_address(interface["data"][0])
        octets.owner = exported
        return torch.frombuffer(octets, dtype=torch.uint8)


def test_a_reservation_is_backed_from_the_front_until_the_gpu_is_full(monkeypatch):
    gpu = StandIn(room=3 * STEP)
    monkeypatch.setattr(cuda_range, "_driver", lambda: gpu)
    monkeypatch.setattr(cuda_range, "obstacle", lambda device: None)
    cuda = SimpleNamespace(synchronize=lambda device: None, empty_cache=lambda: None)
    monkeypatch.setattr(cuda_range, "torch", SimpleNamespace(as_tensor=gpu.as_tensor, cuda=cuda))
    store = Reservation((100, 250), torch.float32, torch.device("cuda", 1))
    tensor = store.tensor
    tensor[:4] += 1
    assert (store.back(4), list(gpu.mapped.values())) == (True, [STEP])
    assert (store.back(12), list(gpu.mapped.values())) == (True, [STEP, 2 * STEP])
    assert tensor[:12].sum(1).tolist() == [250] * 4 + [0] * 8
    assert (store.back(13), gpu.handles) == (False, {})
    store.shrink(1)
    assert list(gpu.mapped.values()) == [STEP]
    assert store.back(12)
    assert tensor[:12].sum(1)[[3, 5]].tolist() == [250, 0]
    del store
    assert gpu.mapped
    del tensor
    assert gpu.memory is None


def test_a_device_that_cannot_grow_says_how_much_it_takes(monkeypatch):
    monkeypatch.setattr("onlinespec_fast.kv_cache.pages.growth_obstacle", lambda device: "of its driver")
    with pytest.warns(UserWarning, match="takes 1 MiB at once, because of its driver"):
        assert Pages(torch.device("cpu"), 16, None, 512).count * 32 == 2**16


@pytest.mark.cuda
def test_on_a_gpu_memory_is_taken_only_as_it_is_backed():
    device = torch.device("cuda", torch.cuda.current_device())
    free = torch.cuda.mem_get_info(device)[0]
    store = Reservation((4 * free >> 20, 2**20), torch.uint8, device)
    assert store.back(64)
    assert store.tensor[:64].add_(1).sum() == 64 << 20
    assert free - torch.cuda.mem_get_info(device)[0] < 2**30
