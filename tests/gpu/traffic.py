"""Lets an engine serve on the meta device, and counts what it asks of it."""

import weakref

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import AutoModelForCausalLM, LlamaConfig, Qwen3Config

from onlinespec_fast.runtime.tape import _ALLOCATIONS, tensors_in
from onlinespec_kernels import Packed, PackedTensor
from onlinespec_kernels.packed_tensor import stored
from onlinespec_kernels.packing import FORMATS

aten = torch.ops.aten
_8B = {"hidden_size": 4096, "num_attention_heads": 32, "num_key_value_heads": 8, "head_dim": 128}
CONFIGS = {
    "Llama-3-8B": LlamaConfig(
        vocab_size=128256, intermediate_size=14336, num_hidden_layers=32, max_position_embeddings=131072, **_8B
    ),
    "Qwen3-8B": Qwen3Config(
        vocab_size=151936, intermediate_size=12288, num_hidden_layers=36, max_position_embeddings=40960, **_8B
    ),
}


def meta_model(name, **changes):
    config = type(CONFIGS[name])(**CONFIGS[name].to_dict() | {"layer_types": None} | changes)
    with torch.device("meta"):
        return AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16).eval()


def pack_layer(layer, format, order=None):
    """Gives a layer on the meta device a packed weight."""
    (outputs, inputs), dtype = layer.weight.shape, layer.weight.dtype
    panels = torch.empty(outputs // 16, FORMATS[format].panel_bytes(inputs), dtype=torch.uint8, device="meta")
    layer.weight = torch.nn.Parameter(PackedTensor(Packed(panels, format, outputs, inputs, order), dtype), False)


def q4_k_m(model):
    """Packs a meta model as that mix does in the layers to which it gives the most bits."""
    for name, layer in model.named_modules():
        if isinstance(layer, torch.nn.Linear | torch.nn.Embedding):
            pack_layer(layer, "Q6_K" if name.endswith(("v_proj", "down_proj", "lm_head")) else "Q4_K")
    return model


class HostData(TorchFunctionMode):
    """A meta tensor that is made from a list never reaches the dispatcher, but on a GPU it is a blocking upload."""

    def __init__(self, transfers):
        super().__init__()
        self.transfers = transfers

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if function in (torch.tensor, torch.as_tensor, torch.Tensor.new_tensor) and result.is_meta:
            self.transfers.append("blocking upload")
        return result


class Traffic(TorchDispatchMode):
    """A read gives zeros, but that a round's report says that each row has advanced by one token."""

    def __init__(self):
        super().__init__()
        self.transfers, self.operations, self.live, self.peak = [], [], 0, 0
        self.counts_memory, self._storages = True, weakref.WeakSet()

    def hold(self, tensor):
        if (storage := stored(tensor).untyped_storage()) not in self._storages:
            self._storages.add(storage)
            self._change(size := storage.nbytes() * self.counts_memory)
            weakref.finalize(storage, self._change, -size)

    def _change(self, size):
        self.live += size
        self.peak = max(self.peak, self.live)

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if operation is aten._to_copy.default and args[0].is_meta and kwargs.get("device") == torch.device("cpu"):
            self.transfers.append("read")
            read = torch.zeros(args[0].shape, dtype=kwargs.get("dtype") or args[0].dtype)
            return read.index_fill_(1, torch.tensor(0), 1) if read.dtype == torch.int32 else read
        result = operation(*args, **kwargs)
        on_device = [tensor for tensor in tensors_in(result) if tensor.is_meta]
        for tensor in on_device:
            self.hold(tensor)
        if on_device and any(tensor.is_cpu and tensor.dim() for tensor in tensors_in(args)):
            is_waited_for = not (kwargs.get("non_blocking") or args[2:] == (True,))
            self.transfers.append("blocking upload" if is_waited_for else "upload")
        elif on_device and not operation.is_view and operation.overloadpacket not in (*_ALLOCATIONS, aten._unsafe_view):
            self.operations.append(operation)
        return result
