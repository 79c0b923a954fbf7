"""A layer's mixture of experts on the fused kernels."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor, nn

from onlinespec_kernels import (
    Packed,
    PackedTensor,
    Router,
    clamped_swiglu,
    combine,
    grouped_linear,
    permute,
    route,
    scale_add,
    swiglu,
)

from .parts import Body, Norm, Placement, Scratch
from .projections import Projection, project


@dataclass(frozen=True)
class Experts:
    """A gated MLP for each expert, whose matrices are stacked as transformers holds them."""

    gate_up: Tensor  # [experts, 2 * width, hidden]
    down: Tensor  # [experts, hidden, width]
    activation: str
    gate_up_bias: Tensor | None = None
    down_bias: Tensor | None = None
    is_transposed: bool = False  # each matrix is [inputs, outputs]
    clamp: tuple[float, float] | None = None  # the alpha and the limit of `clamped_swiglu`, if that is the activation

    def _stack(self, weights: Tensor) -> Tensor | Packed:
        return weights.matrix if isinstance(weights, PackedTensor) else weights.mT if self.is_transposed else weights

    def __call__(self, rows: Tensor, starts: Tensor, scratch: Scratch) -> Tensor:
        """Replaces each expert's rows with its outputs."""
        width, each = self.down.shape[1 if self.is_transposed else 2], len(rows) // scratch.tokens
        both = scratch.take("experts' gate and up", 2 * width * each).view(len(rows), -1)
        grouped_linear(rows, starts, self._stack(self.gate_up), self.gate_up_bias, out=both)
        if self.clamp is None:
            gate, up = both.chunk(2, 1)
            gated = swiglu(gate, up, activation=self.activation, out=gate)
        else:
            gated = clamped_swiglu(both, *self.clamp, out=scratch.take("gated", width * each).view(len(rows), -1))
        return grouped_linear(gated, starts, self._stack(self.down), self.down_bias, out=rows)


class SharedExpert(NamedTuple):
    """An MLP that every token goes through, and the projection to the logit of its weight."""

    mlp: Body
    gate: Projection


class NormedInputs(NamedTuple):
    """Gemma 4's router and experts each normalise the stream for themselves."""

    for_router: Norm
    router_factor: float
    for_experts: Norm


@dataclass(frozen=True)
class Mixture:
    """Routes the tokens, runs each expert on its own, and adds up the results. It leaves x as it is."""

    logits: Projection
    router: Router
    experts: Experts
    shared: SharedExpert | None = None
    norms: NormedInputs | None = None

    def __call__(self, x: Tensor, placement: Placement, scratch: Scratch) -> Tensor:
        hidden, routed, shared = x.shape[1], x, None
        if self.norms is not None:
            routed = self.norms.for_router(x, out=scratch.take("routed", hidden))
            scale_add(routed, self.norms.router_factor, out=routed)
            x = self.norms.for_experts(x, out=scratch.take("for experts", hidden))
        if self.shared is not None:
            output = self.shared.mlp(x, placement, scratch)
            logits, gate = project(x, [self.logits, self.shared.gate], scratch)
            shared = output, gate
        else:
            (logits,) = project(routed, [self.logits], scratch)
        routes, buffer = route(logits, self.router, placement.ancestors), scratch.take("rows", self.router.k * hidden)
        rows, places, starts = permute(x, routes.experts, self.logits.outputs, out=buffer.view(-1, hidden))
        outputs = self.experts(rows, starts, scratch)
        return combine(outputs, places, routes.weights, shared, out=scratch.take("mixed", hidden))


class RoutedExperts(nn.Module):
    """Gemma 4's router and experts as one module, as other families have them, for when the kernels cannot run them."""

    def __init__(self, router: nn.Module, norm: nn.Module, experts: nn.Module) -> None:
        super().__init__()
        self.router, self.norm, self.experts = router, norm, experts

    def forward(self, x: Tensor) -> Tensor:
        tokens = x.flatten(0, -2)
        _, weights, chosen = self.router(tokens)
        return self.experts(self.norm(tokens), chosen, weights).view(x.shape)
