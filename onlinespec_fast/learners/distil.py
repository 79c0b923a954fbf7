"""Trains a drafter on texts that were served earlier, which the target reads again for the purpose."""

from collections.abc import Iterable

import torch

from onlinespec_kernels import top_tokens

from ..core.cache import Cache
from ..core.feedback import Episode
from ..core.report import TOP_TOKENS
from ..drafters.student import Student
from ..runtime.graphs import Graphs
from ..targets import Target
from .budget import LearningBudget
from .descent import Ogd
from .trainer import Trainer

_LONGEST_ANSWER = 512  # tokens that are read of each; their logits are held all at once


def reread(target: Target, taps: tuple[int, ...], prompt: list[int], answer: list[int]) -> Episode:
    """Returns the episode that verification would have left of this text. The prompt has at least one token."""
    tokens = torch.tensor(prompt + answer, device=target.device)
    length = len(tokens) - 1
    cache = Cache.blank(target.layout, length, target.device)
    features = target.embedding.new_empty(1, length, len(taps) * target.hidden_size)
    logits = features.new_empty(1, length, target.vocabulary, dtype=target.logits_dtype)
    target.allocate(length)
    target.cover(length)
    target.forward(tokens[None, :-1], cache, taps=taps, features=features, logits=logits)
    top_ids, top_logprobs = top_tokens(logits[0, len(prompt) - 1 :], min(TOP_TOKENS, target.vocabulary))
    return Episode(tokens, features[0], top_ids, top_logprobs, torch.ones_like(top_ids[:, 0], dtype=torch.bool), 0.0)


def distil(student: Student, target: Target, texts: Iterable[tuple[list[int], list[int]]]) -> None:
    """Trains a student that is attached to `target`. A text is a prompt and an answer, and may have lost its start."""
    trainer = Trainer(student, Ogd(budget=None), Graphs(), LearningBudget(None))
    for prompt, answer in texts:
        start = max(len(prompt), 1)
        tokens = (prompt + answer)[: start + _LONGEST_ANSWER]
        if len(tokens) > start:
            trainer.learn([reread(target, student.taps, tokens[:start], tokens[start:])])
