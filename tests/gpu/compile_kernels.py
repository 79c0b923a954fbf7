"""Compiles, for GPUs that are not here, every Triton launch that the engine makes on models of real sizes.

Run as a script, because a process that has loaded Triton's interpreter cannot compile. Prints JSON lines.
Every kernel is compiled for every GPU. Its further variants are dealt out among them,
unless ONLINESPEC_COMPILE_ALL is set.
"""

import itertools
import json
import os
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
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from onlinespec_fast import Engine
from onlinespec_kernels import Packed, PackedTensor, flash, grouped_linear
from onlinespec_kernels.packing import FORMATS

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
    """Its matrices take the formats in turn, and one has its blocks out of order."""
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(CONFIGS[1], dtype=dtype)
        layers = [each for each in model.modules() if isinstance(each, torch.nn.Linear | torch.nn.Embedding)]
        for layer, (name, format) in zip(layers, itertools.cycle(FORMATS.items())):
            outputs, inputs = layer.weight.shape
            panels = torch.empty(outputs // 16, format.panel_bytes(inputs), dtype=torch.uint8)
            order = torch.arange(inputs // 32) if layer is layers[-2] else None
            layer.weight = torch.nn.Parameter(PackedTensor(Packed(panels, name, outputs, inputs, order), dtype), False)
    return model


def packed_experts(dtype):
    """Launches the experts' product for each format, at the rows of a tree and of a prompt."""
    for (name, format), rows in itertools.product(FORMATS.items(), (8, 4096)):
        with torch.device("meta"):
            stack = Packed(torch.empty(128, 96, format.panel_bytes(2048), dtype=torch.uint8), name, 1536, 2048)
            grouped_linear(torch.empty(rows, 2048, dtype=dtype), torch.empty(129, dtype=torch.int64), stack)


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
            engine = Engine(model, "eagle3+blend")  # with every tree size that the controller may choose
            Engine(model, "small-lm:1", "none").warm_up()
            for (batch_size, length), with_flash in itertools.product([(1, 2048), (8, 2048)], [False, True]):
                patch.setattr(flash, "_device_fits", lambda device, fits=with_flash: fits)
                patch.setattr(attention, "first_is_faster", lambda *case, untimed, wins=with_flash: wins)
                graphs.clear()
                engine.core.decoder.warm_up(batch_size, length)
            engine.warm_up()
        patch.setattr(flash, "_device_fits", lambda device: False)
        for config, nodes in itertools.product(OTHER_FAMILIES, (1, 64)):
            with torch.device("meta"):
                model = AutoModelForCausalLM.from_config(config, dtype=dtype)
            graphs.clear()
            Engine(model, "ngram", nodes=nodes).warm_up()
        for nodes in (1, 64):
            graphs.clear()
            Engine(packed_model(dtype), "ngram", nodes=nodes).warm_up()
        packed_experts(dtype)
    return launches


def variants(launches, target):
    """Specialises each launch as Triton's own launcher would, and drops repeats."""
    backend, binders, seen = make_backend(target), {}, set()
    for kernel, arguments, meta in launches:
        if kernel not in binders:
            binders[kernel] = create_function_from_signature(kernel.signature, kernel.params, backend)
        bound, specialisation, options = binders[kernel](*arguments, **meta)
        if (key := (kernel, str(specialisation), str(options))) not in seen:
            seen.add(key)
            options, signature, constants, attributes = kernel._pack_args(backend, meta, bound, specialisation, options)
            yield ASTSource(kernel, signature, constants, attributes), options, meta


def resources(cubin):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    return {name.lower(): int(re.search(rf"\b{name}:(\d+)", usage)[1]) for name in ("REG", "STACK", "LOCAL")}


if __name__ == "__main__":
    all_launches = engine_launches(getattr(torch, sys.argv[1]))
    capabilities = list(map(int, sys.argv[2:]))
    for turn, capability in enumerate(capabilities):
        gpu, counts = GPUTarget("cuda", capability, 32), Counter()
        for source, settings, constants in variants(all_launches, gpu):
            counts[source.name] += 1
            is_dealt = counts[source.name] == 1 or counts[source.name] % len(capabilities) == turn
            if not (is_dealt or os.environ.get("ONLINESPEC_COMPILE_ALL")):
                continue
            compiled = triton.compile(source, target=gpu, options=vars(settings))
            row = {"kernel": source.name, "sm": capability, "shared": compiled.metadata.shared, "settings": constants}
            row["tensor_cores"] = "mma" in compiled.asm["ptx"]
            print(json.dumps(row | resources(compiled.asm["cubin"])), flush=True)
