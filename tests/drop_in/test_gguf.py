"""Reading GGUF files. transformers' own loader, which expands them, says what the weights are."""

import random
import struct
from contextlib import suppress

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from kernel_helpers import random_blocks
from onlinespec_fast import Engine, load_gguf
from onlinespec_fast.hf.loading import load_model
from onlinespec_fast.quantised.gguf_file import GgufFile, StoredTensor
from onlinespec_kernels import PackedTensor
from onlinespec_kernels.packed_tensor import expanded
from tiny import Oracle, prompt
from tiny_gguf import ARCHITECTURES, HIDDEN, INNER, MIXED, VOCABULARY, tiny_tensors, write_gguf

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
    ids = prompt(vocabulary=VOCABULARY)
    assert type(model) is type(exact)
    assert set(formats_of(model).values()) - {None} == {format for format, _ in tensors.values()} - {"F32"}
    for name, weight in exact.state_dict().items():
        assert torch.equal(expanded(model.state_dict()[name]), weight), name
    assert all(torch.equal(model.get_buffer(name), each) for name, each in exact.named_buffers())
    assert all(isinstance(m.weight, PackedTensor) for m in model.modules() if type(m) is torch.nn.Linear)
    assert (model.lm_head.weight is model.model.embed_tokens.weight) == ("output.weight" not in tensors)
    theirs = AutoTokenizer.from_pretrained(path.parent, gguf_file=path.name)
    assert tokenizer("ab <s>é")["input_ids"] == theirs("ab <s>é")["input_ids"]

    with torch.no_grad():
        logits, wanted = model(ids).logits, exact(ids).logits
    assert ((logits - wanted).norm(dim=2) / wanted.norm(dim=2)).median() < 0.08  # from rounding the activations

    plain = Engine(model, "none").generate(ids, max_new_tokens=16)
    engine = Engine(model, Oracle(plain, 0.8, decoys=2, vocabulary=VOCABULARY))
    assert torch.equal(engine.generate(ids, max_new_tokens=16), plain)
    assert engine.runner.name == "fused"
    assert engine.stats.accepted > 0


def test_another_type_is_expanded_with_a_warning_that_names_it(path):
    tensors = tiny_tensors()
    blocks = torch.randint(256, (HIDDEN, 1, 110), dtype=torch.uint8)
    blocks.view(torch.float16)[..., -1] = 2**-10
    tensors["blk.1.attn_q.weight"] = "Q3_K", blocks[:, 0]
    with pytest.warns(UserWarning, match="expanded: 1 of type Q3_K$"):
        model, _ = load_gguf(write_gguf(path, tensors=tensors), device="cpu")
    weight, exact = (each.model.layers[1].self_attn.q_proj.weight for each in (model, expanded_model(path)))
    assert weight.format == "F16"
    assert torch.equal(expanded(weight), exact)


@pytest.mark.parametrize(("format", "dtype"), [("BF16", torch.bfloat16), ("F32", torch.float32)])
def test_a_file_of_the_model_s_own_floats_loads_as_a_plain_model(path, format, dtype):
    model, _ = load_gguf(write_gguf(path, tensors=tiny_tensors(formats=[format])), device="cpu")
    assert {(type(each), each.dtype) for each in model.parameters()} == {(torch.nn.Parameter, dtype)}
    assert torch.equal(model.lm_head.weight.float(), expanded_model(path).lm_head.weight)


def test_a_dtype_expands_the_file_and_none_keeps_it_packed(path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(path.parent / "cache"))
    packed, _ = load_model(write_gguf(path), None, "cpu")
    assert not (path.parent / "cache").exists()
    wide, _ = load_model(path, device="cpu")
    assert (set(formats_of(wide).values()), wide.dtype) == ({None}, torch.bfloat16)
    assert torch.equal(expanded(packed.lm_head.weight).bfloat16(), wide.lm_head.weight)


def test_a_model_split_over_files_loads_from_the_first(path):
    whole = load_gguf(write_gguf(path), device="cpu")[0].state_dict()
    write_gguf(path.with_name("split.gguf"), split_max_tensors=12)
    first, second = sorted(path.parent.glob("split-*"))
    assert all(torch.equal(each, whole[name]) for name, each in load_gguf(first, device="cpu")[0].state_dict().items())
    with pytest.raises(ValueError, match="give the first"):
        load_gguf(second)
    second.unlink()
    with pytest.raises(FileNotFoundError, match=second.name):
        load_gguf(first)


def test_what_the_model_has_no_place_for_is_named(path):
    tensors = tiny_tensors() | {"rope_freqs.weight": ("F32", torch.ones(32).view(torch.uint8))}
    with pytest.warns(UserWarning, match="ignores rope_freqs.weight, llama.rope.scaling.factor$"):
        load_gguf(write_gguf(path, tensors=tensors, settings={"rope.scaling.factor": 8.0}), device="cpu")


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
        ({"feed_forward_length": 2**30}, {}, r"ffn_gate.weight is \[256, 256\], but its settings call for"),
        ({"attention.head_count_kv": 4}, {}, r"attn_k.weight is \[128, 256\]"),
        ({"attention.head_count": 0}, {}, "no model that transformers knows|no causal language model"),
        ({"embedding_length": "wide"}, {}, "no model that transformers knows"),
        ({"rope.dimension_count": 2**30}, {}, "inconsistent"),
        ({}, {"blk.1.ffn_up.weight": None}, "no tensor for model.layers.1.mlp.up_proj.weight"),
        ({}, {"token_embd.weight": None}, "no token_embd.weight"),
        ({}, {"token_embd.weight": ("Q8_0", random_blocks("Q8_0", 100, HIDDEN))}, "more tokens than"),
        ({}, {"output_norm.weight": ("I32", torch.ones(HIDDEN).view(torch.uint8))}, "type I32"),
    ],
)
def test_an_inconsistent_file_is_refused(path, settings, changes, reason):
    tensors = {name: each for name, each in (tiny_tensors() | changes).items() if each is not None}
    with pytest.raises(ValueError, match=reason):
        load_gguf(write_gguf(path, tensors=tensors, settings=settings))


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
            read += len(GgufFile(path).tensors) > 0
    assert 0 < read < 100
