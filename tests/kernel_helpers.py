import torch
from scipy.stats import chisquare

# Two units in the last place for half precision: Triton's interpreter truncates where hardware rounds.
TOLERANCE = {torch.float32: 2e-5, torch.float16: 2e-3, torch.bfloat16: 1.6e-2}


def assert_close(actual, expected):
    tolerance = TOLERANCE[actual.dtype]
    torch.testing.assert_close(actual.float(), expected.float(), atol=tolerance, rtol=tolerance)


def random_parents(batch, nodes, padding=0):
    parents = (torch.rand(batch, nodes) ** 0.5 * torch.arange(nodes)).long()
    parents[:, 0] = -1
    parents[:, nodes - padding :] = -1
    return parents


def scattered(tensor):
    """The same values with no dimension contiguous."""
    reverse = list(range(tensor.dim()))[::-1]
    spread = tensor.new_zeros([2 * size + 1 for size in tensor.shape[::-1]]).permute(reverse)
    return spread[(slice(1, None, 2),) * tensor.dim()].copy_(tensor)


def sliced(tensor):
    """The same values with gaps between rows."""
    return tensor.new_zeros([size + 3 for size in tensor.shape])[(slice(3, None),) * tensor.dim()].copy_(tensor)


def assert_distributed_as(samples, probs):
    probs = probs.double().cpu().flatten()
    counts = torch.bincount(samples.cpu().flatten(), minlength=len(probs)).double()
    assert counts[probs == 0].sum() == 0
    expected = probs / probs.sum() * counts.sum()
    # Rare outcomes are pooled, as the test needs.
    common, rare = expected >= 5, (expected > 0) & (expected < 5)
    observed, expected = (
        torch.cat([x[common], x[rare].sum()[None]][: 1 + int(rare.any())]) for x in (counts, expected)
    )
    assert chisquare(observed.numpy(), expected.numpy()).pvalue > 1e-3
