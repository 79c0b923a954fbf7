"""Between transformers' `generate` and a Request.

transformers resolves the configuration, builds the processors and validates the call, then hands over through
its `custom_generate` hook. The hook drops the streamer and the tokenizer, so those are carried around it.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
import transformers
from torch import Tensor
from transformers.generation.utils import GenerateDecoderOnlyOutput

from ..core.sequence import Sequence
from ..targets import Unsupported
from .request import Request
from .transcript import Transcript

_GENERATE = inspect.signature(transformers.GenerationMixin.generate)
_KERNEL_FILTERS = {"TemperatureLogitsWarper": "temperature", "TopKLogitsWarper": "top_k", "TopPLogitsWarper": "top_p"}
# transformers' processors that keep no state and treat all rows alike, so that rows may be at different steps.
_ROW_WISE = {
    *_KERNEL_FILTERS,
    *("MinPLogitsWarper", "TypicalLogitsWarper", "EpsilonLogitsWarper", "EtaLogitsWarper", "TopHLogitsWarper"),
    *("RepetitionPenaltyLogitsProcessor", "NoRepeatNGramLogitsProcessor", "NoBadWordsLogitsProcessor"),
    *("MinLengthLogitsProcessor", "MinNewTokensLengthLogitsProcessor", "SequenceBiasLogitsProcessor"),
    *("SuppressTokensLogitsProcessor", "SuppressTokensAtBeginLogitsProcessor", "ExponentialDecayLengthPenalty"),
    *("ForcedBOSTokenLogitsProcessor", "ForcedEOSTokenLogitsProcessor", "InfNanRemoveLogitsProcessor"),
    "LogitNormalization",
}


def _stock_name(instance: Any) -> str:
    return type(instance).__name__ if type(instance).__module__.startswith("transformers.generation.") else ""


def named_arguments(args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    arguments = dict(_GENERATE.bind(None, *args, **kwargs).arguments)
    del arguments["self"]
    return arguments.pop("kwargs", {}) | arguments


def _setting(name: str, model: Any, arguments: dict[str, Any]) -> Any:
    if name in arguments:
        return arguments[name]
    value = getattr(arguments.get("generation_config"), name, None)
    return getattr(model.generation_config, name, None) if value is None else value


def hooked_arguments(model: Any, arguments: dict[str, Any], hook: Callable[..., Any]) -> dict[str, Any]:
    """Arguments with which `generate` prepares the call and passes it to `hook`, having streamed nothing."""
    for name in ("assistant_model", "custom_generate", "cache", "past_key_values", "inputs_embeds", "adapter_names"):
        if arguments.get(name) is not None:
            raise Unsupported(f"`{name}` was given")
    for name in ("synced_gpus", "token_healing"):
        if _setting(name, model, arguments):
            raise Unsupported(f"`{name}` is set")
    if _setting("cache_implementation", model, arguments) not in (None, "dynamic"):
        raise Unsupported("`cache_implementation` asks for another cache")
    hooked = {name: value for name, value in arguments.items() if name != "streamer"} | {"custom_generate": hook}
    stop_strings, tokenizer = _setting("stop_strings", model, arguments), arguments.get("tokenizer")
    if stop_strings is not None and tokenizer is not None:
        criteria = transformers.StoppingCriteriaList(arguments.get("stopping_criteria") or [])
        if "StopStringCriteria" not in map(_stock_name, criteria):  # the caller's own takes precedence
            criteria.append(transformers.StopStringCriteria(tokenizer, stop_strings))
        hooked |= {"stop_strings": None, "stopping_criteria": criteria}
    return hooked


def _unpadded(input_ids: Tensor, model_kwargs: dict[str, Any]) -> list[list[int]]:
    understood = {"attention_mask", "position_ids", "cache", "use_cache", "logits_to_keep"}
    for name, value in model_kwargs.items():
        if name not in understood and value is not None and not (isinstance(value, dict) and not value):
            raise Unsupported(f"`{name}` goes to the model's forward")
    mask = model_kwargs.get("attention_mask")
    mask = torch.ones_like(input_ids) if mask is None else (mask != 0).long().to(input_ids.device)
    if 0 in mask.shape or mask.shape != input_ids.shape or (mask.diff() < 0).any() or not mask[:, -1].all():
        raise Unsupported("the attention mask hides something other than left padding")
    positions = model_kwargs.get("position_ids")
    if positions is not None and ((positions.to(mask.device) != mask.cumsum(1) - 1) & mask.bool()).any():
        raise Unsupported("`position_ids` do not count from zero")
    return [row[-length:] for row, length in zip(input_ids.tolist(), mask.sum(1).tolist(), strict=True)]


def _kernel_filters(processors: list[Any], do_sample: bool) -> dict[str, Any] | None:
    """The processors as kernel settings, or None if the kernels cannot stand in for them."""
    settings, allowed = {}, list(_KERNEL_FILTERS) if do_sample else []
    for processor in processors:
        name = _stock_name(processor)
        plain = getattr(processor, "filter_value", -torch.inf) == -torch.inf
        if name not in allowed or not plain or getattr(processor, "min_tokens_to_keep", 1) != 1:
            return None
        settings[_KERNEL_FILTERS[name]] = getattr(processor, _KERNEL_FILTERS[name])
        allowed = allowed[allowed.index(name) + 1 :]  # the kernels apply them in this order only
    return settings


def make_request(
    input_ids: Tensor, processors: Any, criteria: Any, config: Any, model_kwargs: dict[str, Any]
) -> Request:
    """Raises Unsupported before it has any effect, on the random generator included."""
    mode = config.get_generation_mode().value
    if mode not in ("greedy_search", "sample"):
        raise Unsupported(f"the call asks for {mode.replace('_', ' ')}")
    detailed = bool(config.return_dict_in_generate)
    for name in ("output_attentions", "output_hidden_states"):
        if detailed and getattr(config, name):
            raise Unsupported(f"`{name}` is set")
    prompts = _unpadded(input_ids, model_kwargs)

    limits = [criterion.max_length for criterion in criteria if _stock_name(criterion) == "MaxLengthCriteria"]
    ends = [
        criterion.eos_token_id.flatten().tolist()
        for criterion in criteria
        if _stock_name(criterion) == "EosTokenCriteria"
    ]
    timers = [criterion for criterion in criteria if _stock_name(criterion) == "MaxTimeCriteria"]
    pads = any(hasattr(criterion, "eos_token_id") for criterion in criteria)
    if not limits or (pads and config._pad_token_tensor is None):
        raise Unsupported("the stopping criteria give no length limit, or no token to pad with")
    keep_scores, keep_logits = detailed and bool(config.output_scores), detailed and bool(config.output_logits)
    filters = _kernel_filters(processors, bool(config.do_sample))
    lockstep = keep_scores or keep_logits or (detailed and len(prompts) > 1)
    lockstep |= any(_stock_name(processor) not in _ROW_WISE for processor in processors)
    sampling: dict[str, Any] = (
        {"temperature": float(config.temperature or 1.0) if filters is None else 1.0} if config.do_sample else {}
    )
    return Request(
        input_ids,
        prompts,
        max_new_tokens=max(min(limits) - input_ids.shape[1], 1),
        eos_ids=frozenset(token for tokens in ends for token in tokens),
        pad_id=int(config._pad_token_tensor) if pads else None,
        processors=processors if filters is None or lockstep else None,
        criteria=[each for each in criteria if _stock_name(each) not in ("MaxLengthCriteria", "EosTokenCriteria")],
        timer=timers[0] if timers and config.max_time is not None else None,
        returns_cache=detailed and model_kwargs.get("cache") is not None,
        keep_scores=keep_scores,
        keep_logits=keep_logits,
        lockstep=lockstep,
        prefill_chunk=config.prefill_chunk_size or Request.prefill_chunk,
        **(sampling | (filters or {})),
    )


def _exported_cache(transcript: Transcript, rows: list[Sequence], destination: Any) -> Any:
    """Copies the entries into the cache that `generate` had prepared, padded on the left as its own are."""
    width, new, padded = transcript.request.input_ids.shape[1], transcript.width - 1, []
    for row in rows:
        if row.entries is None:
            raise row.error or RuntimeError("the row's cache was not kept")
        padded.append(F.pad(row.entries[:, :, : row.prompt_length + new], (0, 0, width - row.prompt_length, 0)))
        row.entries = None
    for layer in range(len(padded[0]) // 2):
        destination.update(*(torch.stack([row[2 * layer + side] for row in padded]) for side in (0, 1)), layer)
    return destination


def make_output(transcript: Transcript, rows: list[Sequence], config: Any, model_kwargs: dict[str, Any]) -> Any:
    sequences = transcript.sequences(slice(None), transcript.width)
    if not config.return_dict_in_generate:
        return sequences
    request, destination = transcript.request, model_kwargs.get("cache")
    return GenerateDecoderOnlyOutput(
        sequences=sequences,
        scores=tuple(transcript.scores) if request.keep_scores else None,
        logits=tuple(transcript.logits) if request.keep_logits else None,
        cache=None if destination is None else _exported_cache(transcript, rows, destination),
    )
