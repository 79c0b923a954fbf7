"""Tells whether a model's weights are still those from which a cached prefix was computed."""

from collections.abc import Hashable

import torch
from torch import Tensor, nn

from onlinespec_kernels import PackedTensor
from onlinespec_kernels.backend import FLOAT_DTYPES, backend_for, instruction_set
from onlinespec_kernels.checksum import checksum

from ..core.tensors import count_writes
from ..runtime.graphs import Graphs
from ..targets import FusedTarget, Target

# How many tokens take as long to prefill as the weights take to read, with a margin. Only AVX2's is measured.
_WORTH_A_CHECKSUM = {"portable": 12, "neon": 12, "avx2": 12, "avx-vnni": 12, "avx512": 24, "amx": 128, "triton": 256}


def _tensors(target: Target) -> list[Tensor]:
    """Returns what can be written, which packed weights cannot. Some buffers scale a layer, or choose experts."""
    buffers = (each for each in target.model.buffers() if each.is_floating_point())
    return [*(each for each in target.model.parameters() if not isinstance(each, PackedTensor)), *buffers]


class WriteCounts:
    """Sees the writes that torch counts, which leaves out those made through `.data`. It costs next to nothing."""

    least_tokens = 1  # a shorter prompt is not worth a stamp

    def __init__(self, target: Target) -> None:
        self._weights = _tensors(target)

    def writes(self) -> int:
        return count_writes(self._weights)

    def compute(self) -> None:
        """Does a stamp's work on the device, without reading its result."""

    def stamp(self) -> Hashable:
        return self.writes()


class Checksums(WriteCounts):
    """Reads every weight, and so sees any write that changes a tensor's 32-bit checksum."""

    def __init__(self, target: Target, graphs: Graphs, least_tokens: int) -> None:
        super().__init__(target)
        weights = (weight.detach().view(-1) for weight in self._weights if weight.numel())
        self._pieces, self._graphs = [piece for weight in weights for piece in weight.split(2**30)], graphs
        self._sums = torch.zeros(len(self._pieces), 1, dtype=torch.int64, device=target.device)
        self.least_tokens = least_tokens

    def _sum_pieces(self) -> None:
        for piece, out in zip(self._pieces, self._sums, strict=True):
            checksum(piece, out)

    def compute(self) -> None:
        self._graphs.run(("checksums",), self._sum_pieces)

    def stamp(self) -> Hashable:
        self.compute()
        return self.writes(), self._sums.cpu().numpy().tobytes()


def make_stamps(target: Target, reuse: bool | None, graphs: Graphs) -> WriteCounts | None:
    """Returns the stamps that the engine's `reuse_prefix` asks for, or None if no prefix may outlive its request."""
    # A model that we do not know may compute its keys from more than its weights and the text.
    if reuse is False or not isinstance(target, FusedTarget):
        return None
    if reuse:
        return WriteCounts(target)
    backend = backend_for(target.embedding)
    is_plain = (
        type(w) in (nn.Parameter, Tensor) and w.dtype in FLOAT_DTYPES and w.is_contiguous() for w in _tensors(target)
    )
    if backend == "reference" or not all(is_plain):
        return None
    kernels = instruction_set() if backend == "native" else backend
    return Checksums(target, graphs, _WORTH_A_CHECKSUM.get(kernels, _WORTH_A_CHECKSUM["avx512"]))
