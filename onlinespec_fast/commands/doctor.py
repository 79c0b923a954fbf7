"""Check each operation on this device against its reference, and show its back end and a model's runner."""

import argparse
import platform
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata

import torch
from torch import Tensor
from transformers import LlamaConfig, LlamaForCausalLM

import onlinespec_kernels as kernels
from onlinespec_kernels import flash
from onlinespec_kernels.backend import FLOAT_DTYPES, explain_backend, instruction_set, instruction_sets
from onlinespec_kernels.checksum import checksum
from onlinespec_kernels.linear import linear_reference, uses_native_product
from onlinespec_kernels.packing import FORMATS

from ..engine import Engine
from ..learners import Ogd
from ..runtime.devices import usable_device
from . import options

Operation = Callable[[], tuple[Tensor, ...]]
_TOLERANCE = {torch.float32: 1e-4, torch.float16: 4e-3, torch.bfloat16: 3e-2}


def _operations(device: torch.device, dtype: torch.dtype) -> dict[str, Operation]:
    """Each call works on its own copy of whatever it changes in place."""
    generator = torch.Generator().manual_seed(0)

    def random(*shape: int, dtype: torch.dtype = dtype) -> Tensor:
        return torch.randn(shape, generator=generator).to(device, dtype)

    parents = ((torch.arange(16, device=device) - 1) // 2).repeat(2, 1)
    tokens, lengths = (parents + 1) % 2, torch.tensor([0, 700], device=device)
    query, (key, value), cache = random(2, 16, 8, 64), random(2, 2, 16, 2, 64), random(2, 2, 2, 1024, 64)
    (x, y), weight, angles = random(2, 16, 576), random(192, 576) / 24, random(1024, 32, dtype=torch.float32)
    logits, vectors = random(2, 16, 5000), random(4, 5000, dtype=torch.float32)
    logits[..., :2] += 8
    sampling = kernels.Sampling.create(2, device, temperature=0.8, top_k=50, top_p=0.95)
    hyperparameters = torch.tensor([0.1, 1, 0, 0.9, 0.95, 1e-8, 0.1, 0.05], device=device)

    def attention() -> tuple[Tensor, ...]:
        trees = (kernels.tree_ancestors(parents), None)
        return tuple(kernels.tree_attention(query, cache[0], cache[1], lengths, tree) for tree in trees)

    def rope() -> tuple[Tensor, ...]:
        rotated, (keys, values) = query.clone(), cache.clone()
        ancestors = kernels.tree_ancestors(parents)
        kernels.rope_and_cache(rotated, key, value, angles.cos(), angles.sin(), keys, values, lengths, ancestors)
        return rotated, keys, values

    def commit() -> tuple[Tensor, ...]:
        state = kernels.KVCache(cache.clone(), lengths.clone())
        state.commit(torch.tensor([[0, 2, 3, 9]] * 2, device=device), torch.tensor([4, 3], device=device))
        return state.entries, state.lengths

    def loss() -> tuple[Tensor, ...]:
        grad = torch.empty_like(logits[0])
        return *kernels.loss_and_grad(logits[0], logits[1], grad=grad)[1:], grad

    def descend() -> tuple[Tensor, ...]:
        state = vectors.abs()
        kernels.descend(state[0], vectors[1], hyperparameters, state[2:])
        return (state,)

    def summed() -> tuple[Tensor, ...]:
        out = lengths.new_empty(1)
        checksum(logits.flatten(), out)
        return (out,)

    mixed, taps, history, slots = random(2, 16, 256), random(256, 4) / 2, random(3, 4, 256), lengths.clamp(max=2)
    states, gates = random(3, 2, 64, 64, dtype=torch.float32), random(2, 2, 16, 2)
    path, counts = torch.tensor([[0, 2, 5, 11] * 4] * 2, device=device), torch.tensor([4, 3], device=device)

    def conv() -> tuple[Tensor, ...]:
        kept, ancestors = history.clone(), kernels.tree_ancestors(parents)
        kernels.commit_history(mixed, kept, slots, path, counts)
        return kept, kernels.tree_conv(mixed, taps, None, history, slots, ancestors, silu=True)

    def delta() -> tuple[Tensor, ...]:
        inputs, kept = kernels.DeltaInputs(query[:, :, :2], key, value, *gates, *vectors[:2, :2]), states.clone()
        kernels.commit_delta(inputs, kept, slots, path, counts)
        return kept, *(
            kernels.gated_delta(inputs, kept, slots, tree) for tree in (kernels.tree_ancestors(parents), None)
        )

    def low_rank() -> tuple[Tensor, ...]:
        out = y.clone()
        kernels.add_low_rank(x, [kernels.LowRank(weight[:16].float(), weight[16:32].T.float(), 2.0)], [out])
        return (out,)

    def linear() -> tuple[Tensor, ...]:
        return ((linear_reference if explain_backend(device)[0] == "reference" else kernels.linear)(x, weight),)

    # Random bytes, but that every other one keeps a float16 small. Rounding to 8 bits leaves the inputs as they are.
    octets = torch.randint(256, (3 * FORMATS["F16"].panel_bytes(256),), generator=generator, dtype=torch.uint8).to(
        device
    )
    octets[1::2] = octets[1::2] & 0x87 | 0x10
    sizes = {name: 3 * format.panel_bytes(256) for name, format in FORMATS.items()}
    matrices = [kernels.Packed(octets[:size].view(3, -1), name, 40, 256) for name, size in sizes.items()]
    steps, ids = (40 * mixed.flatten(0, 1)).round().clamp(-127, 127), torch.arange(8, 40, device=device)
    steps[:, ::32] = 127

    def packed_linear() -> tuple[Tensor, ...]:
        products = (kernels.packed_linear(rows / 64, each).float() for each in matrices for rows in (steps[:3], steps))
        return tuple(each / each.abs().max().clamp(min=1e-30) for each in products)

    return {
        "tree_attention": attention,
        "tree_ancestors": lambda: (kernels.tree_ancestors(parents),),
        "verify_tree": lambda: kernels.verify_tree(logits, tokens, parents, sampling, lengths),
        "verify_chain": lambda: kernels.verify_chain(
            logits, tokens, logits[:, 1:].float().softmax(-1), sampling, lengths
        ),
        "distill_loss": loss,
        "commit_path": commit,
        "rope_and_cache": rope,
        "rms_norm": lambda: (kernels.rms_norm(x, y[0], 1e-5, y.clone()),),
        "swiglu": lambda: (kernels.swiglu(x, y),),
        "scale_add": lambda: (kernels.scale_add(x, 0.5, y, y[0, :1], 3.0, out=torch.empty_like(x)),),
        "tree_conv": conv,
        "gated_delta": delta,
        "linear": linear,
        "packed_linear": packed_linear,
        "unpack_rows": lambda: tuple(kernels.unpack_rows(each, ids, out=torch.empty_like(steps)) for each in matrices),
        "add_low_rank": low_rank,
        "top_tokens": lambda: kernels.top_tokens(logits[0], 8)[1:],
        "descend": descend,
        "checksum": summed,
    }


def _check_operation(operation: Operation, dtype: torch.dtype) -> None:
    with kernels.use_backend("reference"):
        expected = operation()
    for actual, wanted in zip(operation(), expected, strict=True):
        tolerance = _TOLERANCE[dtype] if actual.is_floating_point() else 0
        torch.testing.assert_close(actual, wanted, atol=tolerance, rtol=tolerance)


def _check_replay(device: torch.device) -> None:
    """A tiny model decodes and learns with and without graphs; tokens and trained weights must agree."""
    torch.manual_seed(0)
    sizes = {"hidden_size": 128, "intermediate_size": 256, "num_hidden_layers": 2, "num_attention_heads": 2}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=256, eos_token_id=None, initializer_range=0.1, **sizes))
    ids = torch.arange(3, 20, device=device)[None]
    expected = model.to(device).eval().generate(ids, max_new_tokens=24)
    learner = Ogd(optimizer="sgd", rate=0.05, budget=None)
    engines = [Engine(model, learner=learner, nodes=8, graphs=graphs) for graphs in (True, False)]
    for engine in engines * 3:
        torch.testing.assert_close(engine.generate(ids, max_new_tokens=24), expected)
    replayed, eager = (engine.speculator.drafter.students[0].flat for engine in engines)
    torch.testing.assert_close(replayed, eager, atol=1e-3, rtol=1e-3)


