"""Where a pretrained drafter's weights lie. A source tells its kind and its settings without reading any of them."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import snapshot_download
from transformers import AutoConfig, AutoModelForCausalLM

from ...core.tensors import check_layout
from ...quantised.gguf_config import GgufCheckpoint
from ...quantised.gguf_file import GgufFile, is_gguf
from ...quantised.gguf_heads import GgufHead, head_kind
from ...quantised.gguf_model import empty_model, read_weights
from ...quantised.gguf_names import find_model
from ...quantised.weights import fill_buffers, set_weight
from ...targets import unwrapped
from ..checkpoint_files import StoredTensor, list_tensors, local_folder, read_json
from ..small_lm import shallow_copy

EMBEDDING, HEAD = "model.embed_tokens.weight", "lm_head.weight"
WITH_MTP = ("qwen3_5_text", "qwen3_5_moe_text", "qwen3_next")
_FIRST_NORM = "blk.0.attn_norm.weight"  # which a file of an MTP head alone lacks
_EXPERT = re.compile(r"(.+\.experts)\.0\.down_proj\.weight")


class Source(ABC):
    """A language model, a draft head, or a model with a head inside."""

    name: str | None  # by which `open_source` finds it again
    head_kind: str | None = None
    has_model = True

    @property
    def kinds(self) -> list[str]:
        """The drafters that it can give, the usual one first."""
        return ["sibling"] * self.has_model + ([self.head_kind] if self.head_kind else [])

    @abstractmethod
    def model_config(self) -> Any:
        """Returns the language model's transformers configuration."""

    @abstractmethod
    def read_model(self, dtype: torch.dtype | None) -> Any:
        """Returns the language model, which the caller may change. `dtype` is for a GGUF file's activations."""


class HeadSource(Source):
    """A source in files, which may hold a head."""

    @abstractmethod
    def head_config(self) -> dict[str, Any]:
        """Returns the head's settings, in the form of its published config.json."""

    @abstractmethod
    def holds(self, name: str) -> bool:
        """Returns whether the head has an `EMBEDDING`, or a `HEAD`, of its own."""

    @abstractmethod
    def read_head(self, model: Any, borrowed: Collection[str]) -> None:
        """Fills an empty model, but for its `borrowed` tensors, once all names and shapes have proved right."""


class ModelSource(Source):
    """A model that the caller has loaded. It is never changed."""

    def __init__(self, model: Any) -> None:
        self._model = unwrapped(model)
        name = self._model.config.name_or_path or None
        self.name = str(Path(name).absolute()) if name and Path(name).exists() else name

    def model_config(self) -> Any:
        return self._model.config

    def read_model(self, dtype: torch.dtype | None) -> Any:
        return shallow_copy(self._model)


class GgufSource(HeadSource):
    def __init__(self, path: Path) -> None:
        self.name, self._file = str(path.absolute()), GgufFile(path)
        if self._file.architecture == "eagle3":
            raise ValueError("EAGLE-3 is read only from its original folder, not from GGUF")
        self.head_kind = head_kind(self._file)
        self.has_model = self.head_kind is None or (self.head_kind == "mtp" and _FIRST_NORM in self._file.tensors)

    @cached_property
    def _head(self) -> GgufHead:
        assert self.head_kind is not None
        return GgufHead(self._file, self.head_kind)

    def model_config(self) -> Any:
        return GgufCheckpoint(self._file).config

    def read_model(self, dtype: torch.dtype | None) -> Any:
        checkpoint = GgufCheckpoint(self._file)
        read_weights(checkpoint, model := empty_model(checkpoint, dtype or torch.float32), torch.device("cpu"))
        return model.eval()

    def head_config(self) -> dict[str, Any]:
        return self._head.description.config

    def holds(self, name: str) -> bool:
        return {EMBEDDING: "token_embd.weight", HEAD: "output.weight"}[name] in self._head.tensors

    def read_head(self, model: Any, borrowed: Collection[str]) -> None:
        read_weights(self._head, model, torch.device("cpu"), borrowed=borrowed)


def _read_stack(parts: list[StoredTensor], shape: tuple[int, ...]) -> torch.Tensor:
    return torch.cat([part.read() for part in parts]).view(shape)


