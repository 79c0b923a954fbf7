"""Times single eager calls on 16 rows, argument checks included; the engine replays them without those."""

import itertools

import gguf
import pytest
import torch
import torch.nn.functional as F

from onlinespec_kernels import (
    KVCache,
    Router,
    combine,
    descend,
    grouped_linear,
    linear,
    pack,
    packed_linear,
    permute,
    rms_norm,
    rope_and_cache,
    route,
    swiglu,
    top_tokens,
)

ROWS = 16
pytestmark = pytest.mark.parametrize("form", ["ours", "torch"])


def bf16(*shape):
    return torch.randn(shape).bfloat16()


def test_rms_norm(measure, shapes, form):
    (x, residual), weight = bf16(2, ROWS, shapes.hidden), bf16(shapes.hidden)
    ours, plain = (
        lambda: rms_norm(x, weight, 1e-5, residual),
        lambda: F.rms_norm(residual.add_(x), weight.shape, weight),
    )
    measure(ours if form == "ours" else plain)


def test_swiglu(measure, shapes, form):
    gate, up = bf16(2, ROWS, shapes.inner)
    measure((lambda: swiglu(gate, up)) if form == "ours" else lambda: F.silu(gate) * up)


def test_rope_and_cache(measure, shapes, form):
    query, (key, value) = (
        bf16(1, ROWS, shapes.heads, shapes.head_size),
        bf16(2, 1, ROWS, shapes.kv_heads, shapes.head_size),
    )
    keys, values = bf16(2, 1, shapes.kv_heads, shapes.context + ROWS, shapes.head_size)
    angles, lengths = torch.randn(shapes.context + ROWS, shapes.head_size // 2), torch.tensor([shapes.context])
    cos, sin = angles.cos(), angles.sin()
    wide_cos, wide_sin = (table[shapes.context :, None].repeat(1, 1, 2).bfloat16() for table in (cos, sin))

    def rotated(x):
        low, high = x.chunk(2, -1)
        return x * wide_cos + torch.cat([-high, low], -1) * wide_sin

    def plain():
        keys[:, :, shapes.context :], values[:, :, shapes.context :] = (
            rotated(key).transpose(1, 2),
            value.transpose(1, 2),
        )
        return rotated(query)

    measure((lambda: rope_and_cache(query, key, value, cos, sin, keys, values, lengths)) if form == "ours" else plain)


@pytest.mark.parametrize("rows", [1, ROWS])
def test_linear(measure, shapes, rows, form):
    """Times a product, cycling through 256 MB of MLP weights so that they come from memory as a model's do."""
    copies = 2**27 // (shapes.inner * shapes.hidden)
    weights, x = itertools.cycle(bf16(shapes.inner, shapes.hidden).repeat(copies, 1, 1)), bf16(rows, shapes.hidden)
    measure(lambda: (linear if form == "ours" else F.linear)(x, next(weights)))


@pytest.mark.parametrize("rows", [1, ROWS])
@pytest.mark.parametrize("format", ["Q4_0", "Q8_0"])
def test_packed_linear(measure, device, shapes, format, rows, form):
    """Times a packed product over as many weights as `test_linear`. torch multiplies them in bfloat16."""
    copies, x = 2**27 // (shapes.inner * shapes.hidden), bf16(rows, shapes.hidden)
    weight = bf16(shapes.inner, shapes.hidden)
    if form == "torch":
        weights = itertools.cycle(weight.repeat(copies, 1, 1))
        return measure(lambda: F.linear(x, next(weights)))
    matrix = pack(
        torch.from_numpy(gguf.quantize(weight.float().cpu().numpy(), gguf.GGMLQuantizationType[format])), format
    )
    matrices = itertools.cycle([matrix._replace(panels=matrix.panels.to(device, copy=True)) for _ in range(copies)])
    measure(lambda: packed_linear(x, next(matrices)))


@pytest.mark.parametrize("rows", [1, ROWS])
def test_experts(measure, device, rows, form):
    """Times one product of Qwen3-30B-A3B's mixture, with its routing. Each call's tokens choose other experts."""
    x, stack, logits = bf16(rows, 2048), bf16(1, 1536, 2048).repeat(64, 1, 1), itertools.cycle(bf16(64, rows, 64))

    def ours():
        experts, weights = route(next(logits), Router(8))
        permuted = permute(x, experts, len(stack))
        return combine(grouped_linear(permuted.rows, permuted.starts, stack), permuted.places, weights)

    def plain():
        (weights, experts), out = next(logits).topk(8), x.new_zeros(rows, stack.shape[1])
        for expert in experts.unique():
            tokens, ranks = torch.where(experts == expert)
            out.index_add_(0, tokens, F.linear(x[tokens], stack[expert]) * weights.softmax(1)[tokens, ranks, None])

    measure(ours if form == "ours" else plain)


def test_top_tokens(measure, shapes, form):
    logits = bf16(ROWS, shapes.vocabulary)
    measure((lambda: top_tokens(logits, 8)) if form == "ours" else lambda: logits.float().log_softmax(-1).topk(8))


@pytest.mark.parametrize("context", [256, 4096])
def test_commit_path(measure, device, shapes, context, form):
    cache = KVCache.allocate(
        shapes.layers, 1, shapes.kv_heads, context + ROWS, shapes.head_size, torch.bfloat16, device
    )
    path, counts = torch.tensor([[0, 2, 5, 9]]), torch.tensor([4])

    def ours():
        cache.lengths.fill_(context)
        cache.commit(path, counts)

    def plain():
        cache.entries[:, :, :, context : context + 4] = cache.entries[:, :, :, context + path[0]]

    measure(ours if form == "ours" else plain)


def test_descend(measure, form):
    weights, gradient = torch.randn(2, 6_000_000)
    if form == "ours":
        moments, settings = torch.zeros(2, len(weights)), torch.tensor([1e-3, 1, 0, 0.9, 0.95, 1e-8, 1, 1])
        return measure(lambda: descend(weights, gradient, settings, moments))
    weights.grad = gradient
    measure(torch.optim.AdamW([weights], fused=True).step)
