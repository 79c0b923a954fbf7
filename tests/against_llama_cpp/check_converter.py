"""llama.cpp's converter writes each original to a file. What we read from it must compute what the original does."""

import json
import re
import shutil
import subprocess
import sys
import warnings
from contextlib import nullcontext
from functools import partial
from importlib import import_module
from pathlib import Path

import pytest
import torch
from llama_cpp_folder import LLAMA_CPP
from originals import CASES, VOCABULARY, original, save

from onlinespec_fast import Engine, load_gguf
from onlinespec_fast.hf.loading import load_model
from onlinespec_fast.quantised.architectures import ARCHITECTURES
from onlinespec_fast.quantised.gguf_file import GgufFile
from onlinespec_kernels import PackedTensor, use_backend
from onlinespec_kernels.packed_tensor import expanded
from onlinespec_kernels.packing import FORMATS
from tiny import prompt
from tiny_heads import AssistantOracle, DFlashOracle, MtpOracle, check_drafts, drafts_of

QUANTIZE = LLAMA_CPP / "build" / "bin" / "llama-quantize"
LENGTHS, TOLERANCE = (48, 4200), 1e-3
EXPANDS = {"gpt2", "falcon"}  # transformers' class does not hold all their matrices as linear layers
DETAILS = {"max_new_tokens": 4, "return_dict_in_generate": True, "output_logits": True}


@pytest.fixture(scope="module")
def convert(tmp_path_factory):
    log = tmp_path_factory.mktemp("converter") / "log"
    command = [sys.executable, Path(__file__).with_name("run_converter.py")]

    def run(folder, kind, *flags):
        path, start = folder / f"{kind}.gguf", log.stat().st_size
        print(
            json.dumps([str(folder), "--outtype", kind, "--outfile", str(path), *flags]), file=process.stdin, flush=True
        )
        assert process.stdout.readline() == "0\n", log.read_bytes()[start:].decode()[-3000:]
        return path

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with log.open("w") as errors, subprocess.Popen(command, stderr=errors, **pipes) as process:
        yield run


def error(found, wanted):
    return float((found - wanted).norm() / wanted.norm())


@torch.no_grad()
def last_logits(model, length):
    return model(prompt(length, vocabulary=VOCABULARY)).logits[0, -48:]


@pytest.mark.parametrize("name", CASES)
def test_logits_equal_the_original_s(name, convert, tmp_path):
    """In float16, which holds these weights exactly, and whose packed products do not round their inputs."""
    save(case := CASES[name], model := original(case), tmp_path)
    path = convert(tmp_path, "f16", *case.flags)
    packed, wide = load_gguf(path, torch.float32, "cpu")[0], load_model(path, "float32", "cpu")[0]
    assert GgufFile(path).architecture == case.architecture
    assert isinstance(packed.get_input_embeddings().weight, PackedTensor)
    assert not any(isinstance(each, PackedTensor) for each in wide.parameters())
    for length in LENGTHS:
        wanted = last_logits(model, length)
        assert error(last_logits(packed, length), wanted) < TOLERANCE
        assert error(last_logits(wide, length), wanted) < TOLERANCE

    engine = Engine(packed, "ngram")
    for length in LENGTHS:
        ids = prompt(length, vocabulary=VOCABULARY)
        with warnings.catch_warnings():
            # Past the length at which LongRoPE changes its factors, no runner is exact, and a call runs plain.
            may_run_plain = case.runner == "plain" or (length > 4096 and "longrope" in str(case.settings))
            warnings.filterwarnings("ignore" if may_run_plain else "error", "decoding without speculation")
            found, wanted = (torch.cat(each.generate(ids, **DETAILS).logits) for each in (engine, model))
        assert error(found, wanted) < TOLERANCE
        assert engine.runner.name == case.runner


@pytest.mark.parametrize("name", CASES)
def test_quantised_blocks_stay_packed_in_the_right_places(name, convert, tmp_path):
    save(case := CASES[name], original(case), tmp_path)
    exact = load_model(convert(tmp_path, "f16", *case.flags), "float32", "cpu")[0].state_dict()
    path = convert(tmp_path, "q8_0", *case.flags)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        packed = load_gguf(path, torch.float32, "cpu")[0]
    assert any("cannot stay packed" in str(each.message) for each in caught) == (case.architecture in EXPANDS)
    wide = load_model(path, "float32", "cpu")[0].state_dict()
    for key, weight in packed.state_dict().items():
        assert torch.equal(expanded(weight), wide[key]), key
        assert (wide[key] - exact[key]).norm() <= 0.01 * exact[key].norm(), key
    engine = Engine(packed, "ngram")
    engine.generate(prompt(48, vocabulary=VOCABULARY), max_new_tokens=4)
    assert engine.runner.name == case.runner


@pytest.mark.skipif(not QUANTIZE.exists(), reason="llama-quantize is not built in llama.cpp's build/")
@pytest.mark.parametrize("kind", [*(name for name in FORMATS if name != "MXFP4"), "IQ3_S"])
def test_each_type_that_llama_cpp_quantises_to(kind, convert, tmp_path):
    case = CASES["llama-3.1"]._replace(settings={"hidden_size": 256, "intermediate_size": 256, "head_dim": 64})
    save(case, model := original(case), tmp_path)
    command = [QUANTIZE, "--pure", convert(tmp_path, "f32"), path := tmp_path / "quantised.gguf", kind]
    subprocess.run(command, check=True, capture_output=True)
    with nullcontext() if kind in FORMATS else pytest.warns(UserWarning, match=f"of type {kind}"):
        packed = load_gguf(path, torch.float32, "cpu")[0]
    assert packed.model.layers[0].self_attn.q_proj.weight.format == (kind if kind in FORMATS else "F16")
    wide = load_model(path, "float32", "cpu")[0].state_dict()
    for key, weight in model.state_dict().items():
        assert error(expanded(packed.state_dict()[key]), wide[key]) < 1e-3, key
        assert error(wide[key], weight) < {"Q2_K": 0.4, "Q3_K": 0.2, "IQ3_S": 0.2}.get(kind, 0.1), key


