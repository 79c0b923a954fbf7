"""Verification on the host, for calls with logits processors or that return scores.

Only the accepted path is walked, so a processor is called once per emitted token, in order, with the
arguments that `generate` would pass. A stateful one never learns that there was a tree.
"""

import copy
from typing import Any

import torch
from torch import Tensor

from onlinespec_kernels import Sampling, Verdict, verify_tree

from .batch import Batch
from .transcript import Transcript


def pad_finished_rows(batch: Batch, transcript: Transcript) -> None:
    """In lockstep a finished row reads padding, as in `generate`. Drafting that keeps it from slowing the rest."""
    for row in range(len(transcript.rows)):
        if transcript.is_padding(row):
            batch.tree.tokens[row, 1:] = transcript.request.pad_id or 0
            batch.tree.parents[row] = torch.arange(-1, batch.nodes - 1)


def _for_rows(processors: Any, rows: slice) -> Any:
    """Row-wise processors for some of the rows. Only the repetition penalty knows one row from another."""
    narrowed = type(processors)(map(copy.copy, processors))
    for processor in narrowed:
        if isinstance(getattr(processor, "prompt_ignore_length", None), Tensor):
            processor.prompt_ignore_length = processor.prompt_ignore_length[rows]
    return narrowed


def _choose(batch: Batch, rows: slice, scores: Tensor, depth: int) -> list[int]:
    """The same keyed draw as the kernels make, from scores that are already scaled and filtered."""
    temperature, top_k, top_p, seeds = (setting[rows] for setting in batch.sampling)
    sampling = Sampling(temperature.sign(), torch.zeros_like(top_k), torch.ones_like(top_p), seeds)
    root = torch.zeros_like(top_k)[:, None]
    verdict = verify_tree(scores.to(root.device)[:, None], root, root - 1, sampling, batch.lengths[rows] + depth)
    return [tokens[0] for tokens in verdict.tolist()]


def walk(batch: Batch, logits: Tensor, verdict: Verdict, transcript: Transcript) -> None:
    """Replaces `verdict`, and extends the transcript as it goes."""
    request, nodes, count = transcript.request, logits.shape[1], len(transcript.rows)
    tokens, parents = (field.tolist() for field in batch.tree.part(count, nodes)[:2])
    children = [{(parents[row][n], tokens[row][n]): n for n in range(nodes - 1, 0, -1)} for row in range(count)]
    result = Verdict(torch.full_like(verdict.packed, -1, device="cpu"))
    result.packed[:, :2] = 0
    for group in [slice(0, count)] if request.lockstep else [slice(row, row + 1) for row in range(count)]:
        rows = range(count)[group]
        processors = request.processors if len(rows) == count else _for_rows(request.processors, group)
        cursors: list[int | None] = [0] * len(rows)
        depth = 0
        while None not in cursors and any(map(transcript.is_open, rows)):
            input_ids = transcript.sequences(
                group, max(len(transcript.rows[row]) for row in rows if transcript.is_open(row))
            )
            raw = logits[list(rows), cursors].to(input_ids.device, torch.float32)
            scores = processors(input_ids, raw)
            if request.keep_scores:
                transcript.scores.append(scores)
            if request.keep_logits:
                transcript.logits.append(raw)
            for index, (row, token) in enumerate(zip(rows, _choose(batch, group, scores, depth), strict=True)):
                token = (request.pad_id or 0) if transcript.is_padding(row) else token
                node = cursors[index] or 0
                transcript.extend(row, [token])
                result.path[row, depth], result.tokens[row, depth], result.counts[row] = node, token, depth + 1
                cursors[index] = children[row].get((node, token))
            transcript.flush()
            depth += 1
    verdict.packed.copy_(result.packed)
