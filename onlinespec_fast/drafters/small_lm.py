"""A separate small language model that samples a chain: vanilla speculative decoding."""

import copy
from typing import Any

import torch
from torch import Tensor
from transformers import AutoConfig, AutoModelForCausalLM

from onlinespec_kernels import linear_distill_loss, top_tokens
from onlinespec_kernels.packed_tensor import expanded
from onlinespec_kernels.sampling import DRAFT_STREAM, draw, filtered_probs
from onlinespec_kernels.tree import MAX_TREE_NODES

from ..core.batch import Batch
from ..core.cache import Cache
from ..core.feedback import Window, dense_logits
from ..core.plan import Plan
from ..core.tree import Tree, best_nodes
from ..kv_cache.pages import Pages
from ..runtime.memory import Buffers
from ..targets import Target, Unsupported, make_target
from .base import Draft
from .neural import NeuralDrafter
from .student import Weights
from .tokenizer_check import check_same_tokenizer

_CANDIDATES = 64  # drafts are sampled among this many tokens, which spares a sort of the vocabulary


def _frozen_matrices(model: Any) -> list[Tensor]:
    return [*model.get_input_embeddings().parameters(), *model.get_output_embeddings().parameters()]


def shallow_copy(model: Any) -> Any:
    """Returns a frozen copy of a model's modules, whose parameters share the original's memory."""
    aliases = {id(each): torch.nn.Parameter(each.detach(), requires_grad=False) for each in model.parameters()}
    return copy.deepcopy(model, aliases).eval()


def pruned(model: Any, layers: int) -> Any:
    """Returns a model of some of this one's layers, the first and the last among them. It shares their tensors."""
    total = model.config.num_hidden_layers
    if not 1 <= layers <= total:
        raise ValueError(f"a pruned copy keeps between 1 and {total} layers, not {layers}")
    kept = torch.linspace(0, total - 1, layers, device="cpu").round().long().tolist()
    config = copy.deepcopy(model.config)
    config.num_hidden_layers = layers
    if getattr(config, "layer_types", None):
        config.layer_types = [config.layer_types[index] for index in kept]
    stack = next(
        name
        for name, module in model.named_modules()
        if isinstance(module, torch.nn.ModuleList) and len(module) == total
    )
    state = {name: tensor for name, tensor in model.state_dict().items() if not name.startswith(stack + ".")}
    for new, old in enumerate(kept):
        state |= model.get_submodule(stack)[old].state_dict(prefix=f"{stack}.{new}.")
    return _built(config, state)


def _built(config: Any, state: Weights) -> Any:
    like = next(iter(state.values()))
    with torch.random.fork_rng(devices=[]), torch.device("meta" if like.is_meta else "cpu"):
        model = AutoModelForCausalLM.from_config(config, dtype=like.dtype)
    tied = model.get_output_embeddings().weight is model.get_input_embeddings().weight
    missing, unknown = model.load_state_dict(state, strict=False, assign=True)
    if tied:
        model.get_output_embeddings().weight = model.get_input_embeddings().weight
    if unknown or len(missing) > tied:
        raise ValueError(f"the draft model's tensors do not fit its configuration: {[*missing, *unknown][:4]}")
    return model.to(like.device).eval()


