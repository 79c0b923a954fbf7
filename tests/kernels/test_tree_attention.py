from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F

from backends import TRITON
from kernel_helpers import assert_close, random_parents, scattered, sliced
from onlinespec_kernels import Chains, gpus, rope_and_cache, tree_ancestors, tree_attention
from onlinespec_kernels.backend import launching_through
from onlinespec_kernels.rope import rope_and_cache_reference
from onlinespec_kernels.tree_attention import tree_attention_reference


def path_to(parents, node):
    return [0] if node == 0 else [*path_to(parents, parents[node]), node]


def problem(lengths, nodes, heads, kv_heads, head_size, dtype=torch.float32, capacity=None):
    batch, capacity = len(lengths), capacity or max(lengths) + nodes
    keys, values = torch.randn(2, batch, kv_heads, capacity, head_size).to(dtype)
    return torch.randn(batch, nodes, heads, head_size).to(dtype), keys, values, torch.tensor(lengths)


@pytest.mark.parametrize("nodes", [1, 7, 64])
def test_ancestors_list_each_path(backend, nodes):
    parents = random_parents(3, nodes)
    for row, masks in zip(parents.tolist(), tree_ancestors(parents).tolist(), strict=True):
        assert [mask % 2**64 for mask in masks] == [sum(1 << j for j in path_to(row, i)) for i in range(nodes)]


@pytest.mark.parametrize("backend", TRITON, indirect=True)
def test_empty_splits_are_neither_written_nor_read(backend):
    arguments, written = (*problem([40], 3, 2, 1, 16, capacity=2048), tree_ancestors(random_parents(1, 3))), []

    def launch(kernel, grid, given, meta):
        parts = given[9].fill_(torch.nan) if kernel.fn.__name__ == "_attention_kernel" else None
        kernel[grid](*given, **meta)
        written.extend([] if parts is None else (not part.isnan().all() for part in parts))

    with launching_through(SimpleNamespace(triton=launch)):
        out = tree_attention(*arguments)
    assert written == [True, *[False] * 6, True]  # the prefix, and the tree
    assert_close(out, tree_attention_reference(*arguments))


@pytest.mark.parametrize(("gpu", "window"), [(None, None), (None, 5), ("sm_75", None), ("sm_75", 5)])
def test_chains_of_different_lengths_equal_each_alone(backend, monkeypatch, gpu, window):
    monkeypatch.setattr(gpus, "architecture", lambda device: gpu)
    sizes, lengths, table = [37, 1, 6], torch.tensor([0, 300, 11]), torch.tensor([[3, 0], [1, 4], [2, 0]])
    (query, key, value), angles = torch.randn(1, 44, 8, 16).split([4, 2, 2], 2), torch.randn(2, 512, 8)
    cache, chains = torch.randn(2, 5, 2, 256, 16), Chains(sizes, query.device)
    cache[:, 0] = cache[:, 3] = cache[:, 4, :, 44:] = cache[:, 2, :, 11:] = torch.nan
    expected, own_query, own_cache = [], query.clone(), cache.clone()
    for row, tokens in chains.spans():
        parts, place = (
            [each[:, tokens] for each in (own_query, key, value)],
            (*own_cache, lengths[row], None, table[row]),
        )
        rope_and_cache_reference(*parts, *angles, *place)
        expected.append(tree_attention_reference(parts[0], *place, window=window))
    rope_and_cache(query, key, value, *angles, *cache, lengths, None, table, chains=chains)
    assert_close(cache.nan_to_num(), own_cache.nan_to_num())
    assert_close(
        tree_attention(query, *cache, lengths, None, table, window=window, chains=chains), torch.cat(expected, 1)
    )


def test_chains_must_fit_their_tensors():
    query, keys, values, lengths = problem([0], 6, 2, 1, 16)
    with pytest.raises(ValueError, match="need a page table"):
        tree_attention(query, keys, values, lengths, chains=Chains([6], query.device))
    with pytest.raises(ValueError, match="query"):
        tree_attention(query, keys, values, lengths, None, lengths[None], chains=Chains([7], query.device))


def test_nodes_without_an_earlier_live_parent_are_padding(backend):
    assert tree_ancestors(torch.tensor([[-1, -1, 1, 3, 99, 0]])).tolist() == [[1, 0, 0, 0, 0, 33]]


