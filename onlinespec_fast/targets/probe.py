"""Checks a runner against the model's own prefill and one-token steps, on a few tokens."""

from typing import Any

import torch
from torch import Tensor, nn

from onlinespec_kernels import tree_ancestors

from ..core.cache import Cache
from .base import Target, Unsupported

_PROMPT, _STEPS = 4, 2
# Relative errors of the logits. The second allows for half precision, TF32 or quantised activations in every layer.
_FINE, _COARSE = 1e-3, 0.1


def _differ(actual: Tensor, expected: Tensor, tolerance: float) -> bool:
    """Returns whether rows of logits differ. At coarse tolerance the median decides, as a token may change expert."""
    if not expected.isfinite().any():  # the weights are broken, which is no fault of the runner
        return False
    actual, expected = (each.float().nan_to_num(0, 0, 0) for each in (actual, expected))
    errors = (actual - expected).norm(dim=-1) / expected.norm(dim=-1).clamp(min=1e-20)
    return bool((errors.max() if tolerance == _FINE else errors.median()) > tolerance)


def _own_logits(target: Target, text: Tensor) -> Tensor:
    """Returns `generate`'s logits [2, steps + 1, vocabulary]. Row 1 has as much left padding as there are steps."""
    model, ids = target.model, torch.stack([text, text.roll(_STEPS)])
    mask = torch.ones_like(ids)
    mask[1, :_STEPS] = 0
    positions, cache, logits = (mask.cumsum(1) - 1).clamp(min=0), target.own_cache(), list[Tensor]()
    for end in range(_PROMPT, len(text) + 1):
        arguments = {"attention_mask": mask[:, :end], "position_ids": positions[:, :end], "use_cache": True}
        arguments |= {"is_first_iteration": not logits, "next_sequence_length": 1 if logits else None}
        with target.precision():
            output = model(
                **model.prepare_inputs_for_generation(ids[:, :end], cache=cache, **arguments), return_dict=True
            )
        cache = output.get("cache", cache)
        logits.append(output.logits[:, -1])
    return torch.stack(logits, 1)


def _runner_logits(target: Target, text: Tensor) -> Tensor:
    """Returns the runner's logits for the same tokens: a prefill, a tree with a wrong branch, a rollback, a step."""
    cache = Cache.blank(target.layout, 8, target.device)
    target.allocate(8)
    target.cover(8)
    target.prefill(text[: _PROMPT - 1], [_PROMPT - 1], cache)
    cache.lengths.fill_(_PROMPT - 1)
    found = []
    for tokens, parents, path in (([3, 0, 4], [-1, 0, 0], [0, 2]), ([5], [-1], [0])):
        logits = text.new_empty(1, len(tokens), target.vocabulary, dtype=target.logits_dtype)
        recurrent_inputs = text.new_empty(1, len(tokens), target.recurrent_width, dtype=target.dtype)
        target.forward(
            text[None, tokens],
            cache,
            tree_ancestors(text.new_tensor([parents])),
            logits=logits,
            recurrent_inputs=recurrent_inputs,
        )
        target.commit(
            cache, recurrent_inputs, text.new_tensor([(path * 2)[: len(tokens)]]), text.new_tensor([len(path)])
        )
        found.append(logits[0, path])
    return torch.cat(found)


def _quantised_layers(model: Any) -> list[nn.Linear]:
    """Returns one quantised linear layer of each kind in the model."""
    linears = [module for module in model.modules() if isinstance(module, nn.Linear)]
    kinds = {(type(each), type(each.weight)): each for each in linears if type(each.weight) is not nn.Parameter}
    return list(kinds.values())


def _check_tokens_stay_apart(layer: Any, target: Target) -> None:
    """Refuses a layer whose output for a token depends on the others, as when it quantises by a whole pass's range."""
    name = type(layer).__name__
    if getattr(getattr(layer, "state", None), "threshold", 0):
        raise Unsupported(f"{name} picks its outliers across all tokens of a pass; load it with llm_int8_threshold=0")
    x = torch.arange(2 * layer.in_features, device=target.device).view(1, 2, -1).sin().to(target.dtype) / 100
    x[:, 1] *= 10_000
    if _differ(layer(x)[0, :1], layer(x[:, :1])[0], _COARSE):
        raise Unsupported(f"the output of a quantised {name} for one token depends on the others in the pass")


def check_against_model(target: Target) -> None:
    """Raises Unsupported if the runner's logits differ from the model's. It also sets `target.ignores_padding`."""
    if target.device.type == "meta":  # there are no values to compare
        return
    text = (11 + 7 * torch.arange(_PROMPT + _STEPS, device=target.device)) % len(target.embedding)
    for layer in (quantised := _quantised_layers(target.model)):
        _check_tokens_stay_apart(layer, target)
    is_full = target.autocast is None and (text.is_cpu or torch.get_float32_matmul_precision() == "highest")
    tolerance = _FINE if is_full and target.dtype == torch.float32 and not quantised else _COARSE
    with torch.random.fork_rng(devices=[target.device] if text.is_cuda else []):
        expected, actual = _own_logits(target, text), _runner_logits(target, text)
    if _differ(actual, expected[0], tolerance):
        raise Unsupported(f"the {target.runner.name} runner gives other logits than the model's own forward")
    target.ignores_padding = not _differ(expected[1, -1:], expected[0, :1], tolerance)
