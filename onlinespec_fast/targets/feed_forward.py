"""The parts of a fused model that treat every token by itself."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from onlinespec_kernels import scale_add, swiglu

from .parts import Body, Norm, Placement, Scratch
from .projections import Projection, project, project_gated


@dataclass(frozen=True)
class Mlp:
    """A gated MLP: output(activation(gate) * up)."""

    inputs: Sequence[Projection]  # gate and up, or one that holds them end to end
    output: Projection
    activation: str = "silu"

    def __call__(self, x: Tensor, placement: Placement, scratch: Scratch) -> Tensor:
        return self.output(project_gated(x, self.inputs, self.activation, scratch), scratch)


@dataclass(frozen=True)
class ExpertsBesideMlp:
    """The sum of an MLP and a mixture of experts, each with norms of its own. It leaves x, the stream, as it is."""

    before_mlp: Norm
    mlp: Body
    after_mlp: Norm
    experts: Body
    after_experts: Norm

    def __call__(self, x: Tensor, placement: Placement, scratch: Scratch) -> Tensor:
        dense = self.before_mlp(x, out=scratch.take("beside", x.shape[1]))
        self.after_mlp(self.mlp(dense, placement, scratch), out=dense)
        return scale_add(dense, added=self.after_experts(self.experts(x, placement, scratch)), out=dense)


@dataclass(frozen=True)
class LayerInputs:
    """Gemma 4's second embedding, of which each layer mixes a slice into the stream."""

    projection: Projection
    norm: Norm
    size: int  # of a slice
    projection_factor: float
    factor: float

    def prepare(self, embedded: Tensor, looked_up: Tensor, scratch: Scratch) -> None:
        """Computes all layers' inputs from the tokens' two embeddings. Call it before the first layer."""
        (inputs,) = project(embedded, [self.projection], scratch, [self.all_in(scratch)])
        self.norm(scale_add(inputs, self.projection_factor, out=inputs).view(-1, self.size))
        scale_add(scale_add(inputs, added=looked_up, out=inputs), self.factor, out=inputs)

    def all_in(self, scratch: Scratch) -> Tensor:
        return scratch.take("layer inputs", self.projection.outputs)


@dataclass(frozen=True)
class LayerInputGate:
    """Gemma 4's branch that gates one layer's slice of `LayerInputs` and projects it into the stream."""

    inputs: LayerInputs
    layer: int
    gate: Projection
    output: Projection
    activation: str

    def __call__(self, x: Tensor, placement: Placement, scratch: Scratch) -> Tensor:
        (gate,) = project(x, [self.gate], scratch)
        own = self.inputs.all_in(scratch).narrow(1, self.layer * self.inputs.size, self.inputs.size)
        return self.output(swiglu(gate, own, activation=self.activation, out=gate), scratch)
