"""Repetition, presence and frequency penalties, for every node of a tree.

A node's *history* is its row's text up to the root, and then the drafts on the way to the node. A token that occurs
in it has its score divided by `repetition`, or multiplied if the score is negative, as in transformers. It then loses
`presence` once and `frequency` for each occurrence, as in OpenAI's API. The filters see the result, in float32.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ._triton import Pointer, Tuple, ceil_div, jit, next_power_of_2, tl
from .backend import launch
from .checks import check, unit_stride
from .paging import check_table, find_slots, launch_arguments, locate

_BLOCK, _COUNTING_PROGRAMS = 1024, 8


class Penalties(NamedTuple):
    """Each row's penalty settings [batch], and its text. Drafts always count, and the text from the two starts on."""

    repetition: Tensor  # float32; 1 does nothing
    presence: Tensor  # float32; 0 does nothing
    frequency: Tensor  # likewise
    repetition_start: Tensor  # int64
    answer_start: Tensor  # int64, for presence and frequency
    text: Tensor  # int64 [batch, capacity], the root included; with a table [pages, page size], see `paging.py`
    table: Tensor | None = None

    def checked(self, batch: int, like: Tensor) -> Penalties:
        """Checks the fields, and returns them in the layout that the kernels take."""
        dtypes = (torch.float32,) * 3 + (torch.int64,) * 2
        for name, tensor, dtype in zip(self._fields, self[:5], dtypes, strict=False):
            check(name, tensor, (batch,), dtype, like)
        check("text", self.text, (check_table(self.table, batch, like), None), torch.int64, like)
        return Penalties._make([*map(unit_stride, self[:6]), self.table])


def penalise_reference(
    logits: Tensor, tokens: Tensor, parents: Tensor, positions: Tensor, penalties: Penalties
) -> Tensor:
    scores, (batch, nodes, vocabulary) = logits.to(torch.float32, copy=True), logits.shape
    slots = torch.arange(int(positions.max()) + 1, device=logits.device).expand(batch, -1)
    texts = penalties.text[locate(penalties.table, slots, penalties.text.shape[1])]
    for row in range(batch):
        repetition, presence, frequency, *starts = (setting[row] for setting in penalties[:5])
        paths: list[list[int]] = [[]]
        for node, parent in enumerate(parents[row, 1:].tolist(), 1):
            paths.append([*(paths[parent] if 0 <= parent < node else []), node])
        for node in range(nodes):
            histories = (torch.cat([texts[row, at : positions[row] + 1], tokens[row, paths[node]]]) for at in starts)
            seen, counts = (
                each[(each >= 0) & (each < vocabulary)].bincount(minlength=vocabulary) for each in histories
            )
            own = scores[row, node]
            own = torch.where(seen > 0, torch.where(own < 0, own * repetition, own / repetition), own)
            scores[row, node] = own - (frequency * counts + presence * (counts > 0))
    return scores


@jit(do_not_specialize=["table_row", "pages", "capacity"])
def _count_kernel(
    text: Pointer,
    table: Pointer,
    positions: Pointer,
    starts: Tuple,
    token_counts: Pointer,  # [batch, vocabulary], from zero: twice the count in the answer, plus 1 if it is a repeat
    text_row: int,
    table_row: int,
    pages: int,
    capacity: int,
    vocabulary: int,
    PAGE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    end = tl.minimum(tl.load(positions + row) + 1, capacity).to(tl.int32)
    repetition_start, answer_start = tl.load(starts[0] + row), tl.load(starts[1] + row)
    for first in range(tl.program_id(1) * BLOCK, end, tl.num_programs(1) * BLOCK):
        slot = first + tl.arange(0, BLOCK)
        page, offset, found = find_slots(table, table_row, row, slot, slot < end, pages, PAGE)
        token = tl.load(text + page * text_row + offset, mask=found, other=-1)
        known, places = (token >= 0) & (token < vocabulary), token_counts + row * vocabulary + token
        tl.atomic_or(places, 1, mask=known & (slot >= repetition_start), sem="relaxed")
        tl.atomic_add(places, 2, mask=known & (slot >= answer_start), sem="relaxed")


@jit(do_not_specialize=["nodes"])
def _penalise_kernel(
    logits: Pointer,
    tokens: Pointer,
    parents: Pointer,
    settings: Tuple,
    token_counts: Pointer,
    out: Pointer,
    logits_strides: Tuple,
    nodes: int,
    vocabulary: int,
    BLOCK: tl.constexpr,
) -> None:
    index = tl.program_id(0).to(tl.int64)
    row, node = index // nodes, index % nodes
    ids = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    inside, cursor = ids < vocabulary, node
    counts = tl.load(token_counts + row * vocabulary + ids, mask=inside, other=0)
    while cursor > 0:
        counts = tl.where(ids == tl.load(tokens + row * nodes + cursor), (counts | 1) + 2, counts)
        cursor = tl.minimum(tl.load(parents + row * nodes + cursor), cursor - 1)
    repetition, presence, frequency = tl.load(settings[0] + row), tl.load(settings[1] + row), tl.load(settings[2] + row)
    logits += row * logits_strides[0] + node * logits_strides[1]
    scores = tl.load(logits + ids, mask=inside, other=0.0).to(tl.float32)
    scores = tl.where(counts & 1 == 1, tl.where(scores < 0, scores * repetition, tl.div_rn(scores, repetition)), scores)
    scores -= frequency * (counts >> 1).to(tl.float32) + tl.where(counts > 1, presence, 0.0)
    tl.store(out + index * vocabulary + ids, scores, mask=inside)


def penalise_triton(logits: Tensor, tokens: Tensor, parents: Tensor, positions: Tensor, penalties: Penalties) -> Tensor:
    """Returns the penalised logits in float32. `tokens` and `parents` must be contiguous."""
    (batch, nodes, vocabulary), text, table = logits.shape, penalties.text, penalties.table
    token_counts = tokens.new_zeros((batch, vocabulary), dtype=torch.int32)
    paging = launch_arguments(table, *text.shape)
    launch(
        _count_kernel,
        (batch, min(ceil_div(paging[2], _BLOCK), _COUNTING_PROGRAMS)),
        *(text, table, positions, penalties[3:5], token_counts, text.stride(0), *paging, vocabulary),
        PAGE=0 if table is None else text.shape[1],
        BLOCK=_BLOCK,
    )
    out, block = logits.new_empty(logits.shape, dtype=torch.float32), min(next_power_of_2(vocabulary), _BLOCK)
    arguments = logits, tokens, parents, penalties[:3], token_counts, out, logits.stride()[:2], nodes, vocabulary
    launch(_penalise_kernel, (batch * nodes, ceil_div(vocabulary, block)), *arguments, BLOCK=block)
    return out
