import numpy as np
import pytest
import torch
from transformers import (
    MinPLogitsWarper,
    RepetitionPenaltyLogitsProcessor,
    TemperatureLogitsWarper,
    TopKLogitsWarper,
    TopPLogitsWarper,
)

from kernel_helpers import assert_distributed_as, random_parents, scattered, sliced
from onlinespec_kernels import Penalties, Sampling, use_backend, verify_chain, verify_tree
from onlinespec_kernels.penalties import penalise_reference
from onlinespec_kernels.sampling import filtered_probs

SETTINGS = [
    {},
    {"temperature": 1.0},
    {"temperature": 0.7, "top_k": 5},
    {"temperature": 1.3, "top_p": 0.8},
    {"temperature": 0.9, "top_k": 40, "top_p": 0.6},
    {"temperature": 1.0, "top_p": 0.0},
]


def settings_for(batch, **settings):
    return Sampling.create(batch, torch.get_default_device(), seed=2**40 + 7, **settings), torch.arange(batch) % 11


@pytest.fixture
def draws(backend):
    """The slow back ends draw less; `test_matches_reference` ties them to the fast ones draw for draw."""
    return {"triton": 40, "reference": 500}.get(backend, 40_000)


def repeated(rows, batch):
    return torch.as_tensor(rows).expand(batch, *torch.as_tensor(rows).shape)


def assert_as_reference(logits, tokens, parents, settings, **options):
    """For both rules."""
    draft_probs = (logits[:, :-1].float() + torch.randn(logits[:, :-1].shape)).softmax(-1)

    def verdicts():
        tree = verify_tree(logits, tokens, parents, *settings, **options)
        return tree.packed, verify_chain(logits, tokens, draft_probs, *settings, **options).packed

    with use_backend("reference"):
        expected = verdicts()
    torch.testing.assert_close(verdicts(), expected)


@pytest.mark.parametrize("min_p", [0.0, 0.1])
def test_filters_equal_those_of_transformers(min_p):
    logits = (torch.randn(20, 500) * 2).bfloat16().float()  # with ties
    scores = logits
    for warper in (TemperatureLogitsWarper(0.7), TopKLogitsWarper(60), TopPLogitsWarper(0.9), MinPLogitsWarper(min_p)):
        scores = warper(None, scores)
    probs = filtered_probs(logits, Sampling.create(20, temperature=0.7, top_k=60, top_p=0.9), torch.full((20,), min_p))
    torch.testing.assert_close(probs.sort().values, scores.softmax(-1).sort().values)


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_matches_reference(backend, dtype, settings):
    logits = (torch.randn(3, 4, 100) * 2).to(dtype)
    logits[:, :, :2] += 5
    logits[1] = logits[1].round()  # ties
    logits[:, :, 50] = -torch.inf
    assert_as_reference(logits, torch.randint(2, (3, 4)), random_parents(3, 4), settings_for(3, **settings))


@pytest.mark.parametrize("spread", [0.3, 4], ids=["flat", "peaked"])  # Triton's candidates suffice only for the second
@pytest.mark.parametrize("settings", [*SETTINGS, {"temperature": 1.0, "top_k": 300, "top_p": 0.5}], ids=str)
def test_matches_reference_on_a_split_vocabulary(backend, settings, spread):
    logits = (torch.randn(2, 2, 4500) * spread).bfloat16()
    logits[0, 0, 4100:] += 3
    logits[1] = logits[1].round()
    assert_as_reference(logits, logits.argmax(2).roll(1, 1), random_parents(2, 2), settings_for(2, **settings))


@pytest.mark.parametrize("settings", SETTINGS[1:5], ids=str)
def test_min_p_matches_reference(backend, dtype, settings):
    logits = (torch.randn(4, 2, 60) + torch.tensor([5.0, -5, 0, 5])[:, None, None]).to(dtype)
    tree, min_p = (logits.argmax(2).roll(1, 1), random_parents(4, 2)), torch.tensor([0.3, 0.5, 0, 1])
    assert_as_reference(logits, *tree, settings_for(4, **settings), min_p=min_p)


def penalties_for(text, table=None):
    settings = [1.5, 1, 0.7], [0, 0.8, -0.5], [0, 0.3, 0.1], [0, 0, 4], [2, 5, 1]
    dtypes = [torch.float32] * 3 + [torch.int64] * 2
    return Penalties(
        *(torch.tensor(each, dtype=dtype) for each, dtype in zip(settings, dtypes, strict=True)), text, table
    )