@pytest.mark.skipif(not QUANTIZE.exists(), reason="llama-quantize is not built in llama.cpp's build/")
def test_gpt_oss_keeps_its_experts_in_mxfp4(convert, tmp_path, monkeypatch):
    save(case := CASES["gpt-oss"], original(case), tmp_path)
    command = [QUANTIZE, convert(tmp_path, "f32"), path := tmp_path / "quantised.gguf", "MXFP4_MOE"]
    subprocess.run(command, check=True, capture_output=True)
    packed, wide = load_gguf(path, device="cpu")[0], load_model(path, "float32", "cpu")[0]
    assert {each.format for name, each in packed.named_parameters() if name.endswith("_proj")} == {"MXFP4"}
    found = Engine(packed, "ngram").generate(prompt(48, vocabulary=VOCABULARY), **DETAILS)
    wanted = wide(found.sequences).logits[0, 47:-1].detach()
    # Rounding the inputs to 8 bits can send a token to another expert, so the tight check does without it.
    assert min(map(error, torch.cat(found.logits), wanted)) < 0.05
    monkeypatch.setattr(import_module("onlinespec_kernels.packed_linear"), "rounded_inputs", torch.Tensor.float)
    with use_backend("reference"):
        unrounded = Engine(packed, "none").generate(found.sequences[:, :48], **DETAILS)
    wanted = wide(unrounded.sequences).logits[0, 47:-1].detach()
    assert error(torch.cat(unrounded.logits), wanted) < 0.01


HEADS = {
    "mtp": ("qwen3.5", MtpOracle),
    "mtp-experts": ("qwen3.5-moe", MtpOracle),
    "assistant": ("gemma-4-e4b", partial(AssistantOracle, hidden_size=64)),
    "assistant-large": ("gemma-4-31b", partial(AssistantOracle, hidden_size=64)),
    "dflash": ("qwen3", partial(DFlashOracle, layer_ids=(0, 1))),
    "dflash-sliding": ("gemma-4-31b", partial(DFlashOracle, window=8)),
}


@pytest.mark.parametrize("name", HEADS)
def test_a_converted_head_drafts_as_transformers_class_does(name, convert, tmp_path):
    case, make_oracle = CASES[HEADS[name][0]], HEADS[name][1]
    if is_mtp := "mtp" in name:
        case = case._replace(settings=case.settings | {"layer_types": ["linear_attention"] * 2 + ["full_attention"]})
    save(case, target := original(case), tmp_path)
    oracle = make_oracle(target)
    folder = oracle.save(tmp_path if is_mtp else tmp_path / "head", *[True] * (name == "mtp-experts"))
    if folder != tmp_path:
        shutil.copy(tmp_path / "tokenizer.json", folder)
    flags = ["--mtp"] if is_mtp else ["--target-model-dir", str(tmp_path)] * ("dflash" in name)
    model = load_gguf(convert(tmp_path, "f16"), torch.float32, "cpu")[0]
    side_file = convert(folder, "f32", *flags)
    with pytest.raises(ValueError, match="is a draft head"):
        load_gguf(side_file)
    text = prompt(40, vocabulary=VOCABULARY)
    for drafter in (side_file, *["auto"] * is_mtp):
        engine = Engine(model, drafter, "none", nodes=24)
        check_drafts(drafts_of(engine, partial(engine.complete, text, max_new_tokens=12)), oracle, tolerance=0.01)
        assert engine.stats.drafter == name.partition("-")[0]
    engine = Engine(model, convert(folder, "q8_0", *flags), "none", nodes=24)
    assert torch.equal(engine.generate(text, max_new_tokens=8), model.generate(text, max_new_tokens=8))
    assert any(getattr(each, "format", None) == "Q8_0" for each in engine.drafter.network.runner.model.parameters())


def test_the_converter_s_parts_make_one_model(convert, tmp_path):
    save(case := CASES["llama-3.1"], model := original(case), tmp_path)
    convert(tmp_path, "f32", "--split-max-tensors", "8", "--no-tensor-first-split")
    loaded, _ = load_model(tmp_path / "f32-00001-of-00004.gguf", "float32", "cpu")
    assert error(last_logits(loaded, 48), last_logits(model, 48)) < TOLERANCE


def test_the_manual_s_table_says_what_is_checked_here():
    manual = (Path(__file__).parents[2] / "docs" / "quantised.md").read_text()
    rows = re.findall(r"^\| (`.*?`) \|.*\| (fused|generic|plain) \| (.*) \|$", manual, re.MULTILINE)
    listed = {(name, runner, kept == "All") for names, runner, kept in rows for name in re.findall("`(.*?)`", names)}
    assert listed == {(each.architecture, each.runner, each.architecture not in EXPANDS) for each in CASES.values()}
    assert {name for name, *_ in listed} == ARCHITECTURES.keys()
    assert re.split(", | and ", re.search(r"in any mix of (.*) \|", manual)[1]) == list(FORMATS)
