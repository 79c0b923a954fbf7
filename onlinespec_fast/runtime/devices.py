"""Resolves and checks the device that a user names."""

import torch


def usable_device(name: str | torch.device | None) -> torch.device:
    """Returns the device, which by default is a CUDA GPU or else the CPU. Never mps, for which there are no kernels."""
    try:
        return torch.empty(0, device=name or ("cuda" if torch.cuda.is_available() else "cpu")).device
    except (RuntimeError, AssertionError) as error:  # torch asserts when it was built without CUDA
        raise ValueError(f"the device {name!r} cannot be used: {error}") from None
