import pytest
import torch

from backends import TRITON
from kernel_helpers import assert_close
from onlinespec_kernels import descend


@pytest.mark.parametrize("adam", [False, True], ids=["sgd", "adamw"])
def test_matches_torch_optimisers(backend, adam):
    weights, ahead = torch.randn(2, 1031)
    moments = torch.zeros(2, 1031) if adam else None
    expected = weights.clone().requires_grad_()
    options = {"betas": (0.9, 0.95)} if adam else {}
    optimiser = (torch.optim.AdamW if adam else torch.optim.SGD)([expected], lr=0.1, weight_decay=0.2, **options)
    for step in range(1, 4):
        grad, before = torch.randn(1031), weights.clone()
        expected.grad = grad * 0.5
        optimiser.step()
        descend(
            weights, grad, torch.tensor([0.1, 0.5, 0.2, 0.9, 0.95, 1e-8, 1 - 0.9**step, 1 - 0.95**step]), moments, ahead
        )
        assert_close(weights, expected.detach())
        assert_close(ahead, 2 * weights - before)


@pytest.mark.parametrize("grad_scale", [0.0, torch.nan])
def test_a_dropped_step_writes_nothing(backend, grad_scale):
    state = torch.rand(4, 21)
    before = state.clone()
    hyperparameters = torch.tensor([0.1, grad_scale, 0.1, 0.9, 0.9, 1e-8, 1, 1])
    descend(state[0], torch.full((21,), torch.nan), hyperparameters, state[1:3], state[3])
    assert torch.equal(state, before)


@pytest.mark.parametrize("backend", ["reference", *TRITON], indirect=True)
def test_moments_in_bfloat16_take_nearly_the_same_steps(backend):
    weights, moments = (
        torch.zeros(2, 500),
        [torch.zeros(2, 500, dtype=each) for each in (torch.float32, torch.bfloat16)],
    )
    for step in range(1, 61):
        grad = torch.randn(500) * 10.0 ** torch.linspace(-6, 1, 500)
        hyperparameters = torch.tensor([0.1, 1, 0, 0.9, 0.95, 1e-8, 1 - 0.9**step, 1 - 0.95**step])
        for own in zip(weights, moments, strict=True):
            descend(own[0], grad, hyperparameters, own[1])
    assert 0 < (weights[0] - weights[1]).norm() < 0.05 * weights[0].norm()


def test_a_gradient_in_half_precision_is_widened(backend):
    weights, grad = torch.randn(100), torch.randn(100).bfloat16()
    expected = weights - 0.1 * grad.float()
    descend(weights, grad, torch.tensor([0.1, 1, 0, 0, 0, 0, 1, 1]))
    assert_close(weights, expected)
