import pytest
import torch

from kernel_helpers import assert_close, sliced
from onlinespec_kernels import LowRank, add_low_rank
from onlinespec_kernels.low_rank import add_low_rank_reference


def updates_for(inputs, dtype):
    return [
        LowRank((torch.randn(rank, inputs) / inputs**0.5).to(dtype), (torch.randn(outputs, rank) / rank).to(dtype), 0.5)
        for rank, outputs in ((16, 130), (3, 5), (41, 64))
    ]


@pytest.mark.parametrize("rows", [1, 7, 51])
@pytest.mark.parametrize("is_wide", [True, False], ids=["fp32-adapters", "same-dtype"])
def test_add_low_rank(backend, dtype, rows, is_wide):
    x, updates = torch.randn(rows, 77).to(dtype), updates_for(77, torch.float32 if is_wide else dtype)
    expected = [torch.randn(rows, len(update.up)).to(dtype) for update in updates]
    outs = [sliced(out) for out in expected]
    add_low_rank(sliced(x), updates, outs)
    for update, out, wanted in zip(updates, outs, expected, strict=True):
        add_low_rank_reference(x, update, wanted)
        assert_close(out, wanted)


def test_a_row_does_not_depend_on_the_others(instruction_set):
    x, updates = torch.randn(51, 77), updates_for(77, torch.float32)
    together, alone = ([torch.zeros(rows, len(update.up)) for update in updates] for rows in (51, 1))
    add_low_rank(x, updates, together)
    add_low_rank(x[29:30], updates, alone)
    assert all(torch.equal(many[29:30], one) for many, one in zip(together, alone, strict=True))
