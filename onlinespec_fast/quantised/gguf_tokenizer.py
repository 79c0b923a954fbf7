"""Builds a transformers tokenizer, with its chat templates, from a GGUF file alone. It gives llama.cpp's tokens."""

import re
from collections.abc import Iterator
from typing import Any

from gguf import TokenType
from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers, processors
from transformers import TokenizersBackend

from .gguf_vocabulary import Vocabulary

_SPACE = "▁"  # as SentencePiece writes it
_HIDDEN_TYPES = {TokenType.CONTROL, TokenType.UNKNOWN}
_TEMPLATE = "tokenizer.chat_template"
_CHATML = (
    "{% for message in messages %}<|im_start|>{{ message.role }}\n{{ message.content }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)


class Phi3GgufTokenizer(TokenizersBackend):
    """Phi-3's tokenizer, whose special tokens swallow the white space after them."""

    def tokenize(self, text: str, pair: str | None = None, add_special_tokens: bool = False, **options: Any) -> Any:
        """Returns the tokens as the vocabulary spells them. The base class would add the swallowed white space."""
        return self.convert_ids_to_tokens(self.encode(text, pair, add_special_tokens=add_special_tokens, **options))


def _listed_merges(vocabulary: Vocabulary) -> list[tuple[str, str]]:
    """Parses the merges: two tokens and a space between. The first may be a space. A repeat keeps its first rank."""
    cuts = ((merge, merge.index(" ", 1)) for merge in dict.fromkeys(vocabulary.merges))
    return [(merge[:cut], merge[cut + 1 :]) for merge, cut in cuts]


def _scored_merges(vocabulary: Vocabulary) -> list[tuple[str, str]]:
    """Derives merges from scores, as SentencePiece joins any two neighbours that make a token, best score first.

    Among equal scores, as runs of spaces have, it takes the leftmost. Ranking longer left parts first does the same.
    """
    index = vocabulary.index
    ranked = sorted(
        (-score, -cut, number)
        for number, (token, score) in enumerate(zip(vocabulary.tokens, vocabulary.scores, strict=True))
        for cut in range(1, len(token))
        if token[:cut] in index and token[cut:] in index
    )
    return [(vocabulary.tokens[number][:-cut], vocabulary.tokens[number][-cut:]) for _, cut, number in ranked]


def _byte_level(vocabulary: Vocabulary, whole: list[AddedToken]) -> tuple[Tokenizer, list[Any]]:
    """Builds a byte-level BPE tokenizer, and the steps of its decoder."""
    patterns, takes_whole_words, _ = vocabulary.pre_tokenizer
    backend = Tokenizer(models.BPE(vocabulary.index, _listed_merges(vocabulary), ignore_merges=takes_whole_words))
    as_bytes = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    steps = [*(pre_tokenizers.Split(Regex(pattern), "isolated") for pattern in patterns), as_bytes]
    alphabet = set(as_bytes.alphabet())  # a letter for each byte
    if lacking := sorted(alphabet - vocabulary.index.keys()):
        # A byte with no token is dropped, and its neighbours do not merge across the gap.
        steps.append(pre_tokenizers.Split(Regex(f"[{re.escape(''.join(lacking))}]"), "removed"))
    backend.pre_tokenizer = pre_tokenizers.Sequence(steps)
    # A whole token is stored as plain text, but the decoder would take the "é" in one for the byte with that letter.
    unclear = (each.content for each in whole if not each.content.isascii() and alphabet.issuperset(each.content))
    respelt = [
        decoders.Replace(Regex(rf"\A{re.escape(text)}\z"), as_bytes.pre_tokenize_str(text)[0][0]) for text in unclear
    ]
    return backend, [*respelt, decoders.ByteLevel()]


def _sentencepiece(vocabulary: Vocabulary) -> tuple[Tokenizer, list[Any]]:
    """Builds a SentencePiece tokenizer, and the steps of its decoder. Gemma 4's differs only in listing its merges."""
    is_listed, unknown = vocabulary.kind == "gemma4", vocabulary.ids["unk"]
    merges = _listed_merges(vocabulary) if is_listed else _scored_merges(vocabulary)
    fallback = {} if unknown is None else {"unk_token": vocabulary.tokens[unknown]}
    backend = Tokenizer(models.BPE(vocabulary.index, merges, byte_fallback=True, **fallback))
    # A normalizer sees each stretch between special tokens by itself, so each gets the leading space.
    prefix = [normalizers.Prepend(_SPACE)] * vocabulary.adds_space
    backend.normalizer = normalizers.Sequence([*prefix, normalizers.Replace(" ", _SPACE)])
    if is_listed:
        backend.pre_tokenizer = pre_tokenizers.Split(Regex(r"\n+"), "isolated")
    steps = [decoders.Replace(_SPACE, " "), decoders.ByteFallback(), decoders.Fuse()]
    return backend, steps + [decoders.Strip(" ", left=1)] * vocabulary.adds_space


def _is_phi3(vocabulary: Vocabulary) -> bool:
    """Detects Phi-3 by name, as llama.cpp does, since no setting says that its special tokens swallow white space."""
    return re.search("phi-?3", str(vocabulary.file.settings.get("general.name")), re.IGNORECASE) is not None


def _whole_tokens(vocabulary: Vocabulary) -> Iterator[AddedToken]:
    """Yields the tokens that are matched in a text before it is split. Phi-3's swallow the white space after them."""
    is_phi3 = _is_phi3(vocabulary)
    for token, kind in zip(vocabulary.tokens, vocabulary.types, strict=True):
        if kind in _HIDDEN_TYPES or kind == TokenType.USER_DEFINED:
            swallows = is_phi3 and token not in ("<unk>", "<s>", "<|endoftext|>")
            yield AddedToken(token, rstrip=swallows, normalized=False, special=kind in _HIDDEN_TYPES)


def _bos_and_eos(vocabulary: Vocabulary) -> Any:
    """Builds the step that puts BOS before a text and EOS after it, if the file asks for them."""
    wanted = {"bos": vocabulary.adds_bos, "eos": vocabulary.adds_eos}
    ids = {role: number for role, number in vocabulary.ids.items() if wanted.get(role) and number is not None}
    tokens = [{"id": role, "ids": [number], "tokens": [vocabulary.tokens[number]]} for role, number in ids.items()]
    first, second = (["bos"] * wanted["bos"] + [text] + ["eos"] * wanted["eos"] for text in ("$A", "$B"))
    return processors.TemplateProcessing(single=first, pair=first + second, special_tokens=tokens)


def _usable_template(template: str, tokenizer: Any, adds_bos: bool) -> str:
    """Adapts a template as llama.cpp does: a chat starts with BOS if texts do, whether the template says so or not."""
    if template == "chatml":
        template = _CHATML
    elif "{" not in template:  # a model with such a name can still complete texts
        return "{{ raise_exception('the GGUF file holds only the name of a template') }}"
    if not adds_bos:
        return template
    try:
        text = tokenizer.apply_chat_template([{"role": "user", "content": "?"}], chat_template=template, tokenize=False)
        has_bos = text.startswith(tokenizer.bos_token)
    except Exception:  # a template may need tools or variables, and fail in any way without them
        has_bos = "bos_token" in template or tokenizer.bos_token in template
    # Jinja drops the line break after a comment, so the template still starts a line of its own.
    return template if has_bos else "{{ bos_token }}{# #}\n" + template


def _chat_templates(vocabulary: Vocabulary, tokenizer: Any) -> str | dict[str, str] | None:
    """Returns one template, or several by name. Like llama.cpp, transformers takes "tool_use" for chats with tools."""
    templates = {
        key.removeprefix(_TEMPLATE).removeprefix(".") or "default": _usable_template(
            text, tokenizer, vocabulary.adds_bos
        )
        for key, text in vocabulary.file.settings.items()
        if f"{key}.".startswith(f"{_TEMPLATE}.") and text and isinstance(text, str)
    }
    if "tool_use" in templates:
        templates.setdefault("default", templates["tool_use"])
    return templates if len(templates) > 1 else templates.get("default")


def make_tokenizer(vocabulary: Vocabulary, padding_side: str = "right") -> Any:
    whole = list(_whole_tokens(vocabulary))
    try:
        backend, steps = _byte_level(vocabulary, whole) if vocabulary.kind == "gpt2" else _sentencepiece(vocabulary)
    except Exception as error:  # the tokenizers package raises nothing more specific
        raise ValueError(f"the tokenizer in {vocabulary.file.path} cannot be read ({error!r})") from error
    # The converter fills a vocabulary up to the embedding's size with these, which have no text.
    fillers = [decoders.Replace(Regex(r"\A\[PAD\d+\]\z"), "")] * (TokenType.UNUSED in vocabulary.types)
    backend.decoder, backend.post_processor = decoders.Sequence(fillers + steps), _bos_and_eos(vocabulary)
    backend.add_tokens(whole)
    kind = Phi3GgufTokenizer if _is_phi3(vocabulary) else TokenizersBackend
    tokenizer = kind(tokenizer_object=backend, padding_side=padding_side, clean_up_tokenization_spaces=False)
    # Given to the constructor, an ordinary token that serves as padding would be cut out of every text.
    for role in ("bos", "eos", "unk", "pad"):
        if (number := vocabulary.ids[role]) is not None:
            setattr(tokenizer, f"{role}_token", vocabulary.tokens[number])
    tokenizer.name_or_path, tokenizer.chat_template = str(vocabulary.file.path), _chat_templates(vocabulary, tokenizer)
    return tokenizer
