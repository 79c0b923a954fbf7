"""The ways to name a model. The hub is a mock on loopback, and its client is the real one."""

import json
import os
from pathlib import Path

import pytest
from huggingface_hub import constants
from huggingface_hub.utils import enable_progress_bars

from onlinespec_fast.cli import main
from onlinespec_fast.quantised.gguf_names import find_model
from tiny_gguf import write_gguf

PARTS = [f"Q6_K/m-Q6_K-0000{part}-of-00002.gguf" for part in (1, 2)]
FILES = ["config.json", "a-mmproj-Q8_0.gguf", "m-BF16.gguf", "m-F16.gguf", "m-Q4_K_M.gguf", "m-Q8_0.gguf", *PARTS]


@pytest.fixture
def hub(hub):
    hub.repositories["owner/repo"] = dict.fromkeys(FILES, b"GGUF")
    return hub


def folder_of(*names):
    for path in (Path("folder", name) for name in names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(b"GGUF")


@pytest.mark.parametrize(
    ("name", "files"),
    [
        ("owner/repo", ["m-Q4_K_M.gguf"]),
        ("owner/repo:q8_0", ["m-Q8_0.gguf"]),
        ("owner/repo:F16", ["m-F16.gguf"]),
        ("owner/repo:Q6_K", PARTS),
        (f"owner/repo/{PARTS[1]}", PARTS),
        ("owner/repo/m-BF16.gguf", ["m-BF16.gguf"]),
        ("hf.co/owner/repo:Q8_0", ["m-Q8_0.gguf"]),
        ("hf://owner/repo/m-F16.gguf", ["m-F16.gguf"]),
        ("https://huggingface.co/owner/repo/tree/main/Q6_K", PARTS),
        ("https://huggingface.co/owner/repo/blob/main/m-F16.gguf", ["m-F16.gguf"]),
        ("https://huggingface.co/owner/repo/resolve/v1/m%2DF16.gguf?download=true", ["m-F16.gguf"]),
    ],
)
def test_a_name_on_the_hub_is_downloaded_once_and_then_found_offline(hub, monkeypatch, name, files):
    path = find_model(name)
    assert path.as_posix().endswith(files[0])
    assert find_model(name) == path
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert (find_model(name), hub.downloads) == (path, files)


def test_a_repository_with_other_weights_is_left_to_transformers_unless_a_gguf_file_is_asked_for(hub):
    hub.repositories["owner/repo"]["model.safetensors"] = b""
    assert [find_model(name) for name in ("owner/repo", "hf.co/owner/repo", "gpt2")] == ["owner/repo"] * 2 + ["gpt2"]
    assert not hub.downloads
    assert find_model("owner/repo:Q8_0").name == "m-Q8_0.gguf"
    assert find_model("owner/repo", wants_gguf=True).name == "m-Q4_K_M.gguf"


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("owner/repo:Q4_K", "no GGUF file for Q4_K; give one of these as owner/repo/FILE: Q6_K/.*, m-Q8_0.gguf$"),
        ("owner/repo/other.gguf", "the GGUF file owner/repo/other.gguf is not on disk, and the hub did not give it"),
        ("owner/other:Q4_K_M", "no GGUF file of owner/other is on disk, .* or wants a login"),
        ("llama3.2:1b", "looks like a name in Ollama"),
        ("ftp://127.0.0.1/m.gguf", "is not on the hub; download the GGUF file"),
        ("m.gguf", "there is no model at m.gguf"),
        ("models/m.gguf", "there is no model at models/m.gguf"),
        ("folder/small/m.gguf", "there is no model at folder/small/m.gguf"),
        ("folder", "folder has several GGUF files; give one of these as folder/FILE: a-Q4_K_M.gguf, b-Q4_K_M.gguf$"),
    ],
)
def test_a_name_that_gives_no_one_file_is_explained(hub, name, reason):
    folder_of("a-Q4_K_M.gguf", "b-Q4_K_M.gguf", "b-Q8_0.gguf")
    with pytest.raises((ValueError, FileNotFoundError), match=reason):
        find_model(name)
    assert not hub.downloads


@pytest.mark.parametrize(
    ("files", "name", "found"),
    [
        (FILES, "folder", Path("folder/m-Q4_K_M.gguf")),
        (FILES, "folder:Q6_K", Path("folder", PARTS[0])),
        (["mmproj-F16.gguf", "only.GGUF"], "./folder/", Path("folder/only.GGUF")),
        (["sha256-0123"], "folder/sha256-0123", Path("folder/sha256-0123")),
        ([*FILES, "model.safetensors"], "folder", "folder"),
    ],
)
def test_a_name_on_disk(hub, files, name, found):
    folder_of(*files)
    assert find_model(name) == found


def test_run_downloads_a_split_model_with_progress_and_answers(hub, tmp_path, monkeypatch, capsys):
    write_gguf(tmp_path / "m-Q4_K_M.gguf", split_max_tensors=12)
    hub.repositories["owner/split"] = {path.name: path.read_bytes() for path in tmp_path.glob("*.gguf")}
    (tmp_path / "prompts.txt").write_text("ab")
    monkeypatch.setitem(os.environ, "TQDM_POSITION", "-1")  # the hub then shows its bars without a terminal too
    enable_progress_bars()
    options = ["--prompts", "prompts.txt", "--max-new-tokens", "2", "--drafter", "none"]
    assert main(["run", "--model", "owner/split:Q4_K_M", *options]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["tokens"] == 2
    assert len(hub.downloads) == 2
    assert all(name in printed.err for name in hub.downloads)