@pytest.mark.parametrize("window", [None, 3, 9])
def test_reference_equals_attention_over_each_path(window):
    query, keys, values, lengths = problem([11], 12, 4, 2, 16)
    parents = random_parents(1, 12)
    out = tree_attention_reference(query, keys, values, lengths, tree_ancestors(parents), window=window)
    for node in range(12):
        seen = [*range(11), *(11 + j for j in path_to(parents[0].tolist(), node))][-(window or 99) :]
        expected = F.scaled_dot_product_attention(
            query[:, node, :, None], keys[:, :, seen], values[:, :, seen], enable_gqa=True
        )
        assert_close(out[:, node], expected[:, :, 0])


@pytest.mark.parametrize(
    ("lengths", "nodes", "heads", "kv_heads", "head_size", "window"),
    [
        ([0, 70, 33], 16, 9, 3, 64, None),
        ([5, 41], 64, 2, 2, 80, None),
        ([530], 5, 8, 2, 128, None),
        ([37, 2], 21, 2, 1, 256, 4),
        ([20], 3, 2, 1, 512, None),
        ([600], 1, 2, 1, 10, 520),
        ([250], 15, 7, 1, 32, 140),
    ],
)
@pytest.mark.parametrize("tree", [True, False], ids=["tree", "chain"])
def test_matches_reference(backend, dtype, lengths, nodes, heads, kv_heads, head_size, window, tree):
    arguments = problem(lengths, nodes, heads, kv_heads, head_size, dtype)
    ancestors = tree_ancestors(random_parents(len(lengths), nodes, padding=nodes % 4)) if tree else None
    out = tree_attention(*arguments, ancestors, window=window)
    assert_close(out, tree_attention_reference(*arguments, ancestors, window=window))


def test_queries_may_be_part_of_a_tree(backend):
    query, *cache = problem([9], 12, 2, 1, 16)
    ancestors = tree_ancestors(random_parents(1, 12))
    assert_close(
        tree_attention(query[:, 8:], *cache, ancestors[:, 8:]), tree_attention(query, *cache, ancestors)[:, 8:]
    )


def test_stale_slots_do_not_leak(backend):
    query, keys, values, lengths = problem([6], 4, 2, 1, 16, capacity=40)
    ancestors = tree_ancestors(torch.tensor([[-1, -1, 0, 2]]))
    expected = tree_attention(query, keys, values, lengths, ancestors)
    keys[:, :, 7] = values[:, :, 7] = keys[:, :, 10:] = values[:, :, 10:] = torch.nan
    assert torch.equal(tree_attention(query, keys, values, lengths, ancestors), expected)
    assert not expected[:, 1].any()


@pytest.mark.parametrize("layout", [scattered, sliced])
def test_strided_inputs(backend, layout):
    arguments = (*problem([9, 4], 6, 4, 2, 16), tree_ancestors(random_parents(2, 6)))
    assert_close(tree_attention(*map(layout, arguments)), tree_attention(*arguments))


@pytest.mark.parametrize("window", [None, 40, 150])
@pytest.mark.parametrize(("length", "group"), [(45, 1), (125, 3), (253, 7)])  # the last two straddle blocks of keys
def test_native_rounding_does_not_depend_on_the_tree(instruction_set, dtype, window, length, group):
    query, keys, values, lengths = problem([length], 20, group, 1, 64, dtype)
    parents = random_parents(1, 20)
    together = tree_attention(query, keys, values, lengths, tree_ancestors(parents), window=window)
    for node in range(20):
        seen = [*range(length), *(length + j for j in path_to(parents[0].tolist(), node))]
        cache = keys[:, :, seen], values[:, :, seen], torch.tensor([len(seen) - 1])
        assert torch.equal(tree_attention(query[:, node, None], *cache, window=window)[:, 0], together[:, node])


@pytest.mark.parametrize("window", [None, 130])
def test_a_prompt_rounds_alike_whole_in_pieces_and_as_the_deepest_tree(instruction_set, dtype, window):
    query, keys, values, lengths = problem([0], 290, 2, 1, 32, dtype)
    whole = tree_attention(query, keys, values, lengths, window=window)
    for start, end in ((0, 64), (95, 159), (129, 130), (226, 290)):
        for ancestors in (None, tree_ancestors(torch.arange(-1, end - start - 1)[None])):
            piece = tree_attention(query[:, start:end], keys, values, lengths + start, ancestors, window=window)
            assert torch.equal(piece, whole[:, start:end])


