"""Reading GGUF files. transformers' own loader, which expands them, says what the weights are."""

import random
import struct
from contextlib import suppress

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from kernel_helpers import random_blocks
from onlinespec_fast import Engine, load_gguf
from onlinespec_fast.hf.loading import load_model, model_source
from onlinespec_fast.quantised.gguf_config import GgufCheckpoint
from onlinespec_fast.quantised.gguf_file import GgufFile, StoredTensor
from onlinespec_fast.runtime import head_start
from onlinespec_fast.storage.state import sha256
from onlinespec_kernels import PackedTensor
from onlinespec_kernels.packed_tensor import expanded, stored
from tiny import Oracle, prompt, tiny_model
from tiny_gguf import ARCHITECTURES, HIDDEN, INNER, MIXED, VOCABULARY, floats, tiny_tensors, write_file, write_gguf

pytestmark = pytest.mark.filterwarnings("error:decoding without speculation", "error:.*gguf. ")


def expanded_model(path, **settings):
    return AutoModelForCausalLM.from_pretrained(path.parent, gguf_file=path.name, dtype=torch.float32, **settings)


def formats_of(model):
    return {name: getattr(each, "format", None) for name, each in model.named_parameters()}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "tiny.gguf"


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_a_file_loads_packed_with_the_weights_that_transformers_expands(path, architecture):
    # transformers reads no 5-bit type for these two, and never the width of an expert.
    formats = [each for each in MIXED if each not in ("Q5_0", "Q5_1") or architecture not in ("qwen35", "lfm2")]
    tensors = tiny_tensors(architecture, formats, tied=architecture in ("gemma3", "lfm2"))
    model, tokenizer = load_gguf(write_gguf(path, architecture, tensors), device="cpu")
    exact = expanded_model(path, **{"moe_intermediate_size": INNER} if "moe" in architecture else {})
    ids, wide = prompt(vocabulary=VOCABULARY), load_model(path, "float32", "cpu")[0]
    assert set(formats_of(wide).values()) == {None}
    assert type(model) is type(exact)
    assert set(formats_of(model).values()) - {None} == {format for format, _ in tensors.values()} - {"F32"}
    for name, weight in exact.state_dict().items():
        assert torch.equal(expanded(model.state_dict()[name]), weight), name
        assert torch.equal(wide.state_dict()[name], weight), name
    assert all(torch.equal(model.get_buffer(name), each) for name, each in exact.named_buffers())
    assert all(isinstance(m.weight, PackedTensor) for m in model.modules() if type(m) is torch.nn.Linear)
    assert (model.lm_head.weight is model.model.embed_tokens.weight) == ("output.weight" not in tensors)
    theirs = AutoTokenizer.from_pretrained(path.parent, gguf_file=path.name)
    assert tokenizer("ab <s>é")["input_ids"] == theirs("ab <s>é")["input_ids"]

    with torch.no_grad():
        logits, wanted = model(ids).logits, exact(ids).logits
    assert ((logits - wanted).norm(dim=2) / wanted.norm(dim=2)).median() < 0.08  # from rounding the activations

    plain = Engine(model, "none").generate(ids, max_new_tokens=16)
    engine = Engine(model, Oracle(plain, 0.8, decoys=2, vocabulary=VOCABULARY), nodes=16)
    assert torch.equal(engine.generate(ids, max_new_tokens=16), plain)
    assert engine.runner.name == "fused"
    assert engine.stats.accepted > 0


def test_another_type_is_expanded_with_a_warning_that_names_it(path):
    tensors = tiny_tensors()
    blocks = torch.randint(256, (HIDDEN, 1, 110), dtype=torch.uint8)
    blocks.view(torch.float16)[..., 0] = 2**-10
    tensors["blk.1.attn_q.weight"] = "IQ3_S", blocks[:, 0]
    with pytest.warns(UserWarning, match="expanded: 1 of type IQ3_S; its weights need 1 MiB of memory$"):
        model, _ = load_gguf(write_gguf(path, tensors=tensors), device="cpu")
    weight, exact = (each.model.layers[1].self_attn.q_proj.weight for each in (model, expanded_model(path)))
    assert weight.format == "F16"
    assert torch.equal(expanded(weight), exact)


