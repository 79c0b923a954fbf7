import json
import runpy
import socket
import sys
from pathlib import Path

import pytest

from onlinespec_fast import Engine
from onlinespec_fast.cli import main
from onlinespec_fast.decoding.decoder import Decoder
from onlinespec_fast.drafters import resumed_drafter
from onlinespec_fast.storage.state import read_manifest
from tiny import byte_tokenizer, save_with_tokenizer, tiny_model

TEXTS = ["One plus one?", "Zoë asks: <b>why</b>?", "A third question", "And a fourth"]


@pytest.fixture(scope="module")
def model_folder(tmp_path_factory):
    return save_with_tokenizer(tiny_model(vocab_size=260), tmp_path_factory.mktemp("model"))


@pytest.fixture
def command(tmp_path, model_folder):
    prompts = tmp_path / "prompts.jsonl"
    prompts.write_text("".join(json.dumps({"prompt": text, "answer": "2"}) + "\n" for text in TEXTS))

    def call(name, *options):
        shared = ["--model", model_folder, "--prompts", prompts, "--dtype", "fp32", "--max-new-tokens", 10]
        return main([name, *map(str, [*shared, "--device", "cpu", *options])])

    return call


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def lines(path):
    return [json.loads(line) for line in path.read_bytes().splitlines()]


def plain_texts():
    model, tokenizer = tiny_model(vocab_size=260), byte_tokenizer()
    outputs = (model.generate(**tokenizer(text, return_tensors="pt"), max_new_tokens=10) for text in TEXTS)
    return [tokenizer.decode(output[0, -10:], skip_special_tokens=True) for output in outputs]


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["--batch-size", 3, "--memory-limit", "256KiB"],
        ["--method", "opt-hydra", "--chunk", 2],
        ["--drafter", "eagle+ngram", "--nodes", 5],
    ],
)
def test_run(tmp_path, command, options):
    assert command("run", "--out", tmp_path / "out.jsonl", *options) == 0
    results = lines(tmp_path / "out.jsonl")
    assert [(result["prompt"], result["text"]) for result in results] == list(zip(TEXTS, plain_texts(), strict=True))
    assert all(result["tokens"] == 10 >= result["rounds"] > 0 < result["seconds"] for result in results)


def test_an_interrupted_run_resumes(tmp_path, command, monkeypatch):
    out, options = tmp_path / "out.jsonl", ["--state-dir", tmp_path / "state", "--drafter", "eagle3"]
    options, one_round = [*options, "--batch-size", 2], Decoder.round

    def interrupted(decoder, sequences):
        if len(lines(out)) == 2:
            raise KeyboardInterrupt
        return one_round(decoder, sequences)

    with monkeypatch.context() as patch:
        patch.setattr(Decoder, "round", interrupted)
        assert command("run", "--out", out, *options) == 130
    finished = out.read_bytes()
    out.write_bytes(finished + b'{"prompt": "A thi')
    assert command("run", "--out", out, *options) == 0
    assert out.read_bytes().startswith(finished)
    assert [result["text"] for result in lines(out)] == plain_texts()
    assert read_manifest(tmp_path / "state")["stats"]["requests"] == 4


@pytest.mark.parametrize("content", ['{"prompt": "Another", "text": "", "tokens": 1}\n', "my notes", None])
def test_someone_elses_file_is_not_overwritten(tmp_path, command, capsys, content):
    out = tmp_path / ("prompts.jsonl" if content is None else "out.jsonl")
    if content is not None:
        out.write_text(content)
    before = out.read_bytes()
    assert command("run", "--out", out) == 1
    assert "choose another --out" in capsys.readouterr().err
    assert out.read_bytes() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--max-new-tokens", 495], "line 2: 22 tokens and 495 new ones exceed the model's context of 512"),
        (["--drafter", "eagel"], "'eagel' is neither a folder, a file, a hub id nor"),
        (["--model", "./missing.gguf"], "there is no model at"),
        (["--model", __file__], "not a GGUF file"),
        (["--prompts", "missing.jsonl"], "missing.jsonl"),
        (["--learner", "none", "--rate", 0.1], "no effect"),
        (["--nodes", 65], "nodes must be between 1 and 64"),
        (["--memory-limit", "plenty"], "memory_limit must be a positive number of bytes"),
        (["--memory-limit", "1KB"], "memory_limit must be at least"),
        (["--device", "gpu"], "the device 'gpu'"),
        (["--learn-on", "gpu"], "the device 'gpu'"),
        (["--ray-address", "auto"], "needs --replicas"),
        (["--metrics", "nowhere/run.prom"], "no folder nowhere"),
    ],
)
def test_errors_come_before_any_generation(tmp_path, command, capsys, options, message):
    assert command("run", "--out", tmp_path / "out.jsonl", *options) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out.jsonl").exists()


def test_profile_holds_only_warmed_up_rounds(tmp_path, command):
    assert command("run", "--profile", tmp_path / "trace.json", "--out", tmp_path / "out.jsonl") == 0
    names = [event.get("name") for event in json.loads((tmp_path / "trace.json").read_text())["traceEvents"]]
    rounds = sum(result["rounds"] for result in lines(tmp_path / "out.jsonl"))
    assert [names.count(name) for name in ("draft", "verify", "rollback", "learn", "capture")] == [rounds] * 3 + [4, 0]


