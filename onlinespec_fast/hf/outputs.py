"""Builds what transformers' `generate` returns from a finished request."""

from collections.abc import Iterable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers.generation.utils import GenerateDecoderOnlyOutput

from ..engine_core.request_state import RequestState
from ..runtime.device_lock import device_lock
from .arguments import Prepared


def _exported_cache(state: RequestState, destination: Any) -> Any:
    """Copies the entries into the cache that `generate` had prepared, padded on the left as its own are."""
    width, kept = state.request.input_ids.shape[1], []
    for row in state.sequences:
        if row.final_cache is None:  # it failed while it was being recomputed, after its last token
            raise (row.error and row.error.__cause__) or row.error or RuntimeError("the row's cache was not kept")
        kept.append((row.final_cache, width - row.prompt_length))
        row.final_cache = None
    length = width + state.output.width - 1

    def padded(parts: Iterable[tuple[Tensor, int]]) -> Tensor:
        return torch.stack([F.pad(plane[:, : length - padding], (0, 0, padding, 0)) for plane, padding in parts])

    for layer in kept[0][0].planes:
        destination.update(*(padded((own.planes[layer][side], pad) for own, pad in kept) for side in (0, 1)), layer)
    for layer in kept[0][0].states:
        history, *recurrent = map(torch.stack, zip(*(own.states[layer] for own, _ in kept), strict=True))
        inputs = F.pad(history.mT, (length - history.shape[1], 0))  # it counts these, and keeps the last few
        destination.update_conv_state(inputs, layer, conv_kernel_size=history.shape[1])
        for each in recurrent:
            destination.update_recurrent_state(each, layer)
    return destination


def make_output(state: RequestState, prepared: Prepared) -> Any:
    """Returns the token ids, or with `return_dict_in_generate` the scores and the cache too."""
    request, output, cache = state.request, state.output, None
    sequences = output.sequences(slice(None), output.width)
    if not prepared.config.return_dict_in_generate:
        return sequences
    if request.returns_cache:
        with device_lock(prepared.model.device):
            cache = _exported_cache(state, prepared.model_kwargs["cache"])
    scores, logits = (
        tuple(output.scores) if request.keep_scores else None,
        tuple(output.logits) if request.keep_logits else None,
    )
    return GenerateDecoderOnlyOutput(sequences=sequences, scores=scores, logits=logits, cache=cache)