def test_a_file_that_would_not_fit_is_refused_before_it_is_read(path, monkeypatch):
    write_gguf(path, tensors=tiny_tensors(formats=["Q2_K", "Q3_K", "IQ4_NL", "IQ4_XS", "MXFP4"]))
    monkeypatch.setattr("onlinespec_fast.quantised.gguf_model.free_memory", lambda device: 2**20)
    model, _ = load_gguf(path, device="cpu")
    assert sum(stored(each).nbytes for each in model.parameters()) < 1.02 * path.stat().st_size
    monkeypatch.setattr("onlinespec_fast.quantised.gguf_model._weight", None)
    with pytest.raises(MemoryError, match="its weights need 4 MiB of memory, and 1 MiB are free"):
        load_model(path, "float32", "cpu")


@pytest.mark.parametrize("share", [0.3, 8])
def test_weights_are_the_same_in_the_memory_of_a_head_start(path, monkeypatch, share):
    """That memory is not blank, and may hold only some of them."""
    wanted, _ = load_gguf(write_gguf(path), device="cpu")
    monkeypatch.setattr(head_start, "_GROWTH", share)
    with head_start.head_start(str(path)):
        (reader,) = head_start._readers
        reader.join()
        assert reader.memory[:4] == b"GGUF"
        reader.memory[:] = b"\xff" * len(reader.memory)
        model, _ = load_gguf(path, device="cpu")
    first = torch.frombuffer(reader.memory, dtype=torch.uint8).data_ptr()
    assert first in [stored(each).data_ptr() for each in model.parameters()]
    for own, other in zip(model.parameters(), wanted.parameters(), strict=True):
        assert torch.equal(stored(own).view(torch.uint8), stored(other).view(torch.uint8))


@pytest.mark.parametrize("name", ["empty.gguf", "missing.gguf", "unused.gguf", "."])
def test_a_head_start_leaves_nothing_behind_and_errors_to_the_loader(tmp_path, name):
    (tmp_path / "empty.gguf").touch()
    write_gguf(tmp_path / "unused.gguf")
    with head_start.head_start(str(tmp_path / name)):
        assert len(head_start._readers) == (name == "unused.gguf")
    assert head_start.take_backed_memory() is None


@pytest.mark.parametrize(("format", "dtype"), [("BF16", torch.bfloat16), ("F32", torch.float32)])
def test_a_file_of_the_model_s_own_floats_loads_as_a_plain_model(path, format, dtype):
    model, _ = load_gguf(write_gguf(path, tensors=tiny_tensors(formats=[format])), device="cpu")
    assert {(type(each), each.dtype) for each in model.parameters()} == {(torch.nn.Parameter, dtype)}
    assert torch.equal(model.lm_head.weight.float(), expanded_model(path).lm_head.weight)


def test_a_dtype_expands_the_file_and_none_keeps_it_packed(path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(path.parent / "cache"))
    packed, _ = load_model(write_gguf(path), None, "cpu")
    wide, _ = load_model(path, device="cpu")
    assert not (path.parent / "cache").exists()
    assert (set(formats_of(wide).values()), wide.dtype) == ({None}, torch.bfloat16)
    assert torch.equal(expanded(packed.lm_head.weight).bfloat16(), wide.lm_head.weight)


def test_a_copy_that_an_earlier_release_cached_is_never_used(path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(path.parent))
    model, tokenizer = load_model(write_gguf(path), "float32", "cpu")
    tiny_model().save_pretrained(path.parent / "onlinespec" / f"tiny-{sha256(path)[:16]}")
    for loaded in (load_model(path, "float32", "cpu")[0], AutoModelForCausalLM.from_pretrained(model_source(path))):
        assert torch.equal(loaded(prompt()).logits, model(prompt()).logits)
    assert AutoTokenizer.from_pretrained(model_source(path))("ab <s>é") == tokenizer("ab <s>é")


@pytest.mark.parametrize("dtype", [None, "float32"])
def test_a_model_split_over_files_loads_from_the_first(path, dtype):
    whole = load_model(write_gguf(path), dtype, "cpu")[0].state_dict()
    write_gguf(path.with_name("split.gguf"), split_max_tensors=12)
    first, second = sorted(path.parent.glob("split-*"))
    assert all(torch.equal(each, whole[name]) for name, each in load_model(first, dtype, "cpu")[0].state_dict().items())
    with pytest.raises(ValueError, match="give the first"):
        load_model(second, dtype)
    second.unlink()
    with pytest.raises(FileNotFoundError, match=second.name):
        load_model(first, dtype)


