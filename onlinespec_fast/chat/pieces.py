"""What an answer is made of, as it is written. The answer's own text is a plain `str`."""

from typing import NamedTuple


class Reasoning(str):
    """Some of the model's thinking."""


class Call(NamedTuple):
    """The start of a tool call. The Arguments that follow it join to a JSON object."""

    name: str


class Arguments(str):
    """Some of the latest call's arguments."""
