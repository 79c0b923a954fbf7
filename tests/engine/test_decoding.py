import pytest
import torch

from kernel_helpers import assert_distributed_as
from onlinespec_fast import Engine
from onlinespec_fast.drafters import DRAFTERS
from onlinespec_fast.learners import Ogd
from tiny import Oracle, prompt, tiny_model


@pytest.mark.parametrize("graphs", [True, False], ids=["replayed", "eager"])
@pytest.mark.parametrize(
    ("accuracy", "depth", "decoys", "nodes", "least", "most"),
    [(1, 5, 0, 6, 6, 6), (1, 2, 30, 64, 3, 3), (1, 63, 0, 64, 60, 60), (0.7, 6, 3, 24, 1.5, 6), (0, 5, 2, 16, 1, 1)],
    ids=["chain", "wide", "deep", "partly-right", "wrong"],
)
def test_any_tree_gives_the_plain_output(graphs, accuracy, depth, decoys, nodes, least, most):
    model = tiny_model()
    plain = model.generate(prompt(), max_new_tokens=60)
    engine = Engine(model, Oracle(plain, accuracy, depth, decoys), nodes=nodes, graphs=graphs)
    assert torch.equal(engine.generate(prompt(), max_new_tokens=60), plain)
    assert engine.stats.tokens == 60
    assert least <= engine.stats.accepted_length <= most


@pytest.mark.parametrize("drafter", DRAFTERS)
def test_a_drafter_improves_and_the_output_stays(drafter):
    model = tiny_model()
    weights = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    engine = Engine(model, drafter, Ogd(rate=5e-3, epochs=12, budget=None), nodes=16)
    plain, rounds = model.generate(prompt(), max_new_tokens=30), []
    for _ in range(6):
        assert torch.equal(engine.generate(prompt(), max_new_tokens=30), plain)
        rounds.append(engine.stats.rounds - sum(rounds))
    assert rounds == [30] * 6 if drafter == "none" else rounds[-1] <= 12 < rounds[0], rounds
    assert all(torch.equal(tensor, weights[name]) for name, tensor in model.state_dict().items())
    assert all(parameter.grad is None for parameter in model.parameters())


@pytest.mark.parametrize("length", [1, 2, 40, 700])
def test_prompt_lengths(length):
    model = tiny_model(max_position_embeddings=1024)
    engine = Engine(model, learner=Ogd(budget=None))
    for new in (1, 150):
        expected = model.generate(prompt(length), max_new_tokens=new)
        assert torch.equal(engine.generate(prompt(length), max_new_tokens=new), expected)


@pytest.mark.parametrize("drafter", ["auto", "small-lm:2"])
def test_sampled_output_follows_the_target(drafter):
    model, start = tiny_model(vocab_size=8), torch.tensor([[3, 5, 2]])
    settings = {"do_sample": True, "temperature": 0.7, "top_k": 3, "max_new_tokens": 2, "num_return_sequences": 250}
    engine = Engine(model, drafter, Ogd(budget=0.05), nodes=6)
    samples = torch.cat([engine.generate(start, **settings)[:, 3:] for _ in range(12)])
    assert engine.stats.accepted_length > 1.2

    with torch.no_grad():
        logits = model(torch.cat([start.expand(8, -1), torch.arange(8)[:, None]], 1)).logits[:, -2:] / 0.7
    probs = logits.masked_fill(logits < logits.topk(3).values[..., -1:], -torch.inf).softmax(-1)
    assert_distributed_as(samples[:, 0] * 8 + samples[:, 1], probs[0, 0, :, None] * probs[:, 1])


def test_one_seed_gives_one_text_whatever_was_learned():
    engine, outputs = Engine(tiny_model(), learner=Ogd(budget=None), nodes=16), []
    for seed in (1, 1, 1, 2):
        torch.manual_seed(seed)
        outputs.append(engine.generate(prompt(), do_sample=True, top_p=0.9, max_new_tokens=40).tolist())
    assert outputs[0] == outputs[1] == outputs[2] != outputs[3]
    assert engine.stats.accepted_length > 1.2


def test_the_runner_reads_the_models_own_weights():
    model = tiny_model()
    engine = Engine(model, nodes=16)
    before = engine.generate(prompt(), max_new_tokens=12)
    for parameter in model.parameters():
        parameter.data.add_(torch.randn_like(parameter) * 0.1)
    after = engine.generate(prompt(), max_new_tokens=12)
    assert torch.equal(after, model.generate(prompt(), max_new_tokens=12))
    assert not torch.equal(after, before)


def test_nan_logits_are_an_error():
    model = tiny_model()
    model.lm_head.weight.data[5] = torch.nan
    with pytest.raises(FloatingPointError, match="NaN"):
        Engine(model, nodes=16).generate(prompt(), max_new_tokens=3)
