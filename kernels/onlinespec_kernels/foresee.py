"""How likely the target is to pick each of a drafter's tokens, given that its noise is known beforehand.

    score = log-probability + temperature * (Gumbel noise - its mean)

The result is a softmax over a node's scores and "any other token", which has the probability that they leave.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ._triton import Pointer, jit, next_power_of_2, tl
from .backend import backend_for, launch
from .checks import check, unit_stride
from .sampling import TARGET_STREAM, Sampling, token_uniforms
from .verify_triton import log_exponentials, uniforms

_MEAN_NOISE, _LEAST_REST = 0.5772, 1e-4


@jit(do_not_specialize=["nodes"])
def _foresee_kernel(
    tokens: Pointer,
    logprobs: Pointer,
    positions: Pointer,
    temperature: Pointer,
    seeds: Pointer,
    out: Pointer,
    nodes: int,
    count: int,
    MEAN_NOISE: tl.constexpr,
    LEAST_REST: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    node, each = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    row, places, inside = node // nodes, node * count + each, each < count
    own = tl.load(logprobs + places, mask=inside, other=float("-inf"))
    own = tl.where(own == own, own, float("-inf"))
    drawn = uniforms(tl.load(seeds + row), tl.load(positions + node), tl.load(tokens + places, mask=inside, other=0), 0)
    weights = tl.exp(tl.minimum(own - tl.load(temperature + row) * (log_exponentials(drawn) + MEAN_NOISE), 30.0))
    rest = tl.maximum(1 - tl.sum(tl.exp(own)), LEAST_REST)
    tl.store(out + places, tl.minimum(weights / (rest + tl.sum(weights)), 1.0), mask=inside)


def foresee_reference(tokens: Tensor, logprobs: Tensor, sampling: Sampling, positions: Tensor) -> Tensor:
    own = logprobs.nan_to_num(-torch.inf, neginf=-torch.inf)
    drawn = token_uniforms(sampling.seeds[:, None, None], positions[..., None], TARGET_STREAM, tokens)
    noise = -(-torch.log1p(-drawn)).log() - _MEAN_NOISE
    weights = (own + sampling.temperature[:, None, None] * noise).clamp(max=30).exp()
    rest = (1 - own.exp().sum(2, keepdim=True)).clamp(min=_LEAST_REST)
    return weights / (rest + weights.sum(2, keepdim=True))


def foresee(tokens: Tensor, logprobs: Tensor, sampling: Sampling, positions: Tensor) -> Tensor:
    """Returns float32 probabilities for the tokens [rows, nodes, k] after nodes at `positions` [rows, nodes].

    A log-probability of NaN gives 0. There is no native kernel, since a CPU drafts with the judge in csrc/search/.
    """
    check("tokens", tokens, (None, None, None), torch.int64, tokens)
    check("logprobs", logprobs, tuple(tokens.shape), torch.float32, tokens)
    check("positions", positions, tuple(tokens.shape[:2]), torch.int64, tokens)
    sampling.check(len(tokens), tokens)
    if backend_for(tokens) != "triton":
        return foresee_reference(tokens, logprobs, sampling, positions)
    (rows, nodes, count), out = tokens.shape, logprobs.new_empty(logprobs.shape)
    launch(
        _foresee_kernel,
        (rows * nodes,),
        *(each.contiguous() for each in (tokens, logprobs, positions)),
        *(unit_stride(sampling.temperature), unit_stride(sampling.seeds), out, nodes, count),
        MEAN_NOISE=_MEAN_NOISE,
        LEAST_REST=_LEAST_REST,
        BLOCK=next_power_of_2(count),
        num_warps=1,
    )
    return out