def test_what_has_no_effect_on_text_is_accepted(path):
    wanted = load_gguf(write_gguf(path), device="cpu")[0](prompt()).logits
    settings = {"expert_count": 0, "use_parallel_residual": True, "attention.causal": True, "vision.block_count": 1}
    settings |= {"rope.scaling.type": "none", "rope.scaling.factor": 8.0}
    write_gguf(path, tensors=tiny_tensors() | {"v.blk.0.attn_q.weight": floats([1])}, settings=settings)
    assert torch.equal(load_gguf(path, device="cpu")[0](prompt()).logits, wanted)


@pytest.mark.parametrize("block", [{}, {"blk.2.nextn.enorm.weight": floats(torch.arange(HIDDEN))}])
def test_an_mtp_block_is_no_layer(path, block):
    write_gguf(path, "qwen35", tiny_tensors("qwen35") | block, {"block_count": 3, "nextn_predict_layers": 1})
    model, _ = load_gguf(path, device="cpu")
    assert len(model.model.layers) == 2
    assert Engine(model).stats.drafter == "blend"  # the file counts a head that it does not hold


@pytest.mark.parametrize(
    ("architecture", "joined"),
    [
        ("qwen35", {"0.attn_qkv_gate.weight": "attn_qkv attn_gate", "0.ssm_beta_alpha.weight": "ssm_beta ssm_alpha"}),
        ("qwen2", dict.fromkeys(["1.attn_qkv.weight", "1.attn_qkv.bias"], "attn_q attn_k attn_v")),
        ("qwen3moe", {f"{layer}.ffn_gate_up_exps.weight": "ffn_gate_exps ffn_up_exps" for layer in (0, 1)}),
    ],
)
def test_tensors_that_the_converter_joins_stay_packed(path, architecture, joined):
    tensors = tiny_tensors(architecture, ["Q4_K"])
    apart = load_gguf(write_gguf(path, architecture, tensors), device="cpu")[0]
    for name, parts in joined.items():
        layer, _, suffix = name.split(".")
        formats, blocks = zip(*(tensors.pop(f"blk.{layer}.{part}.{suffix}") for part in parts.split()), strict=True)
        tensors[f"blk.{name}"] = formats[0], torch.cat(blocks, int("exps" in name))
    model = load_gguf(write_gguf(path, architecture, tensors), device="cpu")[0]
    assert formats_of(model) == formats_of(apart)
    assert torch.equal(model(prompt()).logits, apart(prompt()).logits)


@pytest.fixture
def reads_nothing(monkeypatch):
    monkeypatch.setattr(StoredTensor, "read", lambda stored: pytest.fail(f"{stored.name} was read"))


@pytest.mark.usefixtures("reads_nothing")
@pytest.mark.parametrize("dtype", [None, "float32"])
@pytest.mark.parametrize("length", [6, 30, 1500, 4500, 100_000, -1000])
def test_a_truncated_file_is_refused(path, monkeypatch, length, dtype):
    monkeypatch.setenv("XDG_CACHE_HOME", str(path.parent))
    path.write_bytes(write_gguf(path).read_bytes()[:length])
    with pytest.raises(ValueError, match=r"tiny\.gguf is truncated"):
        load_model(path, dtype, "cpu")


