"""Carries steps between two models through their text, so that they need not share a tokenizer."""

from typing import Any, NamedTuple


class Language(NamedTuple):
    """One model's tokenizer and end tokens."""

    tokenizer: Any
    ends: list[int]  # the tokens that end a text

    @classmethod
    def of(cls, model: Any, tokenizer: Any) -> "Language":
        ends = model.generation_config.eos_token_id
        return cls(tokenizer, [] if ends is None else [ends] if isinstance(ends, int) else list(ends))

    def text(self, tokens: list[int]) -> str:
        return str(self.tokenizer.decode(tokens))

    def has_ended(self, tokens: list[int]) -> bool:
        return bool(tokens) and tokens[-1] in self.ends

    def translate(self, tokens: list[int], other: "Language") -> list[int]:
        """Re-encodes the text in `other`'s tokens, ended if this is. With the same tokenizer no token changes."""
        if other.tokenizer is self.tokenizer:
            return tokens
        has_ended = self.has_ended(tokens)
        text = self.text(tokens[:-1] if has_ended else tokens)
        return [*other.tokenizer.encode(text, add_special_tokens=False), *(other.ends[:1] if has_ended else [])]
