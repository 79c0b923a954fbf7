import json
import re
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F

import onlinespec_kernels
from backends import TRITON
from families import model_of
from onlinespec_fast import Engine, Grammar, quantize
from onlinespec_fast.cli import main
from onlinespec_fast.commands import doctor_checks
from onlinespec_fast.drafters import DRAFTERS, Eagle3, Ngram, Union
from onlinespec_fast.drafters.growth import DynamicShape
from onlinespec_fast.engine_core.output import RequestOutput
from onlinespec_fast.learners import LEARNERS, Ogd
from onlinespec_fast.learners.stepper import training_dtype
from onlinespec_kernels import use_backend
from onlinespec_kernels.backend import instruction_set, launching_through
from tiny import Oracle, byte_tokenizer, left_padded, prompt, save_with_tokenizer, tiny_model


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs Triton's interpreter")
def test_the_interpreted_engine_learns_and_decodes_as_the_reference_does():
    model, runs = tiny_model(num_key_value_heads=1, num_hidden_layers=1), {}
    for backend in ("triton", "reference"):
        with use_backend(backend):
            drafter = Union([Eagle3(DynamicShape(depth=2, width=2, children=2)), Ngram()])
            engine = Engine(model, drafter, Ogd(optimizer="sgd", budget=None), nodes=4, memory_limit="1MiB")
            drafter = engine.drafter
            start, outputs = drafter.students[0].flat.clone(), []
            for settings in ({}, {}, {"do_sample": True, "top_k": 2}):
                torch.manual_seed(0)
                outputs.append(engine.generate(prompt(4), max_new_tokens=6, **settings))
        runs[backend] = outputs, engine.stats.rounds, drafter.students[0].flat - start
    torch.testing.assert_close(runs["triton"], runs["reference"], atol=1e-5, rtol=1e-3)
    assert torch.equal(outputs[0], model.generate(prompt(4), max_new_tokens=6))
    assert engine.stats.rounds < engine.stats.tokens
    assert runs["triton"][2].abs().max() > 1e-3


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs Triton's interpreter")
def test_the_interpreted_engine_takes_trees_through_recurrent_layers():
    small = {"linear_num_key_heads": 1, "linear_num_value_heads": 1, "num_attention_heads": 1, "num_key_value_heads": 1}
    model = model_of("qwen3.5", num_hidden_layers=2, layer_types=["linear_attention", "full_attention"], **small)
    plain = model.generate(prompt(4), max_new_tokens=7)
    with use_backend("triton"):
        engine = Engine(model, Oracle(plain, depth=2, decoys=1), nodes=5, memory_limit="1MiB")
        assert torch.equal(engine.generate(prompt(4), max_new_tokens=7), plain)
        assert (engine.runner.name, engine.stats.accepted > 2) == ("fused", True)


@pytest.mark.parametrize("backend", TRITON, indirect=True)
def test_the_engine_decodes_under_a_grammar_on_triton(backend):
    settings = {"grammar": Grammar.regex("[ab]{2} is [c-k]{2}"), "tokenizer": byte_tokenizer(), "max_new_tokens": 12}
    with torch.device("cpu"), use_backend("reference"):
        model = tiny_model(num_key_value_heads=1, num_hidden_layers=1, vocab_size=260, eos_token_id=2)
        plain = Engine(model, "none").complete(prompt(4), **settings)[0]
    engine = Engine(model.to(torch.get_default_device()), "ngram", nodes=4, memory_limit="1MiB")
    assert engine.complete(prompt(4).to(model.device), **settings)[0] == plain
    assert engine.stats.accepted > 3


@pytest.mark.filterwarnings("ignore:quantising")
@pytest.mark.parametrize("backend", TRITON, indirect=True)
def test_the_engine_runs_packed_weights_on_triton(backend):
    with torch.device("cpu"):
        model = quantize(tiny_model(num_key_value_heads=1, num_hidden_layers=1, intermediate_size=64), "q4_0")
        wide = tiny_model(num_key_value_heads=1, num_hidden_layers=1, intermediate_size=64)
    wide.load_state_dict(model.to(device := torch.get_default_device()).state_dict())
    plain = wide.to(device).generate(prompt(4).to(device), max_new_tokens=7)  # Triton does not round activations
    engine = Engine(model, Oracle(plain, depth=2, decoys=1), nodes=5, memory_limit="1MiB")
    assert torch.equal(engine.generate(plain[:, :4], max_new_tokens=7), plain)
    assert (engine.runner.name, engine.stats.accepted > 2) == ("fused", True)


@pytest.mark.parametrize(("backend", "expected"), [("native", torch.bfloat16), ("reference", torch.float32)])
def test_only_the_native_back_end_trains_in_the_processors_own_precision(backend, expected):
    with use_backend("native", "amx"), use_backend(backend):
        assert (instruction_set(), training_dtype(torch.device("cpu"))) == ("amx", expected)


