"""How each byte-level vocabulary cuts text into words before it merges them. A GGUF file only names the way."""

from typing import NamedTuple


class PreTokenizer(NamedTuple):
    """The rules by which one kind of vocabulary splits text into words."""

    patterns: tuple[str, ...]  # each cuts the pieces that the one before has left
    takes_whole_words: bool = False  # a word that is a token is that token, whatever the merges would make of it
    adds_bos: bool = False  # where the file is silent


_SPACES = r"\s+(?!\S)|\s+"
_BREAKS = rf"\s*[\r\n]+|{_SPACES}"
_CONTRACTION = "'(?:[sStTmMdD]|[rRvV][eE]|[lL][lL])"
_LEAD = r"[^\r\n\p{L}\p{N}]?"  # a word takes the space or sign before it
_SIGNS = r" ?[^\s\p{L}\p{N}]+"
_DIGIT, _THREE_DIGITS = r"\p{N}", r"\p{N}{1,3}"
_GPT2 = rf"'(?:[stmd]|re|ve|ll)| ?\p{{L}}+| ?\p{{N}}+|{_SIGNS}|{_SPACES}"
_BLOOM = r" ?[^(\s|.,!?\x{2026}\x{3002}\x{FF0C}\x{3001}\x{0964}\x{06D4}\x{060C})]+"


def _words(digits: str, signs: str = _SIGNS + r"[\r\n]*", letters: str = r"\p{L}") -> str:
    """Builds the pattern of Llama 3 and Qwen, which differ in how many digits stay together."""
    return f"{_CONTRACTION}|{_LEAD}{letters}+|{digits}|{signs}|{_BREAKS}"


def _cased_words(digits: str, ending: str = "") -> str:
    """Builds the pattern that also cuts before a capital. llama.cpp tells the cases apart in ASCII alone."""
    upper, lower = r"[\p{L}\p{M}&&[^a-z]]", r"[\p{L}\p{M}&&[^A-Z]]"
    words = f"{_LEAD}{upper}*{lower}+{ending}|{_LEAD}{upper}+{lower}*{ending}"
    return rf"{words}|{digits}|{_SIGNS}[\r\n/]*|{_BREAKS}"


_QWEN35 = _words(_DIGIT, r" ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*", r"[\p{L}\p{M}]")
_GPT4O = _cased_words(_THREE_DIGITS, f"(?:{_CONTRACTION})?")
_ASIAN = r"[\x{0800}-\x{9FA5}\x{AC00}-\x{D7FF}&&\S]+"
# DeepSeek's first tokenizer lists the letters that have a case, without those of these ranges.
_UNLISTED = r"\x{560}-\x{588}\x{10C7}-\x{10FF}\x{1C80}-\x{1C8F}\x{2D00}-\x{2D2D}\x{A790}-\x{A7FF}\x{AB30}-\x{AB68}"
_UNLISTED += r"\x{10570}-\x{105BC}\x{10D50}-\x{10D85}\x{16E40}-\x{1DFFF}"
_DEEPSEEK_SIGNS = r"\s?[!-/:-~\x{FF01}-\x{FF0F}\x{FF1A}-\x{FF5E}\x{2018}-\x{201F}\x{3001}\x{3002}]+"
_DEEPSEEK = r"[\r\n]", rf"\s?[\p{{LC}}&&[^{_UNLISTED}]]+", _DEEPSEEK_SIGNS, r"\s+\z", _ASIAN, r"\p{N}+"
_DEEPSEEK3 = (
    _THREE_DIGITS,
    r"[\x{4E00}-\x{9FA5}\x{3040}-\x{30FF}]+",
    r"[!-/:-@\[-`{-~][A-Za-z]+|[^\r\n\p{L}\p{P}\p{S}]?[\p{L}\p{M}]+| ?[\p{P}\p{S}]+[\r\n]*|" + _BREAKS,
)

_BY_NAMES = {
    "default": PreTokenizer((r"[\p{P}$+<=>^~|]+", _GPT2, r"\p{N}+", "[0-9]{3}")),
    "gpt-2 phi-2 gigachat a.x-4.0 mellum exaone4 mpt olmo jais trillion granite-docling": PreTokenizer((_GPT2,)),
    "starcoder refact command-r smollm codeshell exaone minerva-7b mellum2": PreTokenizer((_DIGIT, _GPT2)),
    "falcon": PreTokenizer((r"[\p{P}$+<=>^~|`]+", _GPT2, "[0-9]{3}")),
    "bloom poro-chat gpt3-finnish": PreTokenizer((_BLOOM,)),
    "viking": PreTokenizer((_BLOOM, _DIGIT)),
    "llama3 llama-v3 llama-bpe falcon3 falcon-h1 midm-2.0 jina-v5-nano lfm2": PreTokenizer(
        (_words(_THREE_DIGITS),), takes_whole_words=True, adds_bos=True
    ),
    "dbrx smaug-bpe chatglm-bpe": PreTokenizer((_words(_THREE_DIGITS),)),
    "glm4 glm5": PreTokenizer((_words(_THREE_DIGITS),), takes_whole_words=True),
    "minicpm5": PreTokenizer((_THREE_DIGITS, _words(r"\p{N}+")), takes_whole_words=True),
    "qwen2 deepseek-r1-qwen kormo f2llmv2 megrez stablelm2 hunyuan solar-open grok-2": PreTokenizer((_words(_DIGIT),)),
    "qwen35": PreTokenizer((_QWEN35,)),
    "seed-coder": PreTokenizer((_words(_DIGIT, _SIGNS),)),
    "tekken pixtral": PreTokenizer((_cased_words(_DIGIT),), takes_whole_words=True, adds_bos=True),
    "gpt-4o llama4 kanana2 talkie minimax-m2": PreTokenizer((_GPT4O,)),
    "deepseek-llm": PreTokenizer(_DEEPSEEK),
    "deepseek-coder": PreTokenizer((r"[\r\n]", r"\s?\p{L}+", r"\s?\p{P}+", _ASIAN, _DIGIT)),
    "deepseek-v3 hunyuan-dense": PreTokenizer(_DEEPSEEK3),
}
# By `tokenizer.ggml.pre`.
PRE_TOKENIZERS = {name: each for names, each in _BY_NAMES.items() for name in names.split()}
