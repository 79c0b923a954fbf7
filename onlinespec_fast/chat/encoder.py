"""Tokenises a prompt, and refuses one that does not fit the context or that the chat template would partly drop."""

import inspect
from collections.abc import Iterator
from typing import Any

import torch
from jinja2 import TemplateError
from torch import Tensor

from .messages import Messages, Tools, checked_text

_USUAL_TOKEN_LENGTH = 8  # in characters, and generous: most prompts that fit are then tokenised only once


class ContextError(ValueError):
    """The prompt and its answer do not fit the context."""


def context_of(config: Any) -> int | None:
    return getattr(config.get_text_config(decoder=True), "max_position_embeddings", None)


def _variations(messages: Messages, tools: Tools) -> Iterator[tuple[str, Messages, Tools]]:
    """Yields the conversation with one part changed, for each part that some templates silently leave out."""
    if tools:
        yield "tools", messages, []
    if any("tool_calls" in message for message in messages):
        yield "tool_calls", [{key: each[key] for key in each if key != "tool_calls"} for each in messages], tools
    for role in ("system", "tool"):
        # Some templates read a system message only at the start, so the last of its kind is the one to try.
        if last := next((each for each in reversed(messages) if each["role"] == role), None):
            changed = last | {"content": last["content"] + "?"}
            yield f"this {role} message", [changed if each is last else each for each in messages], tools


class Encoder:
    """Turns prompts into token ids [1, length] that leave room for `new_tokens` more within `context`."""

    def __init__(self, tokenizer: Any, context: int | None) -> None:
        self.tokenizer, self.context = tokenizer, context

    def chat(self, messages: Messages, tools: Tools, variables: dict[str, Any], new_tokens: int) -> Tensor:
        """Encodes a chat with the template and its `variables`. Without a template, blank lines join the messages."""
        if not self.tokenizer.chat_template:
            if tools or variables or any("tool_calls" in message for message in messages):
                raise ValueError("the model has no chat template, which tools and template variables need")
            return self.text("\n\n".join(message["content"] for message in messages), new_tokens)
        reserved = {"messages", "conversations", *inspect.signature(self.tokenizer.apply_chat_template).parameters}
        for name in variables:
            if name in reserved or name not in self.tokenizer.get_chat_template(tools=tools or None):
                raise ValueError(f"the model's chat template has no variable {name[:40]!r}")
        text = self._render(messages, tools, variables)
        ids = self.text(text, new_tokens, add_special_tokens=False)
        for part, other_messages, other_tools in _variations(messages, tools):
            try:
                is_left_out = self._render(other_messages, other_tools, variables) == text
            except ValueError:  # so the template did notice the change
                continue
            if is_left_out:
                raise ValueError(f"the model's chat template has no place for {part}")
        return ids

    def _render(self, messages: Messages, tools: Tools, variables: dict[str, Any]) -> str:
        try:
            return self.tokenizer.apply_chat_template(
                messages, tools=tools or None, add_generation_prompt=True, tokenize=False, **variables
            )
        except (TemplateError, TypeError, RecursionError) as error:
            raise ValueError(f"the model's chat template refuses it ({error})") from None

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
