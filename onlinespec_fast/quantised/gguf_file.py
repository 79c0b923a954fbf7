"""A GGUF file's header, checked against the file. Tensors are read one by one, and only when asked for."""

import math
import mmap
import re
import struct
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import gguf
import numpy as np
import torch
from torch import Tensor

_LONGEST_ARRAY = 2**24  # the largest vocabularies have about a million merges
_MOST_DIMENSIONS = 4
_CHUNK_BYTES = 2**22  # how many are dequantised at a time
FLOATS = {"F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16}
_LENGTH = struct.Struct("<Q")
_PART = re.compile(r"(.*)-(\d{5})-of-(\d{5})(\.gguf)", re.IGNORECASE)  # the name of one part of a split file


class StoredTensor(NamedTuple):
    """The format, shape and location of one tensor in a GGUF file."""

    name: str
    format: str
    shape: tuple[int, ...]  # in torch's order
    path: Path
    start: int
    size: int  # in bytes

    def read(self) -> Tensor:
        """Reads uint8 [..., row bytes]."""
        blocks = torch.empty(self.size, dtype=torch.uint8, device="cpu")
        with self.path.open("rb") as file:
            file.seek(self.start)
            if file.readinto(blocks.numpy().data) != self.size:
                raise ValueError(f"{self.path} became shorter while it was being read")
        return blocks.view(*self.shape[:-1], -1)

    def mapped(self) -> Tensor:
        """Returns the same without a copy, for a caller that lets go of it soon."""
        skipped = self.start % mmap.ALLOCATIONGRANULARITY
        with self.path.open("rb") as file:
            try:
                memory = mmap.mmap(
                    file.fileno(), skipped + self.size, access=mmap.ACCESS_COPY, offset=self.start - skipped
                )
            except (OSError, ValueError):  # the file system cannot map files, or this one has become shorter
                return self.read()
        return torch.frombuffer(memory, dtype=torch.uint8, offset=skipped).view(*self.shape[:-1], -1)

    def values(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """Reads and dequantises the tensor."""
        if self.format in FLOATS:
            return self.read().view(FLOATS[self.format]).to(dtype)
        rows = self.read().view(math.prod(self.shape[:-1]), -1)
        values, step = torch.empty(len(rows), self.shape[-1], dtype=dtype), max(_CHUNK_BYTES // rows.shape[1], 1)
        for blocks, out in zip(rows.split(step), values.split(step), strict=True):
            out.copy_(torch.from_numpy(gguf.dequantize(blocks.numpy(), gguf.GGMLQuantizationType[self.format])))
        return values.view(self.shape)

    def rows(self, first: int, count: int) -> "StoredTensor":
        """Returns a slice of the first dimension, without reading it. A quantised vector cannot be sliced."""
        step = self.size // self.shape[0]
        return self._replace(shape=(count, *self.shape[1:]), start=self.start + first * step, size=count * step)


class _Header(gguf.GGUFReader):
    """A GGUF header reader that reads an array straight into a list, and nothing past the end of the file.

    The gguf package's makes several objects for every token of a vocabulary, which takes it up to half a minute.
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
        if self.byte_order == "S":
            raise ValueError("it was written for the other byte order")
        if raw_type != gguf.GGUFValueType.ARRAY:
            return super()._get_field_parts(orig_offs, raw_type)
        kind, count = (
            gguf.GGUFValueType(self._get(orig_offs, np.uint32)[0]),
            int(self._get(orig_offs + 4, np.uint64)[0]),
        )
        if kind == gguf.GGUFValueType.ARRAY:
            raise ValueError("it nests arrays")
        start, data = int(orig_offs) + 12, self.data.data
        self._require(start + count)
        if count > _LONGEST_ARRAY:
            raise ValueError(f"it has an array of {count:,} items, and the limit is {_LONGEST_ARRAY:,}")
        if kind != gguf.GGUFValueType.STRING:
            numbers = self._get(start, self.gguf_scalar_to_np[kind], count)
            return 12 + numbers.nbytes, [numbers.tolist()], [0], []
        strings, end = [], start
        for _ in range(count):
            start, end = end + 8, end + 8 + _LENGTH.unpack_from(data, end)[0]
            if end > len(data):
                raise EOFError
            strings.append(str(data[start:end], "utf-8"))
        return end - orig_offs, [strings], [0], []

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


def is_gguf(path: Path) -> bool:
    """Returns whether the file starts as a GGUF file does, whatever its name."""
    with path.open("rb") as file:
        return file.read(4) == b"GGUF"


def part_names(name: str) -> list[str]:
    """Returns the names of all parts of a split file, given any one. A file that is not split is its only part."""
    if (match := _PART.fullmatch(name)) is None:
        return [name]
    return [f"{match[1]}-{number:05}-of-{match[3]}{match[4]}" for number in range(1, int(match[3]) + 1)] or [name]


def _read_header(path: Path) -> tuple[dict[str, Any], list[StoredTensor]]:
    if not is_gguf(path):
        raise ValueError(f"{path} is not a GGUF file; for other formats give the model's folder")
    try:
        header = _Header(path)
        # An array has no types, and its last part is its list.
        fields = {key: field for key, field in header.fields.items() if not key.startswith("GGUF.")}
        settings = {key: each.contents() if each.types else each.parts[-1] for key, each in fields.items()}
        tensors = [_stored(entry, path, int(header.data_offset)) for entry in header.entries]
    except (EOFError, struct.error):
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


def _later_parts(path: Path, settings: dict[str, Any]) -> list[Path]:
    count, names = settings.get("split.count", 0), part_names(path.name)
    if count in (0, 1):
        return []
    if (names[0], len(names)) != (path.name, count):
        raise ValueError(f"{path} is one of {count} parts; give the first, under its name ending in -00001-of-N.gguf")
    return [path.with_name(name) for name in names[1:]]


class GgufFile:
    """The settings and tensors of a file of any kind, or of all parts of a split one, given the first.

    Raises ValueError if the file is not whole.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.settings, tensors = _read_header(path)
        for part in _later_parts(path, self.settings):
            tensors += _read_header(part)[1]
        self.tensors = {each.name: each for each in tensors}
        self.architecture = str(self.settings.get("general.architecture", ""))
        if len(self.tensors) < len(tensors):
            raise self.inconsistent("two tensors have the same name")

    def inconsistent(self, reason: str) -> ValueError:
        return ValueError(f"{self.path} is inconsistent: {reason}")

    def unsupported(self, what: str) -> ValueError:
        return ValueError(f"{self.path} cannot be run exactly: it has {what}, which is not supported")
