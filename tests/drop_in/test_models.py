import pytest
import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoConfig, AutoModelForCausalLM

from onlinespec_fast import Engine, accelerate
from onlinespec_fast.learners import Ogd
from onlinespec_fast.runtime.huge_pages import pages_to_collapse, prefer_huge_pages
from onlinespec_fast.targets import FusedTarget, GenericTarget
from onlinespec_kernels.backend import instruction_set
from tiny import Oracle, left_padded, prompt, tiny_model

pytestmark = pytest.mark.filterwarnings("error:decoding without speculation")
QWEN_WINDOW = {"use_sliding_window": True, "sliding_window": 8, "max_window_layers": 1}


def rope(kind, **parameters):
    return {"rope_parameters": {"rope_type": kind, "rope_theta": 1e4, "factor": 4.0, **parameters}}


FUSED = {
    "llama": ("llama", {}),
    "llama-biases": ("llama", {"attention_bias": True, "mlp_bias": True, "tie_word_embeddings": True}),
    "llama-linear": ("llama", rope("linear")),
    "llama-dynamic": ("llama", rope("dynamic")),
    "llama-yarn": ("llama", rope("yarn", original_max_position_embeddings=128)),
    "llama3": ("llama", rope("llama3", low_freq_factor=1.0, high_freq_factor=4.0, original_max_position_embeddings=16)),
    "mistral-window": ("mistral", {"sliding_window": 8}),
    "qwen2": ("qwen2", {}),
    "qwen2-window": ("qwen2", QWEN_WINDOW),
    "qwen3-window": ("qwen3", QWEN_WINDOW | {"head_dim": 16}),
}
GENERIC = {
    "gpt2": ("gpt2", {}),
    "gpt2-eager": ("gpt2", {"attn_implementation": "eager"}),
    "gemma": ("gemma", {}),
    "gemma2-window": ("gemma2", {"sliding_window": 8}),
    "gemma3-window": ("gemma3_text", {"sliding_window": 8, "layer_types": ["sliding_attention", "full_attention"]}),
    "phi": ("phi", {}),
    "phi3-window": ("phi3", {"sliding_window": 8}),
    "mixtral": ("mixtral", {"num_local_experts": 4}),
    "llama-gelu": ("llama", {"hidden_act": "gelu"}),
}


def runner(engine):
    return type(engine.speculator.decoder.target)


@pytest.mark.parametrize("name", [*FUSED, *GENERIC])
def test_families_equal_plain(name):
    family, overrides = (FUSED | GENERIC)[name]
    model, inputs = tiny_model(family, **overrides), left_padded(prompt(20), prompt(5, seed=1))
    settings = {"max_new_tokens": 24, "return_dict_in_generate": True, "output_logits": True}
    plain = model.generate(**inputs, **settings)
    engine = Engine(model, Oracle(plain.sequences, accuracy=0.8, depth=10, decoys=3), nodes=24)
    assert torch.equal(engine.generate(**inputs, max_new_tokens=24), plain.sequences)
    assert engine.stats.accepted > 10
    assert engine.stats.rejections > 2
    torch.testing.assert_close(engine.generate(**inputs, **settings).logits, plain.logits, atol=3e-4, rtol=3e-4)
    assert runner(engine) is (FusedTarget if name in FUSED else GenericTarget)

    learning = Engine(model, "eagle3", Ogd(budget=None, epochs=10, rate=5e-3))
    for _ in range(2):
        assert torch.equal(learning.generate(**inputs, max_new_tokens=24), plain.sequences)
    assert learning.stats.accepted > 3


def test_deep_drafts_do_not_overrun_learned_positions():
    model = tiny_model("gpt2", max_position_embeddings=32)
    plain = model.generate(prompt(30), max_new_tokens=2)
    for drafter in (Oracle(plain, depth=5), model, "auto"):
        assert torch.equal(Engine(model, drafter, Ogd(budget=None)).generate(prompt(30), max_new_tokens=2), plain)


def test_rope_that_changes_with_length_runs_plain_past_the_change():
    model = tiny_model(max_position_embeddings=16, **rope("dynamic"))
    with pytest.warns(UserWarning, match="past 16 tokens"):
        output = Engine(model).generate(prompt(), max_new_tokens=20)
    assert torch.equal(output, model.generate(prompt(), max_new_tokens=20))


@pytest.mark.parametrize(
    ("family", "sizes", "reason"),
    [
        ("mamba", {"num_hidden_layers": 1, "state_size": 4}, "cannot be rolled back"),
        ("bloom", {"n_layer": 1, "n_head": 4}, "position"),
    ],
)
def test_a_model_that_cannot_take_a_tree_runs_plain(tmp_path, family, sizes, reason):
    model = AutoModelForCausalLM.from_config(
        AutoConfig.for_model(family, vocab_size=64, hidden_size=32, **sizes)
    ).eval()
    plain = model.generate(prompt(), max_new_tokens=4)
    with accelerate(model, state_dir=tmp_path), pytest.warns(UserWarning, match=reason):
        assert torch.equal(model.generate(prompt(), max_new_tokens=4), plain)


def test_lora_and_swapping_adapters():
    config = LoraConfig(
        task_type="CAUSAL_LM", target_modules=["q_proj", "v_proj"], init_lora_weights=False, lora_alpha=64
    )
    model = get_peft_model(tiny_model(), config).eval()
    model.add_adapter("other", config)
    engine, outputs = Engine(model, learner=Ogd(budget=None)), set()
    for adapter in ("default", "other", "default"):
        model.set_adapter(adapter)
        output = engine.generate(input_ids=prompt(), max_new_tokens=20)
        assert torch.equal(output, model.generate(input_ids=prompt(), max_new_tokens=20))
        outputs.add(str(output))
    with model.disable_adapter():
        assert torch.equal(
            engine.generate(prompt(), max_new_tokens=20), tiny_model().generate(prompt(), max_new_tokens=20)
        )
    assert (len(outputs), runner(engine)) == (2, GenericTarget)
    assert engine.stats.accepted > 10


