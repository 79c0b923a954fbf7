"""Finds the model that a name stands for, on disk or on the hub, and downloads it if it is a GGUF file."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import unquote

from huggingface_hub import HfApi, constants, hf_hub_download
from huggingface_hub.errors import HfHubHTTPError, RepositoryNotFoundError
from huggingface_hub.file_download import repo_folder_name

from .gguf_file import is_gguf, part_names

_ADDRESS = r"hf://|(?:https?://)?(?:www\.)?(?:huggingface\.co|hf\.co)/"
_HUB_NAME = re.compile(
    r"(?P<repo>[\w-][\w.-]*/[\w-][\w.-]*)(?:/(?:blob|resolve|tree)/(?P<revision>[^/:]+))?"
    r"(?:/(?P<file>[^:]+?))?/?(?::(?P<tag>[\w.-]+))?"
)
_DEFAULT_TAGS = ("Q4_K_M", "Q8_0")  # llama.cpp's choice, in order
_COMPANIONS = ("mmproj", "imatrix", "mtp-", "dflash-", "eagle3-", "dspark-")  # in the names of files that are no model
_OTHER_WEIGHTS = re.compile(r".*\.safetensors|pytorch_model.*\.bin")
_MOST_LISTED = 40


def _is_gguf_name(name: str) -> bool:
    return name.lower().endswith(".gguf")


def _has_other_weights(names: Iterable[str]) -> bool:
    return any("/" not in name and _OTHER_WEIGHTS.fullmatch(name) for name in names)


def _holds_only_gguf(names: list[str]) -> bool:
    """Returns whether all weights are GGUF files. A config.json proves nothing, as GGUF repositories often have one."""
    return any(map(_is_gguf_name, names)) and not _has_other_weights(names)


def _files_in(folder: Path) -> list[str]:
    """Lists the files in a folder and its direct subfolders, where the parts of a large model usually lie."""
    paths = (path for pattern in ("*", "*/*") for path in folder.glob(pattern))
    names = (path.relative_to(folder).as_posix() for path in paths if os.path.isfile(path))
    return [name for name in names if not name.startswith(".") and "/." not in name]


def _choose(names: list[str], tag: str | None, place: str, is_one_model: bool) -> str:
    """Picks the GGUF file with this tag in its name, or with no tag llama.cpp's choice. Else the error lists them.

    A repository `is_one_model`, so the first match will do. In a folder, a guess could be another model.
    """
    files = sorted({part_names(name)[0] for name in names if _is_gguf_name(name)})
    models = [name for name in files if not any(word in name.rpartition("/")[2] for word in _COMPANIONS)] or files
    found = [] if tag else models
    for wanted in [tag] if tag else _DEFAULT_TAGS:
        # A tag is a whole word, so that F16 is not found in BF16.
        if matches := [name for name in models if re.search(rf"(^|[-./]){re.escape(wanted)}[-.]", name, re.IGNORECASE)]:
            found = matches[:1] if is_one_model else matches
            break
    if len(found) == 1:
        return found[0]
    if not models:
        raise FileNotFoundError(f"{place} has no GGUF file")
    listed = ", ".join((found or models)[:_MOST_LISTED]) + ", ..." * (len(found or models) > _MOST_LISTED)
    problem = "several GGUF files" if found else f"no GGUF file for {tag}"
    raise ValueError(f"{place} has {problem}; give one of these as {place}/FILE: {listed}")


def _cached_files(repo: str, revision: str) -> list[str]:
    """Lists the files of a repository that earlier downloads have left in the hub's cache."""
    folder = Path(constants.HF_HUB_CACHE) / repo_folder_name(repo_id=repo, repo_type="model")
    reference = folder / "refs" / revision
    return _files_in(folder / "snapshots" / (reference.read_text().strip() if reference.is_file() else revision))


def _download(repo: str, revision: str, file: str) -> Path:
    """Fetches all parts of the file into the hub's cache, which shows progress, and returns the first."""
    try:
        paths = [hf_hub_download(repo, name, revision=revision) for name in part_names(file)]
    except (HfHubHTTPError, FileNotFoundError) as error:
        raise FileNotFoundError(
            f"the GGUF file {repo}/{file} is not on disk, and the hub did not give it: {error}"
        ) from error
    return Path(paths[0])


def _on_hub(repo: str, revision: str, file: str | None, tag: str | None, wants_gguf: bool) -> Path | str:
    if file and _is_gguf_name(file):
        return _download(repo, revision, file)
    wants_gguf = wants_gguf or bool(file or tag)
    names = _cached_files(repo, revision)
    if wants_gguf or not _has_other_weights(names):
        try:
            names = HfApi().list_repo_files(repo, revision=revision)
        except Exception as error:  # with no network, the errors are those of the hub's HTTP client
            is_cached = any(map(_is_gguf_name, names))
            if not is_cached and wants_gguf:
                problem = "does not have it, or wants a login" if isinstance(error, RepositoryNotFoundError) else error
                raise FileNotFoundError(
                    f"no GGUF file of {repo} is on disk, and the hub gave no list: {problem}"
                ) from error
    if not (wants_gguf or _holds_only_gguf(names)):
        if revision != "main":
            raise ValueError(f"only a GGUF file can be named with a revision; download {repo} and give its folder")
        return repo  # if it cannot be reached, transformers says so
    names = [name for name in names if not file or name.startswith(f"{file}/")]
    return _download(repo, revision, _choose(names, None if tag == "latest" else tag, repo, is_one_model=True))


def _on_disk(name: str, wants_gguf: bool) -> Path | str | None:
    path, (stem, _, tag) = Path(name), name.rpartition(":")
    if os.path.isfile(path):
        # A stray file in the working directory does not hide a hub id such as "gpt2".
        return path if wants_gguf or re.search(r"[/.]", name) or is_gguf(path) else None
    if os.path.isdir(path):
        names = _files_in(path)
        return path / _choose(names, None, name, False) if wants_gguf or _holds_only_gguf(names) else name
    return Path(stem) / _choose(_files_in(Path(stem)), tag, stem, False) if os.path.isdir(stem) else None


def find_model(name: str | os.PathLike[str], wants_gguf: bool = False) -> Path | str:
    """Resolves a name to the Path of its GGUF file or, for any other model, the string for `from_pretrained`.

    If the caller `wants_gguf`, one is chosen even from a folder or a repository that also has other weights.
    """
    text = os.path.expanduser(name)
    if (found := _on_disk(text, wants_gguf)) is not None:
        return found
    if address := re.match(f"{_ADDRESS}|{re.escape(constants.ENDPOINT)}/", text):
        text = text[address.end() :].partition("?")[0]
    elif "://" in text:
        raise ValueError(f"{text} is not on the hub; download the GGUF file, and give its path")
    parts = _HUB_NAME.fullmatch(text)
    is_path = parts is None or _is_gguf_name(parts["repo"]) or (parts["file"] and os.path.isdir(text.partition("/")[0]))
    if parts and (address or not is_path):
        file, revision = unquote(parts["file"] or ""), unquote(parts["revision"] or "main")
        return _on_hub(parts["repo"], revision, file, parts["tag"], wants_gguf)
    if re.fullmatch(r"[\w.-]+:[\w.-]+", text):
        raise ValueError(f"{text} looks like a name in Ollama; give the path of its GGUF blob, or owner/repo:Q4_K_M")
    if wants_gguf or _is_gguf_name(text) or not re.fullmatch(r"\w[\w.-]*", text):
        raise FileNotFoundError(f"there is no model at {text}")
    return text
