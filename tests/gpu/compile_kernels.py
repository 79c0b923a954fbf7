"""Compiles, for GPUs that are not here, every Triton launch that the engine makes on models of real sizes.

Run as a script, because a process that has loaded Triton's interpreter cannot compile. Prints JSON lines.
Its arguments are a dtype, a number n and some GPUs. Every kernel is compiled for each, and so is one in n of its
further variants.
"""

import itertools
import json
import re
import subprocess
import sys
import tempfile
from collections import Counter
from importlib import import_module

import pytest
import torch
import triton
from abstract import abstract_gpu
from specialisation import target_of, variants
from traffic import pack_layer
from transformers import (
    AutoModelForCausalLM,
    Gemma4TextConfig,
    GptOssConfig,
    Lfm2Config,
    LlamaConfig,
    Qwen2MoeConfig,
    Qwen3_5TextConfig,
    Qwen3Config,
)

from onlinespec_fast import Engine
from onlinespec_fast.drafters import Pretrained
from onlinespec_kernels import Packed, Sampling, flash, gpus, grouped_linear, verify_tree
from onlinespec_kernels.packing import FORMATS
from onlinespec_kernels.token_masks import mask_bytes

attention = import_module("onlinespec_kernels.tree_attention")  # the package has a function of that name
# Llama-2-7B and Qwen3-8B. Every layer launches the same kernels, so two stand for all.
CONFIGS = [
    LlamaConfig(
        vocab_size=32000, hidden_size=4096, intermediate_size=11008, num_hidden_layers=2, num_attention_heads=32
    ),
    Qwen3Config(
        vocab_size=151936,
        hidden_size=4096,
        intermediate_size=12288,
        num_hidden_layers=2,
        num_attention_heads=32,
        num_key_value_heads=8,
        head_dim=128,
    ),
]
# Only their targets' passes, at the smallest and the largest tree: Qwen3.5-9B, Gemma 4 with its heads of 512, LFM2,
# and two mixtures of experts.
OTHER_FAMILIES = [
    Qwen3_5TextConfig(num_hidden_layers=2, layer_types=["linear_attention", "full_attention"]),
    Gemma4TextConfig(
        num_hidden_layers=4,
        layer_types=["sliding_attention", "full_attention"] * 2,
        num_kv_shared_layers=2,
        final_logit_softcapping=30.0,
    ),
    Lfm2Config(num_hidden_layers=2, layer_types=["conv", "full_attention"]),
    Qwen2MoeConfig(num_hidden_layers=1),
    GptOssConfig(num_hidden_layers=2),
]


def packed_model(dtype):
    """Its matrices take the formats in turn, some have a bias, and one has its blocks out of order."""
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(CONFIGS[1], dtype=dtype)
        model.model.layers[0].self_attn.k_proj.bias = torch.nn.Parameter(torch.empty(1024, dtype=dtype))
        layers = [each for each in model.modules() if isinstance(each, torch.nn.Linear | torch.nn.Embedding)]
        for layer, format in zip(layers, itertools.cycle(FORMATS)):
            pack_layer(layer, format, torch.arange(layer.weight.shape[1] // 32) if layer is layers[-2] else None)
    return model


def packed_experts(dtype):
    """Launches the experts' product for each format, at the rows of a tree and of a prompt."""
    for (name, format), rows in itertools.product(FORMATS.items(), (8, 4096)):
        with torch.device("meta"):
            stack = Packed(torch.empty(128, 96, format.panel_bytes(2048), dtype=torch.uint8), name, 1536, 2048)
            grouped_linear(torch.empty(rows, 2048, dtype=dtype), torch.empty(129, dtype=torch.int64), stack)


def masked_verification(dtype):
    """Launches the sampler as a round under a grammar does."""
    for config, nodes in itertools.product(CONFIGS, (1, 16)):
        with torch.device("meta"):
            logits, tree = torch.empty(1, nodes, config.vocab_size, dtype=dtype), torch.empty(1, nodes).long()
            masks = torch.empty(1, nodes, mask_bytes(config.vocab_size), dtype=torch.uint8)
            verify_tree(logits, tree, tree, Sampling.create(1, "meta"), torch.empty(1).long(), masks=masks)


def abstract_flash(query, *cache, return_softmax_lse=False, **options):
    out = torch.empty_like(query)
    return (out, query.new_empty(query.shape[:3], dtype=torch.float32).mT.contiguous()) if return_softmax_lse else out


def engine_launches(dtype):
    with pytest.MonkeyPatch.context() as patch, abstract_gpu(patch) as (launches, graphs):
        patch.setattr(flash, "_load", lambda: (abstract_flash, None))
        for config in CONFIGS:
            with torch.device("meta"):
                model = AutoModelForCausalLM.from_config(config, dtype=dtype)
            model.generation_config.repetition_penalty = 1.1 if config is CONFIGS[1] else None
            Engine(model, "eagle3+blend", nodes=16).warm_up()
            Engine(model, "small-lm:1", "none", nodes=16).warm_up()
            for with_flash in (False, True):
                patch.setattr(flash, "_device_fits", lambda device, fits=with_flash: fits)
                patch.setattr(attention, "first_is_faster", lambda *case, untimed, wins=with_flash: wins)
                graphs.clear()
                Engine(model, "ngram").warm_up()  # with every tree size that the controller may choose
            patch.setattr(flash, "_device_fits", lambda device: False)
            for nodes in (1, 32):  # batches in which attention is no longer split
                graphs.clear()
                Engine(model, "ngram", nodes=nodes).warm_up(batch_size=32 // nodes + 7)
        for config, nodes in itertools.product(OTHER_FAMILIES, (1, 64)):
            with torch.device("meta"):
                model = AutoModelForCausalLM.from_config(config, dtype=dtype)
            graphs.clear()
            Engine(model, "ngram", nodes=nodes).warm_up()
        for nodes in (1, 64):
            graphs.clear()
            Engine(packed_model(dtype), "ngram", nodes=nodes).warm_up()
        graphs.clear()
        Engine(packed_model(dtype), Pretrained(packed_model(dtype)), nodes=16).warm_up()
        packed_experts(dtype)
        masked_verification(dtype)
    return launches


def resources(compiled):
    """Returns the bytes that each thread spills, and whether the code uses tensor cores."""
    if assembly := compiled.asm.get("amdgcn"):
        return int(re.search(r"ScratchSize: (\d+)", assembly)[1]), "v_mfma" in assembly
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    spills = sum(int(re.search(rf"\b{name}:(\d+)", usage)[1]) for name in ("STACK", "LOCAL"))
    return spills, "mma" in compiled.asm["ptx"]


if __name__ == "__main__":
    dtype, share, *names = sys.argv[1:]
    gpus.architecture = lambda device: names[0]  # the others must be GPUs that get the same launches
    all_launches = engine_launches(getattr(torch, dtype))
    for turn, gpu in enumerate(names):
        counts = Counter()
        for name, settings, build in variants(all_launches, target_of(gpu)):
            counts[name] += 1
            if counts[name] == 1 or counts[name] % int(share) == turn % int(share):
                spills, tensor_cores = resources(compiled := build())
                row = {"kernel": name, "gpu": gpu, "shared": compiled.metadata.shared, "settings": settings}
                print(json.dumps(row | {"spills": spills, "tensor_cores": tensor_cores}), flush=True)
