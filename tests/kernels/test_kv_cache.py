import random

import pytest
import torch

from onlinespec_kernels import KVCache, Verdict
from onlinespec_kernels.append_path import append_path
from onlinespec_kernels.copy_rows import copy_rows


@pytest.mark.parametrize("seed", range(3))
def test_follows_a_list_model(backend, dtype, seed):
    rng = random.Random(seed)
    batch, nodes, head_size = rng.randint(1, 3), rng.choice([1, 9, 64]), rng.choice([6, 64])
    cache = KVCache.allocate(1, batch, 2, 4 * nodes, head_size, dtype, torch.get_default_device())
    model = [[] for _ in range(batch)]
    for _ in range(4):
        written = torch.randn(batch, nodes, 2, 2, head_size).to(dtype)
        paths = [sorted(rng.sample(range(nodes), rng.randint(0, nodes))) for _ in range(batch)]
        for row, path in enumerate(paths):
            cache.entries[:, row, :, len(model[row]) : len(model[row]) + nodes] = written[row].permute(1, 2, 0, 3)
            model[row] += [written[row, node] for node in path]
        padded = torch.tensor([path + [-1] * (nodes - len(path)) for path in paths])
        cache.commit(padded, torch.tensor([len(path) for path in paths]))
        assert cache.lengths.tolist() == [len(row) for row in model]
        for row, entries in enumerate(model):
            assert all(torch.equal(cache.entries[:, row, :, slot], entry) for slot, entry in enumerate(entries))


@pytest.mark.parametrize(
    ("length", "path", "count", "message"),
    [
        (-1, [0, 1], 1, "length"),
        (2**62, [0, 1], 1, "length"),
        (0, [0, 1], 3, "count"),
        (0, [0, 1], -1, "count"),
        (0, [0, -1], 2, "increase"),
        (0, [1, 1], 2, "increase"),
        (6, [0, 2], 2, "outside the cache"),
        (1, [0, 2**63 - 1], 2, "outside the cache"),
    ],
)
def test_a_refused_commit_changes_nothing(length, path, count, message):
    cache = KVCache(torch.randn(2, 2, 1, 8, 4), torch.tensor([0, length]))
    before = cache.entries.clone()
    with pytest.raises(IndexError, match=message):
        cache.commit(torch.tensor([[0, 3], path]), torch.tensor([2, count]))
    assert torch.equal(cache.entries, before)
    assert cache.lengths.tolist() == [0, length]


@pytest.mark.parametrize("width", [0, 5])
def test_a_path_is_appended_up_to_its_rows_end(backend, dtype, width):
    verdict = Verdict(torch.tensor([[3, 0, 0, 1, 3, -1, 7, 8, 9, -1], [2, 0, 0, 2, -1, -1, 5, 6, -1, -1]] * 2))
    lengths, ends = torch.tensor([2, 0, 1, 4]), torch.tensor([9, 9, 3, 0])
    text, features = torch.ones(4, 12, dtype=torch.int64), torch.ones(4, 12, width, dtype=dtype)
    nodes = torch.randn(4, 4, width).to(dtype)
    counts = append_path(verdict, lengths, ends, text, features, nodes)
    assert counts.tolist() == [3, 2, 2, 0]
    for row, (length, count) in enumerate(zip(lengths.tolist(), counts.tolist(), strict=True)):
        assert text[row, : length + 1 + count].tolist() == [1] * (length + 1) + verdict.tokens[row, :count].tolist()
        assert torch.equal(features[row, length : length + count], nodes[row, verdict.path[row, :count]])
        assert (features[row, :length] == 1).all()


def test_rows_are_copied_into_a_column_of_features(backend, dtype):
    source, features = torch.randn(5, 7).to(dtype), torch.ones(5, 3, 7, dtype=dtype)
    copy_rows(source, features[:, 1])
    assert torch.equal(features[:, 1], source)
    assert (features[:, ::2] == 1).all()
