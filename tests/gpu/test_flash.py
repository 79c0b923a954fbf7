"""The flash-attn route: here against a stand-in that keeps its documented contract, on a GPU against the real one."""

import pytest
import torch

from kernel_helpers import assert_close, random_parents
from onlinespec_kernels import flash, timing, tree_ancestors, tree_attention, use_backend
from onlinespec_kernels.tree_attention import tree_attention_reference


def stand_in(q, k, v, *, cache_seqlens, softmax_scale, causal, window_size=(-1, -1), **options):
    return_softmax_lse, table = options.pop("return_softmax_lse", False), options.pop("block_table", None)
    assert not options
    if table is not None:
        assert (table.dtype, k.shape[1] % 256) == (torch.int32, 0)
        k, v = (cache[table].flatten(1, 2) for cache in (k, v))
    assert cache_seqlens.dtype == torch.int32
    assert q.stride(-1) == k.stride(-1) == v.stride(-1) == 1
    k, v = (cache.float().repeat_interleave(q.shape[2] // cache.shape[2], 2) for cache in (k, v))
    key, lengths = torch.arange(k.shape[1]), cache_seqlens.view(-1, 1, 1, 1)
    last = lengths - q.shape[1] + torch.arange(q.shape[1])[:, None] if causal else lengths - 1  # aligned bottom-right
    visible = (key <= last) & ((key >= last - window_size[0]) | (window_size[0] < 0))
    scores = (torch.einsum("bqhd,bkhd->bhqk", q.float(), k) * softmax_scale).masked_fill(~visible, -torch.inf)
    out = torch.einsum("bhqk,bkhd->bqhd", scores.softmax(-1).nan_to_num(), v).to(q.dtype)
    return (out, scores.logsumexp(-1).nan_to_num(neginf=torch.inf)) if return_softmax_lse else out


class Favouring(dict):
    """As if every timing had been made, and won by flash-attn."""

    def __contains__(self, case):
        return True

    def get(self, case, untimed):
        return True


@pytest.fixture(params=["stand-in", pytest.param("real", marks=pytest.mark.cuda)])
def calls(request, monkeypatch):
    if request.param == "real":
        function, device = pytest.importorskip("flash_attn").flash_attn_with_kvcache, "cuda"
    elif torch.cuda.is_available():
        pytest.skip("the stand-in needs Triton's interpreter")
    else:
        function, device = stand_in, "cpu"
        monkeypatch.setattr(flash, "_device_fits", lambda device: True)
    made = []
    monkeypatch.setattr(timing, "_verdicts", Favouring())
    monkeypatch.setattr(flash, "_load", lambda: (lambda *a, **k: made.append(k) or function(*a, **k), None))
    with use_backend("triton"), torch.device(device):
        yield made


@pytest.mark.parametrize("tree", [True, False], ids=["tree", "chain"])
@pytest.mark.parametrize("window", [None, 5])
def test_matches_reference(calls, dtype, tree, window):
    query, (keys, values) = torch.randn(3, 10, 4, 32).to(dtype), torch.randn(2, 3, 2, 64, 32).to(dtype)
    ancestors = tree_ancestors(random_parents(3, 10, padding=2)) if tree else None
    arguments = query, keys, values, torch.tensor([0, 1, 50]), ancestors
    assert_close(tree_attention(*arguments, window=window), tree_attention_reference(*arguments, window=window))
    assert len(calls) == (dtype != torch.float32 and not (tree and window))


@pytest.mark.parametrize("tree", [True, False], ids=["tree", "chain"])
@pytest.mark.parametrize("page_size", [256, 128])
def test_it_takes_pages_of_its_own_size_only(calls, tree, page_size):
    query, (keys, values) = torch.randn(2, 10, 4, 32).half(), torch.randn(2, 5, 2, page_size, 32).half()
    ancestors = tree_ancestors(random_parents(2, 10, padding=2)) if tree else None
    arguments = query, keys, values, torch.tensor([3, page_size - 4]), ancestors, torch.tensor([[4, 0], [3, 1]])
    assert_close(tree_attention(*arguments), tree_attention_reference(*arguments))
    assert len(calls) == (page_size == 256)


def test_a_way_that_cannot_be_launched_loses_its_timing():
    def way():
        raise pytest.importorskip("triton.runtime.errors").OutOfResources(73728, 65536, "shared memory")

    assert timing._milliseconds(way, torch.device("cuda")) == torch.inf


@pytest.mark.parametrize("wins", [True, False])
def test_a_tree_gets_it_only_if_it_wins_a_timing(calls, monkeypatch, wins):
    timed = []

    def milliseconds(way, device):
        calls.clear()
        way()
        timed.append(bool(calls))
        return 1 if timed[-1] == wins else 2

    monkeypatch.setattr(timing, "_verdicts", {})
    monkeypatch.setattr(timing, "_can_time", lambda device: True)
    monkeypatch.setattr(timing, "_milliseconds", milliseconds)
    query, (keys, values) = torch.randn(1, 3, 2, 32).half(), torch.randn(2, 2, 1, 256, 32).half()
    arguments = query, keys, values, torch.tensor([9]), tree_ancestors(random_parents(1, 3)), torch.tensor([[1]])
    expected = tree_attention_reference(*arguments)
    for _ in range(2):
        calls.clear()
        assert_close(tree_attention(*arguments), expected)
    assert (timed, len(calls)) == ([True, False], wins)
