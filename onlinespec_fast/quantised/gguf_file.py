"""A GGUF file's header, checked against the file. Tensors are read one by one, and only when asked for."""

import math
import re
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import gguf
import numpy as np
import torch
from torch import Tensor

_LONGEST_ARRAY = 4096  # that is read as a setting; longer ones are the tokenizer's
_MOST_DIMENSIONS = 4
_SHARD = re.compile(r"(.*)-(\d{5})-of-(\d{5})\.gguf", re.IGNORECASE)


class StoredTensor(NamedTuple):
    name: str
    format: str
    shape: tuple[int, ...]  # in torch's order
    path: Path
    start: int
    size: int  # in bytes

    def read(self) -> Tensor:
        """uint8 [..., row bytes]. A mapping would keep the file's pages resident beside their packed copy."""
        blocks = torch.empty(self.size, dtype=torch.uint8, device="cpu")
        with self.path.open("rb") as file:
            file.seek(self.start)
            if file.readinto(blocks.numpy().data) != self.size:
                raise ValueError(f"{self.path} became shorter while it was being read")
        return blocks.view(*self.shape[:-1], -1)


class _Header(gguf.GGUFReader):
    """The package's reader makes several objects for every token of a vocabulary, which takes it up to half a minute.

    This one steps over long arrays and notes their lengths, and reads nothing past the end of the file.
    """

    def __init__(self, path: Path) -> None:
        self.entries: list[gguf.ReaderField] = []
        super().__init__(path)

    def _require(self, end: int) -> None:
        if end > len(self.data):
            raise EOFError

    def _get(self, offset: int, dtype: Any, count: int = 1, override_order: Any = None) -> Any:
        self._require(int(offset) + int(count) * np.dtype(dtype).itemsize)
        return super()._get(offset, dtype, count, override_order)

    def _get_field_parts(self, orig_offs: int, raw_type: int) -> Any:
        if raw_type != gguf.GGUFValueType.ARRAY:
            return super()._get_field_parts(orig_offs, raw_type)
        kind, count = (
            gguf.GGUFValueType(self._get(orig_offs, np.uint32)[0]),
            int(self._get(orig_offs + 4, np.uint64)[0]),
        )
        if kind == gguf.GGUFValueType.ARRAY:
            raise ValueError("it nests arrays")
        if count <= _LONGEST_ARRAY or self.byte_order == "S":
            return super()._get_field_parts(orig_offs, raw_type)
        end, data = orig_offs + 12, self.data.data
        if kind == gguf.GGUFValueType.STRING:
            self._require(end + 8 * count)
            for _ in range(count):
                self._require(end := end + 8 + int.from_bytes(data[end : end + 8], "little"))
        else:
            self._require(end := end + count * np.dtype(self.gguf_scalar_to_np[kind]).itemsize)
        return end - orig_offs, [np.array([count])], [0], []

    def _build_tensors(self, start_offs: int, fields: list[gguf.ReaderField]) -> None:
        self.entries = fields


def _stored(entry: gguf.ReaderField, path: Path, data_start: int) -> StoredTensor:
    *_, dimensions, (number,), (offset,) = entry.parts
    if number not in set(gguf.GGMLQuantizationType):
        raise ValueError(f"{entry.name} has type {number}, which the gguf package does not know")
    kind, shape = gguf.GGMLQuantizationType(number), tuple(dimensions[: _MOST_DIMENSIONS + 1].tolist()[::-1])
    weights, block_bytes = gguf.GGML_QUANT_SIZES[kind]
    if not 1 <= len(shape) <= _MOST_DIMENSIONS or 0 in shape or shape[-1] % weights:
        raise ValueError(f"{entry.name} has the shape {list(shape)}, which {kind.name} cannot have")
    size = math.prod(shape) // weights * block_bytes
    return StoredTensor(entry.name, kind.name, shape, path, data_start + int(offset), size)


def _read_header(path: Path) -> tuple[dict[str, Any], list[StoredTensor]]:
    with path.open("rb") as file:
        if file.read(4) != b"GGUF":
            raise ValueError(f"{path} is not a GGUF file; for other formats give the model's folder")
    try:
        header = _Header(path)
        if header.byte_order == "S":
            raise ValueError("it was written for the other byte order")
        # A long array has no types, and its one part is its length.
        fields = {key: field for key, field in header.fields.items() if not key.startswith("GGUF.")}
        settings = {key: each.contents() if each.types else range(each.parts[-1][0]) for key, each in fields.items()}
        tensors = [_stored(entry, path, int(header.data_offset)) for entry in header.entries]
    except EOFError:
        raise ValueError(f"{path} is truncated or corrupt: its header runs past the end of the file") from None
    except (ValueError, KeyError) as error:
        raise ValueError(f"{path} cannot be read as GGUF: {error}") from None
    needed, size = max((each.start + each.size for each in tensors), default=0), len(header.data)
    if needed > size:
        raise ValueError(f"{path} is truncated: its tensors need {needed:,} bytes, and it has {size:,}")
    for first, second in pairwise(sorted(tensors, key=lambda each: each.start)):
        if first.start + first.size > second.start:
            raise ValueError(f"{path} is inconsistent: {first.name} and {second.name} overlap")
    return settings, tensors


def _later_shards(path: Path, settings: dict[str, Any]) -> list[Path]:
    count, match = settings.get("split.count", 0), _SHARD.fullmatch(path.name)
    if count in (0, 1):
        return []
    if match is None or (int(match[2]), int(match[3])) != (1, count):
        raise ValueError(f"{path} is one of {count} parts; give the first, under its name ending in -00001-of-N.gguf")
    return [path.with_name(f"{match[1]}-{number:05}-of-{match[3]}{path.suffix}") for number in range(2, count + 1)]


class GgufFile:
    """Raises ValueError if the file is not whole. It may be the first part of a model that is split over several."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.settings, tensors = _read_header(path)  # a long array is a `range` of its length
        for shard in _later_shards(path, self.settings):
            tensors += _read_header(shard)[1]
        self.tensors = {each.name: each for each in tensors}
        self.architecture: str = self.settings.get("general.architecture", "")
        if len(self.tensors) < len(tensors):
            raise self.inconsistent("two tensors have the same name")
        if not self.architecture or not isinstance(self.architecture, str):
            raise self.inconsistent("it names no architecture")
        # Checked here, because a model with a wild number of layers could not even be built empty.
        layers = {int(match[1]) for name in self.tensors if (match := re.match(r"blk\.(\d{1,9})\.", name))}
        stated = self.settings.get(f"{self.architecture}.block_count")
        if layers != set(range(len(layers))) or stated != len(layers):
            raise self.inconsistent(f"it states {stated} layers, and has tensors for {len(layers)}")

    def inconsistent(self, reason: str) -> ValueError:
        return ValueError(f"{self.path} is inconsistent: {reason}")
