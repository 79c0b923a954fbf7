"""Decoding and learning on models whose weights are packed."""

import json

import gguf
import pytest
import torch
from peft import LoraConfig, get_peft_model

from onlinespec_fast import Engine, accelerate, load_gguf, quantize
from onlinespec_fast.cli import main
from onlinespec_fast.core.tensors import host_copies
from onlinespec_fast.drafters import Eagle, Eagle3, Hydra, SmallLm
from onlinespec_fast.hf.loading import load_model
from onlinespec_fast.learners import Ogd
from onlinespec_kernels import PackedTensor
from onlinespec_kernels.packed_tensor import expanded
from tiny import Oracle, left_padded, prompt, save_with_tokenizer, tiny_model
from tiny_gguf import VOCABULARY, tiny_tensors, write_gguf

pytestmark = pytest.mark.filterwarnings("error:decoding without speculation", "ignore:quantising")
CALL = {"max_new_tokens": 20, "eos_token_id": None}
PROMPTS = [prompt(9 + seed, seed, VOCABULARY) for seed in range(3)]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write_gguf(tmp_path_factory.mktemp("packed") / "tiny.gguf")


@pytest.fixture(scope="module")
def model(path):
    return load_gguf(path, device="cpu")[0]


@pytest.fixture(scope="module")
def answers(model):
    engine = Engine(model, "none")
    return [engine.generate(ids, **CALL) for ids in PROMPTS]


DRAFTERS = {
    "blend": lambda: "blend",
    "eagle": Eagle,
    "eagle3": lambda: Eagle3(vocabulary_size=64),
    "hydra": Hydra,
    "small-lm": lambda: SmallLm(layers=1),
}


@pytest.mark.parametrize("name", DRAFTERS)
def test_every_drafter_learns_resumes_and_changes_no_output(model, answers, tmp_path, name):
    with Engine(model, DRAFTERS[name](), Ogd(budget=None, epochs=2), tmp_path, nodes=6) as engine:
        (student,) = engine.drafter.students
        before = student.flat.clone()
        for ids, answer in zip(PROMPTS, answers, strict=True):
            assert torch.equal(engine.generate(ids, **CALL), answer)
        engine.sync_weights()
        assert student.flat.isfinite().all()
        assert not torch.equal(student.flat, before)
        assert "stay packed" in str(engine.runner)
        learned = host_copies(engine.drafter.state_dict())
    with Engine(model, state_dir=tmp_path, learner="none", nodes=6) as resumed:
        state = resumed.drafter.state_dict()
        assert all(torch.equal(state[key], each) for key, each in learned.items())
        assert torch.equal(resumed.generate(PROMPTS[0], **CALL), answers[0])
    assert all(isinstance(each, PackedTensor) for each in model.parameters() if each.dim() == 2)


def test_a_packed_model_drafts_for_itself(path, model, answers):
    engine = Engine(model, load_gguf(path, device="cpu")[0], "none", nodes=16)
    assert torch.equal(engine.generate(PROMPTS[0], **CALL), answers[0])
    assert engine.stats.accepted_length > 2


def test_a_batch_and_a_reused_prefix_give_each_prompt_its_own_output(model, answers, monkeypatch):
    engine = Engine(model, Oracle(answers[0], vocabulary=VOCABULARY), nodes=16)
    batch = engine.generate(**left_padded(*PROMPTS), **CALL)
    assert [row[-20:].tolist() for row in batch] == [each[0, -20:].tolist() for each in answers]
    long, prefilled = prompt(300, vocabulary=VOCABULARY), []
    first, decoder = engine.generate(long, **CALL), engine.core.decoder
    monkeypatch.setattr(
        decoder, "prefill", lambda sizes, own=decoder.prefill: (prefilled.extend(sizes.values()), own(sizes))
    )
    assert torch.equal(engine.generate(long, **CALL), first)
    assert sum(prefilled) < 100


def test_accelerate_and_its_fallback_run_on_a_packed_model(path, answers):
    model = load_gguf(path, device="cpu")[0]
    beams = model.generate(PROMPTS[0], num_beams=2, **CALL)
    accelerate(model, "ngram", nodes=16)
    with torch.inference_mode():
        assert torch.equal(model.generate(PROMPTS[0], **CALL), answers[0])
    with pytest.warns(UserWarning, match="decoding without speculation"):
        assert torch.equal(model.generate(PROMPTS[0], num_beams=2, **CALL), beams)


def test_a_packed_model_cast_to_bfloat16_is_followed(path):
    engine = Engine(model := load_gguf(path, device="cpu")[0], "ngram", nodes=16)
    model.to(torch.bfloat16)
    plain = Engine(model, "none").generate(PROMPTS[0], **CALL)
    assert torch.equal(engine.generate(PROMPTS[0], **CALL), plain)
    assert isinstance(model.lm_head.weight, PackedTensor)
    assert engine.core.decoder.target.dtype == torch.bfloat16


