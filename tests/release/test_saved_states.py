"""Opens the states that releases wrote through write_state.py: format-1 by c7b6c6c, and format-1-blend by d046d53."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM

from onlinespec_fast import Engine

pytestmark = pytest.mark.parametrize("saved", sorted(Path(__file__).parent.glob("format-*")), ids=lambda p: p.name)


def contents(folder):
    manifest = json.loads((folder / "state.json").read_text())
    return manifest, load_file(folder / manifest["file"])


def test_it_opens_whole(saved, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(saved / "model")
    Engine(model, state_dir=shutil.copytree(saved / "state", tmp_path / "state")).close()
    (old, old_tensors), (new, new_tensors) = contents(saved / "state"), contents(tmp_path / "state")
    assert new["file"] != old["file"]
    torch.testing.assert_close(new_tensors, old_tensors, atol=0, rtol=0)
    assert all(new[key] == old[key] for key in ("model", "learner", "stats", "notes"))
    assert new["drafter"]["name"] == old["drafter"]["name"]


def test_it_drafts_as_it_did(saved):
    model, expected = (
        AutoModelForCausalLM.from_pretrained(saved / "model"),
        json.loads((saved / "next.json").read_text()),
    )
    engine = Engine(model, saved / "state", nodes=8)
    tokens, tally = engine.complete(torch.tensor([expected["prompt"]]), max_new_tokens=len(expected["tokens"]))
    assert tokens == expected["tokens"]
    assert tally.rounds <= expected["rounds"] < len(tokens) / 2


def test_it_goes_on_learning_with_its_own_drafter(saved, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(saved / "model")
    with Engine(model, state_dir=shutil.copytree(saved / "state", tmp_path / "state"), nodes=8) as engine:
        engine.complete(torch.tensor([[5, 6, 7]]), max_new_tokens=20)
    (old, old_tensors), (new, new_tensors) = contents(saved / "state"), contents(tmp_path / "state")
    assert new["drafter"]["name"] == old["drafter"]["name"]
    assert new["stats"]["requests"] == old["stats"]["requests"] + 1
    (steps,) = (name for name in old_tensors if name.startswith("learner.") and name.endswith(".steps"))
    assert new_tensors[steps] > old_tensors[steps] > 0
