"""Times single eager calls on a chain of 16 tokens at Qwen3.5-0.8B's shapes, beside transformers' own torch code."""

import pytest
import torch
import torch.nn.functional as F
from transformers.models.qwen3_5 import modeling_qwen3_5 as qwen

from onlinespec_kernels import DeltaInputs, gated_delta, tree_ancestors, tree_conv

NODES, HEADS, SIZE = 16, 16, 128
pytestmark = pytest.mark.parametrize("form", ["ours", "torch"])


def chain():
    """Returns the state indices and the ancestors of one row."""
    return torch.zeros(1, dtype=torch.int64), tree_ancestors(torch.arange(-1, NODES - 1)[None])


def test_gated_delta(measure, form):
    heads, (a, b) = torch.randn(3, 1, NODES, HEADS, SIZE).bfloat16(), torch.randn(2, 1, NODES, HEADS).bfloat16()
    inputs, states, walk = DeltaInputs(*heads, a, b, *torch.zeros(2, HEADS)), torch.randn(1, HEADS, SIZE, SIZE), chain()

    def plain():
        gates = {"g": -F.softplus(a.float()), "beta": b.sigmoid()}
        return qwen.torch_chunk_gated_delta_rule(*heads, **gates, initial_state=states, use_qk_l2norm_in_kernel=True)

    measure((lambda: gated_delta(inputs, states, *walk)) if form == "ours" else plain)


def test_tree_conv(measure, form):
    x, history = torch.randn(1, NODES + 4, 3 * HEADS * SIZE).bfloat16().split([NODES, 4], 1)
    weight, walk = torch.randn(x.shape[2], 4).bfloat16(), chain()
    ours, plain = (
        lambda: tree_conv(x, weight, None, history, *walk, silu=True),
        lambda: qwen.causal_conv1d_update(x.mT, history.mT, weight, activation="silu"),
    )
    measure(ours if form == "ours" else plain)
