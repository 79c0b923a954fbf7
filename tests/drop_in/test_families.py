import pytest
import torch

from families import FUSED, GENERIC, MULTIMODAL, model_of, multimodal
from onlinespec_fast import Engine, quantize
from onlinespec_fast.learners import Ogd
from onlinespec_fast.learners.distil import reread
from onlinespec_fast.targets.families import FAMILIES, Family
from onlinespec_kernels import PackedTensor
from onlinespec_kernels.backend import instruction_set
from tiny import Oracle, left_padded, prompt, tiny_model

pytestmark = pytest.mark.filterwarnings("error:decoding without speculation")
DETAILS = {"return_dict_in_generate": True, "output_logits": True}
MIXTURES = ["mixtral", "qwen2-moe", "qwen3-moe", "qwen3.5-moe", "qwen3-next", "gemma4-moe", "lfm2-moe", "gpt-oss"]


def assert_exact(model, **more):
    inputs = left_padded(prompt(20), prompt(5, seed=1)) | {"max_new_tokens": 24} | more
    plain = model.generate(**inputs, **DETAILS)
    engine = Engine(model, Oracle(plain.sequences, accuracy=0.8, depth=10, decoys=3), nodes=24)
    assert torch.equal(engine.generate(**inputs), plain.sequences)
    assert engine.stats.accepted > 10
    assert engine.stats.rejections > 2
    torch.testing.assert_close(engine.generate(**inputs, **DETAILS).logits, plain.logits, atol=1e-3, rtol=3e-4)
    return engine, inputs, plain.sequences


@pytest.mark.parametrize("name", [*FUSED, *GENERIC])
def test_families_equal_plain(name):
    assert assert_exact(model_of(name))[0].runner.name == ("fused" if name in FUSED else "generic")


@pytest.mark.parametrize("name", ["llama-biases", "qwen3.5", "gemma3", "gemma4", "lfm2", "olmo2", "mixtral", "gpt2"])
def test_a_drafter_learns_from_a_familys_features(name):
    model, inputs = model_of(name), left_padded(prompt(20), prompt(5, seed=1)) | {"max_new_tokens": 24}
    learning, plain = (
        Engine(model, "eagle3", Ogd(budget=None, epochs=10, rate=5e-3), nodes=16),
        model.generate(**inputs),
    )
    for _ in range(2):
        assert torch.equal(learning.generate(**inputs), plain)
    assert learning.stats.accepted > 3


@pytest.mark.parametrize("name", MULTIMODAL)
def test_text_inside_a_multimodal_class(name):
    marks = {"gemma3": "token_type_ids", "qwen3_5": "mm_token_type_ids"}.get(name)  # as their processors give them
    extra = {marks: torch.zeros(2, 20, dtype=torch.int64)} if marks else {}
    engine, inputs, plain = assert_exact(model := multimodal(name), **extra)
    assert engine.runner.name == "fused"
    assert torch.equal(Engine(model, nodes=16).generate(**inputs), plain)


def test_placeholders_are_read_as_the_multimodal_class_reads_them():
    answer = multimodal("gemma4").generate(prompt(), max_new_tokens=12)[0, 9:].tolist()
    placeholder = next(token for token in answer if token not in prompt())
    engine = Engine(model := multimodal("gemma4", image_token_id=placeholder), nodes=16)
    plain = model.generate(prompt(), max_new_tokens=20, **DETAILS)
    torch.testing.assert_close(
        engine.generate(prompt(), max_new_tokens=20, **DETAILS).logits, plain.logits, atol=1e-3, rtol=0
    )
    with pytest.warns(UserWarning, match="stands for an image"):
        engine.generate(plain.sequences, max_new_tokens=2)


@pytest.mark.parametrize("name", ["gemma3", "gemma4", "qwen3.5", "lfm2", "olmo2", "granite"])
def test_drafters_read_the_hidden_states_that_transformers_gives(name):
    target, text = Engine(model := model_of(name), nodes=16).core.decoder.target, prompt(12)
    expected = model(text[:, :-1], output_hidden_states=True).hidden_states
    episode = reread(target, tuple(range(len(expected))), text[0, :5].tolist(), text[0, 5:].tolist())
    torch.testing.assert_close(episode.features, torch.cat(expected, -1)[0], atol=3e-4, rtol=3e-4)


