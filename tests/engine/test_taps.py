"""The tap of the stream before the target's final norm."""

import pytest
import torch

from families import model_of
from onlinespec_fast.learners.distil import reread
from onlinespec_fast.targets import Watch, make_target
from tiny import prompt, tiny_model


@pytest.mark.parametrize("name", ["llama", "gemma4", "qwen3.5", "lfm2", "olmo2", "granite", "gpt2", "gemma", "phi"])
@torch.no_grad()
def test_the_unnormed_tap_is_the_final_norms_input(name):
    model, text, inputs = model_of(name), prompt(12), []
    norms = ("norm", "embedding_norm", "ln_f", "final_layernorm")
    norm = next(module for key, module in model.get_decoder().named_children() if key in norms)
    with norm.register_forward_pre_hook(lambda _, arguments: inputs.append(arguments[0])):
        states = [*model(text[:, :-1], output_hidden_states=True).hidden_states, *inputs]
    target, watch = make_target(model), Watch(model)
    for taps in [(target.unnormed_tap,), (target.unnormed_tap, 1, target.layers)]:
        episode = reread(target, taps, text[0, :5].tolist(), text[0, 5:].tolist())
        expected = torch.cat([states[tap] for tap in taps], -1)[0]
        torch.testing.assert_close(episode.features, expected, atol=3e-4, rtol=3e-4)
    assert watch.is_untouched()


def test_a_model_without_a_final_norm_refuses_the_tap():
    target = make_target(tiny_model("opt", do_layer_norm_before=False, ffn_dim=48))
    with pytest.raises(ValueError, match="OPTForCausalLM does not give its last layer's output"):
        reread(target, (target.layers + 1,), [3, 4], [5, 6])
