import gguf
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


def half_floats(format):
    """Where a block of this format holds float16 numbers, in units of two bytes."""
    elsewhere = {"Q2_K": [-2, -1], "Q3_K": [-1], "Q6_K": [-1], "MXFP4": []}
    return elsewhere.get(format, [0, 1] if format in ("Q4_1", "Q5_1", "Q4_K", "Q5_K") else [0])


def random_blocks(format, outputs, inputs):
    """A matrix as GGUF stores it, with random bits for its codes and factors, and weights of about inputs ** -0.5."""
    size, block_bytes = gguf.GGML_QUANT_SIZES[gguf.GGMLQuantizationType[format]]
    with torch.device("cpu"):
        if size == 1:
            dtype = {"F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16}[format]
            return (torch.randn(outputs, inputs) * inputs**-0.5).to(dtype).view(torch.uint8)
        blocks = torch.randint(256, (outputs, inputs // size, block_bytes), dtype=torch.uint8)
        if format == "MXFP4":
            blocks[:, :, 0] = torch.randint(3, blocks.shape[:2]) + 124 - inputs.bit_length() // 2
        spread = {
            "Q8_0": 70,
            "Q2_K": 15,
            "Q3_K": 40,
            "Q4_K": 300,
            "Q5_K": 600,
            "Q6_K": 1300,
            "IQ4_NL": 70,
            "IQ4_XS": 1300,
        }
        for index in half_floats(format):
            values = torch.randn(blocks.shape[:2]) * inputs**-0.5 / spread.get(format, 10)
            blocks.view(torch.float16)[:, :, index] = values
    return blocks.flatten(1)
