"""What `doctor` checks without a model: each operation against its reference, and replay against eager execution."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor
from transformers import LlamaConfig, LlamaForCausalLM

import onlinespec_kernels as kernels
from onlinespec_kernels import flash, gpus
from onlinespec_kernels.append_path import append_path
from onlinespec_kernels.backend import explain_backend, instruction_set
from onlinespec_kernels.checksum import checksum
from onlinespec_kernels.copy_rows import copy_rows
from onlinespec_kernels.linear import Product, linear_reference, multiply, multiply_gated, uses_native_product
from onlinespec_kernels.linear_triton import launch_products
from onlinespec_kernels.packed_linear import PackedProduct, multiply_packed
from onlinespec_kernels.packing import FORMATS
from onlinespec_kernels.rope import HeadNorms

from ..engine import Engine
from ..learners import Ogd
from ..targets.families import family_of

Operation = Callable[[], tuple[Tensor, ...]]
_PENALTIES = [[1.3, 0.5, 0.1, 0.05], [1.0, 0.0, 0.4, 0.0]]  # for two rows: repetition, presence, frequency, min-p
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
    likely = vectors[:, :9].log_softmax(1)[:, :8].view(2, 2, 8)
    hyperparameters = torch.tensor([0.1, 1, 0, 0.9, 0.95, 1e-8, 0.1, 0.05], device=device)

    # As an engine has them: heads of 128, in pages that lie out of order.
    wide, pages = random(2, 16, 4, 128), random(2, 6, 1, 256, 128)
    table, chains = torch.tensor([[4, 0, 0], [5, 1, 3]], device=device), kernels.Chains([25, 7], device)

    def attention() -> tuple[Tensor, ...]:
        trees = (kernels.tree_ancestors(parents), None)
        dense = [kernels.tree_attention(query, cache[0], cache[1], lengths, tree) for tree in trees]
        paged = partial(kernels.tree_attention, keys=pages[0], values=pages[1], lengths=lengths, table=table)
        prompts = paged(wide.view(1, 32, 4, 128), chains=chains)
        return *dense, prompts, *(paged(wide, ancestors=tree) for tree in trees)

    def rope(norms: HeadNorms | None) -> tuple[Tensor, ...]:
        rotated, (keys, values), ancestors = query.clone(), cache.clone(), kernels.tree_ancestors(parents)
        angled = angles.cos(), angles.sin()
        kernels.rope_and_cache(rotated, key.clone(), value, *angled, keys, values, lengths, ancestors, norms=norms)
        return rotated, keys, values

    def penalised() -> tuple[Tensor, ...]:
        text, (repetition, presence, frequency, min_p) = lengths.new_ones(2, 1024), angles.new_tensor(_PENALTIES).T
        penalties = kernels.Penalties(repetition, presence, frequency, lengths * 0, lengths.clamp(max=690), text)
        return kernels.verify_tree(logits, tokens, parents, sampling, lengths, min_p=min_p, penalties=penalties)

    def appended() -> tuple[Tensor, ...]:
        verdict = kernels.Verdict.of_path([0, 2, 5], [7, 8, 9], 16, device)
        text, features, start = lengths.new_zeros(1, 64), x.new_zeros(1, 64, 576), lengths[:1] + 4
        return append_path(verdict, start, start + 60, text, features, x[None]), text[:, :8], features[:, :7]

    def copied() -> tuple[Tensor, ...]:
        copy_rows(x[:, :100], (out := y.clone())[:, 50:150])
        return (out,)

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

    def products() -> tuple[Tensor, ...]:
        gate, up = Product(weight[:96], y[0, :96]), Product(weight[96:])
        together = [(each.weight, each.bias, x.new_empty(16, 96)) for each in (gate, up)]
        # A timing may keep `multiply` from using this kernel.
        if explain_backend(device)[0] == "triton" and not gpus.predates_ampere(device):
            launch_products(x, together, None)
        else:
            multiply(x, [Product(*each) for each in together])
        return multiply_gated(x, gate, up), *(out for _, _, out in together)

    # Random bytes, but that every other one keeps a float16 small. Rounding to 8 bits leaves the inputs as they are.
    octets = torch.randint(256, (3 * FORMATS["F16"].panel_bytes(256),), generator=generator, dtype=torch.uint8).to(
        device
    )
    octets[1::2] = octets[1::2] & 0x87 | 0x10
    sizes = {name: 3 * format.panel_bytes(256) for name, format in FORMATS.items()}
    matrices = [kernels.Packed(octets[:size].view(3, -1), name, 40, 256) for name, size in sizes.items()]
    matrices[-1] = matrices[-1]._replace(panels=matrices[-1].panels & 0x7F)  # MXFP4's exponents must be small too
    steps, ids = (40 * mixed.flatten(0, 1)).round().clamp(-127, 127), torch.arange(8, 40, device=device)
    steps[:, ::32], common = 127, [each for each in matrices if each.format in ("Q4_K", "Q6_K")]

    def packed_linear() -> tuple[Tensor, ...]:
        products = [kernels.packed_linear(steps[:3] / 64, each) for each in matrices]
        longer = [PackedProduct(each._replace(panels=each.panels.repeat(1, 2), inputs=512)) for each in common]
        products += multiply_packed(steps.repeat(1, 2) / 64, longer)  # many rows, a shared launch and two segments
        return tuple(each.float() / each.float().abs().max().clamp(min=1e-30) for each in products)

    def experts() -> tuple[Tensor, ...]:
        routes = kernels.route(logits[0, :, 2:8].float(), kernels.Router(2))
        rows, places, starts = kernels.permute(steps[:16] / 64, routes.experts, 6)
        packed = matrices[0]._replace(panels=matrices[0].panels.repeat(6, 1, 1))
        products = [kernels.grouped_linear(rows, starts, each) for each in (weight.view(6, 32, -1)[..., :256], packed)]
        return *routes, *(kernels.combine(each, places, routes.weights) for each in products)

    return {
        "tree_attention": attention,
        "tree_ancestors": lambda: (kernels.tree_ancestors(parents),),
        "verify_tree": lambda: kernels.verify_tree(logits, tokens, parents, sampling, lengths),
        "verify_chain": lambda: kernels.verify_chain(
            logits, tokens, logits[:, 1:].float().softmax(-1), sampling, lengths
        ),
        "penalties": penalised,
        "distill_loss": loss,
        "append_path": appended,
        "copy_rows": copied,
        "commit_path": commit,
        "rope_and_cache": lambda: (*rope(None), *rope(HeadNorms(y[0, :64] / 4, y[1, :64] / 4, 1e-6, 1.0))),
        "rms_norm": lambda: (kernels.rms_norm(x, y[0], 1e-5, y.clone()),),
        "swiglu": lambda: (kernels.swiglu(x, y), kernels.clamped_swiglu(x, 1.7, 1.0)),
        "scale_add": lambda: (kernels.scale_add(x, 0.5, y, y[0, :1], 3.0, out=torch.empty_like(x)),),
        "tree_conv": conv,
        "gated_delta": delta,
        "linear": linear,
        "multiply": products,
        "packed_linear": packed_linear,
        "unpack_rows": lambda: tuple(kernels.unpack_rows(each, ids, out=torch.empty_like(steps)) for each in matrices),
        "experts": experts,
        "add_low_rank": low_rank,
        "top_tokens": lambda: kernels.top_tokens(logits[0], 8)[1:],
        "foresee": lambda: (kernels.foresee(parents.view(2, 2, 8) + 1, likely, sampling, tokens[:, :2]),),
        "descend": descend,
        "checksum": summed,
    }


def _check_operation(operation: Operation, dtype: torch.dtype) -> None:
    with kernels.use_backend("reference"):
        expected = operation()
    for actual, wanted in zip(operation(), expected, strict=True):
        tolerance = _TOLERANCE[dtype] if actual.is_floating_point() else 0
        torch.testing.assert_close(actual, wanted, atol=tolerance, rtol=tolerance)


def fallbacks_of(engine: Engine) -> list[str]:
    """Returns what has fallen back to a slower way, in an engine that has served with graphs."""
    if engine.runner.name == "plain":
        return [f"it ran on the {engine.runner}"]
    decoder, is_reference = engine.core.decoder, explain_backend(engine.model.device)[0] == "reference"
    could_be_fused = engine.runner.name != "fused" and family_of(decoder.target.model.config) is not None
    fallbacks = [f"it ran on the {engine.runner}"] * could_be_fused
    return fallbacks + ["it ran without graphs, since a capture failed"] * (not (len(decoder.graphs) or is_reference))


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
    for fallback in fallbacks_of(engines[0]):
        raise RuntimeError(fallback)
    replayed, eager = (engine.drafter.students[0].flat for engine in engines)
    torch.testing.assert_close(replayed, eager, atol=1e-3, rtol=1e-3)


def _implementation(name: str, device: torch.device) -> str:
    backend, reason = explain_backend(device)
    if name == "linear" and not uses_native_product(1, torch.empty(1, 1, device=device)):
        return "torch (its product is the faster one here)"
    if name == "foresee" and backend == "native":
        return "torch (a CPU has the judge instead)"
    if name in ("copy_rows", "add_low_rank") and backend == "triton":
        return "torch (its own operations serve on a GPU)"
    if name == "tree_attention" and backend == "triton":
        obstacle = flash.obstacle(torch.empty(64, dtype=torch.float16, device=device))
        reason += f"; no flash-attn, as {obstacle}" if obstacle else "; flash-attn for prefill in half precision"
        reason += "; SDPA for prefill" * gpus.predates_ampere(device)
    return f"{backend} {instruction_set()} ({reason})" if backend == "native" else f"{backend} ({reason})"


def all_checks(
    device: torch.device, dtypes: Sequence[torch.dtype]
) -> Iterator[tuple[str, str, dict[str, Callable[[], None]]]]:
    """Each operation's name, what implements it on this device, and its checks by dtype."""
    operations = {dtype: _operations(device, dtype) for dtype in dtypes}
    for name in operations[dtypes[0]]:
        checks = {
            str(dtype).removeprefix("torch."): partial(_check_operation, each[name], dtype)
            for dtype, each in operations.items()
        }
        yield name, _implementation(name, device), dict(checks)
    replay = "CUDA graphs" if device.type == "cuda" else "captured kernel calls"
    yield "replay", f"{replay}, against eager", {"float32": partial(_check_replay, device)}
