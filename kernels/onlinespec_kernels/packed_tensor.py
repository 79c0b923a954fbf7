"""A packed matrix that stands in for the weight of an ordinary `nn.Linear` or `nn.Embedding`."""

from __future__ import annotations

import inspect
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from .backend import FLOAT_DTYPES
from .packed_linear import packed_linear, unpack_rows
from .packing import Packed

aten = torch.ops.aten
# Never raised as a TypeError, on which Python would retry `a += b` as `a = a + b`.
_READ_ONLY = "a packed weight cannot be written; load the model expanded to change it"


class PackedTensor(Tensor):
    """A read-only tensor in the packed layout. It has the shape of its values and the dtype of the activations.

    `F.linear`, `F.embedding` and indexing by rows run on the packed bytes, and `to` keeps them. Any other operation
    gets the values, expanded for that one use. With three dimensions it is a stack of matrices, one for each expert.
    One that `is_transposed` has the shape [..., inputs, outputs], and `x @ it` runs on the bytes instead.
    """

    panels: Tensor
    order: Tensor | None
    format: str
    is_transposed: bool

    @staticmethod
    def __new__(
        cls: Any, matrix: Packed, dtype: torch.dtype = torch.float32, is_transposed: bool = False
    ) -> PackedTensor:
        """Wraps `matrix` without a copy. For a stack, `matrix.panels` has an extra leading dimension."""
        shape = *matrix.panels.shape[:-2], *(matrix.outputs, matrix.inputs)[:: -1 if is_transposed else 1]
        self = Tensor._make_wrapper_subclass(cls, shape, dtype=dtype, device=matrix.panels.device)
        self.panels, self.format, self.order = matrix.panels, matrix.format, matrix.order
        self.is_transposed = is_transposed
        return self

    @property
    def matrix(self) -> Packed:
        outputs, inputs = self.shape[-2:][:: -1 if self.is_transposed else 1]
        return Packed(self.panels, self.format, outputs, inputs, self.order)

    def _with(self, panels: Tensor, dtype: torch.dtype | None = None) -> PackedTensor:
        order = None if self.order is None else self.order.to(panels.device)
        return PackedTensor(self.matrix._replace(panels=panels, order=order), dtype or self.dtype, self.is_transposed)

    def rows(self, ids: Tensor) -> Tensor:
        """Returns the rows `ids` as floats [*ids.shape, inputs]."""
        out = self.panels.new_empty(*ids.shape, self.shape[-1], dtype=self.dtype)
        if ids.numel():
            unpack_rows(self.matrix, ids.flatten().to(self.device, torch.int64), out=out.view(-1, self.shape[-1]))
        return out

    def expanded(self) -> Tensor:
        if self.dim() == 3:
            return torch.stack([self._with(panels).expanded() for panels in self.panels])
        if self.is_transposed:
            return PackedTensor(self.matrix, self.dtype).expanded().T.contiguous()
        return self.rows(torch.arange(len(self), device=self.device))

    def __getitem__(self, index: Any) -> Tensor:
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        is_ids = isinstance(first, Tensor) and first.dtype in (torch.int32, torch.int64)
        if self.dim() == 3 and not rest and (type(first) is int or (is_ids and first.dim() == 0)):
            return self._with(self.panels[first])
        if self.dim() == 3 or self.is_transposed or rest or not (is_ids or type(first) in (int, slice)):
            return self.expanded()[index]
        return self.rows(torch.arange(len(self), device=self.device)[first])

    def __setitem__(self, index: Any, value: Any) -> None:
        raise RuntimeError(_READ_ONLY)

    def storage(self) -> Any:
        """Refuses to give a storage, which safetensors asks for when it saves a tensor."""
        raise RuntimeError("a packed weight cannot be saved as floats; load the model expanded to save it")

    def __repr__(self) -> str:  # type: ignore[override]
        return f"PackedTensor({self.format}, {list(self.shape)}, dtype={self.dtype}, device={self.device})"

    # With these two, `nn.Module.to` moves the bytes along with the tensor.
    def __tensor_flatten__(self) -> tuple[list[str], Any]:
        return ["panels"] + ["order"] * (self.order is not None), (self.format, self.dtype, self.is_transposed)

    @staticmethod
    def __tensor_unflatten__(parts: dict[str, Tensor], context: Any, shape: Any, stride: Any) -> PackedTensor:
        format, dtype, is_transposed = context
        outputs, inputs = shape[-2:][:: -1 if is_transposed else 1]
        return PackedTensor(Packed(parts["panels"], format, outputs, inputs, parts.get("order")), dtype, is_transposed)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Routes the functions that run on packed bytes. It precedes any capturing mode, which sees plain tensors."""
        with torch._C.DisableTorchFunctionSubclass():
            return _ON_BYTES.get(function, function)(*args, **kwargs or {})

    @classmethod
    def __torch_dispatch__(cls, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        self, kwargs = args[0], kwargs or {}
        # Inference mode hands over composite operations whole, `to` among them.
        if (result := operation.decompose(*args, **kwargs)) is not NotImplemented:
            return result
        # A view shares its base's version counter, so both must be inference tensors, or neither.
        if operation.is_view and self.is_inference() != torch.is_inference_mode_enabled():
            with torch.inference_mode(self.is_inference()), torch.no_grad():
                return cls.__torch_dispatch__(operation, types, args, kwargs)
        if operation in (aten.detach.default, aten.alias.default):
            return self._with(self.panels)
        if operation is aten.clone.default:
            return self._with(self.panels.clone())
        if operation is aten._to_copy.default and kwargs.get("dtype", self.dtype) in FLOAT_DTYPES:
            return self._with(self.panels.to(kwargs.get("device", self.device)), kwargs.get("dtype"))
        if operation.overloadpacket in (aten.new_empty, aten.new_zeros, aten.new_full, aten.new_ones):
            return operation(self.panels.new_empty(0, dtype=self.dtype), *args[1:], **kwargs)
        given = dict(zip((each.name for each in operation._schema.arguments), args, strict=False)) | kwargs
        written = [given.get(each.name) for each in operation._schema.arguments if each.is_write]
        if any(isinstance(each, PackedTensor) for each in tree_leaves(written)):
            raise RuntimeError(_READ_ONLY)
        args, kwargs = tree_map_only(PackedTensor, PackedTensor.expanded, (args, kwargs))
        return operation(*args, **kwargs)


def expanded(tensor: Tensor) -> Tensor:
    """Returns a packed tensor's values, or any other tensor itself."""
    return tensor.expanded() if isinstance(tensor, PackedTensor) else tensor


