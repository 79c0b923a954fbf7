import copy
import operator
from importlib import import_module

import gguf
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from backends import TRITON
from kernel_helpers import assert_close, half_floats, random_blocks, sliced
from onlinespec_kernels import PackedTensor, gpus, pack, packed_linear, packed_triton, unpack_rows, use_backend
from onlinespec_kernels.backend import instruction_sets
from onlinespec_kernels.packed_linear import PackedProduct, multiply_packed, rounded_inputs
from onlinespec_kernels.packing import FORMATS, copy_packed_rows, unpack_reference

every_format = pytest.mark.parametrize("format", FORMATS)


def packed_and_values(format, outputs, inputs, blocks=None):
    """On the default device. The values are the gguf package's."""
    blocks = random_blocks(format, outputs, inputs) if blocks is None else blocks
    values = torch.from_numpy(gguf.dequantize(blocks.numpy(), gguf.GGMLQuantizationType[format]))
    with torch.device("cpu"):
        matrix = pack(blocks, format)
    return matrix._replace(panels=matrix.panels.to(torch.get_default_device())), values.to(torch.get_default_device())


def width(format):
    """Several records, and where the format allows it, no whole number of any kernel's steps."""
    return 512 if FORMATS[format].blocks > 1 else 288


def as_multiplied(x, format, backend):
    return x.float() if backend in ("triton", "cuda") or FORMATS[format].floats or x.is_cuda else rounded_inputs(x)


@every_format
def test_rows_unpack_to_the_bit_as_the_gguf_package_does(backend, format):
    blocks = random_blocks(format, 21, width(format))
    blocks[0], blocks[1, 1::2] = 0, 0x80  # zeros of either sign, and subnormal scales
    matrix, values = packed_and_values(format, 21, width(format), blocks)
    ids = torch.randperm(21)
    rows = unpack_rows(matrix, ids, out=sliced(torch.empty(21, width(format))))
    assert torch.equal(rows.view(torch.int32), values[ids].view(torch.int32))


def test_a_matrix_of_many_panels_packs_whole():
    matrix, values = packed_and_values("Q5_K", 100, 256)
    assert torch.equal(PackedTensor(matrix).expanded(), values)


@every_format
def test_the_product_of_every_format(backend, format):
    matrix, values = packed_and_values(format, 37, width(format))
    for rows in (3, 18):
        x, bias = torch.randn(rows, width(format)), torch.randn(37)
        assert_close(packed_linear(x, matrix, bias), F.linear(as_multiplied(x, format, backend), values, bias))


@pytest.mark.parametrize("backend", TRITON, indirect=True)
def test_a_shared_launch_gives_the_same_bits_whether_its_inputs_are_split_or_not(backend, monkeypatch):
    pairs = [packed_and_values(format, outputs, 1280) for format, outputs in (("Q4_K", 37), ("Q4_K", 16), ("Q6_K", 5))]
    x, biases, results = torch.randn(3, 1280), [torch.randn(37), None, torch.randn(5)], []
    for programs in (1, 10**6):
        monkeypatch.setattr(packed_triton, "_PROGRAMS_WANTED", programs)
        results.append(
            multiply_packed(x, [PackedProduct(pair[0], bias) for pair, bias in zip(pairs, biases, strict=True)])
        )
    for whole, split, (_, values), bias in zip(*results, pairs, biases, strict=True):
        assert torch.equal(whole, split)
        assert_close(whole, F.linear(x, values, bias))


@pytest.mark.parametrize("backend", TRITON, indirect=True)
@pytest.mark.parametrize("rows", [18, 70])
def test_the_product_on_a_gpu_whose_tensor_cores_only_torch_uses(backend, monkeypatch, rows):
    monkeypatch.setattr(gpus, "architecture", lambda device: "sm_75")
    monkeypatch.setattr(import_module("onlinespec_kernels.packed_linear"), "_UNPACKED_WEIGHTS", 20 * 256)
    (matrix, values), x, bias = packed_and_values("Q4_K", 37, 256), torch.randn(rows, 256), torch.randn(37)
    assert_close(packed_linear(x, matrix, bias), F.linear(x, values, bias))


