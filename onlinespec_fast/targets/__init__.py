"""Runners that score a tree of tokens on the user's model."""

from typing import Any

import torch

from .base import Target, Unsupported, failing_as_unsupported
from .fused import FusedTarget
from .generic import GenericTarget
from .probe import check_against_model
from .watch import Watch

__all__ = ["FusedTarget", "GenericTarget", "Target", "Unsupported", "Watch", "make_target", "unwrapped"]


def unwrapped(model: Any) -> Any:
    """Returns the transformers model that `generate` runs, inside torch.compile's wrapper and PEFT's."""
    model = getattr(model, "_orig_mod", model)
    model = model.get_base_model() if hasattr(model, "get_base_model") else model
    return getattr(model, "_orig_mod", model)


def _check_model(wrapped: Any, model: Any) -> None:
    """Raises Unsupported for a model that neither runner can serve."""
    if any(config.is_prompt_learning for config in getattr(wrapped, "peft_config", {}).values()):
        raise Unsupported("the PEFT model prepends a learned prompt")
    if model.config.is_encoder_decoder or model.get_output_embeddings() is None:
        raise Unsupported("the model is not a decoder-only language model")
    if len({parameter.device for parameter in model.parameters()}) > 1:
        raise Unsupported("the model is spread over several devices")
    if model.device.type == "mps":
        raise Unsupported('there are no kernels for mps; on a Mac, use model.to("cpu") or --device cpu')


@torch.no_grad()
def make_target(
    wrapped: Any, autocast: torch.dtype | None = None, *, watch: Watch | None = None, drafts: bool = False
) -> Target:
    """Returns the fused runner where it computes what the model's forward does, else the generic one.

    `autocast` is the dtype of the caller's autocast, and `watch` a current one, if the caller has it.
    A model that only `drafts` need not be run exactly.
    """
    model = unwrapped(wrapped)
    with failing_as_unsupported("reading the model"):
        _check_model(wrapped, model)
        obstacle = (watch or Watch(model)).obstacle
    if obstacle is not None and not drafts:
        raise Unsupported(obstacle)
    if obstacle is None:
        try:
            with failing_as_unsupported("the fused runner"):
                target: Target = FusedTarget(model, autocast)
                if not drafts:
                    check_against_model(target)
            return target
        except Unsupported as reason:
            obstacle = str(reason)
    try:
        with failing_as_unsupported("the generic runner"):
            target = GenericTarget(model, autocast, obstacle)
            if not drafts:
                check_against_model(target)
        return target
    except Unsupported as reason:
        raise Unsupported(obstacle if str(reason) == obstacle else f"{obstacle}, and {reason}") from reason
