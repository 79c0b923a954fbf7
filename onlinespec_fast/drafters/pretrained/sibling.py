"""A sibling: a small language model with the target's tokenizer."""

from torch import Tensor

from onlinespec_kernels import PackedTensor
from onlinespec_kernels._native import StepKind
from onlinespec_kernels.backend import FLOAT_DTYPES
from onlinespec_kernels.packing import FORMATS

from ...quantised.quantizing import is_quantised, pack_model
from ...targets import FusedTarget, Target
from ...targets.parts import Placement
from ..tokenizer_check import check_same_tokenizer
from .network import Network
from .sources import Source


def _format_like(target: Target) -> str | None:
    """Returns the format in which a sibling's step costs about the share of a pass that its size suggests."""
    quantised = [each for each in target.model.parameters() if is_quantised(each)]
    bits = (FORMATS[each.format].bits for each in quantised if isinstance(each, PackedTensor))
    return None if not quantised else "q4_0" if min(bits, default=8) < 8 else "q8_0"


class Sibling(Network):
    """Reads tokens alone, so one step can score a whole path, and what it has read of the text stays cached."""

    name = "sibling"

    def __init__(self, source: Source, target: Target) -> None:
        check_same_tokenizer(source.model_config(), target.model.config)
        model = source.read_model(target.dtype)
        if (format := _format_like(target)) is not None:
            pack_model(model, format, target.dtype)
        for tensor in model.state_dict(keep_vars=True).values():  # `to` would round RoPE's frequencies too
            if tensor.dtype in FLOAT_DTYPES:
                tensor.data = tensor.data.to(target.dtype)
        self.runner = FusedTarget(model.to(target.device))
        # A recurrent layer sees only the nodes of one pass, and its state moves only along the text.
        self.step_kind, self.most_unread = (StepKind.tree, 0) if self.runner.layout.states else (StepKind.paths, 7)

    def _readable(self, tokens: Tensor) -> Tensor:
        """The target may have added tokens, for which the sibling's last one stands in."""
        return tokens.clamp(max=len(self.runner.embedding) - 1)

    def fill_cache(self, tokens: Tensor, features: Tensor, placement: Placement) -> None:
        self.runner.run(self._readable(tokens), placement)

    def step(self, tokens: Tensor, states: Tensor | None, placement: Placement) -> Tensor:
        return self._hidden_states(self._readable(tokens), placement)
