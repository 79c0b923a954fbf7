"""The blend drafter's network as it is trained. csrc/blend/network.cpp is its twin, which drafts.

A state starts from the target's hidden states at a tree's root, and takes in each token on the way to a node:

    s <- s + embed(token);    s <- s + SwiGLU(norm(s));    query, mood = project(norm(s))

A candidate's logit is its log-odds under the n-grams, plus a small judge's verdict on its clues, plus query . token.
The judge also sees the mood, and each clue's maximum over the node's candidates. Frequent tokens that are no candidates
get their prior plus query . token, and one more logit stands for every other token.

A second set of logits comes from the clues alone. It costs next to nothing, and serves the nodes that get no state.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from onlinespec_kernels._native import (
    CANDIDATES,
    CLUE_UNIT,
    CLUES,
    EMBEDDING_SIZE,
    EVIDENCE_DEPTHS,
    JUDGE_UNITS,
    ODDS_RANGE,
)

from .student import Weights
from .vocabulary import DraftVocabulary

FEATURE_UNIT = 24  # a standard deviation, in the bytes that examples keep their features in
EVIDENCE_SHAPE = (EVIDENCE_DEPTHS, CANDIDATES, 4 + CLUES)  # int8; a candidate is its int32 token, or -1, and its clues
# A weight acts as this multiple of itself. AdamW moves all weights alike, so this sets each one's pace.
PACES = {"judge": 40.0, "verdicts": 40.0, "query": 0.3}


class Roots(NamedTuple):
    """A batch of training examples: tokens from which a tree might have grown, each followed a few steps on."""

    features: Tensor  # int8 [roots, inputs]: the standardised states that produced it
    tokens: Tensor  # [roots, depths]: itself and the next ones
    evidence: Tensor  # [roots, *EVIDENCE_SHAPE]: the candidates after each of those
    labels: Tensor  # [roots, depths, k + 1]: tokens of the distribution to imitate
    shares: Tensor  # float32 [roots, depths, k + 1]: their probabilities
    weights: Tensor  # float32 [roots, depths]

    @classmethod
    def blank(cls, roots: int, inputs: int, top: int, device: torch.device) -> "Roots":
        """Makes a placeholder batch. Its weights are NaN, so no learner takes a step on it."""
        labels = torch.zeros(roots, EVIDENCE_DEPTHS, top + 1, dtype=torch.int64, device=device)
        features, evidence = (labels.new_zeros(roots, *shape, dtype=torch.int8) for shape in ([inputs], EVIDENCE_SHAPE))
        shares = torch.ones_like(labels, dtype=torch.float32)
        return cls(features, labels[..., 0], evidence, labels, shares, shares[..., 0] * torch.nan)


class Lexicon(NamedTuple):
    """The network's token embeddings, frequent tokens and their prior. None of it is trained."""

    table: Tensor  # bf16 [vocabulary, EMBEDDING_SIZE]
    frequent: DraftVocabulary
    prior: Tensor  # float32 [frequent tokens]


def initial_weights(inputs: int, width: int, generator: torch.Generator) -> dict[str, Tensor]:
    """Returns the untrained weights. The last layers are zero, so the first drafts are those of the n-grams."""

    def normal(rows: int, columns: int, gain: float) -> Tensor:
        return torch.randn(rows, columns, generator=generator, dtype=torch.float32) * gain / columns**0.5

    weights = {
        "input": normal(width, inputs, 0.5),
        "embed": normal(width, EMBEDDING_SIZE, 1.0),
        "expand": normal(4 * width, width, 1.0),
        "contract": normal(width, 2 * width, 0.5),
        "query": normal(EMBEDDING_SIZE + JUDGE_UNITS, width, 0.0),
        "judge": normal(2 * CLUES + 1, JUDGE_UNITS, 2.0),
        "verdicts": normal(4, JUDGE_UNITS, 0.0),
    }
    return {name: weight / PACES.get(name, 1) for name, weight in weights.items()}


def effective(weights: Weights) -> dict[str, Tensor]:
    """Returns the weights as the network applies them: multiplied by their `PACES`."""
    return {name: weight * PACES[name] if name in PACES else weight for name, weight in weights.items()}


def _norm(state: Tensor) -> Tensor:
    return state * (state.square().mean(-1, keepdim=True) + 1e-6).rsqrt()


def _embedded(tokens: Tensor, lexicon: Lexicon, dtype: torch.dtype) -> Tensor:
    return F.embedding(tokens.clamp(min=0), lexicon.table).to(dtype)


def opinions(weights: Weights, roots: Roots, lexicon: Lexicon) -> tuple[Tensor, Tensor]:
    """Returns each node's query and mood, and its frequent tokens' logits, from `effective` weights.

    There are roots * depths nodes, and the query and the mood lie side by side in one tensor.
    """
    dtype, states = weights["input"].dtype, []
    state = F.linear(roots.features.to(dtype) / FEATURE_UNIT, weights["input"])
    for step in F.linear(_embedded(roots.tokens, lexicon, dtype), weights["embed"]).unbind(1):
        state = state + step
        gates, values = F.linear(_norm(state), weights["expand"]).chunk(2, -1)
        state = state + F.linear(F.silu(gates) * values, weights["contract"])
        states.append(state)
    queries = F.linear(_norm(torch.stack(states, 1)), weights["query"]).flatten(0, 1)
    frequent = F.linear(queries[:, :EMBEDDING_SIZE], _embedded(lexicon.frequent.tokens, lexicon, dtype))
    return queries, frequent + lexicon.prior


def candidates_of(evidence: Tensor) -> Tensor:
    return evidence.view(torch.int32)[..., 0].long()


def logits(weights: Weights, roots: Roots, lexicon: Lexicon) -> tuple[Tensor, Tensor]:
    """Returns the logits of [roots * depths] nodes twice: from the clues alone, and with the state.

    The columns are the candidates, then "any other token", and with the state the frequent tokens.
    """
    weights, evidence = effective(weights), roots.evidence.flatten(0, 1)
    dtype, candidates = weights["input"].dtype, candidates_of(evidence)
    queries, frequent = opinions(weights, roots, lexicon)
    query, mood = queries.split([EMBEDDING_SIZE, JUDGE_UNITS], 1)

    clues = evidence[..., 4:].to(dtype) / CLUE_UNIT
    for_own, for_maxima, bias = weights["judge"].split([CLUES, CLUES, 1])
    shared = torch.addmm(bias, clues.amax(1).clamp(min=0), for_maxima)
    units = clues @ for_own + shared[:, None]
    odds = (evidence[..., 4].float() * (ODDS_RANGE / CLUE_UNIT)).masked_fill(candidates < 0, -torch.inf)
    verdicts = weights["verdicts"]
    from_clues = [odds + units.relu() @ verdicts[0], (shared.relu() @ verdicts[1])[:, None].float()]

    fit = torch.bmm(query[:, None], _embedded(candidates, lexicon, dtype).transpose(1, 2))[:, 0]
    listed = odds + (units + mood[:, None]).relu() @ verdicts[2] + fit
    other = ((shared + mood).relu() @ verdicts[3])[:, None].float()
    # A frequent token that is also a candidate is scored as that alone. The last column takes all other candidates.
    draft_ids = lexicon.frequent.draft_ids(candidates.clamp(min=0)).masked_fill(candidates < 0, len(lexicon.prior))
    frequent = F.pad(frequent, (0, 1)).scatter(1, draft_ids, -torch.inf)[:, :-1]
    return torch.cat(from_clues, 1), torch.cat([listed, other, frequent], 1)
