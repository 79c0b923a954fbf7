"""The tokens that a drafter can propose: a small part of the target's, chosen by the traffic."""

import torch
from torch import Tensor

from ..core.feedback import Episode, Window, dense_logits

_DECAY = 0.999  # each time that tokens are counted


class DraftVocabulary:
    """Maps between tokens and draft ids, which are the columns of a drafter's logits."""

    def __init__(self, tokens: Tensor, counts: Tensor) -> None:
        self.tokens = tokens  # [size]: the token of each column of the drafter's logits
        self.counts = counts  # [vocabulary]: the probability that the target has lately given each token
        self.id_by_token = tokens.new_empty(len(counts))
        self.reindex()

    def __len__(self) -> int:
        return len(self.tokens)

    def reindex(self) -> None:
        """Rebuilds `id_by_token`, as any change of `tokens` requires. A token with no draft id gets `len(self)`."""
        self.id_by_token.fill_(len(self))
        self.id_by_token[self.tokens] = torch.arange(len(self), device=self.tokens.device)

    def draft_ids(self, tokens: Tensor) -> Tensor:
        return self.id_by_token[tokens]

    def admit(self, episode: Episode) -> None:
        self.admit_tokens(episode.top_ids.flatten(), episode.top_logprobs.exp().nan_to_num().flatten())

    def admit_tokens(self, tokens: Tensor, weights: Tensor) -> None:
        """Counts tokens, and gives frequent ones the draft ids of rarer ones. Every other token keeps its draft id."""
        self.counts.mul_(_DECAY).index_add_(0, tokens, weights)
        outside = self.counts * (self.id_by_token == len(self))
        newcomers = outside.topk(min(len(self), len(tokens)))
        rarest = self.counts[self.tokens].flip(0).sort(stable=True)  # of unseen tokens, high ids go first
        size = len(newcomers.values)
        draft_ids = len(self) - 1 - rarest.indices[:size]
        # The margin keeps two tokens of similar weight from trading places over and over.
        admitted = newcomers.values > 2 * rarest.values[:size] + 0.05
        self.tokens[draft_ids] = torch.where(admitted, newcomers.indices, self.tokens[draft_ids])
        self.reindex()

    def targets(self, window: Window) -> tuple[Tensor, Tensor]:
        """Returns the window's labels as logits [rows, size], and its weights: 0 if the top token has no draft id."""
        draft_ids = self.draft_ids(window.top_ids)
        return dense_logits(draft_ids, window.top_logits, len(self)), window.weights * (draft_ids[:, 0] < len(self))
