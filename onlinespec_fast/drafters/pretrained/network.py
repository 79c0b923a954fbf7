"""What a pretrained drafter asks of its model. Every kind is a transformers model that the fused runner runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM

from onlinespec_kernels._native import StepKind

from ...core.cache import Stores
from ...kv_cache.pages import Pages
from ...quantised.quantizing import is_quantised, pack_model
from ...targets import FusedTarget, Target
from ...targets.parts import Placement
from ..feature import obstacle
from .sources import EMBEDDING, HEAD, HeadSource, Source


class Network(ABC):
    """A model that gives hidden states for a tree's nodes, which `runner.head` turns into logits."""

    name: ClassVar[str]
    step_kind = StepKind.children
    lag = 0  # slot t of its cache is for token t + lag
    most_unread = 0  # how many tokens before the root a round's first step may take along
    block = 0  # with `StepKind.block`, how many tokens after the root a step guesses
    taps: tuple[int, ...] = ()
    runner: FusedTarget

    @abstractmethod
    def __init__(self, source: Source, target: Target) -> None:
        """Reads the weights, or before that raises ValueError if they cannot draft for the target."""

    def make_stores(self, pages: Pages, targets: Stores) -> Stores:
        """Returns the stores that its attention reads. `targets` are the target's."""
        return pages.stores(self.runner.layout)

    def fill_cache(self, tokens: Tensor, features: Tensor, placement: Placement) -> None:
        """Caches slots of the text, given their tokens [n] and the target's features [n, taps * hidden] there."""
        raise NotImplementedError

    def feedback(self, hidden: Tensor) -> Tensor:
        """Returns what stands in for the target's features below a drafted node, given its hidden state."""
        return hidden

    @abstractmethod
    def step(self, tokens: Tensor, states: Tensor | None, placement: Placement) -> Tensor:
        """Returns the hidden states [n, width] of nodes [n]. With a `lag`, `states` are those of their parents."""

    def _hidden_states(self, inputs: Tensor, placement: Placement) -> Tensor:
        runner = self.runner
        hidden = inputs.new_empty(len(inputs), runner.hidden_size, dtype=runner.dtype)
        runner.run(inputs, placement, (runner.layers,), hidden)
        return hidden


def check_size(what: str, own: Any, targets: Any) -> None:
    if own != targets:
        raise ValueError(f"it was made for a model whose {what} is {own}, not {targets}")


def read_head(
    source: Source, config: Any, target: Target, wiring: Callable[[Any], dict[str, nn.Module]]
) -> FusedTarget:
    """Builds a head as a causal LM of this `config`, with the modules that `wiring` makes for it, and reads it.

    It borrows the target's embedding and head unless it has its own, and is quantised if the target is.
    """
    assert isinstance(source, HeadSource)
    if (reason := obstacle(target)) is not None:
        raise ValueError(reason)
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(config, dtype=target.dtype, trust_remote_code=False)
        for name, module in wiring(model).items():
            model.add_module(name, module.to(target.dtype))
    lent = {EMBEDDING: target.embedding, HEAD: target.head}
    borrowed = [name for name in lent if not (source.holds(name) or name in model.all_tied_weights_keys)]
    source.read_head(model, borrowed)
    if any(map(is_quantised, target.model.parameters())):
        pack_model(model, "q8_0", target.dtype)
    for name in borrowed:
        model.get_submodule(name.removesuffix(".weight")).weight = nn.Parameter(lent[name], requires_grad=False)
    return FusedTarget(model.to(target.device).eval())
