"""The request bodies of OpenAI's chat and text completions. What would change an answer is used, or else refused."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, AliasChoices, BeforeValidator, Field, model_validator
from torch import Tensor

from ..core.logprobs import MAX_LOGPROBS
from ..grammars import Grammar
from .encoder import Encoder
from .messages import Messages, Tools, joined_text, read_message, read_tools
from .template import Ending
from .validation import BodyError, Labelled, Strict

MAX_STOPS, MAX_STOP_LENGTH = 16, 256
_GREEDY_BELOW = 1e-5  # dividing logits by a smaller temperature could overflow


def _listed(value: Any) -> Any:
    """Wraps a single text, or a single list of token ids, in a list. Other values pass unchanged."""
    is_single = isinstance(value, str) or (isinstance(value, list) and value and isinstance(value[0], int))
    return [value] if is_single else value


def _stops(value: Any) -> Any:
    return [each for each in stops if each != ""] if isinstance(stops := _listed(value), list) else stops


def _tool_choice(value: Any) -> Any:
    """Brings every way of choosing tools to the form of `allowed_tools`, or leaves it for the check to refuse."""
    if isinstance(value, str):
        return {"mode": value}
    if isinstance(value, dict) and value.get("type") == "allowed_tools":
        return value.get("allowed_tools", value)
    return {"mode": "required", "tools": [value], "is_named": True}


_Stop = Annotated[str, Field(max_length=MAX_STOP_LENGTH)]
_Bias = dict[Annotated[str, Field(pattern=r"^[0-9]{1,9}$")], Annotated[float, Field(ge=-100, le=100)]]
_Limit = Annotated[int | None, Field(ge=-1), AfterValidator(lambda limit: None if limit == -1 else limit)]
_Tools = Annotated[list[Any], AfterValidator(read_tools)]


class Sampling(Strict):
    """A request's sampling parameters. Those that are None are left to the model's generation config."""

    temperature: float | None = Field(None, ge=0, le=1e6)
    top_p: float | None = Field(None, ge=0, le=1)
    top_k: int | None = Field(None, ge=-1, lt=2**31)  # -1 and 0 both keep every token
    min_p: float | None = Field(None, ge=0, le=1)
    repetition_penalty: float | None = Field(
        None, ge=1e-3, le=1e3, validation_alias=AliasChoices("repetition_penalty", "repeat_penalty")
    )
    presence_penalty: float | None = Field(None, ge=-2, le=2)
    frequency_penalty: float | None = Field(None, ge=-2, le=2)
    seed: int | None = Field(None, ge=-(2**63), lt=2**64)
    stop: Annotated[list[_Stop], BeforeValidator(_stops), Field(max_length=MAX_STOPS)] = []
    logit_bias: _Bias = {}

    def settings(self, index: int = 0) -> dict[str, Any]:
        """Returns the arguments for `Engine.complete`, without stop strings. Each answer `index` gets its own seed."""
        names = {"repetition_penalty", "presence_penalty", "frequency_penalty"}
        if do_sample := self.temperature is None or self.temperature >= _GREEDY_BELOW:
            names |= {"temperature", "top_p", "top_k", "min_p"}
        settings = {name: value for name in names if (value := getattr(self, name)) is not None}
        if settings.get("top_k") == -1:
            settings["top_k"] = 0
        if self.seed is not None:
            settings["seed"] = (self.seed + index) % 2**64
        if self.logit_bias:
            settings["sequence_bias"] = {(int(token),): float(bias) for token, bias in self.logit_bias.items()}
        return settings | {"do_sample": do_sample}


class Hints(Strict):
    """Labels, and hints to a provider's caches and queues. None can change an answer, and none is kept."""

    user: Any = None
    metadata: Any = None
    safety_identifier: Any = None
    service_tier: Any = None
    prompt_cache_key: Any = None
    prompt_cache_options: Any = None
    prompt_cache_retention: Any = None
    cache_prompt: Any = None
    cache_control: Any = None


class StreamOptions(Strict):
    include_usage: bool = False
    continuous_usage_stats: bool = False
    include_obfuscation: bool = False  # padding, which no client reads