@pytest.mark.parametrize("window", [None, 300])
def test_native_rounding_depends_neither_on_the_batch_nor_on_the_threads(instruction_set, dtype, window):
    arguments = (*problem([700, 0, 380], 5, 3, 1, 32, dtype), tree_ancestors(random_parents(3, 5, padding=1)))
    torch.set_num_threads(1)
    alone = torch.cat([tree_attention(*(each[row, None] for each in arguments), window=window) for row in range(3)])
    for threads in (1, 2, 3, 7, 19):  # with more threads than cores, some take over others' pieces
        torch.set_num_threads(threads)
        assert torch.equal(tree_attention(*arguments, window=window), alone)


@pytest.mark.parametrize("window", [None, 3, 60])
@pytest.mark.parametrize("head_size", [16, 48, 128])
def test_a_small_tree_rounds_as_the_start_of_a_large_one(instruction_set, window, head_size):
    query, keys, values, lengths = problem([0, 15, 150], 12, 2, 2, head_size, torch.bfloat16, capacity=170)
    ancestors = tree_ancestors(torch.tensor([[-1, -1, 0, 2, *range(3, 11)]] * 3))
    large = tree_attention(query, keys, values, lengths, ancestors, window=window)
    for row, length in enumerate(lengths.tolist()):  # slots that the small tree does not see
        for plane in (keys, values):
            plane[row, :, length + 1] = plane[row, :, length + 4 :] = torch.nan
    small = tree_attention(query[:, :4], keys, values, lengths, ancestors[:, :4], window=window)
    assert torch.equal(small, large[:, :4])


def test_bad_arguments_are_named():
    query, keys, values, lengths = problem([3], 2, 4, 2, 16)
    with pytest.raises(ValueError, match="do not divide"):
        tree_attention(query[:, :, :3], keys, values, lengths)
    with pytest.raises(TypeError, match=r"values must be torch\.float16"):
        tree_attention(query, keys.half(), values, lengths)
    with pytest.raises(ValueError, match="window"):
        tree_attention(query, keys, values, lengths, window=0)
    with pytest.raises(ValueError, match="at most 64 nodes"):
        tree_ancestors(random_parents(1, 65))


@pytest.mark.parametrize(("length", "window"), [(3, None), (600, None), (40, 9)])
def test_a_sink_is_one_more_key_with_a_value_of_zero(backend, length, window):
    (query, keys, values, lengths), sinks = problem([length], 5, 4, 2, 16), torch.tensor([-3.0, 2.0, 7.0, 200.0])
    ancestors = tree_ancestors(random_parents(1, 5, padding=1))
    out = tree_attention(query, keys, values, lengths, ancestors, window=window, sinks=sinks)
    assert_close(out, tree_attention_reference(query, keys, values, lengths, ancestors, window=window, sinks=sinks))
    seen = keys[0, :, : length + 1][:, -(window or 999) :].repeat_interleave(2, 0)
    share = ((seen @ query[0, 0, :, :, None])[..., 0].div(4).logsumexp(1) - sinks).sigmoid()
    assert_close(
        out[0, 0], tree_attention(query, keys, values, lengths, ancestors, window=window)[0, 0] * share[:, None]
    )


def test_float32_queries_use_a_16_bit_cache_as_its_values(backend):
    query, keys, values, lengths = problem([150, 3], 6, 4, 2, 24)
    ancestors, (cos, sin) = tree_ancestors(random_parents(2, 6)), torch.randn(2, 160, 8)
    new, halves, rotated = torch.randn(2, 2, 6, 2, 24), (keys.half(), values.half()), query.clone()
    rope_and_cache(rotated, *new, cos, sin, *halves, lengths, ancestors)
    rope_and_cache(query, *new, cos, sin, keys, values, lengths, ancestors)
    assert torch.equal(rotated, query)
    assert_close(torch.stack(halves), torch.stack([keys, values]))
    widened = [each.float() for each in halves]
    assert_close(
        tree_attention(query, *halves, lengths, ancestors), tree_attention(query, *widened, lengths, ancestors)
    )