def test_a_lora_trains_on_packed_weights_and_is_fused(path, answers):
    tuned = get_peft_model(load_gguf(path, device="cpu")[0], LoraConfig(r=4, target_modules=["q_proj", "down_proj"]))
    optimizer = torch.optim.Adam([each for each in tuned.parameters() if each.requires_grad], 0.02)
    losses = []
    for _ in range(3):
        losses.append(tuned(PROMPTS[0], labels=PROMPTS[0]).loss)
        losses[-1].backward()
        optimizer.step()
        optimizer.zero_grad()
    assert losses[-1] < losses[0]
    engine = Engine(tuned.eval(), "ngram", nodes=16)
    assert not torch.equal(engine.generate(PROMPTS[0], **CALL), answers[0])
    assert "stay packed" in str(engine.runner)
    assert "LoRA is applied unmerged" in str(engine.runner)
    with pytest.raises(RuntimeError, match="cannot be written"):
        tuned.merge_and_unload()


def test_saving_a_packed_model_is_refused_with_the_reason(model, tmp_path):
    with pytest.raises(RuntimeError, match="load the model expanded to save it"):
        model.save_pretrained(tmp_path)


@pytest.mark.parametrize(
    ("family", "format", "runner"),
    [("qwen2", "q8_0", "fused"), ("mixtral", "q4_0", "fused"), ("opt", "q8_0", "generic")],
)
def test_quantize_packs_as_the_gguf_package_would_and_says_so(family, format, runner):
    sizes = {"intermediate_size": 64, "ffn_dim": 64, "word_embed_proj_dim": 32, "tie_word_embeddings": True}
    model = tiny_model(family, **sizes).bfloat16()
    before = {name: each.detach().float() for name, each in model.named_parameters()}
    with pytest.warns(UserWarning, match="changes the model's output"):
        assert quantize(model, format) is model
    assert model.lm_head.weight is model.get_input_embeddings().weight
    for name, weight in model.named_parameters():
        values, stays = before[name], weight.dim() == 1 or name.endswith(".gate.weight")
        if not stays:
            kind = gguf.GGMLQuantizationType["Q8_0" if "embed_tokens" in name else format.upper()]
            values = torch.from_numpy(gguf.dequantize(gguf.quantize(values.numpy(), kind), kind))
        assert (isinstance(weight, PackedTensor), weight.dtype) == (not stays, torch.float32)
        assert torch.equal(expanded(weight), values), name
    plain = Engine(model, "none").generate(prompt(), **CALL)
    engine = Engine(model, Oracle(plain), nodes=16)
    assert torch.equal(engine.generate(prompt(), **CALL), plain)
    assert engine.runner.name == runner
    with pytest.raises(ValueError, match="already quantised"):
        quantize(model, "q4_0")


def test_quantize_refuses_what_it_cannot_do(path):
    with pytest.raises(ValueError, match="choose from q8_0, q4_0"):
        quantize(tiny_model(), "q3_k")
    with pytest.raises(ValueError, match="multiple of 32"):
        quantize(tiny_model(hidden_size=24, num_attention_heads=2), "q8_0")
    with pytest.raises(ValueError, match=r"already quantised \(Q4_0, "):
        load_model(path, None, quantize="q8_0")


def test_the_commands_run_a_file_packed_and_quantise_on_request(path, tmp_path, capsys):
    (prompts := tmp_path / "prompts.txt").write_text("ab and cd\n")
    halves = write_gguf(tmp_path / "halves.gguf", tensors=tiny_tensors(formats=["F16"]))
    folder = save_with_tokenizer(tiny_model(vocab_size=260, intermediate_size=64), tmp_path / "model")

    def run(*options):
        common = ["--prompts", prompts, "--max-new-tokens", 8, "--device", "cpu"]
        assert main(["run", *map(str, [*common, *options])]) == 0
        out, summary = capsys.readouterr()
        return json.loads(out)["text"], summary

    state, checkpoint = tmp_path / "state", tmp_path / "checkpoint"
    text, summary = run("--model", path, "--drafter", "eagle", "--state-dir", state)
    assert "stay packed as BF16, F16, Q4_0" in summary
    assert text == run("--model", path, "--drafter", "none")[0]
    assert main(["export", *map(str, ["--model", path, "--state-dir", state, "--out", checkpoint])]) == 0
    assert text == run("--model", path, "--drafter", checkpoint)[0]
    with pytest.warns(UserWarning, match="changes the model's output"):
        assert "packed as Q4_0, Q8_0)" in run("--model", halves, "--quantize", "q4_0", "--drafter", "none")[1]
    assert "packed as Q8_0)" in run("--model", folder, "--quantize", "Q8_0", "--drafter", "none")[1]
