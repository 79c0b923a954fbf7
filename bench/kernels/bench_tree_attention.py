from functools import partial

import pytest
import torch
import torch.nn.functional as F

from onlinespec_fast.runtime.graphs import make_graphs
from onlinespec_kernels import tree_ancestors, tree_attention
from onlinespec_kernels.tree import visible_keys

NODES = 16
FORMS = ["ours", "ours replayed", "sdpa", "sdpa-packed", "sdpa-packed-fp32", "flash-attn-no-mask"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("context", [256, 4096])
def test_tree_attention(measure, device, shapes, context, form):
    """Times attention over a tree. The SDPA forms get their mask, layout and dtype for free, outside the timing."""
    total, group = context + NODES, shapes.heads // shapes.kv_heads
    query = torch.randn(1, NODES, shapes.heads, shapes.head_size).bfloat16()
    keys, values = torch.randn(2, 1, shapes.kv_heads, total, shapes.head_size).bfloat16()
    lengths, ancestors = torch.tensor([context]), tree_ancestors(((torch.arange(NODES) - 1) // 2)[None])
    ours = partial(tree_attention, query, keys, values, lengths, ancestors)
    if form == "ours":
        return measure(ours)
    if form == "ours replayed":  # as the engine runs it, with no argument checks
        if device == "cuda":
            pytest.skip("on a GPU every form is replayed")
        return measure(partial(make_graphs(query.device, True).run, "attention", ours))
    if form == "flash-attn-no-mask":
        if device == "cpu":
            pytest.skip("flash-attn needs a CUDA device")
        attend = pytest.importorskip("flash_attn").flash_attn_with_kvcache
        return measure(lambda: attend(query, keys.transpose(1, 2), values.transpose(1, 2)))

    mask = torch.where(visible_keys(lengths, ancestors, NODES, total, None)[:, None], 0, -torch.inf).bfloat16()
    query = query.transpose(1, 2).contiguous()
    if "packed" in form:  # a KV head's query heads as one longer sequence
        query, mask = query.view(1, shapes.kv_heads, group * NODES, -1), mask.repeat(1, 1, group, 1)
    tensors = [tensor.float() if "fp32" in form else tensor for tensor in (query, keys, values, mask)]
    measure(lambda: F.scaled_dot_product_attention(*tensors, enable_gqa=form == "sdpa"))
