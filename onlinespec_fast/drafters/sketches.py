"""Low-dimensional sketches of the target's embeddings and hidden states, cheap for the host to hold and compare."""

import torch
import torch.nn.functional as F
from torch import Tensor

from onlinespec_kernels._native import EMBEDDING_SIZE

from ..targets import Target

_SAMPLED_TOKENS, _SAMPLING_STEP = 4096, 4  # from the lowest ids, which tokenizers give to their commonest tokens
_ITERATIONS = 3
_CHUNK = 4096  # tokens that are widened to float32 at a time


def _token_rows(target: Target, rows: slice) -> Tensor:
    """Returns each token's embedding plus its output row, so that one table serves both roles even if untied."""
    embedding = target.embedding[rows].float()
    return embedding if target.is_tied else embedding + target.head[rows].float()


def _token_count(target: Target) -> int:
    return min(target.vocabulary, len(target.embedding))


def token_basis(target: Target, generator: torch.Generator) -> Tensor:
    """Returns an affine map [hidden + 1, EMBEDDING_SIZE] onto the tokens' principal directions, of variance near 1."""
    count = _token_count(target)
    step = min(max(count // _SAMPLED_TOKENS, 1), _SAMPLING_STEP)
    rows = _token_rows(target, slice(0, min(count, _SAMPLED_TOKENS * step), step)).nan_to_num(0, 0, 0)
    mean = rows.mean(0, keepdim=True)
    rows, rank = rows - mean, min(EMBEDDING_SIZE, target.hidden_size)
    basis = torch.randn(target.hidden_size, rank, generator=generator, dtype=torch.float32, device="cpu")
    for _ in range(_ITERATIONS):
        basis = torch.linalg.qr(rows.T @ (rows @ basis.to(rows.device))).Q
    variances = (rows @ basis).square().mean(0)
    basis = F.pad(basis * (variances + variances.mean() / 100 + 1e-20).rsqrt(), (0, EMBEDDING_SIZE - rank))
    return torch.cat([basis, -mean @ basis])


def token_table(target: Target, basis: Tensor) -> Tensor:
    """Projects every token through `basis`, into a bf16 table [vocabulary, EMBEDDING_SIZE]."""
    table = basis.new_empty(_token_count(target), EMBEDDING_SIZE, dtype=torch.bfloat16)
    for start in range(0, len(table), _CHUNK):
        rows = slice(start, min(start + _CHUNK, len(table)))
        table[rows] = torch.addmm(basis[-1], _token_rows(target, rows), basis[:-1]).nan_to_num(0, 0, 0)
    return table


def key_sketch(size: int, inputs: int, device: torch.device) -> Tensor:
    """Returns a map [size, inputs] that adds each channel to one item with a fixed sign, roughly keeping angles."""
    channels = torch.arange(inputs, device=device)
    signs = (channels * channels * 0x9E3779B1 >> 20 & 1) * 2.0 - 1
    return (channels % size == torch.arange(size, device=device)[:, None]) * signs.float()
