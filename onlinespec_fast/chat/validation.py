"""Reads a request body strictly: a field that its class does not list is refused by name."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator


class BodyError(ValueError):
    """An invalid or unsupported parameter in a request body."""

    def __init__(self, parameter: str, problem: str, code: str = "invalid_value") -> None:
        super().__init__(f"{parameter}: {problem}")
        self.parameter, self.problem, self.code = parameter, problem, code


class Strict(BaseModel):
    """A JSON object of known fields, in which a null counts as a field that is not given."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, given: Any) -> Any:
        return {name: value for name, value in given.items() if value is not None} if isinstance(given, dict) else given

    @classmethod
    def read(cls, body: Any) -> Self:
        """Validates a JSON body, or raises BodyError."""
        if not isinstance(body, dict):
            raise BodyError("body", "must be a JSON object")
        try:
            return cls.model_validate(body)
        except ValidationError as error:
            first = error.errors(include_url=False)[0]
        parameter, context = ".".join(map(str, first["loc"]))[:80], first.get("ctx", {})
        if isinstance(context.get("error"), BodyError):
            raise context["error"]
        if first["type"] == "extra_forbidden":
            raise BodyError(parameter, "this parameter is not supported", "unsupported_parameter")
        if first["type"] == "literal_error":
            raise BodyError(parameter, f"only {context['expected']} is supported", "unsupported_value")
        if first["type"] == "union_tag_invalid":
            problem = f"{context['tag'][:40]!r} is not supported, only {context['expected_tags']}"
            raise BodyError(parameter, problem, "unsupported_value")
        raise BodyError(parameter, first["msg"].removeprefix("Value error, ").removeprefix("Input "))


class Labelled(Strict):
    """A part of a conversation. Clients add labels of their own to these, which are ignored."""

    model_config = ConfigDict(extra="ignore")
