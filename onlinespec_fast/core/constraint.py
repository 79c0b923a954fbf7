"""What limits the tokens that may follow a text: a grammar, or a continuation that is given."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from onlinespec_kernels.token_masks import mask_bytes

_FEW_TOKENS = 8


class Constraint:
    """Allows every token. A subclass is a state of some stricter rule, and never changes once it is made."""

    mask: np.ndarray | None = None  # as in `token_masks.py`, but of any length: tokens past its end are ruled out

    def after(self, token: int) -> "Constraint":
        """Returns the state after an allowed token. Raises ValueError if the rule is too complex to go on."""
        return self

    def allows(self, token: int) -> bool:
        mask = self.mask
        return mask is None or (token >> 3 < len(mask) and bool(mask[token >> 3] >> (token & 7) & 1))

    @cached_property
    def choices(self) -> list[int]:
        """The allowed tokens if they are few, and else none."""
        if self.mask is None or np.count_nonzero(self.mask) > _FEW_TOKENS:
            return []
        places = np.flatnonzero(self.mask).tolist()
        tokens = [token for place in places for token in range(8 * place, 8 * place + 8) if self.allows(token)]
        return tokens if len(tokens) <= _FEW_TOKENS else []

    def write_mask(self, out: np.ndarray) -> None:
        """Writes the mask at the length that a model's vocabulary has."""
        if self.mask is None:
            out[:] = 0xFF
        else:
            out[: len(self.mask)], out[len(self.mask) :] = self.mask[: len(out)], 0


class ForcedTokens(Constraint):
    """Allows only the given tokens, in their order, and anything after the last."""

    def __init__(self, tokens: Sequence[int], index: int = 0) -> None:
        self._tokens, self._index = tokens, index
        self.mask = np.zeros(mask_bytes(tokens[index] + 1), np.uint8)
        self.mask[-1] = 1 << (tokens[index] & 7)

    def after(self, token: int) -> Constraint:
        return ForcedTokens(self._tokens, self._index + 1) if self._index + 1 < len(self._tokens) else Constraint()
