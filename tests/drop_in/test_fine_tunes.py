"""LoRA, and the settings of a training loop."""

import functools
from types import MethodType

import pytest
import torch
from accelerate.utils import convert_outputs_to_fp32
from peft import LoraConfig, get_peft_model

from families import model_of
from onlinespec_fast import Engine, accelerate
from tiny import prompt, tiny_model

pytestmark = pytest.mark.filterwarnings("error:decoding without speculation")
CALL = {"input_ids": prompt(40), "max_new_tokens": 16, "return_dict_in_generate": True, "output_logits": True}


def lora(**settings):
    defaults = {"task_type": "CAUSAL_LM", "target_modules": "all-linear", "init_lora_weights": False, "r": 4}
    return LoraConfig(**defaults | settings)


def assert_follows(engine, tolerance=1e-3):
    """Returns the output. It is asked for twice, since a drafter that has seen it gets drafts accepted."""
    plain, accepted = engine.model.generate(**CALL), engine.stats.accepted
    for _ in range(2):
        ours = engine.generate(**CALL)
        torch.testing.assert_close(ours.logits, plain.logits, atol=tolerance, rtol=0)
    assert engine.stats.accepted > accepted + 3
    assert engine.runner.name == "fused"
    return str(ours.sequences)


@pytest.mark.parametrize("name", ["llama-biases", "phi3", "qwen3.5", "gemma4", "lfm2"])
def test_lora_on_every_projection_is_fused_and_recorded(name):
    engine = Engine(get_peft_model(model_of(name), lora(use_rslora=True)).eval(), nodes=16)
    assert_follows(engine)
    assert "LoRA" in engine.runner.reason
    assert any(key[0] == "verify" for key in engine.core.decoder.graphs._replays)


def test_every_change_of_adapter_is_followed():
    model = get_peft_model(tiny_model(), lora()).eval()
    model.add_adapter("other", lora(target_modules=["q_proj", "down_proj"], r=3))
    engine = Engine(model.eval(), reuse_prefix=True, nodes=16)
    outputs, decoder = [assert_follows(engine)], engine.core.decoder
    for change in (
        lambda: model.set_adapter("other"),
        lambda: model.base_model.set_adapter(["default", "other"]),
        lambda: model.get_base_model().model.layers[0].self_attn.q_proj.set_scale("other", 9.0),
    ):
        change()
        outputs.append(assert_follows(engine))
    model.set_adapter("default")
    with model.disable_adapter():
        outputs.append(assert_follows(engine))
    assert len(set(outputs)) == len(outputs)
    for change in (model.merge_adapter, model.unmerge_adapter):
        change()
        assert assert_follows(engine) == outputs[0]
    assert engine.core.decoder is decoder


def test_training_steps_are_followed_without_a_rebuild():
    model = get_peft_model(tiny_model(), lora()).train()
    model.enable_input_require_grads()
    engine, optimiser = (
        Engine(model, nodes=16),
        torch.optim.SGD([p for p in model.parameters() if p.requires_grad], lr=1.0),
    )
    target, outputs = engine.core.decoder.target, set()
    for _ in range(3):
        outputs.add(assert_follows(engine))
        model(prompt(), labels=prompt()).loss.backward()
        optimiser.step()
        with model.disable_adapter():  # as for a reference policy
            model(prompt())
    assert (len(outputs), engine.core.decoder.target) == (3, target)


@pytest.mark.parametrize(
    "settings",
    [
        {"use_dora": True},
        {"lora_bias": True},
        {"modules_to_save": ["lm_head", "embed_tokens"]},
        {"target_modules": ["embed_tokens", "lm_head", "v_proj"]},
    ],
    ids=["dora", "bias", "saved-modules", "embedding"],
)
def test_other_kinds_of_adapter_run_inside_the_fused_runner(settings):
    model = get_peft_model(tiny_model(attention_bias=True, mlp_bias=True), lora(**settings)).eval()
    for parameter in (each for each in model.parameters() if each.requires_grad):
        parameter.data += 0.05 * torch.randn_like(parameter)
    assert_follows(Engine(model, nodes=16))


def test_an_adapter_that_starts_in_the_middle_of_a_text_runs_plain():
    model = get_peft_model(tiny_model(), lora(alora_invocation_tokens=prompt(40)[0, -3:].tolist())).eval()
    with pytest.warns(UserWarning, match="has a hook"):
        assert torch.equal(Engine(model, nodes=16).generate(**CALL).sequences, model.generate(**CALL).sequences)


TRL_STAND_IN = """
def add_fused_lm_head(model):
    original_forward = model.forward

    @functools.wraps(type(model).forward)
    def _fused_forward(self, *args, **kwargs):
        return original_forward(*args, **kwargs)

    model.forward = MethodType(_fused_forward, model)
"""


def as_trl_wraps(model):
    """With the names by which TRL's wrapper is recognised."""
    module = {"__name__": "trl.trainer.utils", "__file__": "utils.py", "functools": functools, "MethodType": MethodType}
    exec(compile(TRL_STAND_IN, "utils.py", "exec"), module)
    module["add_fused_lm_head"](model)


def test_a_trainers_wrapper_does_not_hide_a_replaced_forward():
    model = tiny_model()
    model.forward = lambda **inputs: type(model).forward(model, **inputs)
    as_trl_wraps(model)
    assert Engine(model, nodes=16).runner.name == "plain"


def as_a_trainer_prepares(model):
    as_trl_wraps(model)
    forward = torch.autocast("cpu", torch.bfloat16)(model.forward.__func__)
    model.forward = MethodType(convert_outputs_to_fp32(forward), model)


@pytest.mark.parametrize("route", ["context", "trainer"])
@pytest.mark.parametrize("name", ["llama", "gpt2"])
def test_rollouts_under_autocast_are_speculated_and_follow_the_weights(name, route):
    model, settings = model_of(name), CALL | {"max_new_tokens": 1}
    engine = accelerate(model, nodes=16)
    if route == "trainer":
        as_a_trainer_prepares(model)
    for _ in range(2):
        with torch.autocast("cpu", torch.bfloat16, enabled=route == "context"):
            (ours,), (plain,) = model.generate(**settings).logits, type(model).generate(model, **settings).logits
            answers = [model.generate(prompt(), max_new_tokens=20) for _ in range(2)]
        assert (ours - plain).norm() < 0.05 * plain.norm()
        assert torch.equal(ours, ours.bfloat16().float())
        for parameter in model.parameters():
            parameter.data.mul_(1 + torch.randn_like(parameter) / 2)
    assert (answers[0].shape, engine.stats.accepted > 10) == ((1, 29), True)
    assert engine.runner.name == ("fused" if name == "llama" else "generic")
