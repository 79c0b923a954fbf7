"""The state folder: `state.json`, and the one safetensors file that it names.

A save writes a new tensor file, replaces `state.json` in one rename, and only then removes the old file. A
process killed at any point leaves a complete save behind.
"""

import hashlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

FORMAT, VERSION = "onlinespec-state", 1
_MANIFEST, _STAGING = "state.json", ".onlinespec-saving"
_TENSOR_FILE = re.compile(r"tensors-[0-9a-f]{32}\.safetensors")


class StateError(ValueError):
    """A state folder cannot be used. Nothing in it has been changed."""


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _digest(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def is_state_folder(folder: Path) -> bool:
    return (folder / _MANIFEST).exists()


def model_identity(model: Any) -> dict[str, Any]:
    """Identifies a model by its architecture only, since a drafter should follow its target through training."""
    config = model.config.get_text_config(decoder=True)
    return {key: getattr(config, key, None) for key in ("model_type", "hidden_size", "num_hidden_layers", "vocab_size")}


def read_manifest(folder: Path, model: Any = None) -> dict[str, Any]:
    """Reads and checks `state.json`. Given a `model`, it also checks that the state was made for its architecture."""
    try:
        manifest = json.loads((folder / _MANIFEST).read_bytes())
        if manifest["format"] != FORMAT:
            raise ValueError("another format")
        newer = manifest["version"] > VERSION
        if not newer and (manifest.pop("digest") != _digest(manifest) or not _TENSOR_FILE.fullmatch(manifest["file"])):
            raise ValueError("its checksum does not match")
    except (ValueError, KeyError, TypeError) as error:
        raise StateError(f"{folder / _MANIFEST} is corrupt or was not written by onlinespec ({error})") from None
    if newer:
        raise StateError(f"{folder} has format {manifest['version']}, newer than this release's {VERSION}; upgrade")
    if model is not None and manifest["model"] != model_identity(model):
        raise StateError(f"{folder} was made for another model: {manifest['model']}, not {model_identity(model)}")
    return dict(manifest)


def read_state(folder: Path, model: Any = None) -> tuple[dict[str, Any], dict[str, Tensor]]:
    manifest = read_manifest(folder, model)
    path = folder / manifest["file"]
    try:
        if sha256(path) == manifest["sha256"]:
            return manifest, load_file(path)
    except FileNotFoundError:
        if read_manifest(folder)["file"] != path.name:  # a writer has just moved on
            return read_state(folder, model)
    raise StateError(f"{path} is missing or corrupt")


class StateFolder:
    """A state folder, locked for writing until `release` or the end of the process."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        self._lock = FileLock(folder / "writer.lock", thread_local=False)
        try:
            self._lock.acquire(blocking=False)
        except Timeout:
            raise StateError(f"another engine is writing to {folder}; close it, or use another folder") from None

    def release(self) -> None:
        self._lock.release()

    def read(self, model: Any) -> tuple[dict[str, Any], dict[str, Tensor]] | None:
        return read_state(self.folder, model) if is_state_folder(self.folder) else None

    def write(self, model: Any, contents: dict[str, Any], tensors: Mapping[str, Tensor]) -> None:
        """Saves atomically. `tensors` must be contiguous, on the host, and share no memory."""
        # safetensors writes through a temporary file of its own naming, which a kill would leave lying about.
        staging, name = self.folder / _STAGING, f"tensors-{uuid.uuid4().hex}.safetensors"
        manifest = {"format": FORMAT, "version": VERSION, "model": model_identity(model), "file": name, **contents}
        try:
            shutil.rmtree(staging, ignore_errors=True)
            staging.mkdir()
            save_file(dict(tensors), staging / name)
            manifest = json.loads(json.dumps(manifest | {"sha256": sha256(staging / name)}))  # as it will be read back
            (staging / _MANIFEST).write_text(json.dumps(manifest | {"digest": _digest(manifest)}, indent=1))
            for file in (name, _MANIFEST):
                _sync(staging / file)
                (staging / file).replace(self.folder / file)
                _sync(self.folder)
        except (OSError, SafetensorError) as error:
            raise OSError(f"could not save to {self.folder} ({error}); the previous save is intact") from error
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        for old in self.folder.iterdir():
            if old.name != name and _TENSOR_FILE.fullmatch(old.name):
                old.unlink()
