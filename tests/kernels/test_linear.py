import pytest
import torch

from kernel_helpers import assert_close, sliced
from onlinespec_kernels import linear
from onlinespec_kernels.backend import run_native
from onlinespec_kernels.linear import Product, linear_reference, multiply, multiply_gated
from onlinespec_kernels.swiglu import swiglu_reference


def native_linear(x, weight, bias=None):
    """The kernel itself, even where `linear` would prefer torch's product."""
    out = x.new_empty(len(x), len(weight))
    run_native("linear", x, weight, bias, out)
    return out


@pytest.mark.parametrize(
    ("rows", "inputs", "outputs"),
    [
        *((1, 576, 192), (3, 7, 5), (5, 3000, 210), (7, 64, 592), (17, 100, 301), (16, 64, 16), (20, 96, 48)),
        *((33, 96, 112), (41, 100, 301), (290, 32, 32)),  # the blocked forms
    ],
)
@pytest.mark.parametrize("with_bias", [False, True])
def test_linear(instruction_set, dtype, rows, inputs, outputs, with_bias):
    x, weight = torch.randn(rows, inputs).to(dtype), (torch.randn(outputs, inputs) * inputs**-0.5).to(dtype)
    bias = torch.randn(outputs).to(dtype) if with_bias else None
    expected = linear_reference(x, weight, bias)
    assert_close(linear(x, weight, bias), expected)
    assert_close(native_linear(sliced(x), sliced(weight), bias), expected)


@pytest.mark.parametrize(("inputs", "outputs"), [(96, 80), (75, 53)])
def test_rounding_depends_neither_on_the_other_rows_nor_on_the_threads(instruction_set, dtype, inputs, outputs):
    x, weight, bias = (torch.randn(shape).to(dtype) for shape in ((37, inputs), (outputs, inputs), (outputs,)))
    alone = torch.cat([native_linear(row[None], weight, bias) for row in x])
    for threads, rows in ((1, 37), (2, 7), (3, 20), (7, 37)):
        torch.set_num_threads(threads)
        assert torch.equal(native_linear(x[:rows], weight, bias), alone[:rows])


@pytest.mark.parametrize("rows", [2, 20, 40])
@pytest.mark.parametrize("outputs", [(96, 16, 32), (48, 7, 16)])
def test_projections_round_together_as_they_do_alone(instruction_set, rows, outputs):
    x, weights = torch.randn(rows, 64).bfloat16(), [torch.randn(size, 64).bfloat16() for size in outputs]
    projections = [Product(weights[0]), *(Product(weight, weight[:, 0]) for weight in weights[1:])]
    for together, each in zip(multiply(x, projections), projections, strict=True):
        assert torch.equal(together, linear(x, each.weight, each.bias))


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_conversions_round_as_torch_does(instruction_set, half):
    every_value = torch.arange(-(2**15), 2**15).to(torch.int16).view(half)[:, None]
    factors = torch.tensor([[1.0], [0.3], [1.7], [1e-3]]).to(half)
    expected = (every_value.float() * factors.float().T).to(half)
    torch.testing.assert_close(native_linear(factors, every_value).T, expected, atol=0, rtol=0, equal_nan=True)


@pytest.mark.parametrize(("rows", "inputs", "widths"), [(1, 200, (70, 20, 33)), (70, 24, (32, 5))])
def test_products_of_one_input(backend, dtype, rows, inputs, widths):
    x, weights = (
        torch.randn(rows, inputs).to(dtype),
        [(torch.randn(n, inputs) * inputs**-0.5).to(dtype) for n in widths],
    )
    products = [Product(each, torch.randn(len(each)).to(dtype) if i else None) for i, each in enumerate(weights)]
    for out, (weight, bias, _) in zip(multiply(sliced(x), products), products, strict=True):
        assert_close(out, linear_reference(x, weight, bias))


@pytest.mark.parametrize("activation", ["silu", "gelu_tanh"])
def test_gated_products(backend, dtype, activation):
    x, weights = torch.randn(5, 150).to(dtype), (torch.randn(2, 40, 150) / 20).to(dtype)
    gate, up = Product(weights[0]), Product(weights[1], torch.randn(40).to(dtype) / 4)
    expected = swiglu_reference(*(linear_reference(x, *each[:2]) for each in (gate, up)), activation=activation)
    assert_close(multiply_gated(x, gate, up, activation), expected)
