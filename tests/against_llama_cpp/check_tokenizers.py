"""Our tokenizers against llama.cpp's: on its recorded cases, and if it is built, on its `llama-tokenize`."""

import json
import random
import re
import subprocess
from functools import cache
from pathlib import Path

import gguf
import pytest
from llama_cpp_folder import LLAMA_CPP

from onlinespec_fast.quantised.gguf_file import GgufFile
from onlinespec_fast.quantised.gguf_tokenizer import make_tokenizer
from onlinespec_fast.quantised.gguf_vocabulary import Vocabulary
from onlinespec_fast.quantised.pre_tokenizers import PRE_TOKENIZERS

FILES = [path for path in sorted(LLAMA_CPP.glob("models/ggml-vocab-*.gguf")) if "bert" not in path.name]
RECORDED = [path for path in FILES if Path(f"{path}.inp").exists()]
SEPARATOR = "\n__ggml_vocab_test__\n"
PROGRAM = LLAMA_CPP / "build" / "bin" / "llama-tokenize"
PIECES = [*"aZ09 \n\t\r.,!?'\"()[]<>|`~^$+=/\\_-", "'s", "'LL", "'re", "  ", " " * 19, "\n\n\n", "\r\n", "1234567"]
PIECES += [
    "the",
    " The",
    "camelCase",
    "HTTPServer",
    "é",
    "É",
    "e\u0301",
    "ß",
    "ǅ",
    "Привет",
    "ა",
    "中文",
    "かな",
    "한글",
]
PIECES += [
    "हिन्दी",
    "ไทย",
    "عربي",
    "٣",
    "½",
    "…",
    "。",
    "\uff0c",
    "\u2019",
    "\u00a0",
    "\u3000",
    "\u200d",
    "😀",
    "\x04",
    "▁",
]
needs_program = pytest.mark.skipif(not PROGRAM.exists(), reason="llama-tokenize is not built in llama.cpp's build/")


def name_of(path):
    return path.stem.removeprefix("ggml-vocab-")


@cache
def read(path):
    vocabulary = Vocabulary(GgufFile(path))
    return vocabulary, make_tokenizer(vocabulary)


def by_llama_cpp(path, text):
    """The text's tokens, with BOS if it adds one, and the tokens at which it ends an answer."""
    command = [PROGRAM, "--model", path, "--stdin", "--ids", "--no-escape", "--verbose"]
    done = subprocess.run(command, input=text.encode(), capture_output=True, check=True)
    return json.loads(done.stdout), set(map(int, re.findall(rb"EOG token += (\d+)", done.stderr)))


def mixed_text(more=()):
    """Awkward pieces in random order, and then prose and code."""
    own = [Path(__file__).parents[2] / "README.md", Path(__file__)]
    pieces = random.Random(0).choices([*PIECES, *more], k=6000)
    return "".join([*pieces, *(path.read_text(encoding="utf-8") for path in own)])


def assert_same(tokenizer, found, wanted):
    first = next((index for index, pair in enumerate(zip(found, wanted, strict=False)) if pair[0] != pair[1]), 0)
    near = [tokenizer.convert_ids_to_tokens(ids[max(first - 3, 0) : first + 5]) for ids in (found, wanted)]
    if found != wanted:
        pytest.fail(f"from token {first} on, we give {near[0]} and llama.cpp {near[1]}")


def test_llama_cpp_has_its_cases():
    assert {"llama-spm", "llama-bpe", "qwen2", "phi-3", "gemma-4"} <= set(map(name_of, RECORDED))


@pytest.mark.parametrize("path", RECORDED, ids=name_of)
def test_recorded_cases(path):
    texts = Path(f"{path}.inp").read_bytes().decode().removesuffix(SEPARATOR).split(SEPARATOR)
    answers = [list(map(int, line.split())) for line in Path(f"{path}.out").read_text().splitlines()]
    tokenizer = read(path)[1]
    assert tokenizer(texts, add_special_tokens=False).input_ids == answers
    assert tokenizer.batch_decode(answers) == texts


@needs_program
@pytest.mark.parametrize("path", FILES, ids=name_of)
def test_special_tokens_bos_and_ends(path):
    vocabulary, tokenizer = read(path)
    whole = sorted(tokenizer.get_added_vocab())
    text = mixed_text(random.Random(0).sample(whole, min(len(whole), 12))) + " a".join(whole[:2000])
    if name_of(path) == "phi-3":  # its special tokens swallow these too, as in the original; in llama.cpp they do not
        text = re.sub("[\u00a0\u3000]", "", text)
    ids, ends = by_llama_cpp(path, text)
    assert_same(tokenizer, tokenizer(text).input_ids, ids)
    assert set(vocabulary.ends) == ends
    assert [tokenizer.decode(tokenizer.convert_tokens_to_ids(each)) for each in whole] == whole
    assert max(tokenizer.get_vocab().values()) + 1 == len(tokenizer) == len(vocabulary.tokens)


@needs_program
@pytest.mark.parametrize("name", PRE_TOKENIZERS)
def test_every_pre_tokenizer(name, tmp_path):
    """On a vocabulary that merges any two bytes, so that nearly every cut in a text shows in its tokens."""
    letters = sorted(gguf.vocab.bytes_to_unicode().values())
    pairs = random.Random(0).sample([(a, b) for a in letters for b in letters], 256 * 256)
    writer = gguf.GGUFWriter(path := tmp_path / "vocabulary.gguf", "llama")
    writer.add_tokenizer_model("gpt2"), writer.add_tokenizer_pre(name)
    writer.add_token_list(["<s>", *letters, *map("".join, pairs), "the", "camelCase"])  # no merge makes the last two
    writer.add_token_types([gguf.TokenType.CONTROL] + [gguf.TokenType.NORMAL] * (len(letters) + len(pairs) + 2))
    writer.add_token_merges(list(map(" ".join, pairs))), writer.add_bos_token_id(0), writer.add_eos_token_id(0)
    writer.write_header_to_file(), writer.write_kv_data_to_file(), writer.write_tensors_to_file(), writer.close()
    tokenizer = make_tokenizer(Vocabulary(GgufFile(path)))
    assert_same(tokenizer, tokenizer(mixed_text()).input_ids, by_llama_cpp(path, mixed_text())[0])