def test_a_hook_is_honoured_while_it_is_there():
    model = tiny_model()
    engine, plain = Engine(model), model.generate(prompt(), max_new_tokens=15)
    model(prompt(), output_hidden_states=True)
    assert runner(engine) is FusedTarget
    with model.model.layers[0].mlp.register_forward_hook(lambda module, inputs, output: output + 1):
        steered = engine.generate(prompt(), max_new_tokens=15)
        assert torch.equal(steered, model.generate(prompt(), max_new_tokens=15))
    assert not torch.equal(steered, plain)
    assert torch.equal(engine.generate(prompt(), max_new_tokens=15), plain)
    assert runner(engine) is FusedTarget


@pytest.mark.parametrize("reuse_prefix", [False, True])
@pytest.mark.parametrize("assign", [False, True], ids=["in-place", "replaced"])
def test_output_follows_new_weights_and_the_drafter_adapts(assign, reuse_prefix):
    model = tiny_model()
    engine = Engine(model, "eagle3", Ogd(budget=None, epochs=15, rate=5e-3), reuse_prefix=reuse_prefix)
    engine.generate(prompt(), max_new_tokens=20)
    model.load_state_dict(tiny_model(seed=1).state_dict(), assign=assign)
    plain = model.generate(prompt(), max_new_tokens=20)[0, 9:].tolist()
    runs = [engine.complete(prompt(), max_new_tokens=20) for _ in range(4)]
    assert all(tokens == plain for tokens, _ in runs)
    assert runs[-1][1].rounds < runs[0][1].rounds / 1.5


@pytest.mark.parametrize("drafter", ["auto", "hydra", "small-lm:2"])
def test_learning_survives_a_change_of_dtype(drafter):
    model = tiny_model()
    engine = Engine(model, drafter, Ogd(budget=None, epochs=20, rate=3e-3 if drafter == "hydra" else 1e-4))
    engine.generate(prompt(), max_new_tokens=20)
    for dtype in (torch.float16, torch.bfloat16, torch.float32):
        model.to(dtype)
        tokens, tally = engine.complete(prompt(), max_new_tokens=20)
        assert tokens == Engine(model, "none").complete(prompt(), max_new_tokens=20)[0]
        assert tally.accepted > 2
    assert tokens == model.generate(prompt(), max_new_tokens=20)[0, 9:].tolist()


def test_training_mode_matters_only_with_dropout():
    model = tiny_model()
    engine = Engine(model)
    decoder = engine.speculator.decoder
    model.train()
    assert engine.speculator.decoder is decoder
    dropping = Engine(tiny_model(attention_dropout=0.5))
    dropping.model.train()
    with pytest.warns(UserWarning, match="dropout"):
        dropping.generate(prompt(), max_new_tokens=2)


def test_shared_prefixes_are_not_computed_twice(monkeypatch):
    model, computed, prefill = tiny_model(), [], FusedTarget.prefill
    monkeypatch.setattr(
        FusedTarget,
        "prefill",
        lambda self, tokens, sizes, *rest: (computed.extend(sizes), prefill(self, tokens, sizes, *rest)),
    )
    engine, stem = Engine(model, reuse_prefix=True), prompt(20)
    for tails in ([3, 5, 4], [6]):
        inputs = left_padded(*(torch.cat([stem, torch.full((1, tail), tail)], 1) for tail in tails))
        assert torch.equal(engine.generate(**inputs, max_new_tokens=9), model.generate(**inputs, max_new_tokens=9))
    assert computed == [22, 4, 3, 5]


@pytest.mark.skipif(instruction_set() == "portable", reason="its rounding depends on the number of rows")
def test_by_default_a_prefix_is_reused_only_while_every_weight_is_unchanged(monkeypatch):
    model, computed, prefill = tiny_model().bfloat16(), [], FusedTarget.prefill
    engine, fresh, stem = Engine(model, "ngram"), Engine(model, "none", reuse_prefix=False), prompt(130)

    def prefilled(tail, **settings):
        ids = torch.cat([stem, torch.full((1, 4), tail)], 1)
        expected = fresh.generate(ids, max_new_tokens=9)
        with monkeypatch.context() as patch:
            patch.setattr(FusedTarget, "prefill", lambda *a: (computed.extend(a[2]), prefill(*a)))
            assert torch.equal(engine.generate(ids, max_new_tokens=9, **settings), expected)
        return computed[-1]

    assert [prefilled(tail) for tail in (3, 4, 5)] == [133, 3, 3]
    model.model.layers[0].self_attn.v_proj.weight.data.neg_()  # torch does not count this write
    assert [prefilled(6), prefilled(7, learn=False), prefilled(8)] == [133, 3, 3]


def test_huge_pages_leave_the_weights_where_and_what_they_were(monkeypatch):
    page = 2**21
    assert pages_to_collapse([(page // 2, page), (3 * page // 2, page // 2 + 9), (5 * page, 99)]) == [page]
    weights = torch.randn(2 * page)
    address, before = weights.data_ptr(), weights.clone()
    assert prefer_huge_pages([weights]) <= weights.nbytes + page
    assert weights.data_ptr() == address
    assert torch.equal(weights, before)
    monkeypatch.setenv("ONLINESPEC_HUGE_PAGES", "0")
    assert prefer_huge_pages([before]) == 0
