import pytest
import torch
import torch.nn.functional as F
from transformers.models.qwen3_5.modeling_qwen3_5 import torch_recurrent_gated_delta_rule

from kernel_helpers import assert_close, random_parents, sliced
from onlinespec_kernels import DeltaInputs, commit_delta, commit_history, gated_delta, tree_ancestors, tree_conv
from onlinespec_kernels.gated_delta import commit_delta_reference, gated_delta_reference
from onlinespec_kernels.tree_conv import commit_history_reference, tree_conv_reference


def delta_inputs(nodes, dtype, key_size=20, value_size=36, batch=2):
    query, key = torch.randn(2, batch, nodes, 1, key_size).to(dtype)
    value, (a, b) = torch.randn(batch, nodes, 2, value_size).to(dtype), torch.randn(2, batch, nodes, 2).to(dtype)
    inputs = DeltaInputs(query, sliced(key), sliced(value), a, b, torch.tensor([-3.0, 2.0]), torch.randn(2).to(dtype))
    return inputs, torch.randn(3, 2, key_size, value_size), torch.tensor([2, 0][:batch])


def some_nodes(inputs, nodes):
    return DeltaInputs(*(each[:, nodes] for each in inputs[:5]), *inputs[5:])


def test_the_references_compute_what_transformers_does():
    inputs, states, slots = delta_inputs(9, torch.float32)
    g = -inputs.a_log.exp() * F.softplus(inputs.a + inputs.dt_bias)
    settings = {"initial_state": states[slots], "output_final_state": True, "use_qk_l2norm_in_kernel": True}
    expected = torch_recurrent_gated_delta_rule(*inputs[:3], g=g, beta=inputs.b.sigmoid(), **settings)
    assert_close(gated_delta_reference(inputs, states, slots), expected[0])
    assert_close(states[slots], expected[1])

    x, weight, history = torch.randn(2, 9, 5), torch.randn(5, 4), torch.randn(3, 4, 5)
    expected = F.conv1d(torch.cat([history[slots], x], 1).mT, weight[:, None], groups=5)[:, :, 1:].mT
    assert_close(tree_conv_reference(x, weight, None, history, slots), expected)


@pytest.mark.parametrize(("nodes", "padding"), [(1, 0), (11, 2), (64, 0)])
def test_a_tree_gives_each_node_its_own_lineage_and_leaves_the_state(backend, dtype, nodes, padding):
    inputs, states, slots = delta_inputs(nodes, dtype, batch=1 if nodes == 64 else 2)
    ancestors, before = tree_ancestors(random_parents(len(slots), nodes, padding)), states.clone()
    for tensor in inputs[:5]:
        tensor[:, nodes - padding :] = torch.nan
    assert_close(gated_delta(inputs, states, slots, ancestors), gated_delta_reference(inputs, before, slots, ancestors))
    assert torch.equal(states, before)


def test_a_chain_advances_the_state(backend, dtype):
    inputs, states, slots = delta_inputs(5 if backend == "triton" else 70, dtype)
    expected = states.clone()
    assert_close(gated_delta(inputs, states, slots), gated_delta_reference(inputs, expected, slots))
    assert_close(states, expected)


@pytest.mark.parametrize("counts", [[3, 1], [0, 2]])
def test_a_path_is_committed(backend, counts):
    inputs, states, slots = delta_inputs(5, torch.float32)
    path, expected = torch.tensor([[0, 2, 4, -1, -1], [0, 1, -1, -1, -1]]), states.clone()
    commit_delta_reference(inputs, expected, slots, path, torch.tensor(counts))
    commit_delta(inputs, states, slots, path, torch.tensor(counts))
    assert_close(states, expected)


def test_on_the_cpu_a_path_equals_a_chain_bit_for_bit(instruction_set):
    inputs, states, slots = delta_inputs(9, torch.bfloat16, 128, 128, batch=1)
    ancestors, path = tree_ancestors(torch.tensor([[-1, 0, 0, 1, 2, 2, 3, 5, 5]])), [0, 2, 5, 8]
    chained = states.clone()
    expected = gated_delta(some_nodes(inputs, path), chained, slots)
    assert torch.equal(gated_delta(inputs, states, slots, ancestors)[:, path], expected)
    commit_delta(inputs, states, slots, torch.tensor([path + [-1] * 5]), torch.tensor([4]))
    assert torch.equal(states, chained)


@pytest.mark.parametrize(("width", "silu"), [(3, False), (4, True)])
@pytest.mark.parametrize("tree", [True, False], ids=["tree", "chain"])
def test_tree_conv(backend, dtype, width, silu, tree):
    channels = 261 if dtype == torch.float32 else 21  # more than one program's, or a part of a vector
    x, history = torch.randn(2, 7, channels).to(dtype), torch.randn(3, width, channels).to(dtype)
    weight, bias = torch.randn(channels, width).to(dtype) / 2, None if silu else torch.randn(channels).to(dtype)
    rest = weight, bias, history, torch.tensor([2, 0]), tree_ancestors(random_parents(2, 7, 2)) if tree else None
    assert_close(tree_conv(sliced(x), *rest, silu=silu), tree_conv_reference(x, *rest, silu=silu))


@pytest.mark.parametrize("counts", [None, [4, 1], [0, 2]])
def test_commit_history(backend, dtype, counts):
    x, history, slots = torch.randn(2, 5, 261).to(dtype), torch.randn(3, 3, 261).to(dtype), torch.tensor([2, 0])
    walk = () if counts is None else (torch.tensor([[0, 1, 3, 4, -1], [0, 2, -1, -1, -1]]), torch.tensor(counts))
    expected = history.clone()
    commit_history_reference(x, expected, slots, *walk)
    commit_history(sliced(x), history, slots, *walk)
    assert torch.equal(history, expected)


def test_bad_arguments_are_named():
    inputs, states, slots = delta_inputs(3, torch.float32)
    with pytest.raises(TypeError, match=r"states must be torch\.float32"):
        gated_delta(inputs, states.half(), slots)
    with pytest.raises(IndexError, match="a slot lies outside"):
        gated_delta(inputs, states, slots + 1)
    with pytest.raises(ValueError, match="both a path and its counts"):
        commit_history(torch.zeros(2, 3, 4), torch.zeros(3, 2, 4), slots, torch.zeros(2, 3, dtype=torch.int64))
