"""Tokenises a prompt, and refuses one that does not fit the context."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .messages import Messages, Tools, checked_text
from .template import Ending, Template

_USUAL_TOKEN_LENGTH = 8  # in characters, and generous: most prompts that fit are then tokenised only once


class ContextError(ValueError):
    """The prompt and its answer do not fit the context."""


def context_of(config: Any) -> int | None:
    return getattr(config.get_text_config(decoder=True), "max_position_embeddings", None)


class Encoder:
    """Turns prompts into token ids [1, length] that leave room for `new_tokens` more within `context`."""

    def __init__(self, tokenizer: Any, context: int | None) -> None:
        self.tokenizer, self.context, self.template = tokenizer, context, Template(tokenizer)

    @cached_property
    def special_tokens(self) -> dict[int, str]:
        """The text of each token that decoding leaves out."""
        added = self.tokenizer.backend_tokenizer.get_added_tokens_decoder() if self.tokenizer.is_fast else {}
        return {token: each.content for token, each in added.items() if each.special}

    def chat(
        self, messages: Messages, tools: Tools, variables: dict[str, Any], new_tokens: int, ending: Ending = "new turn"
    ) -> Tensor:
        """Encodes a chat with the template and its `variables`. Without a template, blank lines join the messages."""
        if self.tokenizer.chat_template:
            text = self.template.render(messages, tools, variables, ending)
            return self.text(text, new_tokens, add_special_tokens=False)
        if tools or any("tool_calls" in message for message in messages):
            raise ValueError("the model has no chat template, which tools need")
        return self.text("\n\n".join(message["content"] for message in messages), new_tokens)

    def prediction(self, text: str) -> list[int]:
        """Tokenises as much of a predicted answer as the context could ever hold."""
        text = checked_text(text, "the prediction")[: self.context and _USUAL_TOKEN_LENGTH * self.context]
        return self.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]

    def text(self, text: str, new_tokens: int, add_special_tokens: bool = True) -> Tensor:
        def tokens(part: str) -> list[int]:
            return self.tokenizer(part, add_special_tokens=add_special_tokens, verbose=False)["input_ids"]

        checked_text(text, "the prompt")
        if self.context is not None:
            # Ever longer prefixes are tried, so an enormous prompt is refused without tokenising all of it.
            size = _USUAL_TOKEN_LENGTH * self.context
            while 2 * size < len(text):
                if len(tokens(text[:size])) > self.context:
                    raise ContextError(f"{len(text)} characters cannot fit the context of {self.context} tokens")
                size *= 2
        return self.tokens(tokens(text), new_tokens)

    def tokens(self, tokens: list[int], new_tokens: int) -> Tensor:
        if not tokens:
            raise ValueError("the prompt is empty")
        if self.context is not None and len(tokens) + new_tokens > self.context:
            raise ContextError(
                f"{len(tokens)} tokens and {new_tokens} new ones exceed the model's context of {self.context}"
            )
        return torch.tensor([tokens])

    def check_vocabulary(self, tokens: list[int], what: str) -> None:
        if tokens and not 0 <= min(tokens) <= max(tokens) < len(self.tokenizer):
            raise ValueError(f"{what} holds a token outside the vocabulary of {len(self.tokenizer)}")
