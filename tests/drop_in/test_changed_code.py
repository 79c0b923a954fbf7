"""Whatever changes what `generate` computes is followed exactly, or sends the call to `generate` with a warning."""

import copy
from contextlib import contextmanager
from functools import partial, wraps
from unittest.mock import patch

import pytest
import torch
import torch.nn.functional as F
import transformers
from torch import nn
from torch.overrides import TorchFunctionMode
from transformers.cache_utils import DynamicLayer
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS
from transformers.models.cohere.modeling_cohere import CohereLayerNorm
from transformers.models.llama import modeling_llama as llama

from onlinespec_fast import Engine, accelerate
from onlinespec_fast.targets import FusedTarget, generic
from onlinespec_fast.targets.watch import Watch
from tiny import prompt, tiny_model

pytestmark = pytest.mark.filterwarnings("error:decoding without speculation", "error:the model was changed")
CALL = {"input_ids": prompt(), "max_new_tokens": 24}


def plain(model, **more):
    return type(model).generate(model, **CALL | more)


def spoiled(owner, name, spoil):
    """Passes a function's result through `spoil`, disguised as well as `wraps` can."""
    original = getattr(owner, name)
    return patch.object(owner, name, wraps(original)(lambda *a, **k: spoil(original(*a, **k))))


def on_long_passes(x):
    """Acts on no pass that a probe makes, but on the prompt."""
    return -x if x.dim() > 2 and x.shape[-2] == 9 else x


def pair_on_long_passes(pair):
    return on_long_passes(pair[0]), pair[1]


def sharper(layer, query, *rest, **options):
    return sdpa_attention_forward(layer, on_long_passes(query), *rest, **options)


@contextmanager
def other_code(function, replacement):
    original, function.__code__ = function.__code__, replacement.__code__
    try:
        yield
    finally:
        function.__code__ = original