def test_penalties_equal_those_of_transformers_and_of_openai():
    logits, text, positions = torch.randn(3, 3, 9), torch.randint(9, (3, 12)), torch.tensor([7, 7, 7])
    tokens, parents = repeated([0, 4, 5], 3), repeated([-1, 0, 0], 3)
    scores = penalise_reference(logits, tokens, parents, positions, penalties_for(text))[:, 2]
    history = torch.cat([text[:, :8], tokens[:, 2:]], 1)
    assert torch.equal(scores[:1], RepetitionPenaltyLogitsProcessor(1.5)(history[:1], logits[:1, 2]))
    counts = history[1, 5:].bincount(minlength=9)
    torch.testing.assert_close(scores[1], logits[1, 2] - 0.3 * counts - 0.8 * (counts > 0))


@pytest.mark.parametrize("settings", SETTINGS[:3], ids=str)
@pytest.mark.parametrize("is_paged", [False, True])
def test_penalties_match_reference(backend, dtype, settings, is_paged):
    pages, table = torch.randint(4, (9, 4)), torch.randperm(9).view(3, 3)
    penalties = penalties_for(pages, table) if is_paged else penalties_for(pages[table].flatten(1))
    tokens, parents = repeated([0, 0, 1, 2, 0, 1, 2], 3), repeated([-1, 0, 0, 0, 1, 2, 3], 3)
    sampling, logits = settings_for(3, **settings)[0], (torch.randn(3, 7, 4) / 2).to(dtype)
    assert_as_reference(logits, tokens, parents, (sampling, torch.tensor([1, 6, 11])), penalties=penalties)


def packed_bits(allowed):
    return torch.tensor(np.packbits(allowed.cpu().numpy(), -1, bitorder="little"))


@pytest.mark.parametrize("settings", SETTINGS[:5], ids=str)
@pytest.mark.parametrize("vocabulary", [131, 4500])
def test_masks_equal_ruling_the_tokens_out_beforehand(backend, settings, vocabulary):
    logits = (torch.randn(3, 2, vocabulary) * 3).bfloat16()
    allowed = torch.rand(logits.shape) < torch.tensor([0.5, 2 / vocabulary, 1])[:, None, None]  # fewer than any top-k
    allowed[:, :, -1] = True
    ruled_out = logits.masked_fill(~allowed, -torch.inf)
    tree, settings = (ruled_out.argmax(2).roll(1, 1), random_parents(3, 2)), settings_for(3, **settings)
    verdict = verify_tree(logits.masked_fill(~allowed, torch.nan), *tree, *settings, masks=packed_bits(allowed))
    with use_backend("reference"):
        assert torch.equal(verdict.packed, verify_tree(ruled_out, *tree, *settings).packed)
    assert not verdict.failed.any()


@pytest.mark.parametrize("settings", SETTINGS[:3], ids=str)
def test_masks_with_penalties_match_reference(backend, dtype, settings):
    tokens, parents = repeated([0, 0, 1, 2, 0, 1, 2], 3), repeated([-1, 0, 0, 0, 1, 2, 3], 3)
    logits, masks = (torch.randn(3, 7, 4) / 2).to(dtype), packed_bits(torch.rand(3, 7, 4) < 0.6)  # some allow nothing
    options = {"penalties": penalties_for(torch.randint(4, (3, 12))), "masks": masks}
    assert_as_reference(logits, tokens, parents, settings_for(3, **settings), **options)


def test_greedy_follows_the_matching_branch(backend):
    choices = torch.tensor([[5, 0, 7, 0, 2, 0]])
    tokens, parents = torch.tensor([[9, 4, 5, 7, 7, 1]]), torch.tensor([[-1, 0, 0, 1, 2, 4]])
    verdict = verify_tree(torch.eye(10)[choices], tokens, parents, *settings_for(1))
    assert verdict.tolist() == [[5, 7, 2]]
    assert verdict.path.tolist() == [[0, 2, 4, -1, -1, -1]]


@pytest.mark.parametrize("rule", ["tree", "chain"])
def test_two_positions_follow_the_filtered_target(backend, draws, rule):
    first, second = torch.randn(8), torch.randn(8, 8)  # second[a] follows token a
    sampling, positions = settings_for(draws, temperature=0.7, top_k=3)
    probs = filtered_probs(torch.cat([first[None], second]), settings_for(9, temperature=0.7, top_k=3)[0])
    if rule == "tree":
        tokens = repeated([0, *first.topk(2).indices.tolist()], draws)
    else:
        q = (first + torch.randn(8)).softmax(-1)
        tokens = torch.stack([torch.zeros(draws, dtype=torch.long), q.multinomial(draws, replacement=True)], 1)
    logits = torch.cat([repeated(first, draws)[:, None], second[tokens[:, 1:]]], 1)
    if rule == "tree":
        verdict = verify_tree(logits, tokens, repeated([-1, 0, 0], draws), sampling, positions)
    else:
        verdict = verify_chain(logits, tokens, repeated(q[None], draws), sampling, positions)
    a, b = verdict.tokens[:, :2].T
    assert 0 < (b >= 0).sum() < draws
    root = torch.zeros(draws, 1, dtype=torch.long)
    next_round = verify_tree(second[a][:, None], root, root - 1, sampling, positions + 1).tokens[:, 0]
    assert_distributed_as(a * 8 + torch.where(b >= 0, b, next_round), probs[0, :, None] * probs[1:])


