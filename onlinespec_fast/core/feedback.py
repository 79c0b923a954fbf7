"""What verification leaves behind to learn from: episodes, and the fixed-size windows cut from them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .report import RowReport

WINDOW_ROWS = 128
_GREEDY_TEMPERATURE = 0.5  # greedy traffic needs only the argmax, but the runners-up carry information too
_ROW_STEP, _CONTEXT_STEP = 32, 64  # window sizes are multiples of these, so that few shapes are ever captured


class Episode(NamedTuple):
    """One finished row. From `top_ids` on, tensors have one row per generated token: the choice that produced it."""

    tokens: Tensor  # [length], prompt included
    features: Tensor  # [length - 1, taps * hidden]
    top_ids: Tensor  # [generated, k]
    top_logprobs: Tensor  # [generated, k], before temperature
    rejected: Tensor  # bool [generated]: the token was not in the draft
    temperature: float
    keys: Tensor | None = None  # these two come from `Blend.finish_episode`
    evidence: Tensor | None = None
    draft_states: Tensor | None = None  # [generated, width], from a pretrained drafter; zero where it did not guess

    def tensors(self) -> dict[str, Any]:
        return {name: field for name, field in self._asdict().items() if isinstance(field, Tensor)}

    @property
    def nbytes(self) -> int:
        return sum(field.nbytes for field in self.tensors().values())

    def top_shares(self) -> Tensor:
        """Returns the distribution over `top_ids` that a drafter should imitate."""
        return (self.top_logprobs / (self.temperature or _GREEDY_TEMPERATURE)).softmax(1).nan_to_num(0)

    def to(self, device: torch.device) -> "Episode":
        return self._replace(**{name: field.to(device) for name, field in self.tensors().items()})

    def until(self, generated: int) -> "Episode":
        """Returns it without what was generated past the point at which its caller stopped."""
        length = len(self.tokens) - len(self.top_ids) + generated
        ends = {"tokens": length, "features": length - 1}
        return self._replace(**{name: field[: ends.get(name, generated)] for name, field in self.tensors().items()})

    def trimmed(self, context: int) -> "Episode":
        """Returns it without the start of a long prompt, which windows with this much context never read."""
        start = max(len(self.features) - len(self.top_ids) - context - 1, 0)
        return self._replace(tokens=self.tokens[start:], features=self.features[start:])


class Labels:
    """Collects the target's distributions along one row's accepted paths."""

    def __init__(self) -> None:
        self._ids: list[np.ndarray] = []  # [path's nodes, k] for each round, as are the log-probabilities
        self._logprobs: list[np.ndarray] = []
        self._rejected: list[bool] = []

    def add(self, report: RowReport) -> None:
        """Copies the path's rows, since a view would keep the whole round's report alive."""
        if path := report.path:
            self._ids.append(report.top_ids.take(path, 0))
            self._logprobs.append(report.top_logprobs.take(path, 0))
            self._rejected += [False] * (len(path) - 1) + [report.rejected]

    def episode(self, tokens: list[int], prompt_length: int, features: Tensor, temperature: float) -> Episode:
        """Joins the labels to their text. A path may run past the text's end, and padding after it has no labels."""
        count = min(len(self._rejected), len(tokens) - prompt_length)
        labels = np.concatenate(self._ids), np.concatenate(self._logprobs), np.array(self._rejected)
        top_ids, top_logprobs, rejected = (torch.from_numpy(field[:count]).to(features.device) for field in labels)
        text = torch.tensor(tokens[: prompt_length + count], device=features.device)
        return Episode(text, features[: len(text) - 1], top_ids, top_logprobs, rejected, temperature)


class Window(NamedTuple):
    """Consecutive positions of an episode: some context, then the rows that carry a loss.

    At position s a drafter has read token s and the target's features up to s - 1, and is asked for the
    target's distribution after token s.
    """

    tokens: Tensor  # [context + rows]
    present: Tensor  # bool [context + rows]: false where the window overhangs the episode
    features: Tensor  # [context + rows + 1, taps * hidden]; entry i is the feature of the position before i
    top_ids: Tensor  # [rows, k]
    top_logits: Tensor  # float32 [rows, k]: the distribution to imitate
    weights: Tensor  # float32 [rows], summing to 1

    @property
    def rows(self) -> int:
        return len(self.weights)

    @property
    def context(self) -> int:
        return len(self.tokens) - self.rows


def dense_logits(columns: Tensor, logits: Tensor, width: int) -> Tensor:
    """Spreads top logits [rows, k] over [rows, width]. A column equal to `width` is dropped."""
    return logits.new_full((len(logits), width + 1), -torch.inf).scatter_(1, columns, logits)[:, :-1]


def blank_windows(max_context: int, features: Tensor, top: int) -> Iterator[Window]:
    """Yields a window of every shape that `windows` can. Their weights are NaN, so no learner moves on them."""
    for context in range(_CONTEXT_STEP, max_context + 1, _CONTEXT_STEP):
        for rows in range(_ROW_STEP, WINDOW_ROWS + 1, _ROW_STEP):
            tokens = features.new_zeros(context + rows, dtype=torch.int64)
            top_ids, top_logits = tokens.new_zeros(rows, top), tokens.new_zeros((rows, top), dtype=torch.float32)
            blank = features.new_zeros(context + rows + 1, features.shape[-1])
            yield Window(tokens, tokens == 0, blank, top_ids, top_logits, top_logits[:, 0] + torch.nan)


def _cut(tensor: Tensor, start: int, size: int) -> Tensor:
    """Returns tensor[start : start + size] with zeros where that overhangs."""
    result = tensor.new_zeros(size, *tensor.shape[1:])
    part = tensor[max(start, 0) : max(start + size, 0)]
    result[max(-start, 0) :][: len(part)] = part
    return result


def windows(episode: Episode, max_context: int, temperature: float, rejected_only: bool) -> Iterator[Window]:
    """Cuts an episode into windows. Labels are sharpened to `temperature`, and at 0 are the emitted token alone."""
    generated = len(episode.top_ids)
    first = len(episode.tokens) - 1 - generated
    top_ids, top_logits = episode.top_ids, episode.top_logprobs / (temperature or 1)
    if temperature == 0:
        top_ids, top_logits = episode.tokens[first + 1 :, None].expand_as(top_ids), torch.zeros_like(top_logits)
    weights = (episode.rejected if rejected_only else torch.ones_like(episode.rejected)).float()
    present = torch.ones_like(episode.tokens[1:], dtype=torch.bool)
    for offset in range(0, generated, WINDOW_ROWS):
        rows = min(-(-(generated - offset) // _ROW_STEP) * _ROW_STEP, WINDOW_ROWS)
        context = min(((first + offset) // _CONTEXT_STEP + 1) * _CONTEXT_STEP, max_context)
        start, size = first + offset - context, context + rows
        row_weights = _cut(weights, offset, rows)
        yield Window(
            _cut(episode.tokens, start, size),
            _cut(present, start, size),
            _cut(episode.features, start - 1, size + 1),
            _cut(top_ids, offset, rows),
            _cut(top_logits, offset, rows),
            row_weights / row_weights.sum().clamp(min=1),
        )
