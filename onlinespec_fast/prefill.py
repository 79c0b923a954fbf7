"""Caches each prompt but for its last token, which becomes the first tree's root."""

from collections.abc import Sequence

import torch

from .batch import Batch
from .prefixes import shared_length
from .request import Request
from .targets import Target


def prefill(target: Target, batch: Batch, request: Request, taps: Sequence[int], held: list[list[int]]) -> None:
    """`held` lists the tokens already cached in each row. A prefix that any row holds is copied, not computed."""
    held = [*held, *[[]] * len(request.prompts)][: batch.rows]
    batch.lengths.zero_()
    batch.ends.zero_()  # rows that only fill the bucket never advance
    batch.host_lengths[:] = [len(prompt) - 1 for prompt in request.prompts]
    for row, prompt in enumerate(request.prompts):
        cached = prompt[:-1]
        shared = [shared_length(cached, tokens) for tokens in held]
        reused = max(shared)
        if shared[row] < reused:
            source = shared.index(reused)
            batch.cache.entries[:, row, :, :reused] = batch.cache.entries[:, source, :, :reused]
            batch.features[row, :reused] = batch.features[source, :reused]
        batch.text[row, : len(prompt)] = torch.tensor(prompt, device=target.device)
        batch.lengths[row], batch.ends[row] = reused, len(cached) + request.max_new_tokens
        one = slice(row, row + 1)
        tokens, features = batch.text[one, reused : len(cached)], batch.features[one, reused:]
        target.prefill(tokens, batch.cache.rows(one), request.prefill_chunk, taps, features)
        held[row] = cached
