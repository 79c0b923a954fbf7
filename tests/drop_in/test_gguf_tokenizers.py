"""The tokenizer of a GGUF file. `make test-gguf` compares it with llama.cpp's on real vocabularies."""

import pytest
import torch
from transformers import AutoTokenizer

from onlinespec_fast import Engine, load_gguf
from onlinespec_fast.hf.loading import encode_prompt, load_without_weights
from tiny import byte_tokenizer
from tiny_gguf import HIDDEN, byte_vocabulary, floats, tiny_tensors, write_gguf

HELLO = [{"role": "user", "content": "ab"}]


@pytest.fixture
def write(tmp_path):
    def write(settings):
        rows = floats(torch.randn(len(settings["tokenizer.ggml.tokens"]), HIDDEN))
        tensors = tiny_tensors(formats=["Q8_0"], tied=True) | {"token_embd.weight": rows}
        return write_gguf(tmp_path / "tiny.gguf", tensors=tensors, others=settings)

    return write


@pytest.fixture
def read(write):
    return lambda settings: load_without_weights(write(settings))[1]


def with_words(words, merges, **settings):
    plain = byte_vocabulary()
    tokens, types = plain["tokenizer.ggml.tokens"] + words, plain["tokenizer.ggml.token_type"] + [1] * len(words)
    return byte_vocabulary(tokens=tokens, token_type=types, merges=merges, **settings)


def sentencepiece(**settings):
    special = ["<unk>", "<s>", "</s>", "<|user|>"]
    scores = {"▁": -9, "a": -9, "b": -9, "c": -9, "bc": -1, "ab": -2, "▁a": -3, "▁▁": -8, "▁▁▁": -8}
    tokens = [*special, *(f"<0x{byte:02X}>" for byte in range(256)), *scores]
    own = {"model": "llama", "tokens": tokens, "token_type": [2, 3, 3, 3] + [6] * 256 + [1] * len(scores)}
    return byte_vocabulary(**own, scores=[0.0] * 260 + list(map(float, scores.values())), merges=None, **settings)


@pytest.mark.parametrize(
    ("pre", "pieces"),
    [
        ("gpt-2", ["1", "2", "34", "c", "d"]),
        ("qwen2", ["1", "2", "3", "4", "c", "d"]),
        ("llama-bpe", ["1", "2", "3", "4", "cd"]),  # it cuts after three digits, and looks whole words up
    ],
)
def test_the_named_pre_tokenizer_cuts_the_text(read, pre, pieces):
    assert read(with_words(["34", "cd"], ["3 4"], pre=pre)).tokenize("1234cd") == pieces


def test_sentencepiece_merges_by_score_and_adds_a_space_after_each_special_token(read):
    tokenizer = read(sentencepiece())
    assert tokenizer.tokenize("abc<|user|>   é") == ["▁a", "bc", "<|user|>", "▁▁▁", "▁", "<0xC3>", "<0xA9>"]
    assert tokenizer.decode(tokenizer(" abc é\n").input_ids, skip_special_tokens=True) == " abc é\n"
    assert read(sentencepiece(add_space_prefix=False)).tokenize("ab") == ["ab"]


def test_phi_3_s_markers_swallow_white_space(read, tmp_path):
    tokenizer = read(sentencepiece() | {"general.name": "Phi-3-mini"})
    assert tokenizer.tokenize("<|user|>\n a<s>\n") == ["<|user|>", "▁a", "<s>", "▁", "<0x0A>"]
    tokenizer.save_pretrained(tmp_path / "saved")
    assert AutoTokenizer.from_pretrained(tmp_path / "saved")("<|user|>\n a") == tokenizer("<|user|>\n a")


def test_special_tokens_keep_their_ids_and_their_text(read):
    special = ["<\uff5cUser\uff5c>", "<think>", "Café", "[PAD6]"]
    tokenizer = read(byte_vocabulary(special, token_type=[3] * 4 + [4, 4, 5] + [1] * 257))
    assert tokenizer("".join(special[:3])).input_ids == [3, 4, 5]
    assert tokenizer.decode([3, 4, 5, 6], skip_special_tokens=True) == "<think>Café"
    assert len(tokenizer) == 264


def test_an_ordinary_token_with_a_role_stays_ordinary(read):
    tokenizer = read(byte_vocabulary(padding_token_id=byte_vocabulary()["tokenizer.ggml.tokens"].index("a")))
    assert (tokenizer.pad_token, tokenizer.tokenize("ab")) == ("a", ["ab"])
    assert read(byte_vocabulary(padding_token_id=2**32 - 1)).pad_token is None


