"""A GGUF file's tokens and their roles, as llama.cpp understands them."""

from itertools import compress

from gguf import TokenType

from .gguf_file import GgufFile
from .gguf_settings import REQUIRED, Settings
from .pre_tokenizers import PRE_TOKENIZERS

# A file names one EOS token, and often not the one that ends a turn. llama.cpp also ends at any of these.
_ENDS = (
    *("<|eot_id|>", "<|eom_id|>", "<|end_of_text|>", "<|eot|>", "<|im_end|>", "<|ifm|im_end|>", "<|endoftext|>"),
    *("<|end|>", "<|return|>", "<|call|>", "<|calls|>", "<|flush|>", "</s>", "<end_of_utterance>", "[e~["),
    *("<end_of_turn>", "<eos>", "<turn|>", "<|tool_response>", "<EOT>", "_<EOT>", "[EOT]", "[EOS]"),
    "<\uff5cend▁of▁sentence\uff5c>",
)
# The markers for filling in the middle (FIM), by the texts that tell them where the file does not.
_FIM = {
    "fim_pre": ("<|fim_prefix|>", "<fim-prefix>", "<fim_prefix>", "<\uff5cfim▁begin\uff5c>", "<PRE>", "▁<PRE>"),
    "fim_suf": ("<|fim_suffix|>", "<fim-suffix>", "<fim_suffix>", "<\uff5cfim▁hole\uff5c>", "<SUF>", "▁<SUF>"),
    "fim_mid": ("<|fim_middle|>", "<fim-middle>", "<fim_middle>", "<\uff5cfim▁end\uff5c>", "<MID>", "▁<MID>"),
    "fim_pad": ("<|fim_pad|>", "<fim-pad>", "<fim_pad>", "<PAD>", "[PAD]"),
    "fim_rep": ("<|fim_repo|>", "<|repo_name|>", "<fim-repo>", "<REPO>", "<reponame>"),
    "fim_sep": ("<|file_sep|>",),
}
_OLD_FIM_KEYS = {"fim_pre": "prefix", "fim_suf": "suffix", "fim_mid": "middle"}
_ROLES = {"bos": "bos", "eos": "eos", "unk": "unknown", "pad": "padding", "eot": "eot", "eom": "eom"}  # and their keys
_DEFAULT_IDS = {"llama": {"unk": 0, "bos": 1, "eos": 2}, "gpt2": {"bos": 11, "eos": 11}, "gemma4": {}}
_HARMONY = ("<|start|>", "<|channel|>", "<|constrain|>", "<|message|>")  # gpt-oss's answers cannot be read without them
# With these kinds of tokenizer, llama.cpp's server gives the same tokens and the same text whatever these say.
_WITHOUT_EFFECT = (
    *("sep*_token_id", "cls_token_id", "mask_token_id", "add_sep_token", "token_type_count", "added_tokens"),
    *("add_padding_token", "add_unknown_token", "remove_extra_whitespaces", "precompiled_charsmap"),
    *("normalizer.nfc", "clean_spaces"),
)


