import math

import pytest
import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from kernel_helpers import assert_close, scattered, sliced
from onlinespec_kernels import distill_loss, linear_distill_loss, loss_and_grad


def autograd_loss(logits, target, weights):
    if target.is_floating_point():
        rows = F.kl_div(logits.log_softmax(-1), target.float().softmax(-1), reduction="none").sum(-1)
    else:
        rows = F.cross_entropy(logits, target, reduction="none")
    return (rows * weights).sum()


@pytest.mark.parametrize("vocabulary", [3, 1000, 9001])
@pytest.mark.parametrize("soft", [True, False], ids=["soft", "hard"])
def test_matches_autograd(backend, dtype, vocabulary, soft):
    logits = (torch.randn(5, vocabulary) * 3).to(dtype).requires_grad_()
    target = (torch.randn(5, vocabulary) * 3).to(dtype) if soft else torch.tensor([1, 2, -100, 0, vocabulary - 1])
    weights = torch.tensor([0, 1, 2, 0.5, 1])
    wide = logits.detach().float().requires_grad_()
    expected = autograd_loss(wide, target, weights)
    result = distill_loss(logits, target, weights)
    assert_close(result.loss, expected)
    assert_close(*(torch.autograd.grad(loss * 3, x)[0] for loss, x in ((result.loss, logits), (expected, wide))))

    p = target.float().softmax(-1) if soft else (torch.arange(vocabulary) == target[:, None]).float()
    overlap = 1 - (p - wide.softmax(-1)).abs().sum(-1) / 2
    assert_close(result.acceptance, overlap * (p.sum(-1) > 0))


@pytest.mark.parametrize("low", [-200, -math.inf])
def test_equal_extreme_rows_have_no_loss(backend, low):
    logits = torch.tensor([[0.0, low]], requires_grad=True)
    result = distill_loss(logits, logits.detach())
    result.loss.backward()
    assert (result.loss.item(), result.acceptance.item(), logits.grad.tolist()) == (0, 1, [[0, 0]])


def test_uniform_logits_without_gradient(backend):
    result = distill_loss(torch.zeros(1, 3), torch.tensor([1]))
    assert result.loss.item() == pytest.approx(math.log(3))
    assert not result.loss.requires_grad


def test_nan_shows_unless_its_row_has_no_weight(backend):
    logits, target = torch.randn(2, 2, 40)
    logits[0, 7] = torch.nan
    grad = torch.empty(2, 40)
    assert loss_and_grad(logits, target, grad=grad).loss.isnan()
    assert loss_and_grad(logits, target, torch.tensor([0.0, 1.0]), grad=grad).loss.isfinite()
    assert not grad[0].any()


def test_a_label_past_the_vocabulary_is_reported(backend):
    arguments = torch.zeros(1, 3), torch.tensor([3])
    if backend in ("triton", "cuda"):
        assert distill_loss(*arguments).loss.isnan()
    else:
        with pytest.raises(IndexError, match="outside the vocabulary"):
            distill_loss(*arguments)


@pytest.mark.parametrize("layout", [scattered, sliced])
def test_strided_inputs(backend, layout):
    logits, weights = torch.randn(4, 30), torch.rand(4)
    for target in (torch.randn(4, 30), torch.randint(30, (4,))):
        expected = distill_loss(logits, target, weights).row_losses
        assert_close(distill_loss(layout(logits), layout(target), layout(weights)).row_losses, expected)


@pytest.mark.parametrize("soft", [True, False], ids=["soft", "hard"])
def test_fused_projection_matches_autograd(backend, dtype, soft):
    inputs = [(torch.randn(shape) / 2).to(dtype).requires_grad_() for shape in ((11, 8), (50, 8), (50,))]
    target, weights = torch.randn(11, 50) if soft else torch.randint(50, (11,)), torch.rand(11)
    expected = autograd_loss(F.linear(*inputs).float(), target, weights)
    loss = linear_distill_loss(*inputs[:2], target, weights, bias=inputs[2], chunk_rows=4).loss
    assert_close(loss.to(dtype), expected)
    for actual, wanted in zip(torch.autograd.grad(loss, inputs), torch.autograd.grad(expected, inputs), strict=True):
        assert_close(actual, wanted)


def test_fused_projection_never_holds_all_logits():
    sizes = []

    class RecordSizes(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            result = operation(*args, **kwargs or {})
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    hidden, head = torch.randn(1024, 4, requires_grad=True), torch.randn(32768, 4, requires_grad=True)
    with RecordSizes():
        linear_distill_loss(hidden, head, lambda rows: hidden[rows] @ head.T * 2).loss.backward()
    assert max(sizes) <= 1024 * 32768 / 8
    assert head.grad.any()