@pytest.mark.usefixtures("reads_nothing")
@pytest.mark.parametrize(
    ("settings", "changes", "reason"),
    [
        ({"block_count": 2**30}, {}, "states 1073741824 layers, and has tensors for 2"),
        ({"block_count": 1}, {}, "states 1 layers"),
        ({"nextn_predict_layers": 1}, {}, "llama.nextn_predict_layers = 1 is not a possible value"),
        ({"feed_forward_length": 2**30}, {}, r"ffn_gate.weight is \[256, 256\], but its settings call for"),
        ({"attention.head_count_kv": 4}, {}, r"attn_k.weight is \[128, 256\]"),
        ({"attention.head_count": 0}, {}, "llama.attention.head_count = 0 is not a possible value"),
        ({"embedding_length": "wide"}, {}, "llama.embedding_length = 'wide' is not a possible value"),
        ({"attention.layer_norm_rms_epsilon": None}, {}, "does not state llama.attention.layer_norm_rms_epsilon"),
        ({}, {"blk.0.attn_q.bias": floats(torch.ones(256))}, "no tensor for model.layers.1.self_attn.q_proj.bias"),
        # What would change the computation, and has no place in it:
        ({"attention.clamp_kqv": 8.0}, {}, "cannot be run exactly: it has llama.attention.clamp_kqv = 8.0"),
        ({"invented_yesterday": 0}, {}, "llama.invented_yesterday = 0"),
        ({"rope.scaling.type": "ntk"}, {}, "llama.rope.scaling.type = 'ntk'"),
        ({"rope.dimension_count": 32}, {}, "llama.rope.dimension_count = 32"),
        ({"attention.value_length": 32}, {}, "llama.attention.value_length = 32"),
        ({"attention.head_count_kv": [2, 1]}, {}, r"llama.attention.head_count_kv = \[2, 1\]"),
        ({}, {"blk.0.attn_q.scale": floats([2])}, "the tensor blk.0.attn_q.scale"),
        ({}, {"output.bias": floats(torch.ones(VOCABULARY))}, "the tensor output.bias"),
        ({"rope.dimension_count": 2**30}, {}, "inconsistent"),
        ({}, {"blk.1.ffn_up.weight": None}, "no tensor for model.layers.1.mlp.up_proj.weight"),
        ({}, {"token_embd.weight": None}, "no token_embd.weight"),
        ({}, {"token_embd.weight": ("Q8_0", random_blocks("Q8_0", 100, HIDDEN))}, "more tokens than"),
        ({}, {"output_norm.weight": ("I32", torch.ones(HIDDEN).view(torch.uint8))}, "type I32"),
    ],
)
def test_a_file_that_cannot_be_run_exactly_is_refused_by_name(path, settings, changes, reason):
    write_gguf(path, tensors=tiny_tensors() | changes, settings=settings)
    for dtype in (None, "float32"):
        with pytest.raises(ValueError, match=reason):
            load_model(path, dtype, "cpu")


@pytest.mark.parametrize(
    ("architecture", "settings", "tensor", "kind"),
    [
        ("clip", {"general.type": "mmproj"}, "v.blk.0.attn_q.weight", "is a multimodal projector"),
        ("llama", {"general.type": "adapter"}, "blk.0.attn_q.weight.lora_a", "is a LoRA adapter"),
        ("llama", {"general.type": "imatrix"}, "blk.0.attn_q.weight.counts", "is an importance matrix"),
        ("qwen3", {"qwen3.pooling_type": 3}, "token_embd.weight", "is an embedding or reranking model"),
        ("bert", {}, "token_embd.weight", "is an embedding or reranking model"),
        ("qwen35", {"qwen35.nextn_predict_layers": 1}, "blk.24.nextn.enorm.weight", "is a draft head"),
        ("llama", {"prism.hadamard.version": 1}, "token_embd.weight", "it has prism.hadamard.version"),
        ("rwkv7", {}, "token_embd.weight", "architecture 'rwkv7'; these can be run: bloom, "),
    ],
)
def test_a_file_of_another_kind_is_called_what_it_is(path, architecture, settings, tensor, kind):
    with pytest.raises(ValueError, match=kind):
        load_gguf(write_file(path, architecture, settings, {tensor: floats([1])}))


@pytest.mark.parametrize(
    ("after", "skip", "value", "reason"),
    [
        (b"tokenizer.ggml.token_type", 8, 2**60, "runs past the end"),  # an array's length
        (b"tokenizer.ggml.tokens", 8, 2**60, "runs past the end"),
        (b"token_embd.weight", 4, 2**62, "is truncated"),  # its width
        (b"token_embd.weight", 4, 100, "which Q4_K cannot have"),
        (b"token_embd.weight", 20, 999, "has type 999"),
        (b"token_embd.weight", 24, 64, "overlap"),  # its offset
    ],
)
def test_a_wild_number_in_the_header_is_refused(path, after, skip, value, reason):
    data = bytearray(write_gguf(path).read_bytes())
    struct.pack_into("<Q", data, data.index(after) + len(after) + skip, value)
    path.write_bytes(data)
    with pytest.raises(ValueError, match=reason):
        GgufFile(path)


def test_a_header_with_any_byte_changed_is_read_or_refused(path):
    rng, good = random.Random(0), write_gguf(path).read_bytes()
    header, read = min(each.start for each in GgufFile(path).tensors.values()), 0
    for _ in range(100):
        data = bytearray(good)
        data[rng.randrange(header)] = rng.choice([0, 1, 9, 128, 255])
        path.write_bytes(data)
        with suppress(ValueError):
            read += len(GgufCheckpoint(GgufFile(path)).tensors) > 0
    assert 0 < read < 100
