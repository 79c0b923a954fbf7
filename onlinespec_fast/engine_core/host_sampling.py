"""Verifies a tree on the host, for requests with logits processors or that return scores.

Only the accepted path is walked, so a processor is called once per emitted token, in order, with the
arguments that `generate` would pass. A stateful one never learns that there was a tree.
"""

import copy
import time
from typing import Any

import torch
from torch import Tensor

from onlinespec_kernels import Sampling, verify_tree

from ..core.logprobs import scored_tokens
from ..core.sequence import Sequence
from ..core.tree import HostTree
from .output import RequestOutput


def _for_rows(processors: Any, rows: slice) -> Any:
    """Narrows row-wise processors to some rows. Only the repetition penalty knows one row from another."""
    narrowed = type(processors)(map(copy.copy, processors))
    for processor in narrowed:
        if isinstance(getattr(processor, "prompt_ignore_length", None), Tensor):
            processor.prompt_ignore_length = processor.prompt_ignore_length[rows]
    return narrowed


def _choose(sequences: list[Sequence], scores: Tensor, depth: int) -> list[int]:
    """Makes the same keyed draw as the kernels, from scores that are already scaled and filtered."""
    first, device = sequences[0].params, scores.device
    sampling = Sampling.create(len(sequences), device, temperature=float(first.temperature > 0), seed=first.seed)
    root = torch.zeros_like(sampling.top_k)[:, None]
    positions = torch.tensor([each.length + depth for each in sequences], device=device)
    return [tokens[0] for tokens in verify_tree(scores[:, None], root, root - 1, sampling, positions).tolist()]


def _children(tree: HostTree) -> dict[tuple[int, int], int]:
    """Returns the first node for each (parent, token)."""
    links = list(zip(tree.parents.tolist(), tree.tokens.tolist(), strict=True))
    return {links[node]: node for node in range(len(links) - 1, 0, -1)}


def walk(sequences: list[Sequence], group: slice, output: RequestOutput) -> None:
    """Chooses a path through the scored trees of neighbouring rows, in step, and extends the output as it goes."""
    request, started, rows = output.request, time.perf_counter(), range(len(output.rows))[group]
    trees = [each.scored for each in sequences if each.scored is not None]
    if len(trees) < len(rows):  # an error has ended one of them
        return
    processors = request.processors if len(rows) == len(output.rows) else _for_rows(request.processors, group)
    children = [_children(tree.report.verified) for tree in trees]
    paths, emitted = ([list[int]() for _ in rows] for _ in range(2))
    cursors: list[int | None] = [0] * len(rows)
    while None not in cursors and any(map(output.is_open, rows)):
        input_ids = output.sequences(group, max(len(output.rows[row]) for row in rows if output.is_open(row)))
        logits = torch.stack([tree.logits[cursor] for tree, cursor in zip(trees, cursors, strict=True)])
        raw = logits.to(input_ids.device, torch.float32)
        scores = processors(input_ids, raw)
        if request.keep_scores:
            output.scores.append(scores)
        if request.keep_logits:
            output.logits.append(raw)
        for index, token in enumerate(_choose(sequences, scores.to(logits.device), len(paths[0]))):
            row, node = rows[index], cursors[index] or 0
            token = (request.pad_id or 0) if output.is_padding(row) else token
            top = sequences[index].params.logprobs
            output.extend(row, [token] if top is None else scored_tokens([token], logits[index][None], top))
            paths[index].append(node)
            emitted[index].append(token)
            cursors[index] = children[index].get((node, token))
        output.flush()
    for row, sequence, tree, path, tokens in zip(rows, sequences, trees, paths, emitted, strict=True):
        if request.lockstep and output.is_padding(row):  # it goes on reading padding, as in `generate`
            sequence.padding = request.pad_id or 0
        sequence.choosing_seconds = time.perf_counter() - started
        if path:
            tree.chosen = tree.report._replace(emitted=tokens, path=path, failed=False)
