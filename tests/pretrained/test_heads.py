"""A miswired head still gives exact text, so these compare its drafts with those of transformers' own classes."""

import json
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, AutoModelForImageTextToText

from families import model_of, multimodal
from onlinespec_fast import Engine, accelerate, quantize
from onlinespec_fast.commands.doctor_trial import try_model
from onlinespec_fast.drafters import Pretrained, checkpoint_files
from onlinespec_fast.learners import Ogd
from onlinespec_kernels import PackedTensor
from tiny import byte_tokenizer, left_padded, prompt, tiny_model
from tiny_heads import AssistantOracle, DFlashOracle, MtpOracle, check_drafts, device_drafts_of, drafts_of, write

DEEP = {"num_hidden_layers": 3}
ORDERED = {"use_ordered_embeddings": True, "num_centroids": 4, "centroid_intermediate_top_k": 4}


def hybrid(name="qwen3.5", **overrides):
    return model_of(name, layer_types=["linear_attention"] * 2 + ["full_attention"], **overrides)


# The oracle, and how it is saved.
CASES = {
    "mtp": lambda: (MtpOracle(hybrid()), {}),
    "mtp-tied": lambda: (MtpOracle(hybrid(tie_word_embeddings=True)), {}),
    "mtp-experts": lambda: (MtpOracle(hybrid("qwen3.5-moe")), {}),
    "mtp-experts-apart": lambda: (MtpOracle(hybrid("qwen3-next")), {"splits_experts": True}),
    "assistant": lambda: (AssistantOracle(model_of("gemma4")), {}),
    "assistant-ordered": lambda: (AssistantOracle(model_of("gemma4"), **ORDERED), {}),
    "assistant-unified": lambda: (AssistantOracle(model_of("gemma4-keys-as-values", global_head_dim=16)), {}),
    "dflash": lambda: (DFlashOracle(model_of("qwen3", **DEEP)), {}),
    "dflash-sliding": lambda: (DFlashOracle(hybrid(), (1, 0), window=8), {}),
    "dflash-causal": lambda: (DFlashOracle(model_of("llama", **DEEP), is_causal=True), {}),
    "dflash-not-causal": lambda: (DFlashOracle(model_of("llama", **DEEP), window=100, is_causal=False), {}),
    "dflash-gemma": lambda: (DFlashOracle(model_of("gemma4", final_logit_softcapping=None)), {}),
}


def saved(name, folder):
    oracle, options = CASES[name]()
    return oracle, oracle.save(folder, **options)


def serve(engine):
    """Two rows of different lengths, and then a prompt that starts from the cache of one of them."""
    model, inputs = engine.model, left_padded(prompt(40), prompt(5, seed=1))
    output = engine.generate(**inputs, max_new_tokens=16)
    assert torch.equal(output, model.generate(**inputs, max_new_tokens=16))
    later = torch.cat([output[:1, :50], prompt(3, seed=2)], 1)
    assert torch.equal(engine.generate(later, max_new_tokens=8), model.generate(later, max_new_tokens=8))


@pytest.mark.parametrize("name", CASES)
def test_drafts_equal_the_oracle_s(name, tmp_path):
    oracle, folder = saved(name, tmp_path)
    engine = Engine(oracle.target, f"mtp:{folder}" if "mtp" in name else folder, "none", nodes=24, reuse_prefix=True)
    check_drafts(drafts_of(engine, lambda: serve(engine)), oracle)
    assert engine.stats.drafter == name.partition("-")[0]
    assert engine.stats.rejections > 10


@pytest.mark.parametrize("name", CASES)
def test_drafts_on_the_device_equal_the_oracle_s(name, tmp_path):
    oracle, folder = saved(name, tmp_path)
    drafter = Pretrained(folder, name.partition("-")[0], search="device")
    engine = Engine(oracle.target, drafter, "none", nodes=24, reuse_prefix=True)
    check_drafts(device_drafts_of(engine, lambda: serve(engine)), oracle)


@torch.no_grad()
def answers(target, count, seed):
    prompts = torch.cat([prompt(4, seed + row) for row in range(count)])
    return target.generate(prompts, attention_mask=torch.ones_like(prompts), max_new_tokens=24)


