"""The optional use of flash-attn: whole chains (prefill), and where it is faster the prefix part of a tree."""

import os
from functools import cache
from typing import Any

import torch
from torch import Tensor

PAGE_SIZE = 256  # its pages are multiples of this


@cache
def _load() -> tuple[Any, str | None]:
    """Imports flash-attn's cache function. Returns (function, None), or (None, the reason why not)."""
    if os.environ.get("ONLINESPEC_FLASH") == "0":
        return None, "ONLINESPEC_FLASH=0"
    try:
        from flash_attn import flash_attn_with_kvcache
    except ImportError as error:
        return None, f"it cannot be imported ({error})"
    return flash_attn_with_kvcache, None


def _device_fits(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.get_device_capability(device) >= (8, 0)


def obstacle(query: Tensor, page_size: int = 0) -> str | None:
    """Returns why flash-attn cannot serve this query, or None if it can."""
    if not _device_fits(query.device):
        return "it needs a GPU of sm_80 or later"
    if query.dtype == torch.float32:
        return "it needs float16 or bfloat16"
    if query.shape[-1] > 256:
        return "it takes heads of at most 256"
    if query.shape[-1] % 8:
        return "it would copy the cache to pad the head size"
    if page_size % PAGE_SIZE:
        return f"it needs pages of {PAGE_SIZE} tokens"
    return _load()[1]


def _call(
    query: Tensor, keys: Tensor, values: Tensor, lengths: Tensor, table: Tensor | None, scale: float, **options: Any
) -> Any:
    keys, values = keys.transpose(1, 2), values.transpose(1, 2)
    options |= {} if table is None else {"block_table": table.int()}
    return _load()[0](query, keys, values, cache_seqlens=lengths.int(), softmax_scale=scale, **options)


def attend_to_chain(
    query: Tensor, keys: Tensor, values: Tensor, lengths: Tensor, table: Tensor | None, scale: float, window: int | None
) -> Tensor:
    window_size = (-1, -1) if window is None else (window - 1, 0)
    return _call(query, keys, values, lengths + query.shape[1], table, scale, causal=True, window_size=window_size)


def attend_to_prefix(
    query: Tensor, keys: Tensor, values: Tensor, lengths: Tensor, table: Tensor | None, scale: float
) -> tuple[Tensor, Tensor]:
    """Returns the output [batch, nodes, heads, head size] and its natural log-sum-exp [batch, heads, nodes]."""
    out, lse = _call(query, keys, values, lengths, table, scale, causal=False, return_softmax_lse=True)
    return out.contiguous(), lse.contiguous()
