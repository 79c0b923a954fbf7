"""Qwen3.5's multi-token prediction: one of the family's full-attention layers, applied again for each token.

    hidden = norm(layer(fc([norm(embedding of token t + 1), norm(state at t)])))

The state is the target's last, after its final norm, or below the root the head's own `hidden`.
"""

import copy
from typing import Any

from torch import Tensor, nn

from ...targets import Target
from ...targets.parts import Placement, Scratch
from .network import Network, check_size, read_head
from .sources import WITH_MTP, HeadSource, Source

_NORMS = "pre_fc_norm_embedding", "pre_fc_norm_hidden"


def _wiring(model: Any) -> dict[str, nn.Module]:
    size, norm = model.config.hidden_size, model.model.norm
    return {"fc": nn.Linear(2 * size, size, bias=False)} | {name: copy.deepcopy(norm) for name in _NORMS}


class Mtp(Network):
    name = "mtp"
    lag = 1

    def __init__(self, source: Source, target: Target) -> None:
        assert isinstance(source, HeadSource)
        if target.config.model_type not in WITH_MTP:
            raise ValueError(f"it drafts for Qwen3.5's family, not for a {target.config.model_type} model")
        check_size("hidden size", source.head_config().get("hidden_size"), target.hidden_size)
        layer = {"num_hidden_layers": 1, "layer_types": ["full_attention"], "tie_word_embeddings": False}
        self.runner = runner = read_head(
            source, target.config.from_dict(target.config.to_dict() | layer), target, _wiring
        )
        self._norms = [runner.parts.norm(getattr(runner.model, name)) for name in _NORMS]
        self._fc, self.taps = runner.parts.projection(runner.model.fc), (target.layers,)

    def _fused(self, tokens: Tensor, states: Tensor) -> Tensor:
        both = states.new_empty(len(states), 2 * states.shape[1])
        inputs = self.runner.stack.embed_tokens(tokens).detach(), states
        for norm, x, half in zip(self._norms, inputs, both.chunk(2, 1), strict=True):
            norm(x, out=half)
        return self._fc(both, Scratch(both))

    def fill_cache(self, tokens: Tensor, features: Tensor, placement: Placement) -> None:
        self.runner.run(self._fused(tokens, features), placement)

    def step(self, tokens: Tensor, states: Tensor | None, placement: Placement) -> Tensor:
        assert states is not None
        return self._hidden_states(self._fused(tokens, states), placement)