@pytest.mark.parametrize("name", ["gemma4", "qwen3.5", "lfm2"])
@pytest.mark.parametrize("lengths", [(2,), (12, 5)])
def test_a_returned_cache_can_be_continued(name, lengths):
    model, inputs = model_of(name), left_padded(*map(prompt, lengths))
    plain = model.generate(**inputs, max_new_tokens=20, **DETAILS)
    engine, width = Engine(model, Oracle(plain.sequences, depth=10), nodes=16), max(lengths) + 7

    def stop(ids, scores, **ignored):  # in the middle of an accepted draft
        return torch.full((len(ids),), ids.shape[1] >= width)

    first = engine.generate(**inputs, max_new_tokens=20, stopping_criteria=[stop], return_dict_in_generate=True)
    mask = torch.nn.functional.pad(inputs["attention_mask"], (0, 7), value=1)
    rest = model.generate(first.sequences, attention_mask=mask, cache=first.cache, max_new_tokens=13, **DETAILS)
    torch.testing.assert_close(rest.logits, plain.logits[7:], atol=1e-3, rtol=0)
    assert engine.stats.accepted > 0


@pytest.mark.skipif(instruction_set() == "portable", reason="it multiplies with torch")
@pytest.mark.parametrize("name", ["gemma3", "gemma4", "qwen3.5", "lfm2", *MIXTURES])
def test_bfloat16_output_is_the_same_with_any_drafts(name):
    model, settings = model_of(name).bfloat16(), {"max_new_tokens": 40, **DETAILS}
    alone = Engine(model, "none").generate(prompt(70), **settings)
    engine = Engine(model, Oracle(alone.sequences, accuracy=0.8, decoys=3), nodes=16)
    assert torch.equal(torch.stack(engine.generate(prompt(70), **settings).logits), torch.stack(alone.logits))
    assert (engine.runner.name, engine.stats.accepted > 10) == ("fused", True)


@pytest.mark.parametrize("name", MIXTURES)
def test_experts_run_inside_graphs_packed_or_not(name):
    model, settings = model_of(name, intermediate_size=32, moe_intermediate_size=32), {"max_new_tokens": 30, **DETAILS}
    assert Engine(model, "none").core.decoder.target.capturable
    with pytest.warns(UserWarning, match="quantising"):
        quantize(model, "q8_0")
    assert all(isinstance(each, PackedTensor) for key, each in model.named_parameters() if key.endswith("_proj"))
    alone = Engine(model, "none").generate(prompt(40), **settings)
    engine = Engine(model, Oracle(alone.sequences, accuracy=0.8, decoys=3), nodes=16)
    assert torch.equal(torch.stack(engine.generate(prompt(40), **settings).logits), torch.stack(alone.logits))
    assert (engine.core.decoder.target.capturable, engine.stats.accepted > 10) == (True, True)
    errors = torch.cat(alone.logits) - model(alone.sequences).logits[0, 39:-1]
    assert errors.norm(dim=1).median() < 0.05 * alone.logits[0].norm()


@pytest.mark.parametrize("name", ["mixtral", "gemma4-moe", "gpt-oss"])
def test_experts_with_an_unknown_activation_run_as_modules(name):
    model = model_of(name)
    for module in (each for key, each in model.named_modules() if key.endswith(".experts")):
        module.act_fn = torch.nn.ReLU()
    assert "run as modules" in assert_exact(model)[0].runner.reason


def test_a_llama_like_family_takes_one_line(monkeypatch):
    monkeypatch.setitem(FAMILIES, "gemma", Family(norm_offset=1.0))
    assert assert_exact(model_of("gemma"))[0].runner.name == "fused"


def test_a_wrong_description_is_found_out_and_the_slower_runner_announced_once(monkeypatch):
    monkeypatch.setitem(FAMILIES, "gemma", Family())
    with pytest.warns(
        UserWarning, match="slower generic runner, because the fused runner gives other logits"
    ) as caught:
        engine = assert_exact(model_of("gemma"))[0]
    assert len(caught) == 1
    assert f"on the generic runner ({engine.runner.reason})" in str(engine.stats)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda: model_of("lfm2", conv_bias=True), "left padding changes"),
        (lambda: tiny_model(sliding_window=8), "past 8 tokens"),  # Llama's cache obeys it, and its mask does not
        (lambda: model_of("gemma3", use_bidirectional_attention=True), "not causal"),
    ],
)
def test_a_quirk_of_a_known_family_runs_plain(model, reason):
    model, inputs = model(), left_padded(prompt(20), prompt(5)) | {"max_new_tokens": 9}
    with pytest.warns(UserWarning, match=reason):
        assert torch.equal(Engine(model, nodes=16).generate(**inputs), model.generate(**inputs))
