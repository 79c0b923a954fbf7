"""The k likeliest tokens of each row, with their log-probabilities."""

import torch
from torch import Tensor

from .backend import backend_for, run_native
from .checks import check, unit_stride


def top_tokens_reference(logits: Tensor, k: int) -> tuple[Tensor, Tensor]:
    logprobs, ids = logits.log_softmax(-1, dtype=torch.float32).topk(k)
    return ids, logprobs


def top_tokens(logits: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """logits [rows, vocabulary] to ids and float32 log-probabilities [rows, k], likeliest first.

    Off the CPU this is torch's own top-k. Ids are in range even for a row of NaN.
    """
    check("logits", logits, (None, None), None, logits)
    if not 1 <= k <= logits.shape[1]:
        raise ValueError(f"k must be between 1 and the vocabulary size {logits.shape[1]}, not {k}")
    if backend_for(logits) != "native":
        return top_tokens_reference(logits, k)
    ids = logits.new_empty((len(logits), k), dtype=torch.int64)
    logprobs = logits.new_empty((len(logits), k), dtype=torch.float32)
    run_native("top_tokens", unit_stride(logits), ids, logprobs)
    return ids, logprobs
