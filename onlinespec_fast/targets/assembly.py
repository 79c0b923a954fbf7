"""Reads a model's modules, with the help of its family's description, into the parts of the fused runner."""

import inspect
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from onlinespec_kernels import LowRank, PackedTensor, Router
from onlinespec_kernels.gated_delta import MAX_KEY_SIZE
from onlinespec_kernels.packing import FORMATS
from onlinespec_kernels.tree_attention import MAX_HEAD_SIZE
from onlinespec_kernels.tree_conv import MAX_WIDTH

from ..core.cache import Plane
from .attention import Attention
from .base import Target, Unsupported
from .experts import Experts, Mixture, NormedInputs, RoutedExperts, SharedExpert
from .families import Family
from .feed_forward import ExpertsBesideMlp, LayerInputGate, LayerInputs, Mlp
from .parts import Body, Branch, Norm
from .projections import Autocast, Delegated, Plain, Projection, Quantised
from .recurrent import DeltaNet, Recurrent, ShortConv
from .rotary import Rotary, from_halves, no_rotation, query_scales

# By the name of the module's class. An MLP without such a module calls SiLU itself.
_ACTIVATIONS = dict.fromkeys(["SiLUActivation", "SiLU", "NoneType"], "silu")
_ACTIVATIONS |= dict.fromkeys(["GELUTanh", "NewGELUActivation"], "gelu_tanh")


def _activation(module: nn.Module) -> str | None:
    function = getattr(module, "act_fn", getattr(module, "activation_fn", None))
    return "silu" if function is F.silu else _ACTIVATIONS.get(type(function).__name__)


def _detached(module: nn.Module, name: str) -> Any:
    tensor = getattr(module, name, None)
    return None if tensor is None else tensor.detach()


def _plain_lora(module: Any) -> list[LowRank] | None:
    """Returns the updates that a PEFT LoRA layer adds now, or None if the module is anything else, DoRA included."""
    if (type(module).__module__, type(module).__name__) != ("peft.tuners.lora.layer", "Linear"):
        return None
    if module.disable_adapters and module.merged:
        module.unmerge()  # as its own forward would
    names = [] if module.disable_adapters or module.merged else module.active_adapters
    pairs = {name: (module.lora_A[name], module.lora_B[name]) for name in names if name in module.lora_A}
    if any(name in module.lora_variant or up.bias is not None for name, (_, up) in pairs.items()):
        return None
    if any(type(each) is not nn.Linear for pair in pairs.values() for each in pair):
        return None
    return [LowRank(a.weight.detach(), b.weight.detach(), float(module.scaling[n])) for n, (a, b) in pairs.items()]


def _cache_dtype(target: Target) -> torch.dtype:
    """Returns the dtype of keys and values. Beside quantised weights, the rounding of 16 bits is negligible."""
    formats = {each.format for each in target.model.parameters() if isinstance(each, PackedTensor)}
    is_quantised = any(FORMATS[name].floats is None for name in formats)
    return torch.float16 if is_quantised and target.dtype == torch.float32 else target.dtype


