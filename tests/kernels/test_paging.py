"""Each operation on shuffled pages against the same operation on a dense cache."""

import pytest
import torch

from kernel_helpers import assert_close, random_parents
from onlinespec_kernels import KVCache, Verdict, commit_path, rope_and_cache, tree_ancestors, tree_attention
from onlinespec_kernels.append_path import append_path
from onlinespec_kernels.paging import gather_rows

BATCH, CAPACITY, NODES = 3, 160, 10
LENGTHS = [0, 27, 125]  # the trees straddle pages


@pytest.fixture(params=[5, 32])
def table(request, backend):
    width = CAPACITY // request.param
    return torch.randperm(BATCH * width + 4)[4:].view(BATCH, width)


def paged(dense, table):
    """[batch, heads, capacity, size] in the table's pages. Pages that no row has hold NaN."""
    pieces = dense.unflatten(2, (table.shape[1], -1)).transpose(1, 2)
    pages = dense.new_full((table.numel() + 4, *pieces.shape[2:]), torch.nan if dense.is_floating_point() else -7)
    pages[table] = pieces
    return pages


@pytest.mark.parametrize("tree", [True, False], ids=["tree", "chain"])
@pytest.mark.parametrize("window", [None, 7])
def test_writing_and_attending(backend, table, tree, window):
    query, (key, value) = torch.randn(BATCH, NODES, 4, 16), torch.randn(2, BATCH, NODES, 2, 16)
    angles, lengths = torch.randn(CAPACITY, 8), torch.tensor(LENGTHS)
    ancestors = tree_ancestors(random_parents(BATCH, NODES, padding=2)) if tree else None
    dense = list(torch.randn(2, BATCH, 2, CAPACITY, 16))
    pages, outputs = [paged(plane, table) for plane in dense], []
    for cache in ((*dense, lengths, ancestors), (*pages, lengths, ancestors, table)):
        rotated = query.clone()
        rope_and_cache(rotated, key, value, angles.cos(), angles.sin(), *cache)
        outputs.append(tree_attention(rotated, *cache, window=window))
    assert all(torch.equal(gather_rows(ours, table, CAPACITY), plane) for ours, plane in zip(pages, dense, strict=True))
    assert_close(outputs[1], outputs[0])
    assert backend != "native" or torch.equal(*outputs)


def test_committing(table, dtype):
    dense = KVCache(torch.randn(2, BATCH, 2, CAPACITY, 6).to(dtype), torch.tensor(LENGTHS))
    pages = KVCache(torch.stack([paged(plane, table) for plane in dense.entries]), dense.lengths.clone(), table)
    path, counts = torch.tensor([[0, 2, 9, -1], [0, 5, 6, 8], [0, 1, 4, 9]]), torch.tensor([3, 4, 4])
    dense.commit(path, counts)
    pages.rows(slice(1)).commit(path[:1], counts[:1])
    pages.rows(slice(1, None)).commit(path[1:], counts[1:])
    assert torch.equal(pages.lengths, dense.lengths)
    assert torch.equal(torch.stack([gather_rows(plane, table, CAPACITY) for plane in pages.entries]), dense.entries)


def test_appending(backend, table):
    verdict = Verdict(torch.tensor([[4, 0, 0, 1, 2, 3, 7, 8, 9, 6]] * BATCH))
    lengths, nodes = torch.tensor([0, 30, 125]), torch.randn(BATCH, 4, 3)
    text, features = torch.ones(BATCH, 1, CAPACITY, 1, dtype=torch.int64), torch.randn(BATCH, 1, CAPACITY, 3)
    text_pages, feature_pages = paged(text, table), paged(features, table)
    append_path(verdict, lengths, lengths + 9, text[:, 0, :, 0], features[:, 0], nodes)
    append_path(verdict, lengths, lengths + 9, text_pages[:, 0, :, 0], feature_pages[:, 0], nodes, table)
    assert torch.equal(gather_rows(text_pages, table, CAPACITY), text)
    assert torch.equal(gather_rows(feature_pages, table, CAPACITY), features)


@pytest.mark.parametrize("page", [-1, 2, 2**62])
def test_a_page_outside_the_cache_is_refused(page):
    entries, query = torch.randn(2, 2, 1, 4, 8), torch.randn(1, 3, 1, 8)
    lengths, table, angles = torch.tensor([3]), torch.tensor([[1, page]]), torch.ones(8, 4)
    with pytest.raises(IndexError, match="outside the cache"):
        tree_attention(query, *entries, lengths, None, table)
    with pytest.raises(IndexError, match="outside the cache"):
        rope_and_cache(query, query, query, angles, angles, *entries, lengths, None, table)
    with pytest.raises(IndexError, match="outside the cache"):
        commit_path(entries, lengths, torch.tensor([[0, 2]]), torch.tensor([2]), table)
