"""Appends what a round accepted to each row's text and features."""

import torch
from torch import Tensor

from .backend import backend_for, run_native
from .checks import check
from .paging import check_table, locate
from .verify import Verdict


def append_path_reference(
    verdict: Verdict,
    lengths: Tensor,
    ends: Tensor,
    text: Tensor,
    features: Tensor,
    node_features: Tensor,
    table: Tensor | None = None,
) -> Tensor:
    positions = lengths[:, None] + torch.arange(verdict.path.shape[1], device=text.device)
    text[locate(table, positions + 1, text.shape[1])] = verdict.tokens.clamp(min=0)
    if features.shape[2]:
        rows = torch.arange(len(lengths), device=text.device)[:, None]
        features[locate(table, positions, text.shape[1])] = node_features[rows, verdict.path.clamp(min=0)]
    return torch.minimum(verdict.counts, (ends - lengths).clamp(min=0))


def append_path(
    verdict: Verdict,
    lengths: Tensor,
    ends: Tensor,
    text: Tensor,
    features: Tensor,
    node_features: Tensor,
    table: Tensor | None = None,
) -> Tensor:
    """Writes the verdict's tokens after position `lengths` of text [pages, page size], and the path's node_features
    [batch, nodes, width] from that position on in features [pages, page size, width]. The width may be 0.

    Returns the counts, cut so that no length would pass `ends`. Past them, a tree's worth of positions may hold
    anything. Off the CPU this is the reference, which reads nothing back.
    """
    check("text", text, (check_table(table, len(verdict.packed), text), None), torch.int64, verdict.packed)
    if backend_for(text) != "native":
        return append_path_reference(verdict, lengths, ends, text, features, node_features, table)
    counts, tapped = torch.empty_like(lengths), (features, node_features) if features.shape[2] else (None, None)
    run_native("append_path", verdict.packed, lengths, ends, text, *tapped, counts, table)
    return counts
