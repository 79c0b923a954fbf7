"""Between transformers' `generate` and a Request.

transformers resolves the configuration, builds the processors and validates the call, then hands over through
its `custom_generate` hook. The hook drops the streamer and the tokenizer, so those are carried around it.
"""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import torch
import torch.nn.functional as F
import transformers
from torch import Tensor
from transformers.generation.utils import GenerateDecoderOnlyOutput

from ..core.sequence import Sequence
from ..engine_core.listener import Listener
from ..engine_core.output import RequestOutput
from ..engine_core.request import Request
from ..targets import FusedTarget, Target, Unsupported, unwrapped
from ..targets.provenance import foreign_mode
from .processors import CountPenalties, are_row_wise, kernel_settings, stock_name

_GENERATE = inspect.signature(transformers.GenerationMixin.generate)
_OTHER_CACHE = "`cache_implementation` asks for another cache"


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
    if _setting("cache_implementation", model, arguments) not in (None, "dynamic", "hybrid"):  # see `make_request`
        raise Unsupported(_OTHER_CACHE)
    if type(unwrapped(model)).generate.__module__.startswith("transformers.models."):
        raise Unsupported("the model's class has a `generate` of its own")
    if (mode := foreign_mode()) is not None:
        raise Unsupported(f"{mode} intercepts torch's operations")
    hooked = {name: value for name, value in arguments.items() if name != "streamer"} | {"custom_generate": hook}
    stop_strings, tokenizer = _setting("stop_strings", model, arguments), arguments.get("tokenizer")
    if stop_strings is not None and tokenizer is not None:
        criteria = transformers.StoppingCriteriaList(arguments.get("stopping_criteria") or [])
        if "StopStringCriteria" not in map(stock_name, criteria):  # the caller's own takes precedence
            criteria.append(transformers.StopStringCriteria(tokenizer, stop_strings))
        hooked |= {"stop_strings": None, "stopping_criteria": criteria}
    return hooked


def _unpadded(input_ids: Tensor, model_kwargs: dict[str, Any], target: Target) -> list[list[int]]:
    understood = {"attention_mask", "position_ids", "cache", "use_cache", "logits_to_keep"}
    for name, value in model_kwargs.items():
        # A multimodal processor marks each token's kind, and 0 is text. Other models may embed these.
        if (
            name.endswith("token_type_ids")
            and isinstance(target, FusedTarget)
            and isinstance(value, Tensor)
            and not value.any()
        ):
            continue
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


def make_request(
    input_ids: Tensor, processors: Any, criteria: Any, config: Any, model_kwargs: dict[str, Any], target: Target
) -> Request:
    """Raises Unsupported before it has any effect, on the random generator included."""
    mode = config.get_generation_mode().value
    if mode not in ("greedy_search", "sample"):
        raise Unsupported(f"the call asks for {mode.replace('_', ' ')}")
    if config.cache_implementation not in (None, "dynamic"):  # by now, transformers has dropped an outdated "hybrid"
        raise Unsupported(_OTHER_CACHE)
    detailed = bool(config.return_dict_in_generate)
    for name in ("output_attentions", "output_hidden_states"):
        if detailed and getattr(config, name):
            raise Unsupported(f"`{name}` is set")
    prompts = _unpadded(input_ids, model_kwargs, target)

    limits = [criterion.max_length for criterion in criteria if stock_name(criterion) == "MaxLengthCriteria"]
    ends = [
        criterion.eos_token_id.flatten().tolist()
        for criterion in criteria
        if stock_name(criterion) == "EosTokenCriteria"
    ]
    timers = [criterion for criterion in criteria if stock_name(criterion) == "MaxTimeCriteria"]
    pads = any(hasattr(criterion, "eos_token_id") for criterion in criteria)
    if not limits or (pads and config._pad_token_tensor is None):
        raise Unsupported("the stopping criteria give no length limit, or no token to pad with")
    keep_scores, keep_logits = detailed and bool(config.output_scores), detailed and bool(config.output_logits)
    filters = kernel_settings(processors, bool(config.do_sample), input_ids.shape[1], list(map(len, prompts)))
    for processor in (each for each in processors if isinstance(each, CountPenalties)):
        processor.answer_start = input_ids.shape[1]  # rows are walked apart, and none of them is the first
    # A cache that is returned must end where the text does, and recurrent states cannot be cut back to that.
    lockstep = keep_scores or keep_logits or (detailed and (len(prompts) > 1 or bool(target.layout.states)))
    lockstep |= not are_row_wise(processors)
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
        criteria=[each for each in criteria if stock_name(each) not in ("MaxLengthCriteria", "EosTokenCriteria")],
        timer=timers[0] if timers and config.max_time is not None else None,
        cancel=next((each.cancel for each in criteria if isinstance(each, Listener)), None),
        returns_cache=detailed and model_kwargs.get("cache") is not None,
        keep_scores=keep_scores,
        keep_logits=keep_logits,
        lockstep=lockstep,
        prefill_chunk=config.prefill_chunk_size or Request.prefill_chunk,
        **(sampling | (filters or {})),
    )


def _exported_cache(transcript: RequestOutput, rows: list[Sequence], destination: Any) -> Any:
    """Copies the entries into the cache that `generate` had prepared, padded on the left as its own are."""
    width, kept = transcript.request.input_ids.shape[1], []
    for row in rows:
        if row.entries is None:
            error = row.error or RuntimeError("the row's cache was not kept")
            raise (error.__cause__ or error) if isinstance(error, Unsupported) else error  # as in `Call.attend`
        kept.append((row.entries, width - row.prompt_length))
        row.entries = None
    length = width + transcript.width - 1

    def padded(parts: Iterable[tuple[Tensor, int]]) -> Tensor:
        return torch.stack([F.pad(plane[:, : length - padding], (0, 0, padding, 0)) for plane, padding in parts])

    for layer in kept[0][0].planes:
        destination.update(*(padded((own.planes[layer][side], pad) for own, pad in kept) for side in (0, 1)), layer)
    for layer in kept[0][0].states:
        history, *recurrent = map(torch.stack, zip(*(own.states[layer] for own, _ in kept), strict=True))
        inputs = F.pad(history.mT, (length - history.shape[1], 0))  # it counts these, and keeps the last few
        destination.update_conv_state(inputs, layer, conv_kernel_size=history.shape[1])
        for state in recurrent:
            destination.update_recurrent_state(state, layer)
    return destination


def make_output(transcript: RequestOutput, rows: list[Sequence], config: Any, model_kwargs: dict[str, Any]) -> Any:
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