@torch.no_grad()
def chain_length(oracle, texts, depth):
    """Returns the tokens per pass that the oracle's greedy chains give, by transformers alone."""
    hits = {}
    for end in range(4, texts.shape[1]):
        truth = F.pad(texts[:, end : end + depth], (0, depth))[:, :depth]
        hits[end] = (oracle.logits(texts[:, :end], truth[:, :-1]).argmax(2) == truth).cumprod(1).sum(1)
    rounds = 0
    for row in range(len(texts)):
        end = 4
        while end < texts.shape[1]:
            end, rounds = end + 1 + int(hits[end][row]), rounds + 1
    return (texts.shape[1] - 4) * len(texts) / rounds


@pytest.mark.parametrize("kind", [MtpOracle, AssistantOracle, DFlashOracle])
def test_a_head_fitted_by_transformers_reaches_its_acceptance(kind, tmp_path):
    family = partial(model_of, "qwen3", **DEEP) if kind is DFlashOracle else partial(model_of, "gemma4")
    target = (hybrid if kind is MtpOracle else family)(initializer_range=0.12, tie_word_embeddings=False)
    oracle, texts = kind(target.requires_grad_(False)), answers(target, 8, seed=0)
    optimizer = torch.optim.Adam(oracle.module.requires_grad_().parameters(), 0.02)
    for step in range(150):
        end = 4 + step * 7 % 22
        logits = oracle.logits(texts[:, :end], texts[:, end : end + 2])
        F.cross_entropy(logits.flatten(0, 1), texts[:, end : end + 3].flatten()).backward()
        optimizer.step()
        optimizer.zero_grad()
    folder = oracle.save(tmp_path)

    lengths = {}
    for drafter in ("ngram", f"mtp:{folder}" if kind is MtpOracle else folder):
        engine = Engine(target, drafter, "none", nodes=4)
        assert torch.equal(engine.generate(texts[:, :4], max_new_tokens=24, learn=False), texts)
        lengths[drafter == "ngram"] = engine.stats.accepted_length
    assert lengths[False] >= 0.97 * chain_length(oracle, texts, 3) > 1.2 * lengths[True]


def test_auto_takes_the_head_in_the_model_s_own_files(tmp_path):
    oracle, folder = saved("mtp", tmp_path / "model")
    model = AutoModelForCausalLM.from_pretrained(folder)
    with accelerate(model, learner="none", nodes=24, state_dir=tmp_path / "state") as engine:
        check_drafts(drafts_of(engine, lambda: model.generate(prompt(), max_new_tokens=20)), oracle)
        assert "drafting with mtp" in str(engine.stats)
    assert Engine(model, "mtp").stats.drafter == Engine(model, state_dir=tmp_path / "state").stats.drafter == "mtp"

    Engine(model, "blend", state_dir=tmp_path / "blend").close()
    assert Engine(model, state_dir=tmp_path / "blend").stats.drafter == "blend"


def test_auto_finds_the_head_of_a_multimodal_model_in_shards(tmp_path):
    oracle, config = MtpOracle(text := hybrid()), multimodal("qwen3_5").config
    config.text_config = hybrid().config
    model = AutoModelForImageTextToText.from_config(config)
    model.get_decoder().load_state_dict(text.model.state_dict())
    model.lm_head = text.lm_head
    model.save_pretrained(tmp_path, max_shard_size="40KB")
    tensors = load_file(oracle.save(tmp_path / "text") / "model.safetensors")
    save_file(head := {name: each for name, each in tensors.items() if "mtp." in name}, tmp_path / "mtp.safetensors")
    index = json.loads((path := tmp_path / "model.safetensors.index.json").read_text())
    index["weight_map"] |= dict.fromkeys(head, "mtp.safetensors")
    path.write_text(json.dumps(index))
    for kind in (AutoModelForImageTextToText, AutoModelForCausalLM):
        engine = Engine(kind.from_pretrained(tmp_path), learner="none", nodes=24)
        check_drafts(drafts_of(engine, lambda: engine.generate(prompt(), max_new_tokens=12)), oracle)  # noqa: B023


def test_auto_finds_the_head_in_the_hub_s_cache_without_asking_the_hub(hub, tmp_path):
    _, folder = saved("mtp", tmp_path / "model")
    hub.repositories["owner/model"] = {path.name: path.read_bytes() for path in folder.iterdir()}
    with torch.inference_mode():
        model = AutoModelForCausalLM.from_pretrained("owner/model", dtype=torch.bfloat16)
    hub.repositories.clear()
    engine = Engine(model, learner=Ogd(budget=None), nodes=8)
    assert (
        engine.complete(prompt(), max_new_tokens=20)[0]
        == Engine(model, "none").complete(prompt(), max_new_tokens=20)[0]
    )
    assert (engine.stats.drafter, engine.stats.updates) == ("mtp", 1)


