import pytest
import torch

from onlinespec_kernels.checksum import checksum, checksum_reference


def checksum_of(values):
    out = torch.full((1,), 77)
    checksum(values, out)
    return int(out)


@pytest.mark.parametrize("size", [1, 7, 512, 5003])
def test_matches_the_reference(backend, dtype, size):
    values = torch.randn(size + 1).to(dtype)[1:]
    assert checksum_of(values) == int(checksum_reference(values))


def test_notices_small_edits_swaps_and_negation():
    values = torch.randn(4096).bfloat16()
    variants = [values, -values, values.flip(0), values.roll(2), values.view(2, -1).flip(0).flatten()]
    for position in range(0, 4096, 61):
        variants.append(values.clone())
        variants[-1].view(torch.int16)[position] ^= 1 << position % 15
    assert len(set(map(checksum_of, variants))) == len(variants)
