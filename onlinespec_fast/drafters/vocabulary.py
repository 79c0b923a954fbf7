"""The tokens that a drafter can propose: a small part of the target's, chosen by the traffic."""

import torch
from torch import Tensor

from ..feedback import Episode, Window

_DECAY = 0.999  # per episode


class DraftVocabulary:
    def __init__(self, tokens: Tensor, vocabulary: int) -> None:
        self.tokens = tokens  # [slots]: the token of each column of the drafter's logits
        self.counts = tokens.new_zeros(vocabulary, dtype=torch.float32)
        self._slots = tokens.new_empty(vocabulary)
        self.reindex()

    def __len__(self) -> int:
        return len(self.tokens)

    def reindex(self) -> None:
        """Must follow any change of `tokens`. A token without a slot maps to one past the last."""
        self._slots.fill_(len(self))
        self._slots[self.tokens] = torch.arange(len(self), device=self.tokens.device)

    def admit(self, episode: Episode) -> None:
        """Gives the target's frequent choices the slots of rarer tokens. Every other token keeps its slot."""
        self.counts.mul_(_DECAY).index_add_(
            0, episode.top_ids.flatten(), episode.top_logprobs.exp().nan_to_num().flatten()
        )
        outside = self.counts * (self._slots == len(self))
        newcomers = outside.topk(min(len(self), episode.top_ids.numel()))
        rarest = self.counts[self.tokens].flip(0).sort(stable=True)  # of unseen tokens, high ids go first
        size = len(newcomers.values)
        slots = len(self) - 1 - rarest.indices[:size]
        # The margin keeps two tokens of similar weight from trading places over and over.
        admitted = newcomers.values > 2 * rarest.values[:size] + 0.05
        self.tokens[slots] = torch.where(admitted, newcomers.indices, self.tokens[slots])
        self.reindex()

    def targets(self, window: Window) -> tuple[Tensor, Tensor]:
        """The window's labels as logits [rows, slots], and its weights less the rows whose favourite has no slot."""
        slots = self._slots[window.top_ids]
        logits = window.top_logits.new_full((window.rows, len(self) + 1), -torch.inf)
        return logits.scatter_(1, slots, window.top_logits)[:, :-1], window.weights * (slots[:, 0] < len(self))
