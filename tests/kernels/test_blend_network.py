"""The blend drafter's native half: its network against the PyTorch twin, and its memory against a plain search."""

import numpy as np
import pytest
import torch

from backends import INSTRUCTION_SETS
from onlinespec_fast import Engine
from onlinespec_fast.drafters import Blend, blend_network
from onlinespec_fast.drafters.blend_loss import blend_loss
from onlinespec_fast.drafters.vocabulary import DraftVocabulary
from onlinespec_fast.learners import Ogd
from onlinespec_kernels import _native, use_backend
from onlinespec_kernels.backend import as_buffer, instruction_set
from tiny import episode_of, prompt, tiny_model


@pytest.mark.parametrize("name", INSTRUCTION_SETS)
@pytest.mark.parametrize("levels", [0, 2, 64])
@torch.no_grad()
def test_trees_have_the_probabilities_that_training_sees(monkeypatch, name, levels):
    model, reports = tiny_model(vocab_size=1100, num_hidden_layers=1), []
    monkeypatch.setattr("onlinespec_fast.drafters.blend.MAX_TREE_NODES", levels)  # the levels, at a fixed size
    with use_backend("native", name):
        engine = Engine(model, Blend(64, 2**10, 2**12), Ogd(budget=None), nodes=12)
        for ids in (prompt(), torch.cat([prompt(1, 5), prompt()], 1)):
            engine.generate(ids, max_new_tokens=40)
        blend = engine.drafter
        corrector, observe = blend.corrector, blend.observe
        weights = corrector.layout.views(corrector.buffers()["average"])
        for key, size in {"query": 0.06, "verdicts": 0.003}.items():  # they start at zero
            weights[key].normal_(0, size)
        corrector.publish()
        blend.observe = lambda sequence, report: (reports.append(report), observe(sequence, report))
        roots = corrector.examples(episode_of(engine, 60), emitted_only=True, rejected_only=False)
    heads = [each.softmax(1).unflatten(0, (60, -1)) for each in blend_network.logits(weights, roots, corrector.lexicon)]
    root, compared = 0, [0] * 3
    for report in reports:
        tokens, parents, probabilities = report.draft
        for depth, node in enumerate(report.path[:3]):
            columns = [
                *blend_network.candidates_of(roots.evidence[root, depth]),
                -1,
                *corrector.lexicon.frequent.tokens,
            ]
            for child in np.flatnonzero(parents == node):
                expected = heads[depth < levels][root, depth, columns.index(tokens[child])]
                assert probabilities[child] / probabilities[node] == pytest.approx(float(expected), rel=0.08)
                compared[depth] += 1
        root += len(report.emitted)
    assert min(compared) > 3


def random_examples(roots=23, vocabulary=90, frequent=37):
    """Some labels are candidates, some frequent, some both or neither. Nodes have from no candidates to all."""
    nodes, count = (roots, _native.EVIDENCE_DEPTHS), _native.CANDIDATES
    tokens = torch.rand(*nodes, vocabulary).argsort()[..., :count].int()
    is_empty = torch.arange(count) >= torch.arange(roots * nodes[1]).view(*nodes, 1) % (count + 1)
    clues = torch.randint(-127, 128, (*nodes, count, _native.CLUES), dtype=torch.int8) * ~is_empty[..., None]
    evidence = torch.cat([tokens.masked_fill(is_empty, -1)[..., None].view(torch.int8), clues], -1)
    features = torch.randint(-70, 70, (roots, 16), dtype=torch.int8)
    labels, shares = torch.randint(vocabulary, (*nodes, 9)), torch.randn(*nodes, 9).softmax(-1)
    examples = blend_network.Roots(
        features, labels[..., 1], evidence, labels, shares, (torch.rand(nodes) > 0.2).float()
    )
    slots = DraftVocabulary(torch.randperm(vocabulary)[:frequent], torch.ones(vocabulary))
    table = (torch.randn(vocabulary, _native.EMBEDDING_SIZE) * 0.3).bfloat16()
    weights = blend_network.initial_weights(16, 32, torch.default_generator)
    weights["query"].normal_(0, 0.2)
    weights["verdicts"].normal_(0, 0.01)
    return weights, examples, blend_network.Lexicon(table, slots, torch.randn(frequent))


def loss_and_gradients(weights, examples, lexicon):
    weights = {name: weight.clone().requires_grad_() for name, weight in weights.items()}
    loss = 3 * blend_loss(weights, examples, lexicon)
    return loss.detach(), torch.autograd.grad(loss, list(weights.values()))


@pytest.mark.parametrize("name", INSTRUCTION_SETS)
def test_the_fused_loss_and_its_gradients_match_the_reference(name):
    arguments = random_examples()
    with use_backend("reference"):
        expected = loss_and_gradients(*arguments)
    assert all(gradient.abs().max() > 0.01 for gradient in expected[1])
    with use_backend("native", name):
        torch.testing.assert_close(loss_and_gradients(*arguments), expected, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("field", ["labels", "evidence"])
def test_the_fused_loss_refuses_a_token_outside_the_vocabulary(field):
    weights, examples, lexicon = random_examples()
    examples = examples._replace(tokens=examples.tokens.clone(), weights=torch.ones_like(examples.weights))
    getattr(examples, field)[1, 1].view(-1)[0] = 90
    with use_backend("native"), pytest.raises(IndexError, match="outside the vocabulary"):
        blend_loss(weights, examples, lexicon)


def keys(count):
    return as_buffer(torch.randn(count, 32).bfloat16())


def test_the_memory_keeps_the_latest_texts_and_survives_a_reload():
    memory, reloaded = (_native.Memory(64, 32, instruction_set()) for _ in range(2))
    texts = [([number, 0], [number + 1] * 9) for number in range(20)]
    for prompt_tokens, answer in texts:
        memory.remember(prompt_tokens, answer, keys(9))
    reloaded.load(bytes(memory.dump()), 21)
    assert memory.texts() == reloaded.texts() == [([], [15] * 3), *texts[-5:]]
    assert reloaded.dump() == memory.dump()


def test_the_memory_refuses_what_it_cannot_have_written():
    memory = _native.Memory(64, 32, instruction_set())
    memory.remember([7], [3, 4], keys(2))
    saved = bytes(memory.dump())
    nan_key = saved[:12] + b"\xff" * 64 + saved[76:]
    for data, vocabulary in [(saved, 7), (saved[:-1], 9), (saved[:-4], 9), (b"", 9), (nan_key, 9), (b"\x80" * 8, 9)]:
        with pytest.raises(ValueError, match="corrupt"):
            memory.load(data, vocabulary)
    assert memory.texts() == [([7], [3, 4])]
    with pytest.raises(ValueError, match="negative"):
        memory.remember([], [-1], keys(1))
    with pytest.raises(ValueError, match="size 1 in dimension 0"):
        memory.remember([], [1, 2], keys(1))
