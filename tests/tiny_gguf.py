"""Tiny GGUF files of random blocks, as llama.cpp's converter lays them out."""

from itertools import cycle

import gguf
import torch
from tokenizers import pre_tokenizers

from kernel_helpers import random_blocks

HIDDEN, INNER, VOCABULARY = 256, 256, 260
MIXED = ("Q4_K", "Q5_0", "Q6_K", "Q4_1", "Q8_0", "Q5_K", "Q4_0", "F16", "Q5_1", "BF16")
SETTINGS = {"block_count": 2, "context_length": 512, "embedding_length": HIDDEN, "feed_forward_length": INNER}
SETTINGS |= {"attention.head_count": 4, "attention.head_count_kv": 2, "attention.layer_norm_rms_epsilon": 1e-5}
SETTINGS |= {"attention.key_length": 64, "rope.freq_base": 1e4, "rope.dimension_count": 64}

ATTENTION = {"attn_q": (256, HIDDEN), "attn_k": (128, HIDDEN), "attn_v": (128, HIDDEN), "attn_output": (HIDDEN, 256)}
MLP = {"ffn_gate": (INNER, HIDDEN), "ffn_up": (INNER, HIDDEN), "ffn_down": (HIDDEN, INNER)}
NORMS, HEAD_NORMS = {"attn_norm": (HIDDEN,), "ffn_norm": (HIDDEN,)}, {"attn_q_norm": (64,), "attn_k_norm": (64,)}
EXPERTS = {f"{name}_exps": (3, *shape) for name, shape in MLP.items()} | {"ffn_gate_inp": (3, HIDDEN)}
EXPERT_SETTINGS = {"expert_count": 3, "expert_used_count": 2, "expert_feed_forward_length": INNER}
BIASES = {f"{name}.bias": ATTENTION[name][:1] for name in ("attn_q", "attn_k", "attn_v")}
QWEN35 = {"attn_norm": (HIDDEN,), "post_attention_norm": (HIDDEN,), **MLP}
DELTA_NET = {"attn_qkv": (384, HIDDEN), "attn_gate": (256, HIDDEN), "ssm_out": (HIDDEN, 256), "ssm_conv1d": (384, 4)}
DELTA_NET |= {"ssm_alpha": (4, HIDDEN), "ssm_beta": (4, HIDDEN), "ssm_norm": (64,), "ssm_a": (4,), "ssm_dt.bias": (4,)}
DELTA_SETTINGS = {"ssm.conv_kernel": 4, "ssm.state_size": 32, "ssm.group_count": 2, "ssm.time_step_rank": 4}
DELTA_SETTINGS |= {"ssm.inner_size": 256, "full_attention_interval": 2, "rope.dimension_sections": [11, 11, 10, 0]}
CONV = {
    "shortconv.in_proj": (3 * HIDDEN, HIDDEN),
    "shortconv.out_proj": (HIDDEN, HIDDEN),
    "shortconv.conv": (HIDDEN, 3),
}
# Settings, and the tensors of each of two layers.
ARCHITECTURES = {
    "llama": ({}, [ATTENTION | MLP | NORMS] * 2),
    "qwen2": ({}, [ATTENTION | MLP | NORMS | BIASES] * 2),
    "qwen3moe": (EXPERT_SETTINGS, [ATTENTION | EXPERTS | NORMS | HEAD_NORMS] * 2),
    "gemma3": (
        {"attention.sliding_window": 8},
        [ATTENTION | MLP | NORMS | HEAD_NORMS | dict.fromkeys(["post_attention_norm", "post_ffw_norm"], (HIDDEN,))] * 2,
    ),
    "qwen35": (DELTA_SETTINGS, [QWEN35 | DELTA_NET, QWEN35 | ATTENTION | HEAD_NORMS | {"attn_q": (512, HIDDEN)}]),
    "lfm2": (
        {"attention.head_count_kv": [0, 2], "shortconv.l_cache": 3},
        [CONV | MLP | NORMS, ATTENTION | MLP | NORMS | HEAD_NORMS],
    ),
}


def tiny_tensors(architecture="llama", formats=MIXED, tied=False):
    """By name: each one's format and bytes. The matrices take the formats in turn, and the rest are float32."""
    shapes = {"token_embd": (VOCABULARY, HIDDEN), **({} if tied else {"output": (VOCABULARY, HIDDEN)})}
    shapes["token_embd_norm" if architecture == "lfm2" else "output_norm"] = (HIDDEN,)
    for index, layer in enumerate(ARCHITECTURES[architecture][1]):
        shapes |= {f"blk.{index}.{name}": shape for name, shape in layer.items()}
    tensors, turns, format = {}, cycle(formats), None
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        for name, shape in shapes.items():
            if len(shape) > 1 and shape[-1] % 256 == 0 and "inp" not in name:
                format = format if "up_exps" in name else next(turns)  # an expert's gate and up are joined
                stored = format, random_blocks(format, torch.Size(shape[:-1]).numel(), shape[-1]).view(*shape[:-1], -1)
            else:
                values = torch.randn(shape) / 5 + ("norm" in name)
                stored = "F32", (-values.abs() if name.endswith("ssm_a") else values).view(torch.uint8)
            tensors[name if name.endswith((".bias", "ssm_a")) else f"{name}.weight"] = stored
    return tensors


def byte_vocabulary(special=(), **settings):
    """`tokenizer.ggml` settings: padding, BOS and EOS, any more `special` tokens, a token for each byte, and "ab"."""
    tokens = ["<pad>", "<s>", "</s>", *special, *sorted(pre_tokenizers.ByteLevel.alphabet()), "ab"]
    own = {"model": "gpt2", "tokens": tokens, "token_type": [3] * (3 + len(special)) + [1] * 257, "merges": ["a b"]}
    own |= {"padding_token_id": 0, "bos_token_id": 1, "eos_token_id": 2, "unknown_token_id": 0}
    return {f"tokenizer.ggml.{key}": value for key, value in (own | settings).items()}


def write_file(path, architecture, settings, tensors, **options):
    """`settings` have their full keys. `options` are those of the package's writer. None leaves an entry out."""
    writer = gguf.GGUFWriter(path, architecture, **options)
    for key, value in settings.items():
        if value is not None:
            kind = gguf.GGUFValueType.UINT32 if type(value) is int else gguf.GGUFValueType.get_type(value)
            writer.add_key_value(key, value, kind)
    for name, (format, blocks) in ((name, each) for name, each in tensors.items() if each is not None):
        writer.add_tensor(name, blocks.numpy(), raw_dtype=gguf.GGMLQuantizationType[format])
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def floats(values):
    return "F32", torch.as_tensor(values).detach().float().contiguous().view(torch.uint8)


def write_gguf(path, architecture="llama", tensors=None, settings=None, others=None, **options):
    """`settings` add to the architecture's, and `others`, with their full keys, to the tokenizer's."""
    own = SETTINGS | ARCHITECTURES[architecture][0] | (settings or {})
    entries = {f"{architecture}.{key}": value for key, value in own.items()} | byte_vocabulary() | (others or {})
    return write_file(path, architecture, entries, tensors or tiny_tensors(architecture), **options)
