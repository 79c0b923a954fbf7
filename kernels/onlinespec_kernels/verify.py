"""Rejection sampling: from the target's logits to the accepted path and the next token, with no host read.

`verify_tree` samples the target at a node and descends while the sample is a child. That is exact for any
tree built independently of the noise. `verify_chain` is the ratio test, for drafts sampled from known
probabilities; it would be biased on drafts chosen by score.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .backend import backend_for, run_native
from .checks import check, unit_stride
from .penalties import Penalties, penalise_reference, penalise_triton
from .sampling import ACCEPTANCE_STREAM, TARGET_STREAM, Sampling, draw, filtered_probs, keyed_uniforms
from .token_masks import mask_bytes, mask_reference
from .verify_triton import verify_triton

NO_DISTRIBUTION = "the target's logits define no distribution: they hold NaN or +inf, or rule out every token"


class Verdict(NamedTuple):
    """The outcome of a round, in one int64 tensor [batch, 2 + 2 * nodes] so that one read fetches it."""

    packed: Tensor

    @classmethod
    def of_path(cls, path: list[int], tokens: list[int], nodes: int, device: torch.device) -> "Verdict":
        """Makes the verdict of one row whose path was chosen on the host."""
        gap = [-1] * (nodes - len(path))
        return cls(torch.tensor([[len(path), 0, *path, *gap, *tokens, *gap]], device=device))

    @property
    def counts(self) -> Tensor:
        """[batch]: the accepted drafts plus the target's own token."""
        return self.packed[:, 0]

    @property
    def failed(self) -> Tensor:
        """[batch]: 1 where the walk stopped at unusable logits. The tokens before them stand."""
        return self.packed[:, 1]

    @property
    def path(self) -> Tensor:
        """[batch, nodes]: the visited nodes from the root on, then -1."""
        return self.packed[:, 2 : 1 + self.packed.shape[1] // 2]

    @property
    def tokens(self) -> Tensor:
        """[batch, nodes]: the token that follows each visited node, then -1."""
        return self.packed[:, 1 + self.packed.shape[1] // 2 :]

    def tolist(self) -> list[list[int]]:
        """Reads each row's tokens back to the host; raises if a row failed."""
        host = Verdict(self.packed.cpu())
        if host.failed.any():
            raise FloatingPointError(NO_DISTRIBUTION)
        return [row[:count] for row, count in zip(host.tokens.tolist(), host.counts.tolist(), strict=True)]


def _choose_token(
    logits: Tensor, sampling: Sampling, min_p: Tensor, position: Tensor, draft_token: int, draft_probs: Tensor | None
) -> int:
    """Chooses the token for one row of logits [1, vocabulary], or returns -1 if they define no distribution."""
    sampled = bool(sampling.temperature > 0)
    if logits.isnan().any() or logits.max() == -torch.inf or (sampled and logits.max() == torch.inf):
        return -1
    weights = filtered_probs(logits, sampling, min_p)
    if sampled and draft_probs is not None and 0 <= draft_token < logits.shape[1] and not draft_probs.isnan().any():
        uniform = keyed_uniforms(sampling.seeds, position, ACCEPTANCE_STREAM, 1)
        accepted = uniform * draft_probs[draft_token] < weights[0, draft_token]
        weights = (weights - draft_probs).clamp(min=0)
        weights[0, draft_token] = 0
        if accepted or not weights.any():
            return draft_token
    return int(draw(weights, sampling.seeds, position, TARGET_STREAM))


def verify_reference(
    logits: Tensor,
    tokens: Tensor,
    parents: Tensor,
    draft_probs: Tensor | None,
    sampling: Sampling,
    positions: Tensor,
    min_p: Tensor | None = None,
) -> Verdict:
    batch, nodes, _ = logits.shape
    min_p = torch.zeros_like(sampling.top_p) if min_p is None else min_p
    verdict = Verdict(tokens.new_full((batch, 2 + 2 * nodes), -1))
    for row in range(batch):
        settings = Sampling(*(setting[row : row + 1] for setting in sampling)), min_p[row : row + 1]
        links = list(zip(parents[row].tolist(), tokens[row].tolist(), strict=True))
        node, count = 0, 0
        while node < nodes:
            draft_token, probs = -1, None
            if draft_probs is not None and node + 1 < nodes:
                draft_token, probs = links[node + 1][1], draft_probs[row, node]
            token = _choose_token(logits[row, node][None], *settings, positions[row, None] + count, draft_token, probs)
            if token < 0:
                break
            verdict.path[row, count], verdict.tokens[row, count] = node, token
            count += 1
            node = next((child for child in range(node + 1, nodes) if links[child] == (node, token)), nodes)
        verdict.counts[row], verdict.failed[row] = count, node < nodes
    return verdict


def _verify(
    logits: Tensor,
    tokens: Tensor,
    parents: Tensor,
    draft_probs: Tensor | None,
    sampling: Sampling,
    positions: Tensor,
    min_p: Tensor | None,
    penalties: Penalties | None,
    masks: Tensor | None,
) -> Verdict:
    batch, nodes, vocabulary = logits.shape
    check("tokens", tokens, (batch, nodes), torch.int64, logits)
    check("parents", parents, (batch, nodes), torch.int64, logits)
    check("positions", positions, (batch,), torch.int64, logits)
    if min_p is not None:
        check("min_p", min_p, (batch,), torch.float32, logits)
    if masks is not None:
        check("masks", masks, (batch, nodes, mask_bytes(vocabulary)), torch.uint8, logits)
        masks = masks.contiguous()
    sampling.check(batch, logits)
    backend, penalties = backend_for(logits), penalties and penalties.checked(batch, logits)
    if backend == "reference":
        logits = logits if penalties is None else penalise_reference(logits, tokens, parents, positions, penalties)
        logits = logits if masks is None else mask_reference(logits, masks)
        return verify_reference(logits, tokens, parents, draft_probs, sampling, positions, min_p)
    packed, tree = tokens.new_empty(batch, 2 + 2 * nodes), (tokens.contiguous(), parents.contiguous())
    logits, positions, sampling = unit_stride(logits), unit_stride(positions), Sampling(*map(unit_stride, sampling))
    draft_probs, min_p = (None if each is None else unit_stride(each) for each in (draft_probs, min_p))
    if backend == "native":
        fields = penalties or [None] * len(Penalties._fields)
        run_native("verify", logits, *tree, draft_probs, *sampling, positions, packed, min_p, *fields, masks)
    else:
        logits = logits if penalties is None else penalise_triton(logits, *tree, positions, penalties)
        verify_triton(logits, *tree, draft_probs, sampling, positions, min_p, masks, packed)
    return Verdict(packed)


def verify_tree(
    logits: Tensor,
    tokens: Tensor,
    parents: Tensor,
    sampling: Sampling,
    positions: Tensor,
    *,
    min_p: Tensor | None = None,
    penalties: Penalties | None = None,
    masks: Tensor | None = None,
) -> Verdict:
    """Verifies a draft tree against the target's logits, and returns the accepted path and the next token.

    logits is [batch, nodes, vocabulary]; tokens and parents are [batch, nodes]; positions [batch] are the roots' own.
    `penalties` apply first, and then `masks`, uint8 [batch, nodes, ceil(vocabulary / 8)]: a bit for each token that may
    follow a node, lowest first. `min_p`, float32 [batch], applies last: it drops each token whose probability is below
    that share of the highest. A seed gives the same text whatever the tree: a better one only yields more per call.
    """
    check("logits", logits, (None, None, None), None, logits)
    return _verify(logits, tokens, parents, None, sampling, positions, min_p, penalties, masks)


def verify_chain(
    logits: Tensor,
    tokens: Tensor,
    draft_probs: Tensor,
    sampling: Sampling,
    positions: Tensor,
    *,
    min_p: Tensor | None = None,
    penalties: Penalties | None = None,
    masks: Tensor | None = None,
) -> Verdict:
    """Verifies a chain of sampled drafts by speculative sampling's ratio test, residual and bonus token.

    tokens [batch, nodes] is the root, then the drafts, then -1. draft_probs, float32 [batch, nodes - 1,
    vocabulary], is what each draft was sampled from; where a row holds NaN the target is sampled instead.
    """
    check("logits", logits, (None, None, None), None, logits)
    batch, nodes, vocabulary = logits.shape
    check("draft_probs", draft_probs, (batch, nodes - 1, vocabulary), torch.float32, logits)
    parents = torch.arange(-1, nodes - 1, device=logits.device).expand(batch, -1)
    return _verify(logits, tokens, parents, draft_probs, sampling, positions, min_p, penalties, masks)