@pytest.mark.parametrize("format", ["Q5_0", "BF16"])
def test_the_product_in_each_dtype_with_gaps_and_blocks_out_of_order(backend, dtype, format):
    (matrix, values), order = packed_and_values(format, 20, 96), torch.tensor([2, 0, 1])
    matrix, values = matrix._replace(order=order), values.view(20, 3, 32)[:, order.argsort()].flatten(1)
    x, out = torch.randn(70, 96).to(dtype), sliced(torch.empty(70, 20, dtype=dtype))
    assert_close(packed_linear(sliced(x), matrix, out=out), F.linear(as_multiplied(x, format, backend), values))
    assert_close(unpack_rows(matrix, torch.arange(20), out=x[:20]), values)


@pytest.mark.parametrize("format", [name for name in FORMATS if not FORMATS[name].floats])
@pytest.mark.parametrize("byte", [0x00, 0x7F, 0x80, 0xFF])
def test_the_largest_codes_and_inputs_overflow_no_sum(instruction_set, format, byte):
    blocks = torch.full_like(random_blocks(format, 16, 256), byte)
    block_bytes = gguf.GGML_QUANT_SIZES[gguf.GGMLQuantizationType[format]][1]
    if format == "MXFP4":
        blocks.view(16, -1, block_bytes)[:, :, 0] = 118
    else:
        blocks.view(16, -1, block_bytes).view(torch.float16)[:, :, half_floats(format)] = 2**-10
    matrix, values = packed_and_values(format, 16, 256, blocks)
    x = torch.tensor([[1.0], [-1.0]]).repeat(8, 256)
    for rows in (2, 16):
        assert_close(packed_linear(x[:rows], matrix), F.linear(x[:rows], values))


@every_format
def test_rounding_depends_neither_on_the_other_rows_nor_on_the_threads(instruction_set, format):
    matrix, x = packed_and_values(format, 117, 256)[0], torch.randn(71, 256) * torch.logspace(-3, 3, 71)[:, None]
    alone = torch.cat([packed_linear(row[None], matrix) for row in x])
    for threads, rows in ((1, 71), (2, 6), (3, 13), (7, 71)):
        torch.set_num_threads(threads)
        assert torch.equal(packed_linear(x[:rows], matrix), alone[:rows])


@pytest.mark.skipif("dotprod" not in instruction_sets(), reason="needs ARM's extensions, or `make test-arm`")
@every_format
def test_arm_gives_the_same_bits_for_every_format_with_and_without_its_extensions(format):
    matrix, x, results = packed_and_values(format, 37, 256)[0], torch.randn(9, 256), []
    for name in set(instruction_sets()) - {"portable"}:
        with use_backend("native", name):
            results.append(packed_linear(x, matrix))
    assert all(torch.equal(each, results[0]) for each in results[1:])


@pytest.mark.parametrize("rows", [2, 20])
@pytest.mark.parametrize("formats", [("Q4_K", "Q5_0", "Q8_0"), ("Q6_K", "F16", "Q4_1")])
def test_weights_of_mixed_formats_round_together_as_they_do_alone(instruction_set, rows, formats):
    x = torch.randn(rows, 256)
    products = [
        PackedProduct(packed_and_values(format, outputs, 256)[0], torch.randn(outputs))
        for format, outputs in zip(formats, (100, 7, 32), strict=True)
    ]
    for together, each in zip(multiply_packed(x, products), products, strict=True):
        assert torch.equal(together, packed_linear(x, each.weight, each.bias))


def test_rounded_inputs_are_within_half_a_step():
    x = torch.randn(9, 96) * torch.logspace(-20, 20, 9)[:, None]
    steps = x.view(9, 3, 32).abs().amax(2, keepdim=True) / 127
    assert ((rounded_inputs(x) - x).view(9, 3, 32).abs() <= 0.501 * steps).all()


@pytest.mark.filterwarnings("ignore:invalid value")
def test_an_input_that_is_not_finite_spoils_its_own_row_only(backend):
    x, matrix = torch.randn(4, 64), packed_and_values("Q4_0", 16, 64)[0]
    x[0, 5], x[1, 40], x[2] = torch.nan, torch.inf, 0
    out = packed_linear(x, matrix)
    assert out.isfinite().sum(1).tolist() == [0, 0, 16, 16]
    assert not out[2].any()