def _implementation(name: str, device: torch.device) -> str:
    backend, reason = explain_backend(device)
    if name == "linear" and not uses_native_product(1, torch.empty(1, 1, device=device)):
        return "torch (its product is the faster one here)"
    if name in ("top_tokens", "add_low_rank") and backend == "triton":
        return "torch (its own operations serve on a GPU)"
    if name == "tree_attention" and backend == "triton":
        obstacle = flash.obstacle(torch.empty(64, dtype=torch.float16, device=device))
        reason += (
            f"; no flash-attn, as {obstacle}" if obstacle else "; flash-attn for prefill and prefix in half precision"
        )
    return f"{backend} {instruction_set()} ({reason})" if backend == "native" else f"{backend} ({reason})"


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"{package} not installed"


def _checks(device: torch.device) -> Iterator[tuple[str, str, dict[str, Callable[[], None]]]]:
    operations = {dtype: _operations(device, dtype) for dtype in FLOAT_DTYPES}
    for name in operations[torch.float32]:
        checks = {
            str(dtype).removeprefix("torch."): partial(_check_operation, each[name], dtype)
            for dtype, each in operations.items()
        }
        yield name, _implementation(name, device), dict(checks)
    replay = "CUDA graphs" if device.type == "cuda" else "recorded kernel calls"
    yield "replay", f"{replay}, against eager", {"float32": partial(_check_replay, device)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model_options(parser, required=False)  # with a model, it says which runner serves it, and why


def main(arguments: argparse.Namespace) -> int:
    device = usable_device(arguments.device)
    print(", ".join(map(_version, ("onlinespec-fast", "torch", "triton", "flash-attn", "transformers"))))
    print(f"Python {platform.python_version()} on {platform.platform()}")
    print(f"CPU: {torch.get_num_threads()} threads, instruction sets {', '.join(instruction_sets())}")
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        print(f"GPU: {torch.cuda.get_device_name(device)}, sm_{major}{minor}, CUDA {torch.version.cuda}")
    if arguments.model:
        model, _ = options.model_from(arguments)
        print(f"{arguments.model}: {Engine(model, 'none').runner}")
    print()
    failures = []
    for name, implementation, checks in _checks(device):
        failed = []
        for dtype, check in checks.items():
            try:
                check()
            except Exception as error:  # whatever went wrong belongs in the report
                failed.append(f"{name} in {dtype}: {type(error).__name__}: {error}")
        print(f"{name:<16}{'FAILED' if failed else 'ok':<8}{implementation}", flush=True)
        failures += failed
    print("", *failures or ["All checks passed."], sep="\n")
    return int(bool(failures))
