"""Has transformers resolve the arguments of `generate`: its configuration, logits processors and stopping criteria.

A call to `generate` does that itself, and hands the result to its `custom_generate` hook. For any other request,
`prepare` takes the same steps without calling it.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import transformers
from torch import Tensor

from ..core.constraint import Constraint
from ..targets import unwrapped
from ..targets.provenance import foreign_mode
from .processors import stock_name, with_processors

OTHER_CACHE = "`cache_implementation` asks for another cache"
_GENERATE = inspect.signature(transformers.GenerationMixin.generate)
_NEVER_SPECULATED = ("assistant_model", "custom_generate", "cache", "past_key_values", "inputs_embeds", "adapter_names")
_FOR_PROCESSORS = ("prefix_allowed_tokens_fn", "negative_prompt_ids", "negative_prompt_attention_mask")
_ENGINES_OWN = ("learn", "seed", "grammar", "prediction", "logprobs", "forced_tokens")
_OF_NO_EFFECT = ("streamer", "synced_gpus", "assistant_tokenizer", "trust_remote_code")  # on what `prepare` returns


class Prepared(NamedTuple):
    """What transformers gives its own decoding loop."""

    model: Any
    input_ids: Tensor
    processors: Any
    criteria: Any
    config: Any
    model_kwargs: dict[str, Any]


def named_arguments(args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """Returns the arguments of a call to `generate`, all by name."""
    arguments = dict(_GENERATE.bind(None, *args, **kwargs).arguments)
    del arguments["self"]
    return arguments.pop("kwargs", {}) | arguments


def for_transformers(model: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """Returns the arguments without those that only the engine knows. Its penalties and grammar become processors."""
    rest = {name: value for name, value in arguments.items() if name not in _ENGINES_OWN}
    if (forced := arguments.get("forced_tokens")) is not None:
        rest["max_new_tokens"] = len(forced)
    return with_processors(rest, _start_of_grammar(model, arguments))


def _start_of_grammar(model: Any, arguments: dict[str, Any]) -> Constraint | None:
    if (grammar := arguments.get("grammar")) is None:
        return None
    from ..grammars import Grammar  # llguidance is loaded only by those who use it

    if not isinstance(grammar, Grammar) or arguments.get("tokenizer") is None:
        raise ValueError("`grammar` must be a Grammar, such as Grammar.json(schema), and needs `tokenizer` beside it")
    ends = _setting("eos_token_id", model, arguments)
    return grammar.start(arguments["tokenizer"], [] if ends is None else torch.as_tensor(ends).flatten().tolist())


def _setting(name: str, model: Any, arguments: dict[str, Any]) -> Any:
    if name in arguments:
        return arguments[name]
    value = getattr(arguments.get("generation_config"), name, None)
    return getattr(model.generation_config, name, None) if value is None else value


def obstacle(model: Any, arguments: dict[str, Any]) -> str | None:
    """Returns why these arguments cannot be speculated, as far as that shows before they are resolved."""
    for name in _NEVER_SPECULATED:
        if arguments.get(name) is not None:
            return f"`{name}` was given"
    for name in ("synced_gpus", "token_healing"):
        if _setting(name, model, arguments):
            return f"`{name}` is set"
    if _setting("cache_implementation", model, arguments) not in (None, "dynamic", "hybrid"):  # see `make_request`
        return OTHER_CACHE
    if type(unwrapped(model)).generate.__module__.startswith("transformers.models."):
        return "the model's class has a `generate` of its own"
    return None if (mode := foreign_mode()) is None else f"{mode} intercepts torch's operations"


def with_hook(model: Any, arguments: dict[str, Any], serve: Callable[[Prepared], Any]) -> dict[str, Any]:
    """Returns arguments with which `generate` streams nothing, and calls `serve` in place of its decoding loop."""

    def hook(
        model: Any,
        input_ids: Tensor,
        logits_processor: Any,
        stopping_criteria: Any,
        generation_config: Any,
        **rest: Any,
    ) -> Any:
        return serve(Prepared(model, input_ids, logits_processor, stopping_criteria, generation_config, rest))

    hooked = {name: value for name, value in for_transformers(model, arguments).items() if name != "streamer"}
    stop_strings, tokenizer = _setting("stop_strings", model, arguments), arguments.get("tokenizer")
    if stop_strings is not None and tokenizer is not None:  # with a hook, transformers drops the tokenizer
        criteria = transformers.StoppingCriteriaList(arguments.get("stopping_criteria") or [])
        if "StopStringCriteria" not in map(stock_name, criteria):  # the caller's own takes precedence
            criteria.append(transformers.StopStringCriteria(tokenizer, stop_strings))
        hooked |= {"stop_strings": None, "stopping_criteria": criteria}
    return hooked | {"custom_generate": hook}


def is_stock_generate(model: Any, generate: Any) -> bool:
    """Returns whether a model's `generate` is transformers' own, or PEFT's where that only passes the call on."""
    function, inner = getattr(generate, "__func__", None), unwrapped(model)
    if getattr(function, "__module__", None) == "peft.peft_model":
        configs = model.peft_config.values()
        adds_inputs = any(
            each.peft_type == "XLORA" or getattr(each, "alora_invocation_tokens", None) for each in configs
        )
        if not adds_inputs and model.generation_config is inner.generation_config:
            function = getattr(inner.generate, "__func__", None)
    return function is transformers.GenerationMixin.generate


def prepare(model: Any, arguments: dict[str, Any]) -> Prepared:
    """Resolves the arguments as the stock `generate` would, through the same methods of the model."""
    model, given = unwrapped(model), for_transformers(model, arguments)
    rest = {name: value for name, value in given.items() if name not in (*_OF_NO_EFFECT, *_NEVER_SPECULATED)}
    input_ids, tokenizer = rest.pop("input_ids"), rest.pop("tokenizer", None)
    own_processors, own_criteria = rest.pop("logits_processor", None), rest.pop("stopping_criteria", None)
    for_processors = {name: rest.pop(name, None) for name in _FOR_PROCESSORS}
    has_default_max, has_default_min = (_is_unset(name, model, given) for name in ("max_length", "min_length"))
    config, model_kwargs = model._prepare_generation_config(rest.pop("generation_config", None), **rest)
    model._prepare_special_tokens(config, True, input_ids.device, len(input_ids))
    prompt_ids, length = input_ids, input_ids.shape[1]
    input_ids, model_kwargs = model._expand_inputs_for_generation(
        input_ids=input_ids, expand_size=config.num_return_sequences, is_encoder_decoder=False, **model_kwargs
    )
    config = model._prepare_generated_length(config, has_default_max, has_default_min, "input_ids", length, prompt_ids)
    model._validate_generated_length(config, length, has_default_max)
    processors = model._get_logits_processor(
        generation_config=config,
        input_ids_seq_length=length,
        encoder_input_ids=prompt_ids,
        logits_processor=own_processors,
        device=input_ids.device,
        model_kwargs=model_kwargs,
        **for_processors,
    )
    criteria = model._get_stopping_criteria(config, own_criteria or transformers.StoppingCriteriaList(), tokenizer)
    return Prepared(model, input_ids, processors, criteria, config, model_kwargs)


def _is_unset(name: str, model: Any, arguments: dict[str, Any]) -> bool:
    configs = arguments.get("generation_config"), model.generation_config
    return arguments.get(name) is None and all(getattr(config, name, None) is None for config in configs)