class Assembly:
    """Builds the fused runner's parts and the target's layout. Raises Unsupported where its result would differ."""

    def __init__(self, target: Target, family: Family) -> None:
        self._target, self._family, self._config = target, family, target.config
        self._stack = stack = target.stack
        self.projections: list[Projection] = []
        self.rotaries: dict[Any, Rotary] = {}
        self.recurrent: list[Recurrent] = []
        self.recurrent_width, self._cache_dtype = 0, _cache_dtype(target)
        self.experts: list[Experts] = []
        if not type(stack).__module__.endswith(f"modeling_{self._config.model_type.removesuffix('_text')}"):
            raise Unsupported(f"the model's layers are held by a {type(stack).__name__}")
        self.layer_inputs = self._layer_inputs() if getattr(stack, "hidden_size_per_layer_input", 0) else None
        self.layers = [self._layer(index, layer) for index, layer in enumerate(stack.layers[: target.layers])]
        self.final_norm = self.norm(getattr(stack, family.final_norm))
        self.head = self.projection(target.model.get_output_embeddings())

    def _own(self, module: Any) -> Any:
        """Returns the module, or raises Unsupported if it is not one of this family's."""
        if type(module).__module__ != type(self._stack).__module__:
            raise Unsupported(f"a {type(module).__name__} stands where the family has a module of its own")
        return module

    def _is_plain(self, tensor: Tensor | None) -> bool:
        return tensor is None or (type(tensor) is nn.Parameter and tensor.dtype == self._target.dtype)

    def _tensor(self, tensor: Tensor | None) -> Any:
        if not self._is_plain(tensor):
            raise Unsupported("the norms or convolutions have another dtype than the embedding")
        return None if tensor is None else tensor.detach()

    def norm(self, module: Any, offset: float | None = None) -> Norm:
        eps = module.eps if hasattr(self._own(module), "eps") else module.variance_epsilon
        weight = self._tensor(getattr(module, "weight", None))
        return Norm(weight, eps, self._family.norm_offset if offset is None else offset)

    def _named_norms(self, parent: nn.Module, names: tuple[str | None, ...]) -> list[Norm | None]:
        return [self.norm(getattr(parent, name)) if name and hasattr(parent, name) else None for name in names]

    def _as_module(self, module: nn.Module) -> Body:
        whole = self._delegated(module, self._target.hidden_size)
        return lambda x, placement, scratch: whole(x, scratch)

    def _delegated(self, module: nn.Module, outputs: int) -> Projection:
        self.projections.append(Delegated(module, outputs, self._target.precision))
        return self.projections[-1]

    def projection(self, module: Any) -> Projection:
        adapters, autocast = _plain_lora(module), self._target.autocast
        base = module if adapters is None else module.base_layer
        weight = base.weight if type(base) is nn.Linear and self._is_plain(base.bias) else None
        if isinstance(weight, PackedTensor) and weight.dtype == self._target.dtype:
            own: Projection = Quantised(weight.matrix, self._tensor(base.bias))
        elif weight is not None and self._is_plain(weight):
            tensors = self._tensor(weight), self._tensor(base.bias)
            own = Plain(*tensors) if autocast in (None, self._target.dtype) else Autocast(*tensors, autocast)
        else:
            return self._delegated(module, module.out_features)
        own.adapters = adapters or ()
        self.projections.append(own)
        return own

    def _projections(self, parent: nn.Module, *names: str) -> list[Projection]:
        """Returns the projections for those of `names` that `parent` has."""
        return [self.projection(module) for name in names if (module := getattr(parent, name, None)) is not None]

    def _rotary(self, index: int, attention: Any) -> Rotary:
        module = angles = self._own(self._stack.rotary_emb)
        kind = None
        if not getattr(attention, "use_rope", True):
            kind, angles = "none", no_rotation
        elif "layer_type" in inspect.signature(module.forward).parameters:
            kind = self._config.layer_types[index]
            angles = partial(module, layer_type=kind)
        elif self._family.gives_angles_once:
            angles = partial(from_halves, module)
        return self.rotaries.setdefault(kind, Rotary(angles, self._target.position_limit, self._target.device))

    def _query_scales(self, head_size: int) -> Rotary | None:
        if not self._family.scales_queries:
            return None
        rope = self._config.rope_parameters
        scales = partial(
            query_scales, head_size, rope["llama_4_scaling_beta"], rope["original_max_position_embeddings"]
        )
        return self.rotaries.setdefault("query scales", Rotary(scales, None, self._target.device))

    def _attention(self, index: int, module: Any) -> Attention:
        layout, size, source, kv_heads = self._target.layout, module.head_dim, index, 0
        if size > MAX_HEAD_SIZE or size % 2:
            raise Unsupported(f"the head size is odd or over {MAX_HEAD_SIZE}")
        if not module.is_causal or not getattr(self._config, "is_causal", True):
            raise Unsupported("the attention is not causal")
        inputs = self._projections(module, "qkv_proj", "q_proj", "k_proj", "v_proj")
        if getattr(module, "is_kv_shared_layer", False):
            kinds = self._config.layer_types
            # In a draft head no layer has any, and the planes under its own number are lent by the head's target.
            source = max((layer for layer in layout.planes if kinds[layer] == kinds[index]), default=index)
        else:
            kv_heads = inputs[1].outputs // size if len(inputs) > 1 else module.num_key_value_heads
            layout.planes[index] = (Plane(kv_heads, size, self._cache_dtype),) * 2
            if (window := self._target.windows[index]) is not None and window < self._target.max_positions:
                layout.windows[index] = window
        return Attention(
            inputs,
            self.projection(getattr(module, self._family.attention_output)),
            size,
            kv_heads,
            self._rotary(index, module),
            source,
            self._named_norms(module, self._family.head_norms),
            float(module.scaling),
            self._target.windows[source] if source in layout.planes else module.sliding_window,
            self._family.gates_attention,
            self._query_scales(size),
            sinks=_detached(module, "sinks"),
        )

    def _recurrent(self, index: int, module: Any) -> Recurrent:
        is_delta_net = hasattr(module, "A_log")
        conv = module.conv1d if is_delta_net else module.conv
        if type(conv) is not nn.Conv1d or conv.kernel_size[0] > MAX_WIDTH:
            raise Unsupported(f"a convolution is not a plain one of width at most {MAX_WIDTH}")
        names = "in_proj", "in_proj_qkv", "in_proj_z", "in_proj_a", "in_proj_b", "in_proj_qkvz", "in_proj_ba"
        projections = self._projections(module, *names), self.projection(module.out_proj)
        common = index, self.recurrent_width, *projections, self._tensor(conv.weight)[:, 0], self._tensor(conv.bias)
        if not is_delta_net:
            part: Recurrent = ShortConv(*common)
        elif {module.activation, module.norm.activation} != {"silu"} or module.head_k_dim > MAX_KEY_SIZE:
            raise Unsupported(f"DeltaNet has another activation than SiLU, or keys of over {MAX_KEY_SIZE}")
        else:
            sizes = module.num_k_heads, module.head_k_dim, module.head_v_dim
            part = DeltaNet(*common, *sizes, module.A_log.detach(), module.dt_bias.detach(), self.norm(module.norm, 0))
        self.recurrent.append(part)
        self.recurrent_width += -(-sum(part.recurrent_widths) // 32) * 32  # keeps every layer's columns aligned
        self._target.layout.states[index] = part.states
        return part

    def _mlp(self, module: Any) -> Body:
        names, activation = self._family.mlp_projections, _activation(self._own(module))
        if hasattr(module, "experts"):
            return self._mixture(module) or self._as_module(module)
        if activation is None or not all(hasattr(module, name) for name in names):
            return self._as_module(module)
        *inputs, output = self._projections(module, *names)
        return Mlp(inputs, output, activation)

    def _experts(self, module: Any, router: Any) -> Experts | None:
        """Returns None if only the modules themselves can run them: with an adapter, say, or under autocast."""
        target, activation = self._target, _activation(module)
        if any(type(each).__module__ != type(self._stack).__module__ for each in (module, router)):
            return None
        tensors = [*module.parameters(), *router.parameters(recurse=False)]
        if any(type(each) not in (nn.Parameter, PackedTensor) or each.dtype != target.dtype for each in tensors):
            return None
        if activation is None or target.autocast not in (None, target.dtype):
            return None
        names = "gate_up_proj", "gate_up_proj_bias", "down_proj", "down_proj_bias"
        gate_up, gate_up_bias, down, down_bias = (_detached(module, name) for name in names)
        clamp = (module.alpha, module.limit) if hasattr(module, "limit") else None
        self.experts.append(Experts(gate_up, down, activation, gate_up_bias, down_bias, module.is_transposed, clamp))
        return self.experts[-1]

    def _mixture(self, block: Any) -> Mixture | None:
        router = block.gate if hasattr(block, "gate") else block.router
        if (experts := self._experts(block.experts, router)) is None:
            return None
        self.projections.append(logits := Plain(router.weight.detach(), _detached(router, "bias")))
        rule, shared = Router(router.top_k, normalises=getattr(router, "norm_topk_prob", True)), None
        if self._family.routes_by_sigmoid:
            factor, bias = float(router.routed_scaling_factor), _detached(block, "expert_bias")
            rule = rule._replace(is_sigmoid=True, eps=1e-6, factor=factor, bias=bias)
        if hasattr(block, "shared_expert"):
            shared = SharedExpert(self._mlp(block.shared_expert), self.projection(block.shared_expert_gate))
        return Mixture(logits, rule, experts, shared)

    def _with_experts(self, layer: Any, dense: Branch) -> Branch:
        """Builds Gemma 4's MLP branch with its experts beside it. Their router reads the stream before any norm."""
        assert dense.before is not None
        router, before = layer.router, layer.pre_feedforward_layernorm_2
        if (experts := self._experts(layer.experts, router)) is None:
            mixture = self._as_module(RoutedExperts(router, before, layer.experts))
        else:
            rule = Router(self._config.top_k_experts, scales=router.per_expert_scale.detach())
            norms = NormedInputs(Norm(router.scale.detach(), router.eps), router.scalar_root_size, self.norm(before))
            mixture = Mixture(self.projection(router.proj), rule, experts, norms=norms)
        mlp = dense.before, dense.body, self.norm(layer.post_feedforward_layernorm_1)
        body = ExpertsBesideMlp(*mlp, mixture, self.norm(layer.post_feedforward_layernorm_2))
        return dense._replace(before=None, body=body)

    def _layer_inputs(self) -> LayerInputs:
        stack = self._stack
        parts = self.projection(stack.per_layer_model_projection), self.norm(stack.per_layer_projection_norm)
        factors = stack.per_layer_model_projection_scale, stack.per_layer_input_scale
        return LayerInputs(*parts, stack.hidden_size_per_layer_input, *factors)

    def _layer(self, index: int, layer: Any) -> list[Branch]:
        family, factor = self._family, float(getattr(self._own(layer), self._family.residual_factor, 1))
        if hasattr(layer, "self_attn"):
            mixer: Body = self._attention(index, self._own(layer.self_attn))
        else:
            mixer = self._recurrent(index, self._own(layer.conv if hasattr(layer, "conv") else layer.linear_attn))
        branches = []
        for body, names in ((mixer, family.mixer_norms), (self._mlp(getattr(layer, family.mlp)), family.mlp_norms)):
            before, after = self._named_norms(layer, names)
            branches.append(Branch(before, body, after, factor))
        if getattr(layer, "enable_moe_block", False):
            branches[-1] = self._with_experts(layer, branches[-1])
        if self.layer_inputs is not None:
            if (activation := _activation(layer)) is None:
                raise Unsupported("its inputs for each layer have an unknown activation")
            gate, output = self._projections(layer, "per_layer_input_gate", "per_layer_projection")
            body = LayerInputGate(self.layer_inputs, index, gate, output, activation)
            branches.append(Branch(None, body, self.norm(layer.post_per_layer_input_norm)))
        return [*branches[:-1], branches[-1]._replace(gain=getattr(layer, "layer_scalar", None))]
