"""Times the loss and gradient for 128 tokens. The autograd forms are not asked for the acceptance rate."""

import pytest
import torch
import torch.nn.functional as F

from onlinespec_kernels import distill_loss, linear_distill_loss

ROWS = 128


def liger(device, name):
    if device == "cpu":
        pytest.skip("Liger needs a CUDA device")
    return getattr(pytest.importorskip("liger_kernel.transformers"), name)


@pytest.mark.parametrize("form", ["ours", "autograd", "autograd-kl-div", "liger"])
@pytest.mark.parametrize("target", ["soft", "hard"])
def test_distill_loss(measure, device, shapes, target, form):
    logits = torch.randn(ROWS, shapes.vocabulary).bfloat16().requires_grad_()
    labels = torch.randn_like(logits) if target == "soft" else torch.randint(shapes.vocabulary, (ROWS,))
    if form == "liger":
        criterion = liger(device, "LigerKLDIVLoss" if target == "soft" else "LigerCrossEntropyLoss")()
    elif form == "autograd-kl-div" and target == "hard":
        pytest.skip("kl_div takes no labels")

    def loss():
        if form == "ours":
            return distill_loss(logits, labels).loss
        wanted = labels.softmax(-1, dtype=torch.float32) if target == "soft" else labels
        if form == "autograd":
            return F.cross_entropy(logits.float(), wanted, reduction="sum")
        if form == "liger":
            return criterion(
                logits.log_softmax(-1, dtype=torch.float32) if target == "soft" else logits.clone(), wanted
            )
        return F.kl_div(logits.log_softmax(-1, dtype=torch.float32), wanted, reduction="sum")

    measure(lambda: torch.autograd.grad(loss(), logits))


@pytest.mark.parametrize("form", ["ours", "autograd", "liger"])
def test_linear_distill_loss(measure, device, shapes, form):
    """Times the loss with a frozen head over a draft vocabulary, as a drafter trains."""
    dtype, slots = torch.float32 if device == "cpu" else torch.bfloat16, 8 * shapes.hidden
    hidden = torch.randn(ROWS, shapes.hidden, dtype=dtype, requires_grad=True)
    head, labels = torch.randn(slots, shapes.hidden, dtype=dtype) / shapes.hidden**0.5, torch.randint(slots, (ROWS,))
    criterion = liger(device, "LigerFusedLinearCrossEntropyLoss")() if form == "liger" else None
    losses = {
        "ours": lambda: linear_distill_loss(hidden, head, labels).loss,
        "autograd": lambda: F.cross_entropy(F.linear(hidden, head).float(), labels, reduction="sum"),
        "liger": lambda: criterion(head, hidden, labels),
    }
    measure(lambda: torch.autograd.grad(losses[form](), hidden))
