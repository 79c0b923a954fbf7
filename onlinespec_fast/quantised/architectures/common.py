"""What an architecture's description consists of, and the parts that most descriptions share."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from ..gguf_rope import rope
from ..gguf_settings import ModelSettings

Reorder = Callable[[Tensor], Tensor]  # from the indices 0, 1, ... of the file's rows, to the model's rows in order


class Rule(NamedTuple):
    """How one of the model's tensors is made from the file's. The steps apply in the order of the fields."""

    names: str  # of the file's tensors, apart by spaces; several are joined along their rows
    rows: Reorder | None = None
    columns: Reorder | None = None
    convert: Callable[[Tensor], Tensor] | None = None  # of float32 values
    is_transposed: bool = False  # whether the model holds the matrix as [inputs, outputs]
    stored_rows: int = 0  # how many the file has, if `rows` takes only some


class Description(NamedTuple):
    """What a file means: a transformers configuration, and the source of each of that model's tensors.

    `tensors` goes by the model's names, which in a layer start after its number. A module's name covers its weight
    and its bias. A value is the file's name, or a Rule.
    """

    config: dict[str, Any]
    tensors: Mapping[str, str | Rule]
    spare: Collection[str] = ()  # tensors that a file may have, and that llama.cpp does not compute with either


ENDS = {"model.embed_tokens": "token_embd", "model.norm": "output_norm", "lm_head": "output"}
NORMS = {"input_layernorm": "attn_norm", "post_attention_layernorm": "ffn_norm"}
ATTENTION = {f"self_attn.{part}_proj": f"attn_{part}" for part in "qkv"} | {"self_attn.o_proj": "attn_output"}
HEAD_NORMS = {"self_attn.q_norm": "attn_q_norm", "self_attn.k_norm": "attn_k_norm"}
MLP = {f"mlp.{part}_proj": f"ffn_{part}" for part in ("gate", "up", "down")}
DECODER = ENDS | NORMS | ATTENTION | HEAD_NORMS | MLP


def head_size(settings: ModelSettings) -> int:
    usual = settings.size("embedding_length") // settings.size("attention.head_count")
    size = settings.size("attention.key_length", usual)
    settings.expect("attention.value_length", size)
    return size


def heads(settings: ModelSettings, among: list[bool] | None = None) -> tuple[int, int]:
    """Reads the numbers of query heads and of KV heads, in the layers that `among` marks."""
    queries = settings.size("attention.head_count")
    keys = settings.size("attention.head_count_kv", queries, among)
    if queries % keys:
        raise settings.invalid("attention.head_count_kv")
    return queries, keys


def epsilon(settings: ModelSettings, is_rms: bool = True) -> float:
    """Reads the norms' epsilon. The converter may also write it under the key of the other kind of norm."""
    settings.ignore("attention.layer_norm_epsilon", "attention.layer_norm_rms_epsilon")
    return settings.get("attention.layer_norm_rms_epsilon" if is_rms else "attention.layer_norm_epsilon", float)


def sizes(settings: ModelSettings, model_type: str, among: list[bool] | None = None) -> dict[str, Any]:
    """Reads a transformer's sizes, under Llama's names. Those of attention and MLP hold for the layers `among`."""
    hidden, (queries, keys) = settings.size("embedding_length"), heads(settings, among)
    return {
        "model_type": model_type,
        "max_position_embeddings": settings.size("context_length"),
        "num_hidden_layers": settings.layers,
        "hidden_size": hidden,
        "intermediate_size": settings.size("feed_forward_length", hidden, among),  # a file of experts may omit it
        "num_attention_heads": queries,
        "num_key_value_heads": keys,
    }


def decoder(
    settings: ModelSettings,
    model_type: str,
    epsilon_name: str = "rms_norm_eps",
    *,
    is_rms: bool = True,
    among: list[bool] | None = None,
    **rope_options: bool,
) -> dict[str, Any]:
    """Reads the configuration of a transformer with RoPE. `epsilon_name` is its class's name for the norms' epsilon."""
    size = head_size(settings)
    rotation = {"head_dim": size, "rope_parameters": rope(settings, size, **rope_options)}
    return sizes(settings, model_type, among) | rotation | {epsilon_name: epsilon(settings, is_rms)}


def biases(settings: ModelSettings) -> dict[str, bool]:
    """Returns Llama's two bias switches. Each covers all projections of its kind, and biases the file lacks are 0."""
    attention = settings.has(*(f"attn_{part}.bias" for part in ("q", "k", "v", "qkv", "output")))
    return {"attention_bias": attention, "mlp_bias": settings.has("ffn_gate.bias", "ffn_up.bias", "ffn_down.bias")}


def sliding_layers(settings: ModelSettings, period: int) -> list[bool]:
    """Reads which layers have a window. A number n, by default `period`, means all but every nth."""
    key = "attention.sliding_window_pattern"
    if isinstance(settings.stated(key), list):
        return list(map(bool, settings.per_layer(key, bool)))
    period = settings.get(key, int, period)
    return [period == 0 or (layer + 1) % period > 0 for layer in range(settings.layers)]


def layer_types(marked: list[bool], name: str = "sliding_attention") -> dict[str, Any]:
    return {"layer_types": [name if each else "full_attention" for each in marked]}


def expert_counts(settings: ModelSettings) -> dict[str, Any]:
    count, used = settings.size("expert_count"), settings.size("expert_used_count")
    if used > count:
        raise settings.invalid("expert_used_count")
    return {"num_experts": count, "num_experts_per_tok": used}


def experts(settings: ModelSettings, module: str = "mlp.") -> dict[str, str]:
    """Maps the router and the experts' matrices [experts, outputs, inputs]. A file has gate and up joined or apart."""
    joined = "ffn_gate_up_exps.weight"
    gate_up = joined if settings.has(joined) else "ffn_gate_exps.weight ffn_up_exps.weight"
    names = {"gate": "ffn_gate_inp", "experts.gate_up_proj": gate_up, "experts.down_proj": "ffn_down_exps.weight"}
    return {module + name: source for name, source in names.items()}


def _transposed(first: int, second: int, width: int, indices: Tensor) -> Tensor:
    return indices.view(-1, first, second, width).transpose(1, 2).flatten()


def regrouped(first: int, second: int, width: int = 1) -> Reorder:
    """Reorders each stretch [first, second, width] as [second, first, width]."""
    return partial(_transposed, first, second, width)


def norms_less_one(tensors: Mapping[str, str]) -> dict[str, str | Rule]:
    """Adds rules that subtract 1 from each norm, for a model whose gain is 1 + weight. The file holds the gain."""
    norms = {name: source for name, source in tensors.items() if source.endswith("norm")}
    gains = {f"{name}.weight": Rule(f"{norm}.weight", convert=lambda gain: gain - 1) for name, norm in norms.items()}
    return {**tensors, **gains}


def log_of_negated(values: Tensor) -> Tensor:
    """Recovers a recurrent layer's `A_log` from the file's -exp(A_log)."""
    return values.neg().log()
