"""What a pretrained drafter's step computes: its model, the adapter, the head and the likeliest tokens."""

from typing import NamedTuple

import torch
from torch import Tensor

from onlinespec_kernels import scale_add, top_tokens
from onlinespec_kernels._native import LIKELIEST, SPARE_SLOT

from ...core.batch import Batch
from ...core.cache import Cache
from ...runtime.memory import Buffers
from ...targets.parts import Placement
from .adapter import Adapter
from .draft_cache import DraftCache
from .network import Network
from .reduced_head import ReducedHead, multiply


class Nodes(NamedTuple):
    """The nodes that a step reads, each field [rows, width]."""

    tokens: Tensor
    ancestors: Tensor  # as the kernels take them; 0 is padding
    slots: Tensor  # where `Scorer.hidden` keeps each one's state; SPARE_SLOT if nothing needs it
    parent_slots: Tensor


class Scorer:
    """Runs steps, from tensor operations alone. A search chooses their nodes, on the host or on the device."""

    def __init__(self, network: Network, cache: DraftCache, adapter: Adapter, head: ReducedHead) -> None:
        self.network, self.cache, self.head, self._adapter = network, cache, head, adapter
        self.count = min(LIKELIEST, len(head.tokens))  # of the tokens after each node
        self._hidden = Buffers(network.runner.dtype, network.runner.device)

    @property
    def head_choices(self) -> set[bool]:
        """The values that `is_reduced` can take."""
        return {False, self.head.matrix is not self.head.whole}

    def hidden(self, rows: int) -> Tensor:
        """Returns the hidden states of the latest round's nodes, [rows, slots, width]. A block's slots are depths."""
        return self._hidden.take(rows, SPARE_SLOT + 1, self.network.runner.hidden_size)

    def read(self, batch: Batch, starts: Tensor, nodes: Nodes, is_first: bool) -> Tensor:
        """Runs the model on nodes that follow `starts` cached slots. Returns hidden states [rows * columns, width]."""
        network, kept, states = self.network, self.hidden(batch.rows), None
        rows = torch.arange(batch.rows, device=starts.device)[:, None]
        if network.lag and is_first:
            states = self.cache.features[batch.span(starts, 1)].flatten(0, 1)
        elif network.lag:
            states = network.feedback(kept[rows, nodes.parent_slots].flatten(0, 1))
        cache = Cache(self.cache.stores, starts, batch.table, batch.cache.state_indices)
        hidden = network.step(nodes.tokens.flatten(), states, Placement(cache, nodes.ancestors))
        places = (slice(None), slice(network.block)) if network.block else (rows, nodes.slots)
        kept[places] = hidden.unflatten(0, (batch.rows, -1))
        return hidden

    def likeliest(self, hidden: Tensor, is_reduced: bool) -> tuple[Tensor, Tensor]:
        """Returns tokens and log-probabilities [n, count] after hidden states [n, width], which it overwrites."""
        runner = self.network.runner
        self._adapter.adapt(hidden)
        logits = multiply(hidden, self.head.matrix if is_reduced else self.head.whole)
        if runner.logit_factor != 1 or runner.logit_cap:
            scale_add(logits, runner.logit_factor, cap=runner.logit_cap, out=logits)
        ids, logprobs = top_tokens(logits, self.count)
        return self.head.tokens[ids] if is_reduced else ids, logprobs
