"""Rows 2^30 items apart. Only the touched pages of such a tensor become resident."""

import torch

from kernel_helpers import assert_close
from onlinespec_kernels import Sampling, commit_path, loss_and_grad, rms_norm, swiglu, tree_attention, verify_tree


def far_apart(tensor):
    storage = torch.empty(2**31 + tensor[0].numel(), dtype=tensor.dtype)
    return storage.as_strided(tensor.shape, (2**30, *tensor.stride()[1:])).copy_(tensor)


def test_row_kernels(backend):
    near = torch.randn(3, 40).half()
    far = far_apart(near)
    assert_close(rms_norm(far, near[0], 1e-5), rms_norm(near, near[0], 1e-5))
    assert_close(swiglu(far, far), swiglu(near, near))

    root = torch.zeros(3, 1, dtype=torch.long)
    verdict = verify_tree(far[:, None], root, root - 1, Sampling.create(3, near.device), root[:, 0])
    assert torch.equal(verdict.tokens[:, 0], near.argmax(-1))

    labels = torch.tensor([1, 2, 3])
    assert_close(loss_and_grad(far, labels, grad=far).loss, loss_and_grad(near, labels, grad=near).loss)
    assert_close(far, near)


def test_cache_kernels(backend):
    query, near, lengths = torch.randn(3, 2, 2, 16).half(), torch.randn(3, 1, 8, 16).half(), torch.tensor([1, 2, 3])
    far = far_apart(near)
    assert_close(tree_attention(query, far, far, lengths), tree_attention(query, near, near, lengths))
    commit_path(far[None], lengths, torch.tensor([[0, 3]] * 3), torch.full((3,), 2))
    assert torch.equal(far[2, 0, 4], near[2, 0, 6])
