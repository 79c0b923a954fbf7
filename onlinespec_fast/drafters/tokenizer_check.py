"""Checks that a draft model's token ids mean what the target's do."""

from pathlib import Path
from typing import Any

from gguf import TokenType
from transformers import AutoTokenizer

from ..quantised.gguf_file import GgufFile, is_gguf
from .checkpoint_files import local_folder, read_json

_MOST_DIFFERENT = 0.01  # of the ordinary tokens; formats spell a few of them differently


def _ordinary_tokens(config: Any) -> dict[int, str] | None:
    """Returns the tokens that are neither added nor padding, by id, or None if the model's files are not at hand."""
    path = Path(config.name_or_path)
    if path.is_file() and is_gguf(path):
        settings = GgufFile(path).settings
        tokens = settings.get("tokenizer.ggml.tokens", [])
        kinds = settings.get("tokenizer.ggml.token_type", [TokenType.NORMAL] * len(tokens))
        pairs = enumerate(zip(tokens, kinds, strict=False))
        return {index: token for index, (token, kind) in pairs if kind == TokenType.NORMAL}
    if (folder := local_folder(config)) is None:
        return None
    try:
        if (folder / "tokenizer.json").is_file():  # reading it is several times quicker than building the tokenizer
            saved = read_json(folder / "tokenizer.json")
            pieces, added = saved["model"]["vocab"], {each["id"] for each in saved["added_tokens"]}
            ids = pieces if isinstance(pieces, dict) else {token: index for index, (token, _) in enumerate(pieces)}
        elif (folder / "tokenizer_config.json").is_file():
            tokenizer = AutoTokenizer.from_pretrained(folder)
            ids, added = tokenizer.get_vocab(), set(tokenizer.added_tokens_decoder)
        else:
            return None
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return {index: token for token, index in ids.items() if index not in added}


def check_same_tokenizer(draft_config: Any, target_config: Any) -> None:
    """Compares the saved tokenizers where both models have one, and else the tokens with which a text begins."""
    ours, theirs = _ordinary_tokens(draft_config), _ordinary_tokens(target_config)
    if ours and theirs:
        common = ours.keys() & theirs.keys()
        differ = sum(ours[index] != theirs[index] for index in common) > _MOST_DIFFERENT * len(common)
    else:
        configs = (each.get_text_config(decoder=True) for each in (draft_config, target_config))
        differ = len({getattr(config, "bos_token_id", None) for config in configs} - {None}) > 1
    if differ:
        raise ValueError("the draft model and the target use different tokenizers; a drafter must share the target's")
