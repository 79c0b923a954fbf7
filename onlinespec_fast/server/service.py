"""The model behind the server: what a request asks of it, and how one answer is written."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ..chat.answers import guidance, make_reply
from ..chat.bodies import Body, CompletionBody
from ..chat.encoder import Encoder
from ..chat.reply import Reply
from ..core.prediction import tokens_used
from ..grammars.grammar import vocabulary_of


class Choice(NamedTuple):
    """One of the answers that a request asks for."""

    input_ids: Tensor
    settings: dict[str, Any]
    reply: Reply
    echo: str | None  # the prompt's text, if it is to come first


class Logprob(NamedTuple):
    """A piece for one token of an answer, or of an echoed prompt, whose first token has no probability."""

    text: bytes
    logprob: float | None
    top: list[tuple[bytes, float]]


class End(NamedTuple):
    """The last piece of an answer."""

    is_cut_short: bool
    tokens: int
    stop: str | None = None  # the stop string that ended it
    cached_tokens: int = 0
    reasoning_tokens: int = 0
    prediction: tuple[int, int] = (0, 0)  # how many of its tokens appear in the answer, and how many do not


class Service:
    """Answers requests with `source`, an Engine or Replicas. `context` bounds a prompt and its answer together."""

    def __init__(self, name: str, source: Any, tokenizer: Any, context: int, heeds_store: bool = True) -> None:
        """Unless it `heeds_store`, it also learns from requests that say `store: false`."""
        self.name, self.source, self.context, self._heeds_store = name, source, context, heeds_store
        self._tokenizer, self._encoder = tokenizer, Encoder(tokenizer, context)
        Reply(tokenizer)  # refuses a tokenizer that cannot stream
        own = getattr(source, "model", source).generation_config
        self._ends = [own.eos_token_id] if isinstance(own.eos_token_id, int) else list(own.eos_token_id or [])
        self._defaults: dict[str, Any] = {"num_beams": 1, "num_return_sequences": 1}
        if own.pad_token_id is None and self._ends:  # else transformers logs that it does this, for every request
            self._defaults["pad_token_id"] = self._ends[0]
        self._sampling_defaults = {"top_k": own.top_k or 0}  # transformers would keep 50 tokens, and OpenAI keeps all

    def prompts(self, body: Body) -> list[Tensor]:
        """Tokenises a request's prompts. `max_tokens` is only a ceiling, so each needs room for one token."""
        return body.encode(self._encoder, int(body.token_limit != 0))

    def count_tokens(self, body: Body) -> int:
        """Counts the tokens of a request's first prompt, even if they are too many for the context."""
        return body.encode(Encoder(self._tokenizer, None), 0)[0].shape[1]

    def choices(self, body: Body, prompts: list[Tensor]) -> list[Choice]:
        choices: list[Choice] = []
        own = guidance(self._encoder, body, prompts[0][0].tolist())
        if "grammar" in own and hasattr(self.source, "model"):  # replicas have their own tokenizers
            own["tokenizer"] = self._tokenizer
        if not self._heeds_store:
            own["learn"] = body.learn
        for number, input_ids in enumerate(prompts):
            prompt, echo = input_ids[0].tolist(), None
            room = self.context - len(prompt)
            length = {"max_new_tokens": room if body.token_limit is None else min(body.token_limit, room)}
            if isinstance(body, CompletionBody) and body.echo:
                echo = given if isinstance(given := body.prompt[number], str) else self._tokenizer.decode(given)
            for index in range(body.n):
                settings = body.settings(index)
                defaults = self._defaults | (self._sampling_defaults if settings["do_sample"] else {})
                reply = make_reply(self._encoder, body, prompt, self._ends)
                choices.append(Choice(input_ids, defaults | settings | own | length, reply, echo))
        return choices

    def _logprob(self, token: int) -> Logprob:
        vocabulary = vocabulary_of(self._tokenizer)  # only this knows the bytes of a part of a character

        def spelled(token: int) -> bytes:
            return vocabulary.decode_bytes([token]) if token < vocabulary.vocab_size else b""

        top = [(spelled(other), logprob) for other, logprob in getattr(token, "top", {}).items()]
        return Logprob(spelled(token), getattr(token, "logprob", None), top)

    def _echo(self, choice: Choice, cancel: threading.Event) -> list[Any]:
        """Returns the prompt as pieces. To be scored, it is decoded from its first token on."""
        first, *rest = choice.input_ids[0].tolist()
        if "logprobs" not in choice.settings:
            return [choice.echo]
        if rest:
            settings = self._defaults | {name: choice.settings[name] for name in ("logprobs", "learn")}
            rest = self.source.complete(choice.input_ids[:, :1], forced_tokens=rest, cancel=cancel, **settings)[0]
        return [choice.echo, *map(self._logprob, [first, *rest])]

    def write(self, choice: Choice, emit: Callable[[list[Any]], None], cancel: threading.Event) -> list[Any]:
        """Generates one answer, blocking until it ends. `emit` gets its pieces as they come; the last are returned."""
        reply, settings = choice.reply, choice.settings

        def on_token(token: int) -> bool:
            if pieces := reply.add(token) + ([self._logprob(token)] if "logprobs" in settings else []):
                emit(pieces)
            return reply.has_stopped

        if choice.echo is not None:
            emit(self._echo(choice, cancel))
        if not settings["max_new_tokens"]:
            return [End(is_cut_short=True, tokens=0)]
        tokens, stats = self.source.complete(choice.input_ids, on_token=on_token, cancel=cancel, **settings)
        pieces, predicted = reply.end(), settings.get("prediction", ())
        has_ended = reply.has_stopped or (tokens[-1] in self._ends and "eos_token_id" not in settings)
        is_cut_short = len(tokens) == settings["max_new_tokens"] and not has_ended
        used = tokens_used(predicted, tokens) if predicted else 0
        cached, usage = stats.cached_tokens if stats else 0, (used, len(predicted) - used)
        return [*pieces, End(is_cut_short, len(tokens), reply.stop, cached, reply.reasoning_length, usage)]
