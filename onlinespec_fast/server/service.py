"""The model behind the server: what a request asks of it, and how one answer is written."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ..chat.bodies import Body, ChatBody
from ..chat.encoder import Encoder
from ..chat.reply import Reply
from ..chat.tool_reply import ToolReply


class Choice(NamedTuple):
    """One of the answers that a request asks for."""

    input_ids: Tensor
    settings: dict[str, Any]
    reply: Reply


class End(NamedTuple):
    """The last piece of an answer."""

    is_cut_short: bool
    tokens: int


class Service:
    """Answers requests with `source`, an Engine or Replicas. `context` bounds a prompt and its answer together."""

    def __init__(self, name: str, source: Any, tokenizer: Any, config: Any, context: int) -> None:
        self.name, self.source, self.context = name, source, context
        self._tokenizer, self._config, self._encoder = tokenizer, config, Encoder(tokenizer, context)
        Reply(tokenizer)  # refuses a tokenizer that cannot stream
        own = getattr(source, "model", source).generation_config
        self._ends = [own.eos_token_id] if isinstance(own.eos_token_id, int) else list(own.eos_token_id or [])
        self._defaults: dict[str, Any] = {"num_beams": 1, "num_return_sequences": 1}
        if own.pad_token_id is None and self._ends:  # else transformers logs that it does this, for every request
            self._defaults["pad_token_id"] = self._ends[0]
        self._sampling_defaults = {"top_k": own.top_k or 0}  # transformers would keep 50 tokens, and OpenAI keeps all

    def choices(self, body: Body) -> list[Choice]:
        choices: list[Choice] = []
        for input_ids in body.encode(self._encoder, body.token_limit or 1):
            length = {"max_new_tokens": body.token_limit or self.context - input_ids.shape[1]}
            for index in range(body.n):
                settings = body.settings(index)
                defaults = self._defaults | (self._sampling_defaults if settings["do_sample"] else {})
                choices.append(
                    Choice(input_ids, defaults | settings | length, self._reply(body, input_ids[0].tolist()))
                )
        return choices

    def _reply(self, body: Body, prompt: list[int]) -> Reply:
        if not isinstance(body, ChatBody):
            return Reply(self._tokenizer, body.stop, continues=prompt)
        if body.offered_tools:
            return ToolReply(self._tokenizer, self._config, prompt, body)
        return Reply(self._tokenizer, body.stop)

    def write(self, choice: Choice, emit: Callable[[list[Any]], None], cancel: threading.Event) -> list[Any]:
        """Generates one answer, blocking until it ends. `emit` gets its pieces as they come; the last are returned."""
        reply = choice.reply

        def on_token(token: int) -> bool:
            if pieces := reply.add(token):
                emit(pieces)
            return reply.has_stopped

        tokens, _ = self.source.complete(choice.input_ids, on_token=on_token, cancel=cancel, **choice.settings)
        pieces = reply.end()
        is_at_limit = len(tokens) == choice.settings["max_new_tokens"] and tokens[-1] not in self._ends
        return [*pieces, End(is_at_limit and not reply.has_stopped, len(tokens))]