def test_bad_arguments_are_refused():
    matrix, out = packed_and_values("Q4_0", 5, 64)[0], torch.empty(1, 64)
    with pytest.raises(ValueError, match="unknown format 'IQ3_S'"):
        pack(torch.zeros(1, 110, dtype=torch.uint8), "IQ3_S")
    with pytest.raises(ValueError, match="18-byte blocks"):
        pack(torch.zeros(1, 20, dtype=torch.uint8), "Q4_0")
    with pytest.raises(ValueError, match=r"x must have shape \[any, 64\]"):
        packed_linear(torch.ones(1, 32), matrix)
    with pytest.raises(ValueError, match="panels must have shape"):
        packed_linear(out, matrix._replace(format="Q8_0"))
    with pytest.raises(IndexError, match="outside the rows"):
        unpack_rows(matrix, torch.tensor([5]), out=out)
    with pytest.raises(IndexError, match="names a block"):
        packed_linear(out, matrix._replace(order=torch.tensor([0, 2])))


@pytest.fixture
def layer_and_values():
    layer, (matrix, values) = nn.Linear(64, 20), packed_and_values("Q5_1", 20, 64)
    layer.weight = nn.Parameter(PackedTensor(matrix), requires_grad=False)
    return layer, values


def test_a_packed_tensor_reads_as_its_values(layer_and_values):
    (layer, values), ids = layer_and_values, torch.tensor([[3, 19], [0, -1]])
    reads = [lambda w: w[ids], lambda w: w[2:9:3], lambda w: w[4], lambda w: w[:, 5], lambda w: w.T * 2, torch.sum]
    for read in (*reads, lambda w: F.embedding(ids.abs(), w), lambda w: w.index_select(0, ids[0]), torch.Tensor.double):
        for context in (torch.no_grad, torch.inference_mode):
            with context():
                assert torch.equal(read(layer.weight.detach()), read(values))


def test_a_transposed_packed_tensor_multiplies_from_the_right(monkeypatch):
    (matrix, values), x = packed_and_values("MXFP4", 20, 64), torch.randn(3, 64)
    stack = PackedTensor(matrix._replace(panels=matrix.panels[None]), is_transposed=True)
    assert torch.equal(copy.deepcopy(stack).expanded(), values.T[None])
    assert torch.equal(stack[0][5], values[:, 5])
    monkeypatch.delattr(PackedTensor, "expanded")
    assert torch.equal(x @ stack[torch.tensor(0)], packed_linear(x, matrix))


def test_a_layer_stays_packed_when_it_is_copied_or_cast(layer_and_values):
    (layer, values), x = layer_and_values, torch.randn(2, 3, 64)
    half = copy.deepcopy(layer).to(torch.bfloat16)
    assert isinstance(half.weight, PackedTensor)
    assert half.weight.panels.data_ptr() != layer.weight.panels.data_ptr()
    expected = F.linear(rounded_inputs(x.bfloat16().flatten(0, 1)), values, half.bias.float())
    assert_close(half(x.bfloat16()), expected.view(2, 3, 20))
    with torch.inference_mode():
        assert isinstance(layer.weight.to(torch.float16), PackedTensor)
    assert layer.to("meta").weight.panels.is_meta


def test_gradients_pass_through_a_packed_layer_but_never_reach_it(layer_and_values):
    (layer, values), x = layer_and_values, torch.randn(3, 64, requires_grad=True)
    layer(x).sum().backward()
    assert_close(x.grad, values.sum(0).expand(3, -1))
    assert_close(layer.bias.grad, torch.full((20,), 3.0))
    writes = [lambda w: w.data.add_(1), lambda w: w.__setitem__(0, 1), lambda w: torch.add(values, 1, out=w)]
    for write in (*writes, lambda w: operator.iadd(w.data, values), lambda w: setattr(w, "data", values)):
        with pytest.raises(RuntimeError, match="cannot be written"):
            write(layer.weight)
    with pytest.raises(RuntimeError, match="cannot be trained"):
        layer.requires_grad_()(x)


@every_format
def test_rows_are_copied_between_packed_matrices(format):
    (source, values), (destination, expected) = (packed_and_values(format, rows, width(format)) for rows in (37, 32))
    ids, places = torch.tensor([36, 0, 17, 17]), torch.tensor([1, 31, 16, 5])
    copy_packed_rows(source, ids, destination, places)
    assert torch.equal(unpack_reference(destination, torch.arange(32)), expected.index_copy(0, places, values[ids]))