@pytest.mark.parametrize("template", ["{{ messages[0].content }}", "  {% if true %}{{ bos_token }}{% endif %}ab"])
@pytest.mark.parametrize(
    ("settings", "start"),
    [({"pre": "llama-bpe"}, [1]), ({"add_bos_token": True}, [1]), ({"pre": "llama-bpe", "add_bos_token": False}, [])],
)
def test_bos_comes_once_where_llama_cpp_adds_it(read, template, settings, start):
    tokenizer = read(byte_vocabulary(**settings) | {"tokenizer.chat_template": template})
    assert tokenizer("ab").input_ids == [*start, 259]
    assert encode_prompt(tokenizer, HELLO).tolist() == [[*([1] if "bos" in template else start), 259]]


def test_a_named_template_serves_tools(read):
    templates = {"tokenizer.chat_template": "{{ 1 }}", "tokenizer.chat_template.tool_use": "{{ tools[0].name }}"}
    render = read(byte_vocabulary() | templates).apply_chat_template
    assert (render(HELLO, tokenize=False), render(HELLO, tools=[{"name": "f"}], tokenize=False)) == ("1", "f")


def test_the_name_of_a_template_is_not_taken_for_one(read):
    chatml = read(byte_vocabulary() | {"tokenizer.chat_template": "chatml"})
    assert chatml.decode(encode_prompt(chatml, HELLO)[0]) == "<|im_start|>user\nab<|im_end|>\n<|im_start|>assistant\n"
    with pytest.raises(ValueError, match="only the name of a template"):
        encode_prompt(read(byte_vocabulary() | {"tokenizer.chat_template": "mistral-v7"}), HELLO)


def test_a_tokenizer_beside_the_file_is_not_read(read, tmp_path):
    byte_tokenizer(reverse=True).save_pretrained(tmp_path)
    tokenizer = read(byte_vocabulary() | {"tokenizer.chat_template": "</s>{{ messages[0].content }}"})
    assert encode_prompt(tokenizer, HELLO).tolist() == [[2, 259]]


@pytest.mark.parametrize(
    ("special", "settings", "ends"),
    [
        ([], {}, 2),
        (["<|start_header_id|>", "<|eot_id|>", "<|eom_id|>"], {}, [2, 4, 5]),
        (["<done>", "<|fim_prefix|>", "<|file_sep|>"], {"eot_token_id": 3}, [2, 3, 5]),
        (["<|end|>"], {}, [2, 3]),
        (["<|end|>", "<|return|>", "<|call|>"], {}, [2, 4, 5]),  # gpt-oss goes on after <|end|>
        (["<eos>", "<turn|>", "<|tool_response>"], {"eos_token_id": 3}, [3, 4, 5]),  # and Gemma 4 after </s>
    ],
)
def test_the_tokens_that_end_an_answer(write, special, settings, ends):
    assert (
        load_gguf(write(byte_vocabulary(special, **settings)), device="cpu")[0].generation_config.eos_token_id == ends
    )


def test_an_answer_ends_with_its_turn_and_avoids_suppressed_tokens(write):
    model, _ = load_gguf(write(byte_vocabulary(["<end_of_turn>", "<image>"], suppress_tokens=[4])), device="cpu")
    urges = {"sequence_bias": [[[4], 2e4], [[3], 1e4]], "max_new_tokens": 8}
    assert Engine(model, "none").generate(torch.tensor([[40, 41]]), **urges).tolist() == [[40, 41, 3]]


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"pre": "invented"}, "tokenizer.ggml.pre = 'invented'"),
        ({"model": "rwkv"}, "tokenizer.ggml.model = 'rwkv'"),
        ({"normalizer.lowercase": True}, "tokenizer.ggml.normalizer.lowercase"),
        ({"invented": 1}, "tokenizer.ggml.invented"),
        ({"tokens": ["a"] * 260}, "has 'a' twice"),
        ({"token_type": [1]}, "tokenizer.ggml.token_type"),
        ({"merges": ["x y"]}, "the tokenizer in .* cannot be read"),
        ({"add_bos_token": True, "bos_token_id": None}, "should get a BOS token"),
    ],
)
def test_a_tokenizer_that_would_differ_is_refused_by_name(read, settings, reason):
    with pytest.raises(ValueError, match=reason):
        read(byte_vocabulary(**settings))
