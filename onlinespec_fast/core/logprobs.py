"""Tokens with their log-probabilities, for the requests that ask for them."""

import torch
from torch import Tensor

MAX_LOGPROBS = 20  # alternatives for each token, as in OpenAI's API


class ScoredToken(int):
    """A token id with the model's own log-probabilities, from before any penalty, grammar, temperature or filter."""

    logprob: float
    top: dict[int, float]  # of the likeliest tokens in its place, best first


def scored_tokens(tokens: list[int], logits: Tensor, top: int) -> list[int]:
    """Returns the tokens as ScoredTokens, given the logits [tokens, vocabulary] that they were chosen from."""
    logprobs = logits.log_softmax(1, dtype=torch.float32)
    own = logprobs.gather(1, torch.tensor(tokens, dtype=torch.int64, device=logits.device)[:, None])[:, 0]
    best, ids = logprobs.topk(min(top, logits.shape[1]))
    scored = list(map(ScoredToken, tokens))
    for token, logprob, *likeliest in zip(scored, own.tolist(), ids.tolist(), best.tolist(), strict=True):
        token.logprob, token.top = logprob, dict(zip(*likeliest, strict=True))
    return list(scored)