@pytest.mark.parametrize(
    ("has_head", "line"), [(True, "It drafts with mtp.\nStarting"), (False, "could use its MTP head")]
)
def test_doctor_names_the_head_or_what_could_draft(capsys, tmp_path, has_head, line):
    model = hybrid(vocab_size=260)
    MtpOracle(model).save(tmp_path) if has_head else model.save_pretrained(tmp_path)
    assert try_model("model", AutoModelForCausalLM.from_pretrained(tmp_path), byte_tokenizer(), 4) == []
    assert line in capsys.readouterr().out


def test_without_a_usable_head_auto_stays_blend(tmp_path):
    hybrid().save_pretrained(tmp_path / "bare")
    model = AutoModelForCausalLM.from_pretrained(tmp_path / "bare")
    assert Engine(model).stats.drafter == "blend"
    with pytest.raises(ValueError, match="the model's files hold none"):
        Engine(model, "mtp")

    _, folder = saved("mtp", tmp_path / "damaged")
    tensors = load_file(folder / "model.safetensors")
    del tensors["mtp.pre_fc_norm_hidden.weight"]
    save_file(tensors, folder / "model.safetensors")
    with pytest.warns(UserWarning, match="drafting with blend, because .*pre_fc_norm_hidden"):
        assert Engine(AutoModelForCausalLM.from_pretrained(folder)).stats.drafter == "blend"


@pytest.mark.filterwarnings("ignore:quantising")
@pytest.mark.parametrize("name", ["mtp", "assistant", "dflash"])
def test_a_quantised_target_gets_a_quantised_head(name, tmp_path):
    oracle, folder = saved(name, tmp_path)
    model = quantize(oracle.target, "q8_0")
    engine = Engine(model, f"{name}:{folder}", nodes=8)
    assert torch.equal(
        engine.generate(prompt(), max_new_tokens=20), Engine(model, "none").generate(prompt(), max_new_tokens=20)
    )
    own = engine.drafter.network.runner.model
    assert isinstance((own.pre_projection if name == "assistant" else own.fc).weight, PackedTensor)


@pytest.mark.parametrize(
    ("name", "target", "stated", "message"),
    [
        ("mtp", lambda: hybrid(hidden_size=64), {}, "hidden size is 32, not 64"),
        ("mtp", tiny_model, {}, "not for a llama model"),
        ("mtp", lambda: hybrid(intermediate_size=64), {}, "mlp.gate_proj.weight has shape"),
        ("assistant", lambda: model_of("gemma4", hidden_size=64), {}, "hidden size is 32, not 64"),
        ("assistant", lambda: model_of("gemma4", global_head_dim=32), {}, "head size in full_attention is 16, not 32"),
        ("assistant", lambda: model_of("gemma3"), {}, "not for this gemma3_text model"),
        ("dflash", lambda: tiny_model(vocab_size=96, **DEEP), {}, "vocabulary is 64, not 96"),
        ("dflash", tiny_model, {}, "number of layers is 3, not 2"),
        ("dflash", tiny_model, {"num_target_layers": 2}, r"reads the layers \[0, 2\]"),
        ("dflash", None, {"dflash_config": {"selector_rank": 8}}, "selector_rank"),
        ("dflash", None, {"dflash_config": {"block_size": 6}}, "does not state target_layer_ids"),
        ("dflash", None, {"architectures": ["Qwen3DSparkModel"]}, "DSpark"),
        ("dflash", None, {"num_hidden_layers": 1, "layer_types": ["full_attention"]}, "not expected: .*layers.1"),
    ],
)
def test_a_head_that_does_not_fit_is_refused_unread(monkeypatch, tmp_path, name, target, stated, message):
    oracle, folder = saved(name, tmp_path)
    write(folder, json.loads((folder / "config.json").read_text()) | stated, load_file(folder / "model.safetensors"))
    monkeypatch.setattr(checkpoint_files, "_read", lambda *arguments: pytest.fail("a weight was read"))
    with pytest.raises(ValueError, match=f"{folder} cannot draft for this model as {name}: .*{message}"):
        Engine(target() if target else oracle.target, f"{name}:{folder}")