def test_a_top_1_draft_does_not_bias_the_output(backend, draws):
    tree = repeated([0, 0], draws), repeated([-1, 0], draws)
    verdict = verify_tree(torch.zeros(draws, 2, 2), *tree, *settings_for(draws, temperature=1.0))
    assert_distributed_as(verdict.tokens[:, 0], torch.tensor([0.5, 0.5]))


def test_ratio_test_accepts_at_one_minus_total_variation(backend, draws):
    q = torch.tensor([0.9, 0.1])
    tokens = q.multinomial(2 * draws, replacement=True).view(draws, 2)
    settings = settings_for(draws, temperature=1.0)
    verdict = verify_chain(torch.zeros(draws, 2, 2), tokens, repeated(q[None], draws), *settings)
    assert_distributed_as(verdict.counts - 1, torch.tensor([0.4, 0.6]))


def test_noise_is_even_over_a_large_vocabulary_and_over_positions():
    sampling = Sampling.create(20_000, temperature=1.0)._replace(seeds=torch.full((20_000,), 5))
    logits, root = torch.randn(1000), torch.zeros(20_000, 1, dtype=torch.long)
    verdict = verify_tree(logits.expand(20_000, 1, -1), root, root - 1, sampling, torch.arange(20_000))
    assert_distributed_as(verdict.tokens, logits.softmax(-1))


@pytest.mark.parametrize("temperature", [0.0, 1.0])
def test_padding_is_never_accepted(backend, temperature):
    tokens = torch.tensor([[0, 1, 0, 1, -1, -1]])
    logits = torch.eye(2)[torch.tensor([[1, 0, 1, 1, 1, 1]])] * 100  # as an index, -1 would be the favourite
    settings = settings_for(1, temperature=temperature)
    assert verify_chain(logits, tokens, torch.full((1, 5, 2), 0.5), *settings).tolist() == [[1, 0, 1, 1]]
    assert verify_tree(logits, tokens, torch.arange(-1, 5)[None], *settings).tolist() == [[1, 0, 1, 1]]


@pytest.mark.parametrize("settings", SETTINGS[:4], ids=str)
@pytest.mark.parametrize(("where", "value"), [(slice(None), torch.nan), (997, torch.nan), (slice(None), -torch.inf)])
def test_an_unusable_target_row_is_an_error(backend, settings, where, value):
    logits = torch.zeros(1, 2, 1000)
    logits[0, 0, 3] = 100
    logits[0, 1, where] = value
    verdict = verify_tree(logits, torch.tensor([[0, 3]]), torch.tensor([[-1, 0]]), *settings_for(1, **settings))
    assert verdict.tokens.tolist() == [[3, -1]]
    with pytest.raises(FloatingPointError, match="NaN"):
        verdict.tolist()


def test_a_nan_draft_row_leaves_the_target_distribution(backend, draws):
    p = torch.tensor([0, 0.3, 0.7])
    drafts = torch.randint(3, (draws, 2)), torch.full((draws, 1, 3), torch.nan)
    verdict = verify_chain(p.log().expand(draws, 2, 3), *drafts, *settings_for(draws, temperature=1.0))
    assert_distributed_as(verdict.tokens[:, 0], p)


@pytest.mark.parametrize("layout", [scattered, sliced])
def test_strided_inputs(backend, layout):
    logits, tokens, parents = torch.randn(3, 5, 3), torch.randint(3, (3, 5)), random_parents(3, 5)
    sampling, positions = settings_for(3, temperature=1.0, top_p=0.9)
    strided = Sampling(*map(layout, sampling)), layout(positions)
    for verify, third in ((verify_tree, parents), (verify_chain, torch.randn(3, 4, 3).softmax(-1))):
        expected = verify(logits, tokens, third, sampling, positions).packed
        assert torch.equal(verify(layout(logits), layout(tokens), layout(third), *strided).packed, expected)