def test_train_resumes_and_its_drafter_serves(tmp_path, command):
    options = ["--drafter", "hydra", "--out", tmp_path / "warm", "--passes", 4, "--rate", 0.01]
    assert command("train", *options, "--limit", 2) == command("train", *options) == 0
    assert read_manifest(tmp_path / "warm")["stats"]["requests"] == 4
    for name, drafter in (("warm", tmp_path / "warm"), ("cold", "hydra")):
        assert command("run", "--method", "hydra", "--drafter", drafter, "--out", tmp_path / f"{name}.jsonl") == 0
    warm, cold = (sum(result["rounds"] for result in lines(tmp_path / f"{name}.jsonl")) for name in ("warm", "cold"))
    assert warm < cold


@pytest.mark.parametrize("kind", ["sglang", "speculators", "safeailab"])
def test_an_exported_drafter_drafts_as_it_did(tmp_path, command, model_folder, capsys, kind):
    state, out = tmp_path / "state", tmp_path / "exported"
    assert command("train", "--out", state, "--rate", 0.003, "--drafter", "eagle3+ngram") == 0
    export = [
        "export",
        "--model",
        model_folder,
        "--dtype",
        "fp32",
        "--state-dir",
        state,
        "--format",
        kind,
        "--out",
        out,
    ]
    assert main(list(map(str, export))) == 0
    assert "the rest of eagle3+ngram has no place" in capsys.readouterr().err
    model, ids = tiny_model(vocab_size=260), byte_tokenizer()(TEXTS[0], return_tensors="pt")["input_ids"]
    union = Engine(model, state, "none", nodes=16).drafter
    learned = resumed_drafter(union.parts[0].spec(), union.parts[0].state_dict())
    ours, loaded = (
        Engine(model, each, "none", nodes=16).complete(ids, max_new_tokens=10)[1] for each in (learned, out)
    )
    assert loaded.rounds == ours.rounds < 10
    assert loaded.regret == pytest.approx(ours.regret, rel=1e-3)
    assert main(list(map(str, export))) == 1
    assert "is not empty" in capsys.readouterr().err


def test_the_default_state_exports_an_eagle3_distilled_from_its_texts(tmp_path, model_folder):
    model, ids = tiny_model(vocab_size=260), byte_tokenizer()(TEXTS[0], return_tensors="pt")["input_ids"]
    with Engine(model, learner="none", state_dir=tmp_path / "state", nodes=16) as engine:
        for _ in range(30):
            engine.complete(ids, max_new_tokens=20)
    export = ["export", "--model", model_folder, "--dtype", "fp32", "--state-dir", tmp_path / "state"]
    rounds = []
    for limit in (1, 30):
        assert main(list(map(str, [*export, "--out", tmp_path / str(limit), "--limit", limit]))) == 0
        exported = Engine(model, tmp_path / str(limit), "none", nodes=16)
        assert exported.drafter.name == "eagle3"
        rounds.append(exported.complete(ids, max_new_tokens=20)[1].rounds)
    assert rounds[1] < 0.7 * rounds[0]


@pytest.mark.parametrize(
    ("drafter", "layers", "cause"),
    [
        (None, 2, "no saved state"),
        ("ngram", 2, "holds ngram"),
        ("eagle3", 3, "another model"),
        ("eagle3", 2, "not learned"),
        ("auto", 2, "not learned"),
    ],
)
def test_export_says_why_it_cannot(tmp_path, model_folder, capsys, drafter, layers, cause):
    if drafter:
        Engine(tiny_model(vocab_size=260, num_hidden_layers=layers), drafter, nodes=16).save(tmp_path)
    assert (
        main(["export", *map(str, ["--model", model_folder, "--state-dir", tmp_path, "--out", tmp_path / "out"])]) == 1
    )
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_report_is_self_contained_and_escapes_names(tmp_path, command, capsys):
    run, page = tmp_path / "_<script>$x^$&.jsonl", tmp_path / "report.html"
    command("run", "--out", run, "--state-dir", tmp_path / "state")
    assert main(["report", str(run), str(tmp_path / "state"), "--out", str(page)]) == 0
    text = page.read_text()
    assert text.count("_&lt;script&gt;$x^$&amp;") == 2  # in the table and in the legend
    assert not any(tag in text for tag in ("<script", "<link", "<img", 'href="http'))
    assert "Theorem 1" in text
    assert main(["report", str(tmp_path / "prompts.jsonl"), "--out", str(page)]) == 1
    assert "line 1: not a result" in capsys.readouterr().err


@pytest.mark.parametrize("judge", ["target", "numbers"])
def test_reason_scores_itself_beside_the_target(tmp_path, command, capsys, judge):
    options = ["--draft", "small-lm:1", "--step-tokens", 4, "--chunk", 2, "--judge", judge, "--compare"]
    assert command("reason", *options, "--out", tmp_path / "out.jsonl") == 0
    results = lines(tmp_path / "out.jsonl")
    assert [result["target_text"] for result in results] == plain_texts()
    assert [result["updates"] > 0 for result in results] == [False, True, False, True]
    assert "the target alone: " in capsys.readouterr().err


@pytest.mark.real_model
def test_demo(capsys):
    assert main(["demo", "--limit", "2", "--max-new-tokens", "6"]) == 0
    assert "1-2" in capsys.readouterr().out


@pytest.mark.parametrize(
    "example",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.slow] if path.stem == "ray_serve" else [])
        for path in sorted((Path(__file__).parents[2] / "examples").glob("*.py"))
    ],
)
@pytest.mark.filterwarnings("error:decoding without speculation")
def test_examples_run(example, model_folder, monkeypatch, capsys):
    if client := {"trl_grpo": "trl", "evaluation_harness": "lm_eval"}.get(example.stem):
        pytest.importorskip(client)
    monkeypatch.setattr(sys, "argv", [str(example), str(model_folder), str(free_port())])
    runpy.run_path(str(example), run_name="__main__")
    assert "tokens" in capsys.readouterr().out
