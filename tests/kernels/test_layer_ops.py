import pytest
import torch

from kernel_helpers import assert_close, random_parents, scattered, sliced
from onlinespec_kernels import linear, rms_norm, rope_and_cache, scale_add, swiglu, top_tokens, tree_ancestors
from onlinespec_kernels.rms_norm import rms_norm_reference
from onlinespec_kernels.rope import HeadNorms, rope_and_cache_reference
from onlinespec_kernels.scale_add import scale_add_reference
from onlinespec_kernels.swiglu import ACTIVATIONS, swiglu_reference
from onlinespec_kernels.top_tokens import top_tokens_reference


@pytest.mark.parametrize("size", [5, 576, 1100])
@pytest.mark.parametrize("with_residual", [False, True])
def test_rms_norm(backend, dtype, size, with_residual):
    x, residual, weight = torch.randn(3, size).to(dtype), torch.randn(3, size).to(dtype), torch.rand(size).to(dtype)
    expected_residual = residual.clone()
    expected = rms_norm_reference(x, weight, 1e-5, expected_residual if with_residual else None)
    assert_close(rms_norm(x, weight, 1e-5, residual if with_residual else None), expected)
    assert_close(residual, expected_residual)


def test_rms_norm_with_an_offset_or_without_a_weight(backend, dtype):
    x, weight = torch.randn(3, 21).to(dtype), torch.randn(21).to(dtype)
    assert_close(rms_norm(x, weight, 1e-5, offset=1.0), rms_norm_reference(x.float(), weight.float() + 1, 1e-5))
    assert_close(rms_norm(x, None, 1e-5), rms_norm_reference(x, torch.ones_like(weight), 1e-5))


@pytest.mark.parametrize("cap", [0.0, 3.0])
def test_scale_add(backend, dtype, cap):
    x, added, gain = torch.randn(3, 1100).to(dtype), torch.randn(3, 1100), torch.tensor([0.7])
    x[0, :2] = torch.tensor([-2000, 2000])
    assert torch.equal(scale_add(x, out=torch.empty_like(added)), x.float())
    expected = scale_add_reference(x, 2.5, added, gain, cap)
    assert_close(scale_add(x, 2.5, sliced(added), gain, cap, out=x), expected)


@pytest.mark.parametrize(("size", "activation"), [(1536, "silu"), *((21, name) for name in ACTIVATIONS)])
def test_swiglu(backend, dtype, size, activation):
    gate, up = (torch.randn(2, 3, size) * 3).to(dtype)
    gate[0, :2] = torch.tensor([-200, 200])
    assert_close(swiglu(gate, up, activation=activation), swiglu_reference(gate, up, activation=activation))


@pytest.mark.parametrize(("head_size", "half"), [(6, 3), (64, 32), (80, 40), (80, 10)])
@pytest.mark.parametrize("tree", [True, False], ids=["tree", "chain"])
def test_rope_and_cache(backend, dtype, head_size, half, tree):
    angles = torch.randn(30, half)
    query, (key, value) = torch.randn(2, 7, 6, head_size).to(dtype), torch.randn(2, 2, 7, 2, head_size).to(dtype)
    cache = torch.randn(2, 2, 2, 30, head_size).to(dtype)
    places = torch.tensor([0, 23]), tree_ancestors(random_parents(2, 7, padding=2)) if tree else None
    expected_query, expected_cache = query.clone(), cache.clone()
    rope_and_cache_reference(expected_query, key, value, angles.cos(), angles.sin(), *expected_cache, *places)
    rope_and_cache(query, sliced(key), scattered(value), angles.cos(), angles.sin(), *cache, *places)
    assert_close(query, expected_query)
    assert_close(cache, expected_cache)


@pytest.mark.parametrize(("head_size", "half"), [(6, 3), (64, 32), (80, 10)])
def test_rope_normalises_heads_first(backend, dtype, head_size, half):
    angles, weights = torch.randn(9, half), torch.randn(2, head_size).to(dtype) / 4
    query, (key, value) = torch.randn(1, 3, 6, head_size).to(dtype), torch.randn(2, 1, 3, 2, head_size).to(dtype)
    cache, tables = torch.randn(2, 1, 2, 9, head_size).to(dtype), (angles.cos(), angles.sin())
    normed = [rms_norm_reference(x, weight, 0.1, offset=1.0) for x, weight in zip((query, key), weights, strict=True)]
    expected = cache.clone()
    rope_and_cache_reference(*normed, value, *tables, *expected, torch.tensor([4]))
    rope_and_cache(query, key, value, *tables, *cache, torch.tensor([4]), norms=HeadNorms(*weights, 0.1, 1.0))
    assert_close(query, normed[0])
    assert_close(cache, expected)


def test_rope_for_a_layer_that_only_reads_the_cache(backend):
    angles, query, cache = torch.randn(9, 4), torch.randn(1, 3, 2, 8), torch.randn(2, 1, 1, 9, 8)
    rest = None, None, angles.cos(), angles.sin(), *cache, torch.tensor([5])
    expected, before = query.clone(), cache.clone()
    rope_and_cache_reference(expected, *rest)
    rope_and_cache(query, *rest)
    assert_close(query, expected)
    assert torch.equal(cache, before)


@pytest.mark.parametrize(("vocabulary", "k"), [(3, 3), (1000, 1), (5003, 20), (8200, 64), (5003, 2100)])
def test_top_tokens(backend, dtype, vocabulary, k):
    logits = (torch.randn(4, vocabulary) * 3).to(dtype)
    logits[0, : vocabulary - k] = -torch.inf
    ids, logprobs = top_tokens(logits, k)
    assert_close(logprobs, top_tokens_reference(logits, k)[1])
    assert torch.equal(logits.gather(1, ids), logits.topk(k).values)
    assert all(len(set(row)) == k for row in ids.tolist())


def test_top_tokens_of_nan_are_in_range(backend):
    ids, _ = top_tokens(torch.full((1, 50), torch.nan), 4)
    assert ((ids >= 0) & (ids < 50)).all()


@pytest.mark.parametrize("layout", [scattered, sliced])
def test_strided_inputs(backend, layout):
    x, y, weight = torch.randn(3, 4, 20)
    assert_close(rms_norm(layout(x), layout(weight[0]), 1e-5), rms_norm(x, weight[0], 1e-5))
    assert_close(swiglu(layout(x), layout(y)), swiglu(x, y))
    assert_close(linear(layout(x), layout(weight), layout(y[:, 0])), linear(x, weight, y[:, 0]))
    assert torch.equal(top_tokens(layout(x), 3)[0], top_tokens(x, 3)[0])
