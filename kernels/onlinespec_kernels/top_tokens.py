"""The k likeliest tokens of each row, with their log-probabilities."""

from __future__ import annotations

import torch
from torch import Tensor

from ._triton import ALL_REGISTERS, Pointer, ceil_div, jit, next_power_of_2, tl
from .backend import backend_for, launch, run_native
from .candidates import KEY_BITS, SPLIT, load_scores, merge_masses, store_best
from .checks import check, unit_stride

_MOST_TOKENS, _MOST_CANDIDATES = 64, 8192  # what one program can rank; past either, torch's top-k serves


@jit
def _top_of_split_kernel(
    logits: Pointer,
    best_scores: Pointer,  # out, [rows, splits, COUNT]
    best_ids: Pointer,  # out, likewise
    masses: Pointer,  # out, [rows, splits, 2]: as from `merge_masses`
    logits_row: int,
    vocabulary: int,
    COUNT: tl.constexpr,
    BITS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row, split = tl.program_id(0).to(tl.int64), tl.program_id(1)
    ids, part = split * BLOCK + tl.arange(0, BLOCK), row * tl.num_programs(1) + split
    scored = load_scores(logits + row * logits_row, ids, vocabulary, BITS)
    store_best(scored, ids, (best_scores + part * COUNT, best_ids + part * COUNT), COUNT, BITS)
    largest, mass = merge_masses(scored[0], 1.0, 1.0)
    tl.store(masses + 2 * part, largest)
    tl.store(masses + 2 * part + 1, mass)


@jit
def _top_of_row_kernel(
    best_scores: Pointer,
    best_ids: Pointer,
    masses: Pointer,
    top_ids: Pointer,  # out, [rows, k]
    top_logprobs: Pointer,  # out, likewise
    k: int,
    vocabulary: int,
    SPLITS: tl.constexpr,
    COUNT: tl.constexpr,
    BITS: tl.constexpr,
    BLOCK_S: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    best_scores += row * SPLITS * COUNT
    best_ids += row * SPLITS * COUNT
    if SPLITS > 1:  # the best of all splits take the first split's place
        place = tl.arange(0, BLOCK_S * COUNT)
        scored = load_scores(best_scores, place, SPLITS * COUNT, BITS)
        candidates = tl.load(best_ids + place, mask=place < SPLITS * COUNT, other=0)
        tl.debug_barrier()
        store_best(scored, candidates, (best_scores, best_ids), COUNT, BITS)
        tl.debug_barrier()
    split, each = tl.arange(0, BLOCK_S), tl.arange(0, COUNT)
    masses += 2 * (row * SPLITS + split)
    tops = tl.load(masses, mask=split < SPLITS, other=float("-inf"))
    largest, mass = merge_masses(tops, tl.load(masses + 1, mask=split < SPLITS, other=0.0), 1.0)
    scores, keys = load_scores(best_scores, each, COUNT, BITS)
    precedes = (keys[None, :] > keys[:, None]) | ((keys[None, :] == keys[:, None]) & (each[None, :] < each[:, None]))
    rank = tl.sum(precedes.to(tl.int32), 1)
    tl.store(top_ids + row * k + rank, tl.minimum(tl.load(best_ids + each), vocabulary - 1), mask=rank < k)
    tl.store(top_logprobs + row * k + rank, scores - largest - tl.log(mass), mask=rank < k)


def _top_tokens_triton(logits: Tensor, ids: Tensor, logprobs: Tensor) -> None:
    (rows, vocabulary), k = logits.shape, ids.shape[1]
    splits, count = ceil_div(vocabulary, SPLIT), next_power_of_2(k)
    parts = logprobs.new_empty(rows, splits, count), ids.new_empty((rows, splits, count), dtype=torch.int32)
    scratch = *parts, logprobs.new_empty(rows, splits, 2)
    settings = {"COUNT": count, "BITS": KEY_BITS[logits.dtype], "num_warps": 8} | ALL_REGISTERS
    block = min(next_power_of_2(vocabulary), SPLIT)
    launch(
        _top_of_split_kernel, (rows, splits), logits, *scratch, logits.stride(0), vocabulary, BLOCK=block, **settings
    )
    sizes = {"SPLITS": splits, "BLOCK_S": next_power_of_2(splits)}
    launch(_top_of_row_kernel, (rows,), *scratch, ids, logprobs, k, vocabulary, **sizes, **settings)


def top_tokens_reference(logits: Tensor, k: int) -> tuple[Tensor, Tensor]:
    logprobs, ids = logits.log_softmax(-1, dtype=torch.float32).topk(k)
    return ids, logprobs


def top_tokens(logits: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Returns the top k ids and float32 log-probabilities [rows, k] of logits [rows, vocabulary], likeliest first.

    Ids are in range even for a row of NaN. On a GPU, a k above 64 goes to torch's own top-k.
    """
    check("logits", logits, (None, None), None, logits)
    if not 1 <= k <= logits.shape[1]:
        raise ValueError(f"k must be between 1 and the vocabulary size {logits.shape[1]}, not {k}")
    backend = backend_for(logits)
    is_many = k > _MOST_TOKENS or ceil_div(logits.shape[1], SPLIT) * next_power_of_2(k) > _MOST_CANDIDATES
    if backend == "reference" or (backend == "triton" and is_many):
        return top_tokens_reference(logits, k)
    ids = logits.new_empty((len(logits), k), dtype=torch.int64)
    logprobs = logits.new_empty((len(logits), k), dtype=torch.float32)
    if backend == "native":
        run_native("top_tokens", unit_stride(logits), ids, logprobs)
    else:
        _top_tokens_triton(unit_stride(logits), ids, logprobs)
    return ids, logprobs