class NamedSchema(Labelled):
    value: dict[str, Any] | None = Field(None, alias="schema")


class ResponseFormat(Strict):
    type: Literal["text", "json_object", "json_schema"] = "text"
    json_schema: NamedSchema | None = None
    bare_schema: dict[str, Any] | None = Field(default=None, alias="schema")  # as llama.cpp takes it

    def make_grammar(self) -> Grammar:
        schema = self.bare_schema if self.json_schema is None else self.json_schema.value
        if schema is None and self.type == "json_schema":
            raise ValueError("json_schema needs a schema")
        return Grammar.json(schema)


class StructuredOutputs(Strict):
    """vLLM's field for constraints, with a grammar in Lark."""

    json_schema: dict[str, Any] | None = Field(None, alias="json")
    regex: str | None = None
    choice: list[str] | None = None
    grammar: str | None = None

    def make_grammar(self) -> Grammar:
        if len(self.model_fields_set) != 1:
            raise ValueError("needs exactly one of json, regex, choice and grammar")
        (name,) = self.model_fields_set
        makers: dict[str, Any] = {"json_schema": Grammar.json, "regex": Grammar.regex, "choice": Grammar.choice}
        return makers.get(name, Grammar)(getattr(self, name))


class Prediction(Strict):
    type: Literal["content"] = "content"
    content: Annotated[str, BeforeValidator(lambda content: joined_text(content, ""))]


class Body(Sampling, Hints):
    """The parameters that chat and text completion requests share."""

    model: str | None = None
    max_tokens: _Limit = None
    min_tokens: int = Field(0, ge=0, lt=2**31)
    ignore_eos: bool = False
    stop_token_ids: list[int] = []
    skip_special_tokens: bool = True
    response_format: ResponseFormat = Field(default_factory=ResponseFormat)
    structured_outputs: StructuredOutputs | None = None
    prediction: Prediction | None = None
    n: int = Field(1, ge=1)
    stream: bool = False
    stream_options: StreamOptions = Field(default_factory=StreamOptions)
    learn: bool = True
    store: bool = True  # false also opts out of learning

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.structured_outputs is not None and self.response_format.type != "text":
            raise BodyError("structured_outputs", "cannot go with response_format")
        if self.min_tokens and self.stop_token_ids:
            raise BodyError("min_tokens", "cannot go with stop_token_ids", "unsupported_value")
        return self

    @property
    def token_limit(self) -> int | None:
        return self.max_tokens

    @property
    def answers(self) -> int:
        return self.n

    @property
    def alternatives(self) -> int | None:
        """How many of the likeliest tokens go with each token's log-probability, if any is wanted."""
        raise NotImplementedError

    @property
    def output_format(self) -> tuple[str, ResponseFormat | StructuredOutputs] | None:
        """The parameter that constrains the answer's text, with its name."""
        if self.structured_outputs is not None:
            return "structured_outputs", self.structured_outputs
        return None if self.response_format.type == "text" else ("response_format", self.response_format)

    def settings(self, index: int = 0) -> dict[str, Any]:
        settings = super().settings(index) | {"learn": self.learn and self.store}
        if self.ignore_eos:
            settings["eos_token_id"] = None
        elif self.min_tokens:
            settings["min_new_tokens"] = min(self.min_tokens, self.token_limit or self.min_tokens)
        return settings | ({} if self.alternatives is None else {"logprobs": self.alternatives})

    def encode(self, encoder: Encoder, new_tokens: int) -> list[Tensor]:
        """Returns the token ids of each prompt, after checking the ids in other parameters."""
        encoder.check_vocabulary(list(map(int, self.logit_bias)), "logit_bias")
        encoder.check_vocabulary(self.stop_token_ids, "stop_token_ids")
        return self._prompts(encoder, new_tokens)

    def _prompts(self, encoder: Encoder, new_tokens: int) -> list[Tensor]:
        raise NotImplementedError


class ToolChoice(Labelled):
    mode: Literal["auto", "none", "required"] = "auto"
    tools: _Tools | None = None  # by default, all
    is_named: bool = False