class Vocabulary:
    """Reads the `tokenizer.ggml` settings. Raises ValueError if they would not give llama.cpp's tokens."""

    def __init__(self, file: GgufFile) -> None:
        self.file, settings = file, Settings(file, "tokenizer.ggml")
        settings.expect("model", *_DEFAULT_IDS)
        self.kind: str = settings.get("model", str)  # "llama" is SentencePiece, and "gpt2" is byte-level BPE
        self.tokens: list[str] = [each or f"[EMPTY_{n}]" for n, each in enumerate(settings.array("tokens", str))]
        self.index = {token: number for number, token in enumerate(self.tokens)}
        if len(self.index) < len(self.tokens):
            twice = next(token for number, token in enumerate(self.tokens) if self.index[token] != number)
            raise file.inconsistent(f"its vocabulary has {twice!r:.60} twice")
        self.types: list[int] = self._for_each_token(settings, "token_type", int, TokenType.NORMAL)
        self.scores: list[float] = self._for_each_token(settings, "scores", float, 0)
        self.merges: list[str] = settings.array("merges", str, [] if self.kind == "llama" else REQUIRED)

        name = settings.get("pre", str, "") or "default"
        if self.kind == "gpt2" and name not in PRE_TOKENIZERS:
            raise settings.unsupported("pre")
        self.pre_tokenizer = PRE_TOKENIZERS[name if self.kind == "gpt2" else "default"]
        self.adds_space = settings.get("add_space_prefix", bool, True) and self.kind == "llama"
        usually = self.kind == "llama" or self.pre_tokenizer.adds_bos
        self.adds_bos = settings.get("add_bos_token", bool, usually) or self.kind == "gemma4"
        self.adds_eos = settings.get("add_eos_token", bool, False)

        self.ids = {role: self._id(settings, key, _DEFAULT_IDS[self.kind].get(role)) for role, key in _ROLES.items()}
        for role in compress(["bos", "eos"], [self.adds_bos, self.adds_eos]):
            if (number := self.ids[role]) is None:
                raise file.inconsistent(f"its texts should get a {role.upper()} token, and it names none")
            if len(self.tokens[number]) > 1:  # a chat template writes it as text, which must become this token
                self.types[number] = TokenType.CONTROL
        self.ends = self._find_ends(settings)  # the file's EOS comes first
        self.suppressed = self._known(settings.array("suppress_tokens", int, []))  # they are never to be chosen

        # llama.cpp follows `add_space_prefix` alone for SentencePiece.
        settings.expect("metaspace.prepend_scheme", "never", *(["first", "always"] if self.kind == "llama" else []))
        settings.expect("normalizer.lowercase", False)
        settings.expect("normalizer.strip_accents", False)
        settings.ignore(*_WITHOUT_EFFECT)
        settings.refuse_unread()

    def _for_each_token(self, settings: Settings, key: str, kind: type, default: float) -> list:
        values = settings.array(key, kind, [default] * len(self.tokens))
        if len(values) < len(self.tokens):
            raise settings.invalid(key)
        return values[: len(self.tokens)]

    def _known(self, ids: list[int | None]) -> list[int]:
        """Returns the ids that lie in the vocabulary, once each. llama.cpp drops the others too."""
        return [each for each in dict.fromkeys(ids) if each is not None and 0 <= each < len(self.tokens)]

    def _id(self, settings: Settings, key: str, default: int | None = None) -> int | None:
        """Returns the id of the token with this role. A default counts only if it is no ordinary text, like a comma."""
        usual = self._known([default])
        if usual and self.kind != "llama" and self.types[usual[0]] == TokenType.NORMAL:
            usual = []
        return next(iter(self._known([settings.get(f"{key}_token_id", int, None), *usual])), None)

    def _find_ends(self, settings: Settings) -> list[int]:
        """Returns the tokens that end an answer, and corrects the types of those that llama.cpp knows by their text."""
        fim: dict[str, int | None] = {}
        for role, texts in _FIM.items():
            stated = self._known([self._id(settings, key) for key in (_OLD_FIM_KEYS.get(role, role), role)])
            found = [] if stated else self._known([self.index.get(text) for text in texts])[:1]
            fim[role] = next(iter(stated + found), None)
            self._set_type(TokenType.CONTROL, *(self.tokens[each] for each in found))

        names = [text for text in _ENDS if text in self.index]
        exceptions = {}
        if {"<|return|>", "<|call|>"} <= set(names) or {"<|flush|>", "<|calls|>"} <= set(names):
            exceptions["<|end|>"] = TokenType.USER_DEFINED  # in gpt-oss it ends only one part of an answer
        if "<|tool_response>" in names:
            exceptions["</s>"] = TokenType.NORMAL  # in Gemma 4 it is HTML
        stated_ends = [self.ids[role] for role in ("eos", "eot", "eom")] + settings.array("eos_token_ids", int, [])
        ends = self._known([*stated_ends, *map(self.index.get, names), fim["fim_pad"], fim["fim_rep"], fim["fim_sep"]])
        # An end is left out of the answer's text, unless it is ordinary text.
        marks = [self.tokens[each] for each in ends if self.types[each] == TokenType.USER_DEFINED]
        self._set_type(TokenType.CONTROL, *names, *marks)
        self._set_type(TokenType.USER_DEFINED, *_HARMONY)
        for text, kind in exceptions.items():
            self._set_type(kind, text)
        return [each for each in ends if self.tokens[each] not in exceptions]

    def _set_type(self, kind: int, *texts: str) -> None:
        for text in self.index.keys() & texts:
            self.types[self.index[text]] = kind
