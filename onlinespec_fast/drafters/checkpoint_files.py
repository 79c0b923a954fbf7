"""Reads a checkpoint folder's files, leaving the tensors' values until they are wanted."""

import json
import pickle
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from huggingface_hub import try_to_load_from_cache
from safetensors import SafetensorError, safe_open
from torch import Tensor

from ..runtime.memory import is_out_of_memory

_FILES = ("model.safetensors", "hydra_lm_head.safetensors", "pytorch_model.bin", "hydra_lm_head.pt")


class StoredTensor(NamedTuple):
    """A tensor that is still in its file."""

    shape: tuple[int, ...]
    read: Callable[[], Tensor]


@contextmanager
def explained(name: object, problem: str = "is not a usable drafter checkpoint") -> Iterator[None]:
    """Turns any error inside into a ValueError that names the drafter, except running out of memory."""
    try:
        yield
    except Exception as error:  # transformers refuses a bad configuration with error types of its own
        if is_out_of_memory(error):
            raise
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{name} {problem}: {cause}") from error


def local_folder(config: Any) -> Path | None:
    """Returns the folder that a model was loaded from, in the hub's cache if need be. It never uses the network."""
    if not (name := str(config.name_or_path)):
        return None
    if Path(name).is_dir():
        return Path(name)
    try:
        found = try_to_load_from_cache(name, "config.json", revision=getattr(config, "_commit_hash", None))
    except ValueError:  # it is no hub id
        return None
    return Path(found).parent if isinstance(found, str) else None


def read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path.name} is not a JSON object ({error})") from error


def _read(path: Path, name: str) -> Tensor:
    with safe_open(path, "pt") as file:
        return file.get_tensor(name)


def _list_file(path: Path) -> dict[str, StoredTensor]:
    try:
        if path.suffix == ".safetensors":
            with safe_open(path, "pt") as file:
                shapes = {name: tuple(file.get_slice(name).get_shape()) for name in file.keys()}  # noqa: SIM118
            return {name: StoredTensor(shape, partial(_read, path, name)) for name, shape in shapes.items()}
        # weights_only admits tensors and plain containers, and refuses a file that would run code.
        # torch's format from before 1.6 is no zip file, and cannot be mapped.
        tensors = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except (pickle.UnpicklingError, SafetensorError, RuntimeError, EOFError) as error:
        raise ValueError(f"{path.name} is damaged, or holds more than tensors") from error
    if not isinstance(tensors, dict) or not all(isinstance(value, Tensor) for value in tensors.values()):
        raise ValueError(f"{path.name} is not a dictionary of tensors")
    return {name: StoredTensor(tuple(tensor.shape), tensor.detach) for name, tensor in tensors.items()}


def _paths(folder: Path) -> list[Path]:
    for name in _FILES:
        if (folder / name).is_file():
            return [folder / name]
        if (index := folder / f"{name}.index.json").is_file():
            shards = sorted(set(dict(read_json(index)["weight_map"]).values()))
            for shard in shards:
                if Path(shard).name != shard or not (folder / shard).is_file():
                    raise ValueError(f"{index.name} lists {shard}, which is not in the folder")
            return [folder / shard for shard in shards]
    raise ValueError(f"it holds none of {', '.join(_FILES)}, nor an index of shards")


def list_tensors(folder: Path) -> dict[str, StoredTensor]:
    """Returns the tensors of the folder's one file of weights, or of all its shards."""
    tensors: dict[str, StoredTensor] = {}
    for path in _paths(folder):
        shard = {name: each for name, each in _list_file(path).items() if not name.endswith("rotary_emb.inv_freq")}
        if repeated := shard.keys() & tensors.keys():
            raise ValueError(f"{min(repeated)} is in two shards")
        tensors |= shard
    return tensors