def select_rows(matrix: Tensor, ids: Tensor, *, out: Tensor) -> None:
    if isinstance(matrix, PackedTensor):
        unpack_rows(matrix.matrix, ids, out=out)
    else:
        torch.index_select(matrix, 0, ids, out=out)


def stored(tensor: Tensor) -> Tensor:
    """Returns the plain tensor that holds a tensor's memory. Packed bytes are seen as float16."""
    return tensor.panels.view(torch.float16) if isinstance(tensor, PackedTensor) else tensor


class _Product(torch.autograd.Function):
    """`packed_linear` with autograd. The weight is frozen, and the gradient ignores the rounding of x."""

    @staticmethod
    def forward(context: Any, x: Tensor, bias: Tensor | None, weight: PackedTensor) -> Tensor:
        context.weight = weight
        return packed_linear(x, weight.matrix, bias)

    @staticmethod
    def backward(context: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        for_x, for_bias, _ = context.needs_input_grad
        return grads[0] @ context.weight.expanded() if for_x else None, grads[0].sum(0) if for_bias else None, None


def _is_frozen_matrix(weight: Tensor, is_transposed: bool = False) -> bool:
    if isinstance(weight, PackedTensor) and weight.requires_grad and torch.is_grad_enabled():
        raise RuntimeError("a packed weight cannot be trained; freeze it, and train an adapter")
    return isinstance(weight, PackedTensor) and weight.dim() == 2 and weight.is_transposed == is_transposed


def _linear(input: Tensor, weight: Any, bias: Tensor | None = None) -> Tensor:
    """Implements `F.linear` on a packed weight. The product has the weight's dtype, whatever autocast would choose."""
    if not _is_frozen_matrix(weight) or not input.numel():
        return F.linear(input, weight, bias)
    x = expanded(input).reshape(-1, input.shape[-1]).to(weight.dtype)
    return _Product.apply(x, bias, weight).view(*input.shape[:-1], len(weight))


def _matmul(input: Tensor, other: Any) -> Tensor:
    if not _is_frozen_matrix(other, is_transposed=True):
        return torch.matmul(input, other)
    return _linear(input, PackedTensor(other.matrix, other.dtype))


def _embedding(
    input: Tensor, weight: Any, padding_idx: Any = None, max_norm: Any = None, *rest: Any, **more: Any
) -> Tensor:
    if not _is_frozen_matrix(weight) or max_norm is not None:
        return F.embedding(input, weight, padding_idx, max_norm, *rest, **more)
    return weight.rows(input)


def _set_data(tensor: Tensor, data: Tensor) -> None:
    """Implements `tensor.data = data`. torch would take only the shape and dtype, and silently lose the new values."""
    if not (isinstance(tensor, PackedTensor) and isinstance(data, PackedTensor)):
        raise RuntimeError(_READ_ONLY)
    tensor.data = data
    tensor.panels, tensor.format, tensor.order = data.panels, data.format, data.order
    tensor.is_transposed = data.is_transposed


_ON_BYTES: dict[Any, Any] = {F.linear: _linear, F.embedding: _embedding, Tensor.matmul: _matmul}
_ON_BYTES[inspect.getattr_static(Tensor, "data").__set__] = _set_data
