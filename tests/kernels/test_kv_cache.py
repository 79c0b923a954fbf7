import random

import pytest
import torch

from onlinespec_kernels import KVCache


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
