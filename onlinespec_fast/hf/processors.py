"""transformers' logits processors as settings of the kernels, and processors for what only the kernels have."""

import math
from numbers import Real
from operator import gt
from typing import Any

import numpy as np
import torch
import transformers
from torch import Tensor

from onlinespec_kernels.token_masks import mask_bytes, mask_reference

from ..core.constraint import Constraint
from ..core.sequence import Penalty
from ..targets.provenance import is_stock

_OWN, _MASK, _REPETITION = "CountPenalties", "ConstraintProcessor", "RepetitionPenaltyLogitsProcessor"
_FILTERS = {
    "TemperatureLogitsWarper": "temperature",
    "TopKLogitsWarper": "top_k",
    "TopPLogitsWarper": "top_p",
    "MinPLogitsWarper": "min_p",
}
# Those that keep no state and treat all rows alike, so that rows may be at different steps.
_ROW_WISE = {
    *(_OWN, _REPETITION, *_FILTERS),
    *("TypicalLogitsWarper", "EpsilonLogitsWarper", "EtaLogitsWarper", "TopHLogitsWarper"),
    *("NoRepeatNGramLogitsProcessor", "NoBadWordsLogitsProcessor", "LogitNormalization"),
    *("MinLengthLogitsProcessor", "MinNewTokensLengthLogitsProcessor", "SequenceBiasLogitsProcessor"),
    *("SuppressTokensLogitsProcessor", "SuppressTokensAtBeginLogitsProcessor", "ExponentialDecayLengthPenalty"),
    *("ForcedBOSTokenLogitsProcessor", "ForcedEOSTokenLogitsProcessor", "InfNanRemoveLogitsProcessor"),
}


class CountPenalties:
    """Takes `presence` from the logit of each token that the answer holds, and `frequency` for each occurrence."""

    def __init__(self, presence: float, frequency: float) -> None:
        self.presence, self.frequency = presence, frequency
        self.answer_start: int | None = None  # by default, where the text stands at the first call

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if self.answer_start is None:
            self.answer_start = input_ids.shape[1]
        answer, vocabulary = input_ids[:, self.answer_start :], scores.shape[1]
        counts = scores.new_zeros(len(scores), vocabulary + 1)  # the last takes a padding token that has no score
        counts = counts.scatter_add_(1, answer.clamp(max=vocabulary), scores.new_ones(answer.shape))[:, :-1]
        return scores - (self.frequency * counts + self.presence * (counts > 0))


class ConstraintProcessor:
    """Rules out the tokens that a constraint forbids. Rows may change places between calls, as in beam search."""

    def __init__(self, constraint: Constraint) -> None:
        self.constraint = constraint
        self._answer_start: int | None = None
        self._states: dict[tuple[int, ...], Constraint] = {}  # by answer so far, for the rows of the last call

    def _state(self, answer: tuple[int, ...]) -> Constraint:
        known = len(answer) - 1 if answer[:-1] in self._states else 0
        state = self._states.get(answer[:known], self.constraint)
        for token in answer[known:]:  # beam search keeps rows that are ruled out, and a finished row reads padding
            state = state.after(token) if state.allows(token) else Constraint()
        return state

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        if self._answer_start is None:
            self._answer_start = input_ids.shape[1]
        answers = list(map(tuple, input_ids[:, self._answer_start :].tolist()))
        self._states = {answer: self._state(answer) for answer in answers}
        masks = np.empty((len(answers), mask_bytes(scores.shape[1])), np.uint8)
        for answer, out in zip(answers, masks, strict=True):
            self._states[answer].write_mask(out)
        return mask_reference(scores, torch.from_numpy(masks).to(scores.device))


def with_processors(arguments: dict[str, Any], constraint: Constraint | None) -> dict[str, Any]:
    """Returns the arguments with `presence_penalty` and `frequency_penalty`, and the constraint, as processors."""
    given = {name: arguments.get(name) for name in ("presence_penalty", "frequency_penalty")}
    for name, value in given.items():
        if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
            raise ValueError(f"{name} must be a finite number, not {value!r}")
    rest = {name: value for name, value in arguments.items() if name not in given}
    own: list[Any] = [CountPenalties(*(float(value or 0) for value in given.values()))] if any(given.values()) else []
    if own := own + ([] if constraint is None else [ConstraintProcessor(constraint)]):
        rest["logits_processor"] = transformers.LogitsProcessorList([*(rest.get("logits_processor") or []), *own])
    return rest


def stock_name(instance: Any) -> str:
    """Returns the class name of a stock processor or criterion, and "" for any other or a patched one."""
    kind = type(instance)
    is_known = kind.__module__.startswith("transformers.generation.") and is_stock(kind.__call__)
    return kind.__name__ if is_known or kind in (CountPenalties, ConstraintProcessor) else ""


def are_row_wise(processors: list[Any]) -> bool:
    return all(stock_name(processor) in _ROW_WISE for processor in processors)


def _repetition_starts(processor: Any, paddings: list[int]) -> list[int] | None:
    """Returns where each unpadded text starts to count, or None if padding does, which the kernels never see."""
    ignored = torch.as_tensor(processor.prompt_ignore_length if processor.prompt_ignore_length is not None else 0)
    lengths = ignored.tolist() if ignored.dim() else [int(ignored)] * len(paddings)
    starts = [length - padding for length, padding in zip(lengths, paddings, strict=False)]
    return starts if len(lengths) == len(paddings) and min(starts) >= 0 else None


def kernel_settings(
    processors: list[Any], do_sample: bool, width: int, lengths: list[int]
) -> tuple[dict[str, Any], list[Penalty | None]] | None:
    """Returns the processors as fields of SamplingParams and each row's penalty, or None if no kernel is their equal.

    The prompts have these `lengths`, and are padded to `width`.
    """
    settings: dict[str, Any] = {}
    allowed = [_REPETITION, _OWN, _MASK, *(_FILTERS if do_sample else ())]
    penalty, starts = Penalty(), [0] * len(lengths)
    for processor in processors:
        name = stock_name(processor)
        plain = getattr(processor, "filter_value", -torch.inf) == -torch.inf
        if name not in allowed or not plain or getattr(processor, "min_tokens_to_keep", 1) != 1:
            return None
        allowed = allowed[allowed.index(name) + 1 :]  # the kernels apply them in this order only
        if name == _REPETITION:
            found = _repetition_starts(processor, [width - length for length in lengths])
            if found is None or any(map(gt, found, lengths)):  # drafts always count, so it cannot start in the answer
                return None
            penalty, starts = penalty._replace(repetition=processor.penalty), found
        elif name == _OWN:
            penalty = penalty._replace(presence=processor.presence, frequency=processor.frequency)
        elif name != _MASK:
            settings[_FILTERS[name]] = getattr(processor, _FILTERS[name])
    return settings, [None if penalty == Penalty() else penalty._replace(repetition_start=start) for start in starts]
