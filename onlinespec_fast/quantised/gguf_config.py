"""The configuration and the tokenizer that transformers reads from a GGUF file, without its slow look at the header."""

import tempfile
from pathlib import Path
from typing import Any

import gguf
import numpy as np
from transformers import TOKENIZER_MAPPING, AutoConfig, PreTrainedConfig, TokenizersBackend

from .gguf_file import GgufFile

_TOKENS = "tokenizer.ggml.tokens"
# For some architectures transformers leaves these at their defaults, which fit only one model of the family.
_UNREAD = {
    "expert_feed_forward_length": "moe_intermediate_size",
    "expert_shared_feed_forward_length": "shared_expert_intermediate_size",
    "attention.key_length": "head_dim",
}


def _write_outline(file: GgufFile, path: Path) -> None:
    """The file's settings and its tensors' names. One token stands for the vocabulary."""
    writer = gguf.GGUFWriter(path, file.architecture)
    for key, value in (file.settings | {_TOKENS: [""]}).items():
        if key not in ("general.architecture", "general.alignment") and not isinstance(value, range) and value != []:
            is_wide = type(value) is int and value >= 2**31
            writer.add_key_value(
                key, value, gguf.GGUFValueType.UINT64 if is_wide else gguf.GGUFValueType.get_type(value)
            )
    for name in file.tensors:
        writer.add_tensor(name, np.zeros(1, np.float32))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def read_config(file: GgufFile) -> Any:
    if "token_embd.weight" not in file.tensors:
        raise file.inconsistent("it has no token_embd.weight")
    vocabulary, tokens = file.tensors["token_embd.weight"].shape[0], file.settings.get(_TOKENS)
    if not isinstance(tokens, list | range) or len(tokens) > vocabulary:
        raise file.inconsistent(f"its tokenizer is missing, or has more tokens than its embedding's {vocabulary}")
    try:
        with tempfile.TemporaryDirectory() as folder:
            _write_outline(file, Path(folder) / "outline.gguf")
            settings, _ = PreTrainedConfig.get_config_dict(folder, gguf_file="outline.gguf")
        for key, name in _UNREAD.items():
            if (value := file.settings.get(f"{file.architecture}.{key}")) is not None:
                settings.setdefault(name, value)
        config = AutoConfig.for_model(**settings | {"vocab_size": vocabulary})
    except Exception as error:  # a wrong setting can fail anywhere in transformers
        raise ValueError(f"{file.path} holds no model that transformers knows ({error!r})") from error
    config.name_or_path = str(file.path)
    return config


def read_tokenizer(file: GgufFile, config: Any) -> Any:
    kind = TOKENIZER_MAPPING.get(type(config), None) or TokenizersBackend
    try:
        return kind.from_pretrained(file.path.parent, gguf_file=file.path.name)
    except Exception as error:  # the tokenizers package raises nothing more specific
        raise ValueError(f"the tokenizer in {file.path} cannot be read ({error!r})") from error
