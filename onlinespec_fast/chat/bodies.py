"""The request bodies of OpenAI's API, as far as they are supported. Any other parameter or value is refused."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from torch import Tensor

from .encoder import Encoder
from .messages import Messages, Tools, read_message, read_tools

MAX_STOPS, MAX_STOP_LENGTH = 16, 256
_GREEDY_BELOW = 1e-5  # dividing logits by a smaller temperature could overflow


class BodyError(ValueError):
    """An invalid or unsupported parameter in a request body."""

    def __init__(self, parameter: str, problem: str, code: str = "invalid_value") -> None:
        super().__init__(f"{parameter}: {problem}")
        self.parameter, self.problem, self.code = parameter, problem, code


def _listed(value: Any) -> Any:
    """Wraps a single text, or a single list of token ids, in a list. Other values pass unchanged."""
    is_single = isinstance(value, str) or (isinstance(value, list) and value and isinstance(value[0], int))
    return [value] if is_single else value


def _unconstrained(tools: list[Any]) -> Tools:
    tools = read_tools(tools)
    if any(tool["function"].get("strict") for tool in tools):
        raise ValueError("strict is not supported, since answers are not constrained to a schema")
    return tools


_Stop = Annotated[str, Field(min_length=1, max_length=MAX_STOP_LENGTH)]
_Bias = dict[Annotated[str, Field(pattern=r"^[0-9]{1,9}$")], Annotated[float, Field(ge=-100, le=100)]]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def read(cls, body: Any) -> Self:
        """Validates a JSON body, or raises BodyError. A null counts as a parameter that is not given."""
        if not isinstance(body, dict):
            raise BodyError("body", "must be a JSON object")
        try:
            return cls.model_validate({name: value for name, value in body.items() if value is not None})
        except ValidationError as error:
            first = error.errors(include_url=False)[0]
        parameter = ".".join(map(str, first["loc"]))[:80]
        if first["type"] == "extra_forbidden":
            raise BodyError(parameter, "this parameter is not supported", "unsupported_parameter")
        if first["type"] == "literal_error":
            raise BodyError(parameter, f"only {first['ctx']['expected']} is supported", "unsupported_value")
        raise BodyError(parameter, first["msg"].removeprefix("Value error, ").removeprefix("Input "))


class Sampling(_Strict):
    """A request's sampling parameters. Those that are None are left to the model's generation config."""

    temperature: float | None = Field(None, ge=0, le=1e6)
    top_p: float | None = Field(None, ge=0, le=1)
    top_k: int | None = Field(None, ge=-1, lt=2**31)  # -1 and 0 both keep every token
    min_p: float | None = Field(None, ge=0, le=1)
    repetition_penalty: float | None = Field(None, ge=1e-3, le=1e3)
    presence_penalty: float | None = Field(None, ge=-2, le=2)
    frequency_penalty: float | None = Field(None, ge=-2, le=2)
    seed: int | None = Field(None, ge=-(2**63), lt=2**64)
    stop: Annotated[list[_Stop], BeforeValidator(_listed), Field(max_length=MAX_STOPS)] = []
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


class StreamOptions(_Strict):
    include_usage: bool = False
    include_obfuscation: Literal[False] = False


class Body(Sampling):
    """The parameters that chat and text completion requests share."""

    model: str | None = None
    max_tokens: int | None = Field(None, ge=1)
    n: int = Field(1, ge=1)
    stream: bool = False
    stream_options: StreamOptions = Field(default_factory=StreamOptions)
    learn: bool = True
    store: Literal[False] | None = None  # saying so also opts out of learning
    user: str | None = None  # a label, with no effect

    @property
    def token_limit(self) -> int | None:
        return self.max_tokens

    @property
    def answers(self) -> int:
        return self.n

    def settings(self, index: int = 0) -> dict[str, Any]:
        return super().settings(index) | {"learn": self.learn and self.store is None}

    def encode(self, encoder: Encoder, new_tokens: int) -> list[Tensor]:
        """Returns the token ids of each prompt, after checking the ids in `logit_bias`."""
        encoder.check_vocabulary(list(map(int, self.logit_bias)), "logit_bias")
        return self._prompts(encoder, new_tokens)

    def _prompts(self, encoder: Encoder, new_tokens: int) -> list[Tensor]:
        raise NotImplementedError


class ResponseFormat(_Strict):
    type: Literal["text"] = "text"


class ChatBody(Body):
    """The body of a request to /v1/chat/completions."""

    messages: Annotated[Messages, Field(min_length=1), AfterValidator(lambda turns: list(map(read_message, turns)))]
    tools: Annotated[list[Any], AfterValidator(_unconstrained)] = []
    tool_choice: Literal["auto", "none"] = "auto"
    parallel_tool_calls: bool = True
    max_completion_tokens: int | None = Field(None, ge=1)
    chat_template_kwargs: dict[str, Any] = {}
    response_format: ResponseFormat = Field(default_factory=ResponseFormat)
    logprobs: Literal[False] = False
    metadata: dict[str, str] = {}  # labels, as `user` is

    @property
    def token_limit(self) -> int | None:
        return self.max_completion_tokens or self.max_tokens

    @property
    def offered_tools(self) -> Tools:
        return self.tools if self.tool_choice == "auto" else []

    def _prompts(self, encoder: Encoder, new_tokens: int) -> list[Tensor]:
        return [encoder.chat(self.messages, self.offered_tools, self.chat_template_kwargs, new_tokens)]


class CompletionBody(Body):
    """The body of a request to /v1/completions."""

    prompt: Annotated[list[str | list[int]], BeforeValidator(_listed), Field(min_length=1)]
    max_tokens: int | None = Field(16, ge=1)
    best_of: Literal[1] = 1
    echo: Literal[False] = False

    @property
    def answers(self) -> int:
        return self.n * len(self.prompt)

    def _prompts(self, encoder: Encoder, new_tokens: int) -> list[Tensor]:
        for tokens in (each for each in self.prompt if isinstance(each, list)):
            encoder.check_vocabulary(tokens, "the prompt")
        return [
            encoder.text(each, new_tokens) if isinstance(each, str) else encoder.tokens(each, new_tokens)
            for each in self.prompt
        ]
