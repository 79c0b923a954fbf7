"""Feedback and weights as safetensors bytes, the form in which they cross between processes."""

from collections.abc import Mapping, Sequence

import torch
from safetensors.torch import load, save
from torch import Tensor

from ..core.feedback import Episode
from ..core.tensors import host_copies, nested, section


def pack(tensors: Mapping[str, Tensor]) -> bytes:
    return save(host_copies(tensors))


def unpack(data: bytes, device: torch.device) -> dict[str, Tensor]:
    return {name: tensor.to(device) for name, tensor in load(data).items()}


def pack_episodes(episodes: Sequence[Episode]) -> bytes:
    fields = [
        each.tensors() | {"temperature": torch.tensor(each.temperature, dtype=torch.float64)} for each in episodes
    ]
    return pack(nested({str(index): each for index, each in enumerate(fields)}))


def unpack_episodes(data: bytes, device: torch.device) -> list[Episode]:
    tensors = unpack(data, device)
    sections = [section(tensors, str(index)) for index in range(sum(name.endswith(".tokens") for name in tensors))]
    return [Episode(temperature=float(each.pop("temperature")), **each) for each in sections]


def without_features(episode: Episode) -> Episode:
    """Returns the episode without what only training needs, and `Drafter.study` does not."""
    return episode._replace(features=episode.features[:, :0].clone(), evidence=None, draft_states=None)
