"""Builds every causal LM type of the installed transformers at a tiny size, and decodes it with and without the engine.

Each must be exact with drafts accepted, or fall back with a reason. Run it with `make test-models`, or name some types.
"""

import sys
import traceback
import warnings
from collections import Counter

import torch
import transformers
from transformers import CONFIG_MAPPING, AutoModelForCausalLM
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

from onlinespec_fast import Engine
from tiny import Oracle, left_padded, prompt

MOST_PARAMETERS = 30_000_000
VOCABULARY = 96
# Each is set where a config has it. Windows and chunks are far shorter than the texts, so that they come into play.
SMALL = {
    VOCABULARY: "vocab_size vocab_size_per_layer_input",
    32: "hidden_size d_model n_embd embed_dim embedding_size emb_dim word_embed_proj_dim dim lru_width block_dim",
    48: "intermediate_size ffn_dim ffn_hidden_size decoder_ffn_dim encoder_ffn_dim d_ff n_inner dff d_inner "
    "intermediate_size_mlp shared_intermediate_size dense_intermediate_size",
    16: "moe_intermediate_size shared_expert_intermediate_size moe_shared_expert_intermediate_size "
    "expert_ffn_hidden_size kv_lora_rank q_lora_rank global_head_dim mamba_d_head",
    8: "head_dim v_head_dim qk_nope_head_dim qk_rope_head_dim linear_key_head_dim linear_value_head_dim kv_channels "
    "hidden_size_per_layer_input sliding_window attention_chunk_size window_size mamba_d_state state_size index_topk "
    "mamba_chunk_size chunk_size swa_head_dim",
    4: "num_hidden_layers n_layer n_layers num_layers decoder_layers encoder_layers num_attention_heads n_head n_heads "
    "num_heads decoder_attention_heads encoder_attention_heads attention_heads num_experts num_local_experts "
    "n_routed_experts moe_num_experts linear_num_value_heads mamba_n_heads rotary_dim",
    2: "num_key_value_heads num_experts_per_tok linear_num_key_heads moe_k moe_topk top_k_experts",
    1: "n_group topk_group first_k_dense_replace bos_token_id",
    0: "pad_token_id num_kv_shared_layers",
    512: "max_position_embeddings n_positions",
    0.2: "initializer_range init_std",
}
SIZES = {name: value for value, names in SMALL.items() for name in names.split()} | {"is_decoder": True}
HYBRID = {"layer_types": ["linear_attention", "full_attention"] * 2}
# What some types need besides, to be consistent at that size.
SPECIAL = {
    "bamba": {"attn_layer_indices": [1]},
    "dots1": {"n_shared_experts": 1},
    "falcon_h1": {"mamba_d_ssm": 64},
    "gpt_neo": {"attention_types": [[["global", "local"], 2]]},
    "granitemoehybrid": HYBRID,
    "jamba": {"attn_layer_offset": 1},
    "kimi_linear": HYBRID | {"linear_head_dim": 8, "linear_num_heads": 2, "num_experts_per_token": 2},
    "lfm2": {"full_attn_idxs": [1]},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"] * 2},
    "mamba2": {"head_dim": 16, "n_groups": 1},
    "zaya": {"num_experts_per_tok": 1},
}


def small_settings(config_class):
    defaults = config_class()
    settings = {name: value for name, value in SIZES.items() if name in vars(defaults)}
    if "kv_lora_rank" in settings:  # latent attention has no grouped heads
        settings["num_key_value_heads"] = 4
    for name in config_class.sub_configs:
        if (part := getattr(defaults, name, None)) is not None:
            settings[name] = small_settings(type(part)) | {"model_type": part.model_type}
    return settings | SPECIAL.get(config_class.model_type, {})


def small_model(model_type):
    config = CONFIG_MAPPING[model_type](**small_settings(CONFIG_MAPPING[model_type]))
    with torch.device("meta"):
        if (count := AutoModelForCausalLM.from_config(config).num_parameters()) > MOST_PARAMETERS:
            raise ValueError(f"it still has {count:,} parameters")
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_config(config, dtype=torch.float32).eval()
    for name, parameter in model.named_parameters():
        if name.endswith("bias") or "norm" in name:
            parameter.data += torch.randn_like(parameter) * 0.2
    model.generation_config.update(eos_token_id=None, forced_eos_token_id=None, pad_token_id=0)
    return model


def calls():
    texts = prompt(30, vocabulary=VOCABULARY), prompt(5, seed=1, vocabulary=VOCABULARY)
    return [
        inputs | {"max_new_tokens": 20, "do_sample": False} for inputs in (left_padded(texts[0]), left_padded(*texts))
    ]


def judge(model, expected):
    """The runner that served the model, or "wrong", and a remark."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        oracle = Oracle(expected[1].sequences, accuracy=0.8, depth=10, decoys=3, vocabulary=VOCABULARY)
        oracle.answers.append(expected[0].sequences[0].tolist())
        engines = Engine(model, oracle, nodes=24), Engine(model, nodes=8)
        for call, plain in zip(calls(), expected, strict=True):
            if not all(torch.equal(engine.generate(**call), plain.sequences) for engine in engines):
                return "wrong", "its tokens differ"
            logits = engines[0].generate(**call, return_dict_in_generate=True, output_logits=True).logits
            if (torch.stack(logits) - torch.stack(plain.logits)).norm() > 1e-3 * torch.stack(plain.logits).norm():
                return "wrong", "its logits differ"
    messages = [str(each.message) for each in caught]
    reasons = [message.partition("because ")[2] for message in messages if "without speculation" in message]
    if any("changed during a call" in message for message in messages):
        return "wrong", "it was taken to have changed"
    if not engines[0].stats.requests:
        return ("plain", reasons[0]) if reasons else ("wrong", "it fell back in silence")
    if not engines[0].stats.accepted:
        return "wrong", "no draft was accepted"
    return engines[0].runner.name, f"but not when {reasons[0]}" if reasons else ""


def sweep_one(model_type):
    try:
        with warnings.catch_warnings(action="ignore"):
            model = small_model(model_type)
            expected = [model.generate(**call, return_dict_in_generate=True, output_logits=True) for call in calls()]
    except Exception as error:
        return "not built", f"{type(error).__name__}: {error}"
    try:
        return judge(model, expected)
    except Exception:
        return "crashed", traceback.format_exc()


def main(model_types):
    transformers.logging.set_verbosity(transformers.logging.CRITICAL)
    counts = Counter(dict.fromkeys(["fused", "generic", "plain", "not built", "wrong", "crashed"], 0))
    for model_type in model_types or MODEL_FOR_CAUSAL_LM_MAPPING_NAMES:
        outcome, remark = sweep_one(model_type)
        counts[outcome] += 1
        print(
            f"{model_type:<28}{outcome:<11}{remark if outcome == 'crashed' else ' '.join(remark.split())[:220]}",
            flush=True,
        )
    print(f"transformers {transformers.__version__}:", ", ".join(f"{count} {name}" for name, count in counts.items()))
    return bool(counts["wrong"] or counts["crashed"])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