@pytest.mark.cuda
@pytest.mark.parametrize(
    ("drafter", "learner"), [(name, "ogd") for name in DRAFTERS] + [("eagle3", name) for name in LEARNERS]
)
def test_cuda_graphs_give_the_plain_output(drafter, learner):
    model = tiny_model(hidden_size=128, head_dim=32).cuda()
    engine = Engine(model, drafter, learner)
    for lengths in [(9,), (9,), (3, 11), (9,)]:
        inputs = {name: tensor.cuda() for name, tensor in left_padded(*map(prompt, lengths)).items()}
        assert torch.equal(engine.generate(**inputs, max_new_tokens=40), model.generate(**inputs, max_new_tokens=40))
    assert len(engine.core.decoder.graphs) > 0


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_doctor_passes_and_tries_a_model(capsys, tmp_path, device):
    save_with_tokenizer(tiny_model("phi", vocab_size=260), tmp_path)
    assert main(["doctor", "--device", device, "--model", str(tmp_path), "--dtype", "float32"]) == 0
    printed = capsys.readouterr().out
    assert "All checks passed" in printed
    assert "generic runner (there is no fused runner for phi models)" in printed
    assert "4 of 4 answers equal" in printed
    assert len(re.findall(r"^\w+ +[\d.]+ tokens/s +[\d.]+ GiB", printed, re.MULTILINE)) == 2


@pytest.mark.filterwarnings("ignore:decoding without speculation")
def test_doctor_fails_for_a_model_that_is_not_speculated(capsys, monkeypatch, tmp_path):
    save_with_tokenizer(tiny_model(vocab_size=260), tmp_path)
    monkeypatch.setattr("onlinespec_fast.commands.doctor.all_checks", lambda device, dtypes: ())
    with torch.nn.modules.module.register_module_forward_hook(lambda *ignored: None):
        assert main(["doctor", "--device", "cpu", "--model", str(tmp_path), "--max-new-tokens", "4"]) == 1
    assert "it ran on the plain runner" in capsys.readouterr().out


def test_doctor_fails_if_the_learner_dies_and_warns_of_an_old_gpu(capsys, monkeypatch, tmp_path):
    save_with_tokenizer(tiny_model(vocab_size=260), tmp_path)
    monkeypatch.setattr("onlinespec_fast.commands.doctor.all_checks", lambda device, dtypes: ())
    monkeypatch.setattr("onlinespec_fast.learners.trainer.Trainer.learn", lambda *given: 1 / 0)
    monkeypatch.setattr("onlinespec_kernels.gpus.architecture", lambda device: "sm_75")
    assert main(["doctor", "--device", "cpu", "--model", str(tmp_path), "--max-new-tokens", "4"]) == 1
    printed = capsys.readouterr().out
    assert "It warned: the learner died" in printed
    assert "no tensor cores before sm_80" in printed


def test_the_notebook_runs_but_for_its_install(capsys, monkeypatch, tmp_path):
    save_with_tokenizer(tiny_model(vocab_size=260), tmp_path)
    monkeypatch.setattr("onlinespec_fast.commands.doctor.all_checks", lambda device, dtypes: ())
    monkeypatch.setenv("MODEL", str(tmp_path))
    cells, names = json.loads((Path(__file__).parents[2] / "examples" / "t4.ipynb").read_text())["cells"], {}
    for source in ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"):
        if not source.startswith("%pip install"):
            exec(source, names)
    assert re.fullmatch(r"```text\n.*with n-grams.*All checks passed.*```\n", capsys.readouterr().out, re.DOTALL)


def test_doctor_reports_answers_that_differ(capsys, monkeypatch, tmp_path):
    save_with_tokenizer(tiny_model("phi", vocab_size=260), tmp_path)
    monkeypatch.setattr("onlinespec_fast.commands.doctor.all_checks", lambda device, dtypes: ())
    monkeypatch.setattr(RequestOutput, "sequences", lambda self, rows, width: F.pad(self.request.input_ids, (0, width)))
    assert main(["doctor", "--device", "cpu", "--model", str(tmp_path), "--max-new-tokens", "4"]) == 1
    printed = capsys.readouterr().out
    assert "0 of 4 answers equal" in printed
    assert "more than rounding" in printed


@pytest.mark.parametrize("backend", ["native", "triton"])
def test_doctor_launches_every_kernel(backend):
    launched = set()

    def note(kernel, *arguments):
        launched.add(kernel if backend == "native" else kernel.fn.__name__)

    with use_backend(backend), launching_through(SimpleNamespace(native=note, triton=note)):
        for operation in doctor_checks._operations(torch.device("cpu"), torch.bfloat16).values():
            operation()
    sources = "".join(path.read_text() for path in Path(onlinespec_kernels.__file__).parent.glob("*.py"))
    pattern = r'run_native\(\s*"(\w+)"' if backend == "native" else r"^def (_\w+_kernel)\("
    assert launched == set(re.findall(pattern, sources, re.MULTILINE))


def test_doctor_reports_a_wrong_kernel(capsys, monkeypatch):
    from onlinespec_kernels.backend import backend_for

    monkeypatch.setattr("onlinespec_kernels.swiglu", lambda gate, up: gate * (backend_for(gate) == "reference"))
    assert main(["doctor", "--device", "cpu"]) == 1
    assert "swiglu in float32: AssertionError" in capsys.readouterr().out
