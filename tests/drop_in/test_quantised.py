"""Layers of bitsandbytes and torchao. `make test-quantised` installs those and runs this."""

import pytest
import torch
from peft import get_peft_model
from test_fine_tunes import CALL, assert_follows, lora

from onlinespec_fast import Engine
from tiny import Oracle, tiny_model

bitsandbytes, torchao = pytest.importorskip("bitsandbytes.nn"), pytest.importorskip("torchao.quantization")
pytestmark = pytest.mark.filterwarnings("error:decoding without speculation")


def with_bitsandbytes(make):
    model = tiny_model(hidden_size=64, intermediate_size=128, head_dim=16)
    for parent in list(model.model.modules()):
        for name, child in parent.named_children():
            if isinstance(child, torch.nn.Linear):
                layer = make(child.in_features, child.out_features, bias=False)
                layer.load_state_dict(child.state_dict())
                setattr(parent, name, layer.to("cpu"))
    return model.eval()


def with_torchao(config):
    torchao.quantize_(model := tiny_model(), config)
    return model


@pytest.mark.parametrize("kind", ["bitsandbytes", "qlora", "torchao"])
def test_quantised_layers_run_as_modules(kind):
    model = (
        with_torchao(torchao.Int8WeightOnlyConfig()) if kind == "torchao" else with_bitsandbytes(bitsandbytes.LinearNF4)
    )
    if kind == "qlora":
        model.is_loaded_in_4bit = True
        model = get_peft_model(model, lora()).eval()
    engine = Engine(model, Oracle(model.generate(**CALL).sequences, accuracy=0.8, decoys=2), nodes=16)
    assert_follows(engine)
    assert "as modules" in engine.runner.reason
    assert engine.core.decoder.target.capturable == (kind != "torchao")
    assert engine.stats.accepted > 5
    assert_follows(Engine(model, nodes=16))


def test_graphs_of_4_bit_layers_follow_a_changed_lora():
    """They are compared with eager passes, since on some processors bitsandbytes rounds its inputs to bfloat16."""
    (model := with_bitsandbytes(bitsandbytes.LinearNF4)).is_loaded_in_4bit = True
    model, seen = get_peft_model(model, lora()).eval(), []
    engines = [Engine(model, "none", graphs=graphs) for graphs in (True, False)]

    def check():
        replayed, eager = (torch.stack(engine.generate(**CALL).logits) for engine in engines)
        assert torch.equal(replayed, eager)
        assert not any(torch.equal(replayed, each) for each in seen)
        seen.append(replayed)

    check()
    with model.disable_adapter():
        check()
    model.get_base_model().model.layers[0].self_attn.q_proj.scaling["default"] *= 5
    check()


@pytest.mark.parametrize("kind", ["bitsandbytes", "torchao"])
def test_layers_that_quantise_a_whole_pass_together_run_plain(kind):
    if kind == "torchao":
        model = with_torchao(torchao.Int8DynamicActivationInt8WeightConfig(granularity=torchao.PerTensor()))
    else:
        model = with_bitsandbytes(
            lambda *a, **k: bitsandbytes.Linear8bitLt(*a, has_fp16_weights=False, threshold=6.0, **k)
        )
    with pytest.warns(UserWarning, match="across all tokens|depends on the others"):
        assert torch.equal(Engine(model, nodes=16).generate(**CALL).sequences, model.generate(**CALL).sequences)
