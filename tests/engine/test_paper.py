"""The paper's experiment runs from end to end on tiny models, and its page shows the results that are kept."""

import json
import random
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from onlinespec_fast import Engine
from onlinespec_fast.learners import Ogd
from tiny import prompt, save_with_tokenizer, tiny_model

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def _bench_is_importable(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "bench")


@pytest.mark.slow
def test_the_quick_form_runs_and_resumes(tmp_path):
    from paper import QUICK_TOKENS
    from paper_tokens import ROWS, Experiment

    numbers = random.Random(0)
    for file in ("gsm8k", "spider", "mbpp", "finance"):
        records = ({"prompt": f"{file} {numbers.random():.6f}", "answer": "1"} for _ in range(44))
        (tmp_path / f"{file}.jsonl").write_text("".join(json.dumps(each) + "\n" for each in records))
    model = save_with_tokenizer(tiny_model(vocab_size=260, intermediate_size=64, eos_token_id=2), tmp_path / "model")
    command = [sys.executable, ROOT / "bench/paper.py", tmp_path, "--quick", "--work", tmp_path / "work"]
    command += ["--model", model, "--middle", model, "--sibling", model, "--workers", "1"]

    def run():
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    first = run()
    for name in (*ROWS, "lr", "osd-lr", "online-lr"):
        assert f"`{name}`" in first
    rows = tmp_path / "work/rows"
    assert "optimistic" in (rows / "shift.svg").read_text()
    # The drafting model is the target itself, so its drafts are accepted.
    frozen = json.loads((rows / "vanilla-sd.json").read_text())["gsm8k"]
    assert sum(frozen["tokens"]) > 2 * sum(frozen["rounds"])
    assert sum(json.loads((rows / "steps.json").read_text())["solvers"]["lr"]["accepted_steps"]) > 0

    # A lost drafter is trained again without drafting, and comes out the same.
    final = tmp_path / "work/middle/final-opt-eagle3-shifting"
    lost = final.rename(tmp_path / "lost")
    experiment = Experiment("heads", str(model), "q8_0", None, tmp_path, final.parent, rows, QUICK_TOKENS)
    with torch.no_grad():
        experiment.restore("opt-eagle3", "shifting")
        weights = [Engine(experiment.model, each, "none").drafter.flat for each in (final, lost)]
    torch.testing.assert_close(*weights, atol=1e-5, rtol=0)

    model.rename(tmp_path / "gone")
    second = run()
    assert "finished" not in second
    assert first.endswith(second)


@pytest.mark.parametrize("drafter", ["hydra", "eagle", "eagle3", "small-lm:1"])
def test_a_replay_accepts_what_the_target_would(tmp_path, drafter):
    from recorded_target import Replay, decode, load_recording, record, recorder, replay_chains, taps_of

    model, prompts = tiny_model(vocab_size=16), [prompt(9, seed, 16)[0].tolist() for seed in range(3)]
    record(recorder(model, taps_of(model, ["eagle", "eagle3"])), prompts, 30, path := tmp_path / "recording")
    teacher = Engine(model, drafter, Ogd(rate=3e-3, epochs=5, budget=None))
    teacher.learn(episodes := load_recording(path, teacher), 0.0)
    teacher.save(tmp_path / "drafter")
    real, replaying = (Engine(model, tmp_path / "drafter", "none", nodes=8) for _ in range(2))
    feedback, expected = decode(real, prompts, 30)
    replays = [Replay(replaying)(episodes, 30)]
    if drafter.startswith("small-lm"):
        replays.append(replay_chains(replaying, episodes))
    for own_feedback, stats in replays:
        assert [(each.tokens, each.rounds) for each in stats] == [(each.tokens, each.rounds) for each in expected]
        assert [each.rejected.tolist() for each in own_feedback] == [each.rejected.tolist() for each in feedback]
    assert sum(each.accepted for each in expected) > 15


def test_an_interval_covers_noise_but_pairing_removes_what_is_shared():
    from paper_report import gain

    rounds = [20, 60] * 50
    own, other = ({"tokens": [120] * 100, "rounds": each} for each in (rounds, [2 * n for n in rounds]))
    assert gain(own, other) == "2.000 ± 0.000"
    value, spread = map(float, gain(own, own | {"rounds": rounds[::-1]}).split(" ± "))
    assert (value, spread) == (1, pytest.approx(1.96 * 40 / 40 / 10, abs=0.02))
    with pytest.raises(ValueError, match="different recordings"):
        gain(own, other | {"tokens": [119] * 100})


def test_the_page_shows_the_results_that_are_kept():
    from paper_report import read, tables

    page, made = (ROOT / "docs/experiment.md").read_text(encoding="utf-8"), tables(read(ROOT / "bench/paper_results"))
    assert made
    assert [each for each in made if each not in page] == []