class Negating(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        return on_long_passes(result) if function is F.silu else result


class OwnMlp(llama.LlamaMLP):
    def forward(self, x):
        return on_long_passes(super().forward(x))


@contextmanager
def own_class(module):
    module.__class__ = OwnMlp
    yield
    module.__class__ = llama.LlamaMLP


def mlp(model):
    return model.model.layers[0].mlp


FOREIGN = {
    "hook on the prompt": lambda m: mlp(m).register_forward_hook(lambda _, x, out: on_long_passes(out)),
    "hook on new tokens": lambda m: mlp(m).register_forward_pre_hook(lambda _, x: -x[0] if x[0].shape[1] == 1 else x),
    "global hook": lambda m: nn.modules.module.register_module_forward_hook(
        lambda module, _, out: on_long_passes(out) if module is mlp(m) else None
    ),
    "forward of a module": lambda m: spoiled(mlp(m), "forward", on_long_passes),
    "partial forward": lambda m: patch.object(m, "forward", partial(m.forward, is_causal=False)),
    "forward of a class": lambda m: spoiled(llama.LlamaMLP, "forward", on_long_passes),
    "call of a class": lambda m: spoiled(llama.LlamaMLP, "__call__", on_long_passes),
    "class of a module": lambda m: own_class(mlp(m)),
    "modelling function": lambda m: spoiled(llama, "apply_rotary_pos_emb", pair_on_long_passes),
    "a function's code": lambda m: other_code(llama.rotate_half, lambda x: x),
    "attention function": lambda m: patch.dict(ALL_ATTENTION_FUNCTIONS._global_mapping, sdpa=sharper),
    "torch's attention": lambda m: spoiled(F, "scaled_dot_product_attention", on_long_passes),
    "torch's layer": lambda m: spoiled(nn.Linear, "forward", on_long_passes),
    "tensor method": lambda m: spoiled(torch.Tensor, "contiguous", lambda x: -x if x.shape[1:] == (9, 4, 8) else x),
    "cache": lambda m: spoiled(DynamicLayer, "update", pair_on_long_passes),
    "decoding loop": lambda m: spoiled(llama.LlamaForCausalLM, "_sample", lambda ids: ids.flip(1)),
    "inputs": lambda m: spoiled(m, "prepare_inputs_for_generation", lambda d: d | {"input_ids": d["input_ids"] // 2}),
    "torch mode": lambda m: Negating(),
}


@pytest.mark.parametrize("route", FOREIGN)
def test_foreign_code_runs_plain_while_it_is_there(route):
    engine = accelerate(model := tiny_model(), nodes=16)
    before = model.generate(**CALL)
    with FOREIGN[route](model):
        with pytest.warns(UserWarning, match="decoding without speculation"):
            changed = model.generate(**CALL)
        assert torch.equal(changed, plain(model))
    assert not torch.equal(changed, before)
    assert torch.equal(model.generate(**CALL), before)
    assert (engine.stats.requests, engine.runner.name) == (2, "fused")


@pytest.mark.parametrize("package", ["flash_attn.flash_attn_interface", "flash_attn_interface", "another_attn"])
def test_the_attention_that_transformers_loads_from_flash_attn_is_trusted(monkeypatch, package):
    module = {"__name__": package, "__file__": "interface.py"}
    exec(compile("def attend(): pass", "interface.py", "exec"), module)
    for name in ("_flash_fn", "_flash_varlen_fn"):
        monkeypatch.setattr(f"transformers.modeling_flash_attention_utils.{name}", module["attend"])
    model = tiny_model()
    model.config._attn_implementation = "flash_attention_2"
    assert (Watch(model).obstacle is None) == package.startswith("flash_attn")


def test_the_runner_names_foreign_code_that_was_there_from_the_start():
    with FOREIGN["modelling function"](None):
        runner = Engine(tiny_model(), nodes=16).runner
    assert (runner.name, "modeling_llama.apply_rotary_pos_emb" in runner.reason) == ("plain", True)


FOLLOWED = {
    "attention's scale": lambda m: setattr(m.model.layers[0].self_attn, "scaling", 2.0),
    "a norm's epsilon": lambda m: setattr(m.model.layers[0].input_layernorm, "variance_epsilon", 1.0),
    "activation": lambda m: setattr(mlp(m), "act_fn", nn.ReLU()),
    "frequencies": lambda m: m.model.rotary_emb.inv_freq.data.mul_(3),
    "config": lambda m: setattr(m.config, "num_hidden_layers", 1),
    "order of layers": lambda m: setattr(m.model, "layers", m.model.layers[::-1]),
    "a stock norm": lambda m: setattr(m.model, "norm", nn.LayerNorm(32)),
    "parametrisation": lambda m: nn.utils.parametrizations.orthogonal(m.model.layers[0].self_attn.o_proj),
    "more tokens": lambda m: m.resize_token_embeddings(700, mean_resizing=False),
}


@pytest.mark.parametrize("route", FOLLOWED)
def test_other_changes_are_followed(route):
    engine = accelerate(model := tiny_model(), "ngram" if route == "config" else "auto", nodes=16)
    before = model.generate(**CALL)
    FOLLOWED[route](model)
    assert torch.equal(model.generate(**CALL), plain(model))
    assert not torch.equal(plain(model), before)
    assert engine.stats.requests == 2


def test_a_norm_of_another_family_is_not_taken_for_the_models_own():
    model = tiny_model()
    model.model.norm = CohereLayerNorm(32)
    runner = Engine(model, nodes=16).runner
    assert (runner.name, "CohereLayerNorm stands where" in runner.reason) == ("generic", True)


def test_a_patched_processor_is_called_rather_than_stood_in_for():
    engine, settings = Engine(model := tiny_model(), nodes=16), {"do_sample": True, "top_k": 1}
    with spoiled(transformers.TopKLogitsWarper, "__call__", lambda scores: scores.roll(1, 1)):
        assert torch.equal(engine.generate(**CALL, **settings), plain(model, **settings))


def test_what_changes_no_value_keeps_the_runner():
    class Saving(llama.LlamaForCausalLM):
        def save_pretrained(self):
            raise NotImplementedError

    model = tiny_model()
    model.__class__ = Saving
    engine = Engine(model, nodes=16)
    target = engine.core.decoder.target
    model(prompt(), output_hidden_states=True)
    model.train().enable_input_require_grads()
    with spoiled(torch, "load", print):
        assert engine.core.decoder.target is target
    model.forward = torch.compile(model.forward, backend="eager")
    assert engine.runner.name == "fused"


@pytest.mark.parametrize("change", [FOREIGN["hook on new tokens"], lambda m: mlp(m).up_proj.weight.neg_()])
def test_a_change_from_inside_a_call_is_reported(change):
    engine = Engine(model := tiny_model(), nodes=16)

    def steer(ids, scores):
        change(model)
        return scores

    with pytest.warns(UserWarning, match="changed during a call"):
        engine.generate(**CALL, logits_processor=[steer])


def test_a_drafter_that_no_longer_fits_only_stops_speculation():
    accelerate(model := tiny_model(), "eagle3", nodes=16)
    model.resize_token_embeddings(70, mean_resizing=False)
    with pytest.warns(UserWarning, match="made for a vocabulary of 64"):
        assert torch.equal(model.generate(**CALL), plain(model))


def test_a_fault_of_ours_falls_back_and_the_callers_own_is_raised(monkeypatch):
    monkeypatch.setattr(FusedTarget, "obstacle", lambda *arguments, **options: 1 / 0)
    accelerate(model := tiny_model(), nodes=16)
    with pytest.raises(ValueError, match="no_such_option"):
        model.generate(**CALL, no_such_option=1)
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        assert torch.equal(model.generate(**CALL), plain(model))


def test_a_forward_that_fails_only_on_larger_trees_falls_back(monkeypatch):
    engine, update = Engine(model := tiny_model("gpt2"), nodes=16), generic._CacheView.update
    monkeypatch.setattr(generic._CacheView, "update", lambda *a, **k: 1 / 0 if a[1].shape[2] > 8 else update(*a, **k))
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        assert torch.equal(engine.generate(**CALL), plain(model))
    assert [new for new, _ in engine.map([prompt()] * 2, max_new_tokens=24)] == plain(model)[:, 9:].tolist() * 2
    with pytest.raises(ZeroDivisionError):  # a criterion must not see a call twice
        engine.generate(**CALL, stopping_criteria=[lambda ids, scores, **k: torch.tensor([False])])


def test_a_compiled_wrapper_can_be_copied_and_restored():
    engine = accelerate(model := torch.compile(inner := tiny_model(), backend="eager"), nodes=16)
    assert torch.equal(copy.deepcopy(model).generate(**CALL), model.generate(**CALL))
    engine.close()
    assert (engine.stats.requests, "generate" in vars(inner)) == (1, False)


def test_settings_in_the_models_own_config():
    engine = Engine(model := tiny_model(), nodes=16)
    model.generation_config.update(cache_implementation="hybrid", return_dict_in_generate=True)
    assert engine.complete(prompt(), max_new_tokens=24)[0] == plain(model).sequences[0, 9:].tolist()
    assert engine.stats.requests == 1
