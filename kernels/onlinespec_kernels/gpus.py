"""What differs between GPUs."""

import torch


def architecture(device: torch.device) -> str | None:
    """Returns a GPU's architecture, such as "sm_89" or "gfx942", and None for any other device."""
    if device.type != "cuda":
        return None
    properties = torch.cuda.get_device_properties(device)
    return properties.gcnArchName.partition(":")[0] if torch.version.hip else f"sm_{properties.major}{properties.minor}"


def is_amd(device: torch.device) -> bool:
    return (architecture(device) or "").startswith("gfx")


def predates_ampere(device: torch.device) -> bool:
    """Returns whether it is a GPU like the T4, which has no bfloat16, and whose tensor cores Triton does not use."""
    name = architecture(device) or ""
    return name.startswith("sm_") and int(name.removeprefix("sm_")) < 80


def half_dtype(device: torch.device) -> torch.dtype:
    """Returns the 16-bit dtype to run a model in, if the user has named none."""
    return torch.float16 if predates_ampere(device) else torch.bfloat16
