"""Decides whether the last request's cache may serve the start of the next."""

from collections.abc import Callable, Hashable
from itertools import takewhile
from operator import eq

import torch

from onlinespec_kernels.backend import backend_for, instruction_set
from onlinespec_kernels.checksum import checksum

from .graphs import Graphs
from .targets import FusedTarget, Target

# How many tokens take as long to prefill as the weights take to read, with a margin.
_WORTH_A_CHECKSUM = {"avx2": 12, "avx512": 24, "amx": 128}


def shared_length(first: list[int], second: list[int]) -> int:
    return sum(takewhile(bool, map(eq, first, second)))


class WeightChecksums:
    """Sees any write to the weights, even one that torch does not count."""

    def __init__(self, target: Target, graphs: Graphs) -> None:
        weights = (weight.detach().view(-1) for weight in target.model.parameters())
        self._pieces, self._graphs = [piece for weight in weights for piece in weight.split(2**30)], graphs
        self._sums = torch.zeros(len(self._pieces), 1, dtype=torch.int64, device=target.device)

    def _compute(self) -> None:
        for piece, out in zip(self._pieces, self._sums, strict=True):
            checksum(piece, out)

    def __call__(self) -> Hashable:
        self._graphs.run("checksums", self._compute)
        return self._sums.numpy().tobytes()


class Prefixes:
    def __init__(self, target: Target, reuse: bool | None, graphs: Graphs) -> None:
        """True trusts torch's count of writes to the weights. None reuses only what is provably unchanged."""
        self._stamp_weights: Callable[[], Hashable] = target.weights_version
        self._least = 1  # shared tokens for which a stamp is worth taking
        # Adapters and hooks can change what a model computes without touching a weight.
        self._enabled = reuse is not False and isinstance(target, FusedTarget)
        if reuse is None and self._enabled:
            # Only these kernels round a token alike whichever tokens share its pass.
            self._enabled = backend_for(target.embedding) == "native" and instruction_set() in _WORTH_A_CHECKSUM
            self._enabled &= target.dtype != torch.float32 and all(w.is_contiguous() for w in target.model.parameters())
            if self._enabled:
                self._stamp_weights, self._least = WeightChecksums(target, graphs), _WORTH_A_CHECKSUM[instruction_set()]
        self._held: list[list[int]] = []
        self._stamp: Hashable = None  # of the weights with which the held rows were computed, if known

    def take(self, prompts: list[list[int]]) -> list[list[int]]:
        """The tokens that each row of the cache still validly holds. The rows are about to be overwritten."""
        held, before, self._held = self._held, self._stamp, []
        worth_it = any(shared_length(prompt, tokens) >= self._least for prompt in prompts for tokens in held)
        self._stamp = self._stamp_weights() if self._enabled and (worth_it or self._least == 1) else None
        return held if self._stamp is not None and self._stamp == before else []

    def keep(self, rows: list[list[int]]) -> None:
        self._held = rows if self._enabled else []

    def forget(self) -> None:
        self._held = []