class SmallLm(NeuralDrafter):
    """Drafts with a causal LM, and trains its own copy of the layers. The embedding and head stay frozen and shared."""

    name = "small-lm"
    default_rate = 2e-4
    max_context = 256

    def __init__(self, model: Any = None, depth: int = 5, layers: int | None = None) -> None:
        """Without a model, starts from `layers` of the target's own; by default an eighth of them."""
        self._source, self._layers = model, layers
        self.depth = self.max_depth = depth
        self.model: Any = None

    @property
    def max_nodes(self) -> int:  # type: ignore[override]
        return self.depth + 1

    def attach(self, target: Target, first_tap: int = 0) -> None:
        if self.model is None:
            if self._source is not None:
                check_same_tokenizer(self._source.config, target.model.config)
            elif len(target.layout.planes) < target.layers or target.config is not target.model.config:
                raise Unsupported("small-lm cannot be cut from a multimodal model, or from recurrent or shared layers")
            source = self._source or pruned(target.model, self._layers or max(round(target.layers / 8), 1))
            model = shallow_copy(source)  # its parameters are pointed at the served weights below
            frozen = set(map(id, _frozen_matrices(model)))
            self.set_weights({n: expanded(p) for n, p in model.base_model.named_parameters() if id(p) not in frozen})
            self.model, self._source = model, None
        # Widening a model would only double the bytes that each step reads, as beside a quantised target on a CPU.
        dtype = min(target.dtype, _frozen_matrices(self.model)[0].dtype, key=lambda each: each.itemsize)
        self.place(target.device, dtype)
        self.model.to(target.device)
        for parameter in _frozen_matrices(self.model):
            parameter.data = parameter.data.to(dtype)
        for name, view in self.weights.items():
            path, _, own_name = name.rpartition(".")
            setattr(self.model.base_model.get_submodule(path), own_name, torch.nn.Parameter(view, requires_grad=False))
        self._runner = make_target(self.model, drafts=True)
        if self._runner.layout.states:  # it drafts over its own cache, and a state could not be taken back
            raise Unsupported("a model with recurrent layers cannot be the drafter")
        # Training swaps weights into modules for a while, and drafting may run at the same time.
        tensors = (*self.model.parameters(), *self.model.buffers())
        self._trained_modules = copy.deepcopy(self.model.base_model, {id(tensor): tensor for tensor in tensors})
        self.capturable, self.token_bytes = self._runner.capturable, self._runner.layout.token_bytes
        self._vocabulary = target.vocabulary
        self._output_layers: dict[torch.dtype, tuple[Tensor, Tensor | None]] = {}
        self._shared = min(target.vocabulary, len(target.embedding), self._runner.vocabulary)

    def _readable(self, tokens: Tensor) -> Tensor:
        return tokens.clamp(max=len(self._runner.embedding) - 1)

    def allocate(self, pages: Pages) -> None:
        super().allocate(pages)
        self._stores = pages.stores(self._runner.layout)
        self._runner.allocate(pages.capacity)
        self._buffers, self._probs = Buffers(torch.float32, pages.device), dict[int, Tensor]()  # by rows

    def cover(self, length: int) -> None:
        self._runner.cover(length)

    def prepare(self, batch: Batch, plan: Plan) -> Draft:
        if batch.rows not in self._probs:
            self._probs[batch.rows] = self._buffers.take(batch.rows, self.max_depth, self._vocabulary)
        return super().prepare(batch, plan)._replace(probs=self._probs[batch.rows])

    def prefill(self, batch: Batch, rows: slice, starts: Tensor, width: int) -> None:
        tokens = self._readable(batch.text[batch.span(starts, width, rows)])
        self._runner.forward(tokens, Cache(self._stores, starts, batch.table[rows]))

    def propose(self, batch: Batch) -> Tree:
        self.prefill(batch, slice(None), (batch.lengths - self.catch_up).clamp(min=0), self.catch_up)
        tokens, probs = [batch.roots[:, None]], self._probs[batch.rows].zero_()
        reach = [torch.ones_like(tokens[0], dtype=torch.float32)]
        logits = self._runner.head.new_empty(batch.rows, 1, self._runner.vocabulary)
        for level in range(min(self.steps, batch.nodes - 1)):
            cache = Cache(self._stores, batch.lengths + level, batch.table)
            self._runner.forward(self._readable(tokens[-1]), cache, logits=logits)
            ids, logprobs = top_tokens(logits[:, 0, : self._shared], min(_CANDIDATES, self._shared))
            q = filtered_probs(logprobs, batch.sampling)
            # Keyed by the root, so that no round reuses noise whose effect an earlier one has seen.
            chosen = draw(q, batch.sampling.seeds, batch.lengths * MAX_TREE_NODES + level, DRAFT_STREAM)[:, None]
            probs[:, level].scatter_(1, ids, q)
            tokens.append(ids.gather(1, chosen))
            # Never zero: the ratio test is biased if a draft's own value can drop it from the chain.
            reach.append((reach[-1] * logprobs.gather(1, chosen).exp().nan_to_num(0)).clamp(min=1e-30))
        parents = torch.arange(-1, len(tokens) - 1, device=logits.device).expand(batch.rows, -1)
        return best_nodes(Tree(torch.cat(tokens, 1), parents, torch.cat(reach, 1)), batch.nodes)

    def hidden_states(self, weights: Weights, tokens: Tensor, present: Tensor) -> Tensor:
        """Runs the differentiable forward pass on tokens [length], of which `present` are real."""
        position = torch.arange(len(tokens), device=tokens.device)
        visible = (position <= position[:, None]) & (present | (position == position[:, None]))
        return self.masked_hidden_states(weights, tokens, visible)

    def masked_hidden_states(self, weights: Weights, tokens: Tensor, visible: Tensor) -> Tensor:
        """Does so for tokens that each follow those that their row of `visible` [length, length] shows."""
        dtype = next(iter(weights.values())).dtype
        inputs = {
            "inputs_embeds": self.model.get_input_embeddings()(self._readable(tokens))[None].to(dtype),
            "attention_mask": torch.zeros_like(visible, dtype=dtype).masked_fill(~visible, -torch.inf)[None, None],
            "position_ids": (visible.sum(1) - 1).clamp(max=self._runner.max_positions - 1)[None],
        }
        return torch.func.functional_call(self._trained_modules, dict(weights), (), inputs | {"use_cache": False})[0][0]

    def output_layer(self, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        """Returns the frozen head in the training dtype, converted once."""
        if dtype not in self._output_layers:
            head = self.model.get_output_embeddings()
            bias = None if head.bias is None else head.bias[: self._shared].to(dtype)
            self._output_layers[dtype] = head.weight.to(dtype)[: self._shared], bias
        return self._output_layers[dtype]

    def loss(self, weights: Weights, window: Window) -> Tensor:
        hidden = self.hidden_states(weights, window.tokens, window.present)[window.context :]
        columns, (head, bias) = window.top_ids.clamp(max=self._shared), self.output_layer(hidden.dtype)

        def targets(rows: slice) -> Tensor:
            return dense_logits(columns[rows], window.top_logits[rows], self._shared)

        return linear_distill_loss(
            hidden, head, targets, window.weights * (columns[:, 0] < self._shared), bias=bias
        ).loss

    def state_dict(self) -> dict[str, Tensor]:
        prefix, trained = f"{self.model.base_model_prefix}.", self.layout.views(self.flat)
        return {name: trained.get(name.removeprefix(prefix), p.detach()) for name, p in self.model.named_parameters()}

    def load_state_dict(self, state: Weights) -> None:
        # The frozen matrices may be the target's own, which must never be written.
        prefix = f"{self.model.base_model_prefix}."
        for name, view in self.layout.views(self.flat).items():
            view.copy_(state[prefix + name])
        self.publish()

    def spec(self) -> dict[str, Any]:
        return super().spec() | {"config": self.model.config.to_diff_dict(), "depth": self.max_depth}

    @classmethod
    def restore(cls, spec: dict[str, Any], state: Weights) -> "SmallLm":
        return cls(_built(AutoConfig.for_model(**spec["config"]), state), spec["depth"])
