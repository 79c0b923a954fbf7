"""Makes a Request from arguments that transformers has resolved, or says why they cannot be speculated exactly."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.constraint import ForcedTokens
from ..core.logprobs import MAX_LOGPROBS
from ..core.sequence import PREFILL_CHUNK, SamplingParams
from ..engine_core.listener import Listener
from ..engine_core.request import Request
from ..targets import FusedTarget, Target
from .arguments import OTHER_CACHE, Prepared
from .processors import ConstraintProcessor, CountPenalties, are_row_wise, kernel_settings, stock_name

_UNDERSTOOD = ("attention_mask", "position_ids", "cache", "use_cache", "logits_to_keep")


class SettingError(ValueError):
    """One of the engine's own settings is invalid. The model's `generate` would never see it, so it is no fallback."""


def _config_obstacle(config: Any) -> str | None:
    if (mode := config.get_generation_mode().value) not in ("greedy_search", "sample"):
        return f"the call asks for {mode.replace('_', ' ')}"
    if config.cache_implementation not in (None, "dynamic"):  # by now, transformers has dropped an outdated "hybrid"
        return OTHER_CACHE
    asked = (name for name in ("output_attentions", "output_hidden_states") if getattr(config, name))
    return next((f"`{name}` is set" for name in asked if config.return_dict_in_generate), None)


def _inputs_obstacle(input_ids: Tensor, mask: Tensor, model_kwargs: dict[str, Any], target: Target) -> str | None:
    for name, value in model_kwargs.items():
        # A multimodal processor marks each token's kind, and 0 is text. Other models may embed these.
        marks_text = name.endswith("token_type_ids") and isinstance(value, Tensor) and not value.any()
        is_empty = value is None or (isinstance(value, dict) and not value)
        if not (name in _UNDERSTOOD or is_empty or (marks_text and isinstance(target, FusedTarget))):
            return f"`{name}` goes to the model's forward"
    if 0 in mask.shape or mask.shape != input_ids.shape or (mask.diff() < 0).any() or not mask[:, -1].all():
        return "the attention mask hides something other than left padding"
    positions = model_kwargs.get("position_ids")
    if positions is not None and ((positions.to(mask.device) != mask.cumsum(1) - 1) & mask.bool()).any():
        return "`position_ids` do not count from zero"
    return None


def _draw_seed(seed: int | None) -> int:
    """Draws the kernels' seed. A request's own gives what `torch.manual_seed` would, and leaves torch's alone."""
    generator = None if seed is None else torch.Generator().manual_seed(seed)
    return int(torch.randint(2**62, (), generator=generator, device="cpu"))


def _token_ids(name: str, arguments: dict[str, Any], target: Target) -> tuple[int, ...] | None:
    if (given := arguments.get(name)) is None:
        return None
    tokens = given.flatten().tolist() if isinstance(given, Tensor) else given
    vocabulary = min(target.vocabulary, len(target.embedding))
    if isinstance(tokens, str) or not all(isinstance(token, int) and 0 <= token < vocabulary for token in tokens):
        raise SettingError(f"`{name}` must be a list of token ids, each below {vocabulary}")
    return tuple(tokens)


def _guided(params: SamplingParams, processors: Any, arguments: dict[str, Any], target: Target) -> SamplingParams:
    """Adds the engine's own settings: what constrains and predicts the tokens, and whether they are scored."""
    if (top := arguments.get("logprobs")) is not None and (type(top) is not int or not 0 <= top <= MAX_LOGPROBS):
        raise SettingError(f"`logprobs` must be a number of alternatives from 0 to {MAX_LOGPROBS}, not {top!r}")
    if forced := _token_ids("forced_tokens", arguments, target):
        return SamplingParams(len(forced), constraint=ForcedTokens(forced), logprobs=top)
    constraint = next((each.constraint for each in processors if isinstance(each, ConstraintProcessor)), None)
    prediction = _token_ids("prediction", arguments, target) or None
    return replace(params, constraint=constraint, prediction=prediction, logprobs=top)


def make_request(prepared: Prepared, arguments: dict[str, Any], target: Target) -> Request | str:
    """Returns the request, or else the reason why not, having had no effect even on the random generator."""
    _, input_ids, processors, criteria, config, model_kwargs = prepared
    if only_scores := arguments.get("forced_tokens") is not None:  # nothing is chosen, and no score goes through these
        processors = []
    mask, width = model_kwargs.get("attention_mask"), input_ids.shape[1]
    mask = torch.ones_like(input_ids) if mask is None else (mask != 0).long().to(input_ids.device)
    if reason := _config_obstacle(config) or _inputs_obstacle(input_ids, mask, model_kwargs, target):
        return reason
    lengths = mask.sum(1).tolist()
    prompts = [row[-length:] for row, length in zip(input_ids.tolist(), lengths, strict=True)]

    limits, ends, timers = (
        [each for each in criteria if stock_name(each) == name]
        for name in ("MaxLengthCriteria", "EosTokenCriteria", "MaxTimeCriteria")
    )
    pads = any(hasattr(criterion, "eos_token_id") for criterion in criteria)
    if not limits or (pads and config._pad_token_tensor is None):
        return "the stopping criteria give no length limit, or no token to pad with"
    max_new_tokens = max(min(each.max_length for each in limits) - width, 1)
    if reason := target.obstacle(prompts, max_new_tokens, is_padded=min(lengths) < width):
        return reason

    for processor in (each for each in processors if isinstance(each, CountPenalties)):
        processor.answer_start = width  # rows are walked apart, and none of them is the first
    detailed = bool(config.return_dict_in_generate)
    keep_scores, keep_logits = detailed and bool(config.output_scores), detailed and bool(config.output_logits)
    # A cache that is returned must end where the text does, and recurrent states cannot be cut back to that.
    lockstep = keep_scores or keep_logits or (detailed and (len(prompts) > 1 or bool(target.layout.states)))
    in_kernels = kernel_settings(processors, bool(config.do_sample), width, lengths)
    # The kernels keep rows apart even under a constraint, whose processor on the host has state for all of them.
    lockstep |= in_kernels is None and not are_row_wise(processors)
    on_host = in_kernels is None or lockstep
    filters, penalties = in_kernels or ({"temperature": float(config.temperature or 1.0)}, [None] * len(prompts))
    eos_ids = frozenset(token for each in ends for token in each.eos_token_id.flatten().tolist())
    shared = _guided(SamplingParams(max_new_tokens, eos_ids, on_host=on_host), processors, arguments, target)
    if config.do_sample:
        shared = replace(shared, **{"temperature": 1.0, **filters}, seed=_draw_seed(arguments.get("seed")))
    return Request(
        input_ids,
        prompts,
        [
            replace(shared, seed=shared.seed + row, penalty=None if on_host else each)
            for row, each in enumerate(penalties)
        ],
        pad_id=int(config._pad_token_tensor) if pads else None,
        processors=processors if on_host else None,
        criteria=[each for each in criteria if stock_name(each) not in ("MaxLengthCriteria", "EosTokenCriteria")],
        timer=timers[0] if timers and config.max_time is not None else None,
        cancel=next((each.cancel for each in criteria if isinstance(each, Listener)), None),
        streamer=arguments.get("streamer"),
        keep_scores=keep_scores,
        keep_logits=keep_logits,
        lockstep=lockstep,
        returns_cache=detailed and model_kwargs.get("cache") is not None,
        prefill_chunk=config.prefill_chunk_size or PREFILL_CHUNK,
        learn=arguments.get("learn", True),
        only_scores=only_scores,
    )
