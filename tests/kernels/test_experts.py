import pytest
import torch
import torch.nn.functional as F

from kernel_helpers import assert_close, random_blocks, sliced
from onlinespec_kernels import PackedTensor, Router, clamped_swiglu, combine, grouped_linear, pack, permute, route
from onlinespec_kernels.grouped_linear import grouped_linear_reference
from onlinespec_kernels.packing import FORMATS
from onlinespec_kernels.routing import combine_reference, route_reference
from onlinespec_kernels.swiglu import clamped_swiglu_reference


def stack_of(kind, experts, outputs, inputs, dtype=torch.float32):
    if kind in FORMATS:
        with torch.device("cpu"):
            each = [pack(random_blocks(kind, outputs, inputs), kind) for _ in range(experts)]
        return each[0]._replace(panels=torch.stack([matrix.panels for matrix in each]).to(torch.get_default_device()))
    values = (torch.randn(experts, outputs, inputs) * inputs**-0.5).to(dtype)
    return values.mT.contiguous().mT if kind == "transposed" else values


@pytest.mark.parametrize("count", [5, 128])
@pytest.mark.parametrize("rule", ["softmax", "unnormalised", "scaled", "sigmoid"])
def test_routing_matches_the_reference(backend, dtype, count, rule):
    router = {
        "softmax": Router(3),
        "unnormalised": Router(1, normalises=False),
        "scaled": Router(count if count < 9 else 8, scales=torch.randn(count).to(dtype)),
        "sigmoid": Router(4, is_sigmoid=True, eps=0.1, factor=2.5, bias=torch.randn(count)),
    }[rule]
    logits, ancestors = sliced(torch.randn(6, count).to(dtype)), sliced(torch.tensor([[1, 3, 0], [1, 0, 5]]))
    routes, expected = route(logits, router, ancestors), route_reference(logits, router, ancestors)
    assert torch.equal(routes.experts, expected.experts)
    assert_close(routes.weights, expected.weights)
    assert routes.experts[[2, 4]].unique().tolist() == [count]


@pytest.mark.filterwarnings("ignore:invalid value", "ignore:All-NaN")
def test_ties_go_to_the_first_expert_and_nan_reaches_the_weights(backend):
    logits = torch.tensor([[1, 2, 2, 2], [0, -torch.inf, -torch.inf, -torch.inf], [1, torch.nan, 0, torch.nan]])
    experts, weights = route(logits, Router(2))
    assert experts.tolist() == [[1, 2], [0, 1], [1, 3]]
    assert weights.isnan().all(1).tolist() == [False, False, True]


def test_permuting_groups_each_experts_tokens_in_order(backend, dtype):
    x, experts = sliced(torch.randn(4, 1100).to(dtype)), torch.tensor([[3, 0], [9, 9], [0, 8], [3, 0]])
    rows, places, starts = permute(x, experts, 9)
    assert places.tolist() == [[3, 0], [6, 7], [1, 5], [4, 2]]
    assert starts.tolist() == [0, 3, 3, 3, 5, 5, 5, 5, 5, 6]
    assert torch.equal(rows, x[[0, 2, 3, 0, 3, 2, 1, 1]])


@pytest.mark.parametrize("has_shared", [False, True])
def test_combining_matches_the_reference_and_reads_no_row_of_weight_zero(backend, dtype, has_shared):
    rows, places, weights = torch.randn(12, 300).to(dtype), torch.randperm(12).view(4, 3), torch.randn(4, 3)
    rows[places[1]], weights[1] = torch.nan, 0
    shared = (sliced(torch.randn(4, 300).to(dtype)), sliced(torch.randn(4, 1).to(dtype))) if has_shared else None
    assert_close(combine(sliced(rows), places, weights, shared), combine_reference(rows, places, weights, shared))


def test_the_clamped_activation_matches_the_reference(backend, dtype):
    pairs = sliced(3 * torch.randn(3, 2 * 301).to(dtype))
    assert_close(clamped_swiglu(pairs, 1.7, 2.0), clamped_swiglu_reference(pairs, 1.7, 2.0))


@pytest.mark.parametrize("kind", ["plain", "transposed"])
def test_plain_experts_multiply_their_own_rows(backend, dtype, kind):
    stack, starts = stack_of(kind, 4, 37, 45, dtype), [1, 4, 4, 5, 75]
    x, bias = sliced(torch.randn(77, 45).to(dtype)), sliced(torch.randn(4, 37).to(dtype))
    out = grouped_linear(x, torch.tensor(starts), stack, bias, out=sliced(x.new_empty(77, 37)))
    for expert, rows in enumerate(map(slice, starts, starts[1:])):
        assert_close(out[rows], F.linear(x[rows].float(), stack[expert].float(), bias[expert].float()))


@pytest.mark.parametrize("format", ["Q4_K", "Q8_0", "MXFP4", "F16"])
@pytest.mark.parametrize("starts", [[0, 1, 1, 3], [0, 5, 71, 72]], ids=["tree", "prompt"])
def test_packed_experts_match_the_reference(backend, format, starts):
    stack, starts = stack_of(format, 3, 37, 256), torch.tensor(starts)
    x, bias = torch.randn(int(starts[-1]), 256), torch.randn(3, 37)
    as_multiplied = PackedTensor(stack).expanded() if backend in ("triton", "cuda") else stack
    assert_close(grouped_linear(x, starts, stack, bias), grouped_linear_reference(x, starts, as_multiplied, bias))


@pytest.mark.parametrize("kind", ["plain", "transposed", "Q5_0"])
def test_rounding_depends_neither_on_the_other_rows_nor_on_the_threads(instruction_set, kind):
    stack, x, starts = stack_of(kind, 3, 1100, 256), torch.randn(80, 256), torch.tensor([0, 2, 11, 80])
    alone = [grouped_linear(x[row : row + 1], (starts > row).long(), stack) for row in range(80)]
    for threads in (1, 2, 5):
        torch.set_num_threads(threads)
        assert torch.equal(grouped_linear(x, starts, stack), torch.cat(alone))


def test_bad_arguments_are_refused():
    x, stack = torch.randn(2, 8), torch.randn(2, 4, 8)
    with pytest.raises(ValueError, match="k must be between 1 and the 8 experts"):
        route(x, Router(9))
    with pytest.raises(ValueError, match="ancestors must have an item for each of the 2 tokens"):
        route(x, Router(1), torch.ones(1, 3, dtype=torch.int64))
    with pytest.raises(IndexError, match="an expert that there is not"):
        permute(x, torch.tensor([[0], [3]]), 2)
    with pytest.raises(IndexError, match="outside the rows"):
        combine(x, torch.tensor([[2]]), torch.ones(1, 1))
    for starts in ([0, 1, 3], [0, 2, 1], [-1, 1, 2]):
        with pytest.raises(IndexError, match="a group lies outside"):
            grouped_linear(x, torch.tensor(starts), stack)
    with pytest.raises(ValueError, match=r"starts must have shape \[3\]"):
        grouped_linear(x, torch.tensor([0, 2]), stack)