class ChatBody(Body):
    """The body of a request to /v1/chat/completions."""

    messages: Annotated[Messages, Field(min_length=1)]
    tools: _Tools = []
    tool_choice: Annotated[ToolChoice, BeforeValidator(_tool_choice)] = Field(default_factory=ToolChoice)
    parallel_tool_calls: bool = True
    max_completion_tokens: _Limit = None
    chat_template_kwargs: dict[str, Any] = {}
    add_generation_prompt: bool = True
    continue_final_message: bool = False
    reasoning_effort: str | None = None
    logprobs: bool = False
    top_logprobs: int = Field(0, ge=0, le=MAX_LOGPROBS)
    modalities: list[Literal["text"]] = []
    verbosity: str | None = None  # a hint that only OpenAI's own models take

    @model_validator(mode="after")
    def _read_messages(self) -> Self:
        *earlier, last = self.messages
        if last.get("role") == "assistant" and last.get("prefix") is True:  # DeepSeek's and Mistral's flag
            last, self.continue_final_message = last | {"prefix": None}, True
        try:
            self.messages = [read_message(turn, is_lenient=True) for turn in (*earlier, last)]
        except ValueError as error:
            raise BodyError("messages", str(error)) from None
        return self

    @model_validator(mode="after")
    def _check_chat(self) -> Self:
        if self.token_limit == 0:
            raise BodyError("max_tokens", "should be at least 1, or -1 for no limit")
        if self.top_logprobs and not self.logprobs:
            raise BodyError("top_logprobs", "needs logprobs to be true")
        offered = {tool["function"]["name"] for tool in self.tools}
        for name in (
            name for tool in self.tool_choice.tools or () if (name := tool["function"]["name"]) not in offered
        ):
            raise BodyError("tool_choice", f"{name[:64]!r} is not among the tools")
        if self.tool_choice.mode == "required" and not self.callable_tools:
            raise BodyError("tool_choice", "demands a call, but there is no tool")
        return self

    @property
    def token_limit(self) -> int | None:
        return self.max_tokens if self.max_completion_tokens is None else self.max_completion_tokens

    @property
    def alternatives(self) -> int | None:
        return self.top_logprobs if self.logprobs else None

    @property
    def callable_tools(self) -> Tools:
        """The tools that the answer may call. The model is shown only these."""
        names = [tool["function"]["name"] for tool in self.tools if self.tool_choice.mode != "none"]
        if self.tool_choice.tools is not None:
            names = [tool["function"]["name"] for tool in self.tool_choice.tools if names]
        return [tool for tool in self.tools if tool["function"]["name"] in names]

    @property
    def ending(self) -> Ending:
        return "continued" if self.continue_final_message else "new turn" if self.add_generation_prompt else "closed"

    def _prompts(self, encoder: Encoder, new_tokens: int) -> list[Tensor]:
        variables, effort = self.chat_template_kwargs, self.reasoning_effort
        if effort is not None:  # a template that knows neither variable ignores them
            variables = {"reasoning_effort": effort, "enable_thinking": effort != "none"} | variables
        return [encoder.chat(self.messages, self.callable_tools, variables, new_tokens, self.ending)]


class CompletionBody(Body):
    """The body of a request to /v1/completions."""

    prompt: Annotated[list[str | list[int]], BeforeValidator(_listed), Field(min_length=1)]
    max_tokens: _Limit = 16
    logprobs: int | None = Field(None, ge=0, le=MAX_LOGPROBS)
    echo: bool = False
    best_of: Literal[1] = 1
    suffix: Literal[""] = ""

    @property
    def answers(self) -> int:
        return self.n * len(self.prompt)

    @property
    def alternatives(self) -> int | None:
        return self.logprobs

    def _prompts(self, encoder: Encoder, new_tokens: int) -> list[Tensor]:
        for tokens in (each for each in self.prompt if isinstance(each, list)):
            encoder.check_vocabulary(tokens, "the prompt")
        return [
            encoder.text(each, new_tokens) if isinstance(each, str) else encoder.tokens(each, new_tokens)
            for each in self.prompt
        ]
