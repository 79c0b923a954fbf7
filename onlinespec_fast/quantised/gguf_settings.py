"""Checked access to a GGUF file's settings. Reads are noted, so that a setting which nothing uses can be refused."""

import math
import re
from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Any

from .gguf_file import FLOATS, GgufFile

REQUIRED: Any = object()  # as a default: the file must state the setting
_LARGEST_SIZE = 2**31 - 1
_LONGEST_VECTOR = 4096
_LAYER_TENSOR = re.compile(r"blk\.(\d{1,9})\.(.+)")


def layer_of(name: str) -> tuple[int | None, str]:
    """Splits a tensor's name into its layer, if it has one, and the rest."""
    return (int(match[1]), match[2]) if (match := _LAYER_TENSOR.fullmatch(name)) else (None, name)


def _is_of_kind(value: Any, kind: type) -> bool:
    return type(value) is kind or (kind in (float, bool) and type(value) is int)


class Settings:
    """The settings under one prefix, such as "llama" or "tokenizer.ggml". Keys are given without it."""

    def __init__(self, file: GgufFile, prefix: str) -> None:
        self.file, self._prefix = file, f"{prefix}."
        self._unread = {key.removeprefix(self._prefix) for key in file.settings if key.startswith(self._prefix)}

    def stated(self, key: str) -> Any:
        """Returns the value unchecked, or None. This does not count as reading it."""
        return self.file.settings.get(self._prefix + key)

    def _named(self, key: str) -> str:
        return f"{self._prefix}{key} = {self.stated(key)!r:.60}"

    def invalid(self, key: str) -> ValueError:
        return self.file.inconsistent(f"{self._named(key)} is not a possible value")

    def unsupported(self, *keys: str) -> ValueError:
        return self.file.unsupported(", ".join(map(self._named, keys)))

    def get(self, key: str, kind: type, default: Any = REQUIRED) -> Any:
        """Reads a setting, checks that it is of this `kind`, and marks it as read."""
        self._unread.discard(key)
        if (value := self.stated(key)) is None:
            if default is REQUIRED:
                raise self.file.inconsistent(f"it does not state {self._prefix}{key}")
            return default
        if not _is_of_kind(value, kind) or (kind is float and not 0 <= value < math.inf):
            raise self.invalid(key)
        return value if kind is list else kind(value)

    def array(self, key: str, kind: type, default: Any = REQUIRED) -> Any:
        values = self.get(key, list, default)
        if values is not default and values and not _is_of_kind(values[0], kind):  # an array's items all have one type
            raise self.invalid(key)
        return values

    def expect(self, key: str, *supported: Any) -> None:
        """Refuses the file if it states the setting with any other value."""
        self._unread.discard(key)
        if self.stated(key) not in (None, *supported):
            raise self.unsupported(key)

    def ignore(self, *patterns: str) -> None:
        """Declares that these settings have no effect on text."""
        self._unread = {key for key in self._unread if not any(fnmatchcase(key, each) for each in patterns)}

    def refuse_unread(self) -> None:
        if self._unread:
            raise self.unsupported(*sorted(self._unread)[:5])


class ModelSettings(Settings):
    """An architecture's settings, and what the file's tensors add to them."""

    def __init__(self, file: GgufFile, is_head: bool = False) -> None:
        """If it `is_head`, its layers are all that the file holds, those for multi-token prediction included."""
        super().__init__(file, file.architecture)
        self.read_tensors: set[str] = set()  # those that `vector` has turned into settings
        self._kinds = {layer_of(name)[1] for name in file.tensors}
        # Layers for multi-token prediction (MTP) come last, and some files count them but leave their tensors out.
        blocks = self.get("block_count", int)
        self.layers: int = blocks - self.get("nextn_predict_layers", int, 0)
        found = {layer for name in file.tensors if (layer := layer_of(name)[0]) is not None}
        self.is_head = is_head
        if is_head:
            self.layers = len(found)
            return
        own = sum(layer < self.layers for layer in found)
        if not 0 < own == self.layers <= blocks or max(found) >= blocks:
            raise file.inconsistent(f"it states {blocks} layers, and has tensors for {len(found)}")
        drafting = {layer_of(name)[0] for name in file.tensors if ".nextn." in name}
        if any(layer >= self.layers and layer not in drafting for layer in found):
            raise self.invalid("nextn_predict_layers")

    def has(self, *tensors: str) -> bool:
        """Returns whether the file has one of these tensors, by itself or in any layer."""
        return not self._kinds.isdisjoint(tensors)

    def per_layer(self, key: str, kind: type = int, default: Any = REQUIRED) -> list[Any]:
        """Reads a setting as one value for each layer. The file, or the default, may give one for all."""
        is_array = isinstance(self.stated(key), list)
        values = self.array(key, kind) if is_array else self.get(key, kind, default)
        if not isinstance(values, list):
            return [values] * self.layers
        if len(values) < self.layers:
            raise self.invalid(key)
        return values[: self.layers]

    def size(self, key: str, default: Any = REQUIRED, among: Iterable[bool] | None = None) -> int:
        """Reads a positive size that all layers share, or all that `among` marks. A 0 selects the default, if any."""
        values = self.per_layer(key, int, default)
        distinct = {value for value, counts in zip(values, among or [True] * self.layers, strict=True) if counts}
        if len(distinct) > 1:
            raise self.unsupported(key)
        value = max(distinct, default=values[0]) or (0 if default is REQUIRED else default)
        if value != default and not 0 < value <= _LARGEST_SIZE:
            raise self.invalid(key)
        return value

    def vector(self, name: str, length: int) -> list[float] | None:
        """Reads a small tensor of positive numbers that is a setting to transformers. Returns None if it is absent."""
        if (stored := self.file.tensors.get(name)) is None:
            return None
        self.read_tensors.add(name)
        fits = stored.shape == (length,) and stored.format in FLOATS and length <= _LONGEST_VECTOR
        if not fits or not (values := stored.values()).gt(0).all():
            raise self.file.inconsistent(f"{name} should hold {length} positive floats")
        return values.tolist()
