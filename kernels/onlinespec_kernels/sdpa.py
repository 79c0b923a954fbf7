"""Prefill by torch's own attention, which unlike Triton uses the tensor cores of GPUs before sm_80."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .paging import gather_rows
from .tree import visible_keys


def attend_to_chain(
    query: Tensor, keys: Tensor, values: Tensor, lengths: Tensor, table: Tensor, scale: float
) -> Tensor:
    """Computes `tree_attention` for a chain. It copies every page in the table, which should be narrow."""
    slots, group = table.shape[1] * keys.shape[2], query.shape[2] // keys.shape[1]
    visible = visible_keys(lengths, None, query.shape[1], slots, None)[:, None]
    # Slots past the chain may hold NaN, which a mask does not keep out.
    k, v = (torch.where(visible[:, :, -1:].mT, gather_rows(plane, table, slots), 0) for plane in (keys, values))
    k, v = (each.to(query.dtype).repeat_interleave(group, 1) for each in (k, v))
    return F.scaled_dot_product_attention(query.transpose(1, 2), k, v, visible, scale=scale).transpose(1, 2)