def _stacked_experts(tensors: dict[str, StoredTensor]) -> dict[str, StoredTensor]:
    """Joins experts that are stored one by one into the two stacks that transformers' classes hold."""
    tensors = dict(tensors)
    for prefix in [match[1] for name in tensors if (match := _EXPERT.fullmatch(name))]:
        count = sum(name.startswith(prefix) and name.endswith("down_proj.weight") for name in tensors)
        for stack, parts in {"gate_up_proj": ("gate", "up"), "down_proj": ("down",)}.items():
            each = [tensors.pop(f"{prefix}.{expert}.{part}_proj.weight") for expert in range(count) for part in parts]
            shape = count, len(parts) * each[0].shape[0], each[0].shape[1]
            tensors[f"{prefix}.{stack}"] = StoredTensor(shape, partial(_read_stack, each, shape))
    return tensors


class FolderSource(HeadSource):
    """A checkpoint in transformers' format. Of one on the hub, the weights are fetched only when they are read."""

    def __init__(self, folder: Path, repository: str | None = None) -> None:
        self.name, self._folder, self._repository = repository or str(folder.absolute()), folder, repository
        self.config = config = read_json(folder / "config.json")
        names = str(config.get("architectures")).lower() + str(config.get("speculators_model_type"))
        if "dflash_config" in config or "dflash" in names or "dspark" in names:
            self.head_kind = "dflash"
        elif config.get("model_type") in ("gemma4_assistant", "gemma4_unified_assistant"):
            self.head_kind = "assistant"
        elif (config.get("text_config") or config).get("model_type") in WITH_MTP:
            self.head_kind = "mtp"  # unless its tensors were left out
        self.has_model = self.head_kind in (None, "mtp")

    def fetched(self) -> Path:
        """Returns the folder, with its weights."""
        if self._repository is not None:
            folder = Path(snapshot_download(self._repository, allow_patterns=["*.json", "*.safetensors"]))
            if not any(folder.glob("*.safetensors")):
                snapshot_download(self._repository, allow_patterns=["pytorch_model*.bin", "*.pt"])
            self._folder, self._repository = folder, None
        return self._folder

    def model_config(self) -> Any:
        return AutoConfig.from_pretrained(self._folder)

    def read_model(self, dtype: torch.dtype | None) -> Any:
        model, report = AutoModelForCausalLM.from_pretrained(self.fetched(), output_loading_info=True)
        if report["missing_keys"]:
            raise ValueError(f"it is no known head, and as a language model it lacks {min(report['missing_keys'])}")
        return model

    def head_config(self) -> dict[str, Any]:
        return self.config.get("text_config", self.config) if self.head_kind == "mtp" else self.config

    @cached_property
    def head_tensors(self) -> dict[str, StoredTensor]:
        """The head's tensors, by the names of its model without "model."."""
        prefix = "mtp." * (self.head_kind == "mtp")
        tensors = {name.removeprefix("model."): each for name, each in list_tensors(self.fetched()).items()}
        return {name.removeprefix(prefix): each for name, each in tensors.items() if name.startswith(prefix)}

    def holds(self, name: str) -> bool:
        return name.removeprefix("model.") in self.head_tensors

    def read_head(self, model: Any, borrowed: Collection[str]) -> None:
        if (self.fetched() / "mask_embedding.pt").exists():
            raise ValueError("it has a mask_embedding.pt, which is not supported")
        needless = {*model.all_tied_weights_keys, *borrowed}
        empty = {name: each for name, each in model.state_dict().items() if name not in needless}
        # An assistant's clusters only choose which tokens to score, as the reduced head does.
        unused = "masked_embedding.", *(name.removeprefix("model.") for name in needless)
        stored = _stacked_experts({n: each for n, each in self.head_tensors.items() if not n.startswith(unused)})
        check_layout({name.removeprefix("model."): each for name, each in empty.items()}, stored)
        fill_buffers(model)
        for name, each in empty.items():
            set_weight(model, name, stored[name.removeprefix("model.")].read().to(each.dtype))
        model.tie_weights()


def open_source(name: str | Path) -> GgufSource | FolderSource:
    """Opens a folder, a GGUF file or a name on the hub. A GGUF file is downloaded whole, and else only settings are."""
    if isinstance(found := find_model(name), Path):
        return GgufSource(found)
    if Path(found).is_dir():
        return FolderSource(Path(found))
    return FolderSource(Path(snapshot_download(found, allow_patterns="*.json")), found)


def own_head(config: Any) -> HeadSource | None:
    """Returns a model's own files if they hold a head, given its configuration. It never uses the network."""
    if config.get_text_config(decoder=True).model_type not in WITH_MTP:
        return None
    if (path := Path(config.name_or_path)).is_file():
        return source if is_gguf(path) and (source := GgufSource(path)).head_kind else None
    if (folder := local_folder(config)) is None or not any(folder.glob("*.safetensors")):
        return None
    return files if (files := FolderSource(folder)).head_kind and files.head_tensors else None
