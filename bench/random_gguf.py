"""Writes a Q4_K_M file of a real model's shapes with random weights, on which servers can be raced for cost alone."""

import argparse

import gguf
import numpy as np
from tokenizers import pre_tokenizers

HEAD_SIZE, KV_HEADS, VOCABULARY = 128, 4, 151936
SHAPES = {  # the architecture, layers, hidden size, heads, MLP width, experts and experts for each token
    "Qwen2.5-7B": ("qwen2", 28, 3584, 28, 18944, 0, 0),
    "Qwen3-30B-A3B": ("qwen3moe", 48, 2048, 32, 768, 128, 8),
}


def tensor_table(layers, hidden, heads, inner, experts):
    """Returns each tensor's format and shape. Half of the layers have more bits in two of their matrices."""
    tensors = {"token_embd.weight": ("Q4_K", VOCABULARY, hidden), "output.weight": ("Q6_K", VOCABULARY, hidden)}
    queries, keys, stack, suffix = (
        heads * HEAD_SIZE,
        KV_HEADS * HEAD_SIZE,
        [experts] * bool(experts),
        "_exps" * bool(experts),
    )
    for index in range(layers):
        finer = "Q6_K" if index % 2 else "Q4_K"
        layer = {"attn_q": ("Q4_K", queries, hidden), "attn_k": ("Q4_K", keys, hidden), "attn_v": (finer, keys, hidden)}
        if experts:
            layer |= dict.fromkeys(["attn_q_norm", "attn_k_norm"], ("F32", HEAD_SIZE))
            layer["ffn_gate_inp"] = "F32", experts, hidden
        else:
            tensors |= {f"blk.{index}.{name}.bias": ("F32", outputs) for name, (_, outputs, _) in layer.items()}
        layer |= {"attn_output": ("Q4_K", hidden, queries), f"ffn_down{suffix}": (finer, *stack, hidden, inner)}
        layer |= dict.fromkeys([f"ffn_gate{suffix}", f"ffn_up{suffix}"], ("Q4_K", *stack, inner, hidden))
        layer |= dict.fromkeys(["attn_norm", "ffn_norm"], ("F32", hidden))
        tensors |= {f"blk.{index}.{name}.weight": each for name, each in layer.items()}
    return tensors | {"output_norm.weight": ("F32", hidden)}


def random_bytes(format, shape, rng):
    if format == "F32":
        values = np.ones(shape) if len(shape) == 1 else rng.normal(0, 0.02, shape)
        return values.astype(np.float32).view(np.uint8)
    size = gguf.GGML_QUANT_SIZES[gguf.GGMLQuantizationType[format]][1]
    blocks = rng.integers(256, size=(100_003, size), dtype=np.uint8)
    blocks.view(np.float16)[:, [-1] if format == "Q6_K" else [0, 1]] = 1e-4 * rng.choice([-1, 1], (len(blocks), 1))
    return np.resize(blocks, (*shape[:-1], shape[-1] // 256 * size))  # drawing billions would take minutes


def write_file(path, architecture, layers, hidden, heads, inner, experts, used):
    writer, rng = gguf.GGUFWriter(path, architecture), np.random.default_rng(0)
    settings = {
        "block_count": layers,
        "embedding_length": hidden,
        "feed_forward_length": inner,
        "context_length": 32768,
    }
    settings |= {"attention.head_count": heads, "attention.head_count_kv": KV_HEADS}
    settings |= {"attention.key_length": HEAD_SIZE, "attention.value_length": HEAD_SIZE}
    settings |= (
        {"expert_count": experts, "expert_used_count": used, "expert_feed_forward_length": inner} if experts else {}
    )
    for key, value in settings.items():
        writer.add_uint32(f"{architecture}.{key}", value)
    writer.add_layer_norm_rms_eps(1e-6)
    tokens = [*sorted(pre_tokenizers.ByteLevel.alphabet()), "ab", "<|im_end|>"]
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("qwen2")
    writer.add_token_list([*tokens, *(f"token{index}" for index in range(VOCABULARY - len(tokens)))])
    writer.add_token_merges(["a b"])
    writer.add_eos_token_id(len(tokens) - 1)
    writer.add_chat_template("{% for message in messages %}{{ message.content }}{% endfor %}")
    tensors = tensor_table(layers, hidden, heads, inner, experts)
    for name, (format, *shape) in tensors.items():
        kind = gguf.GGMLQuantizationType[format]
        sizes = gguf.quant_shape_to_byte_shape(shape, kind)
        writer.add_tensor_info(name, sizes, np.dtype(np.uint8), int(np.prod(sizes)), kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_ti_data_to_file()
    for format, *shape in tensors.values():
        writer.write_tensor_data(random_bytes(format, shape, rng))
    writer.close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shape", choices=SHAPES)
    parser.add_argument("path")
    parser.add_argument("--layers", type=int, help="default: all")
    arguments = parser.parse_args()
    name, all_layers, *sizes = SHAPES[arguments.shape]
    write_file(arguments.path, name, arguments.layers or all_layers, *sizes)
