"""A range of GPU addresses that gets its memory piece by piece, through the driver's virtual memory calls."""

import weakref
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from .device_lock import when_unlocked


def _driver() -> Any:
    return import_module("cuda.bindings.driver")  # CUDA builds of torch depend on it


def _call(name: str, *arguments: Any) -> Any:
    driver = _driver()
    status, *results = getattr(driver, name)(*arguments)
    if status == driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY:
        raise MemoryError(f"{name} ran out of GPU memory")
    if status != driver.CUresult.CUDA_SUCCESS:
        raise RuntimeError(f"{name} failed with {status!r}")
    return results[0] if results else None


def obstacle(device: torch.device) -> str | None:
    """Returns why this GPU cannot have a `CudaRange`, or None if it can."""
    if torch.version.hip:
        return "this is a ROCm build of torch"
    try:
        attribute = _driver().CUdevice_attribute.CU_DEVICE_ATTRIBUTE_VIRTUAL_MEMORY_MANAGEMENT_SUPPORTED
    except ImportError:
        return "the cuda-bindings package is not installed"
    supported = _call("cuDeviceGetAttribute", attribute, _call("cuDeviceGet", device.index))
    return None if supported else "the GPU has no virtual memory management"


def _unmap(device: torch.device, address: int, pieces: list[tuple[int, int]], kept: int) -> None:
    """Unmaps the pieces that hold none of the first `kept` bytes."""
    torch.cuda.synchronize(device)  # unmapping does not wait for the kernels that still read the memory
    while pieces and pieces[-1][0] >= kept:
        start, length = pieces.pop()
        _call("cuMemUnmap", address + start, length)


def _free(device: torch.device, address: int, size: int, pieces: list[tuple[int, int]]) -> None:
    _unmap(device, address, pieces, 0)
    _call("cuMemAddressFree", address, size)


class _Exported:
    """Some bytes of a range, in the form that torch takes without a copy. The tensor keeps the range alive."""

    def __init__(self, owner: "CudaRange", start: int, length: int) -> None:
        self._owner, data = owner, (owner.address + start, False)
        self.__cuda_array_interface__ = {"shape": (length,), "typestr": "|u1", "data": data, "version": 2}


class CudaRange:
    """Reserves `size` bytes of GPU addresses, which `back` maps to memory from the front."""

    def __init__(self, size: int, device: torch.device) -> None:
        driver, self.device = _driver(), device
        self._properties, self._access = driver.CUmemAllocationProp(), driver.CUmemAccessDesc()
        self._properties.type = driver.CUmemAllocationType.CU_MEM_ALLOCATION_TYPE_PINNED
        self._access.flags = driver.CUmemAccess_flags.CU_MEM_ACCESS_FLAGS_PROT_READWRITE
        for location in (self._properties.location, self._access.location):
            location.type, location.id = driver.CUmemLocationType.CU_MEM_LOCATION_TYPE_DEVICE, device.index
        finest = driver.CUmemAllocationGranularity_flags.CU_MEM_ALLOC_GRANULARITY_MINIMUM
        torch.cuda.synchronize(device)  # which also gives this thread a context
        self._step = int(_call("cuMemGetAllocationGranularity", self._properties, finest))
        self.size = self._rounded(size)
        self.address = int(_call("cuMemAddressReserve", self.size, 0, 0, 0))
        self._pieces: list[tuple[int, int]] = []
        weakref.finalize(self, when_unlocked, _free, device, self.address, self.size, self._pieces).atexit = False

    @property
    def _backed(self) -> int:
        return sum(self._pieces[-1]) if self._pieces else 0

    def _rounded(self, size: int) -> int:
        return -(-size // self._step) * self._step

    def _bytes(self, start: int, length: int) -> Tensor:
        return torch.as_tensor(_Exported(self, start, length), device=self.device)

    def as_tensor(self) -> Tensor:
        """Returns the whole range as a tensor of bytes, whether or not memory backs them yet."""
        if not self.back(1):  # torch asks the driver which device the first address is on
            raise MemoryError("the GPU has no memory left for a cache")
        return self._bytes(0, self.size)

    def _map(self, start: int, length: int) -> None:
        memory = _call("cuMemCreate", length, self._properties, 0)
        try:
            _call("cuMemMap", self.address + start, length, 0, memory, 0)
            self._pieces.append((start, length))
        finally:
            _call("cuMemRelease", memory)  # the mapping keeps it
        _call("cuMemSetAccess", self.address + start, length, [self._access], 1)
        self._bytes(start, length).zero_()

    def shrink(self, size: int) -> None:
        """Gives back the memory that the first `size` bytes do not need."""
        _unmap(self.device, self.address, self._pieces, size)

    def back(self, size: int) -> bool:
        """Gives the first `size` bytes zeroed memory. Returns False if the GPU has none left."""
        for _ in range(2):
            try:
                if size > self._backed:
                    self._map(self._backed, self._rounded(size) - self._backed)
                return True
            except MemoryError:
                torch.cuda.empty_cache()
        return False
