"""Times verification with three drafts accepted. The PyTorch forms either batch all rows or visit only the path."""

import pytest
import torch

from onlinespec_kernels import Sampling, verify_chain, verify_tree

SETTINGS = {"greedy": {}, "sampled": {"temperature": 0.8}, "filtered": {"temperature": 0.8, "top_k": 50, "top_p": 0.9}}


def likely_path(nodes, vocabulary, path):
    logits, tokens = torch.randn(1, nodes, vocabulary) * 2, torch.arange(nodes)[None]
    logits[0, path[:-1], path[1:]] = 22
    return logits.bfloat16(), tokens


def choose(logits, temperature=0, top_k=0, top_p=1):
    if not temperature:
        return logits.argmax(-1)
    if not top_k:
        return (logits.float() / temperature).softmax(-1).multinomial(1)[:, 0]
    values, ids = logits.topk(top_k)
    probs = (values.float() / temperature).softmax(-1)
    return ids.gather(1, (probs * (probs.cumsum(-1) - probs < top_p)).multinomial(1))[:, 0]


@pytest.mark.parametrize("form", ["ours", "all-rows", "path-only"])
@pytest.mark.parametrize("setting", SETTINGS)
def test_verify_tree(measure, device, shapes, setting, form):
    logits, tokens = likely_path(16, shapes.vocabulary, [0, 1, 3, 7])
    parents, settings = (tokens - 1) // 2, SETTINGS[setting]
    sampling, positions = Sampling.create(1, device, **settings), torch.tensor([100])
    children = {(parent, node): node for node, parent in enumerate(parents[0].tolist())}

    def walk():
        choices = choose(logits[0], **settings).tolist() if form == "all-rows" else None
        node, emitted = 0, []
        while node is not None:
            emitted.append(choices[node] if choices else int(choose(logits[0, node, None], **settings)))
            node = children.get((node, emitted[-1]))
        return emitted

    measure((lambda: verify_tree(logits, tokens, parents, sampling, positions)) if form == "ours" else walk)


@pytest.mark.parametrize("form", ["ours", "batched"])
def test_verify_chain(measure, device, shapes, form):
    logits, tokens = likely_path(6, shapes.vocabulary, [0, 1, 2, 3])
    draft_probs = (torch.eye(6, shapes.vocabulary)[1:] * 12 + torch.randn(5, shapes.vocabulary)).softmax(-1)[None]
    sampling, positions = Sampling.create(1, device, temperature=1.0), torch.tensor([100])

    def batched():
        p, q, drafts = logits[0].softmax(-1, dtype=torch.float32), draft_probs[0], tokens[0, 1:, None]
        accepted = int(
            (torch.rand(5, 1, device=device) * q.gather(1, drafts) < p[:5].gather(1, drafts)).cumprod(0).sum()
        )
        return (p[5] if accepted == 5 else (p[accepted] - q[accepted]).clamp(min=0)).multinomial(1)

    measure((lambda: verify_chain(logits, tokens, draft_probs, sampling, positions)) if form == "ours" else batched)
