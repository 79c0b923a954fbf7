"""Text that is still arriving, for a parser that is written as a generator and yields whenever it needs more."""

from collections.abc import Callable, Generator
from typing import Any, TypeVar

import regex

_T = TypeVar("_T")
Parsing = Generator[None, None, _T]
Emit = Callable[[str], None]


class Malformed(Exception):
    """The text is not what it began like."""


def pattern(text: str) -> Any:
    """Compiles a pattern for a TextStream. It must end at a definite character, so that a match is final."""
    return regex.compile(text, regex.DOTALL)


class TextStream:
    """All the text so far, of which the parser has read up to `at`."""

    def __init__(self) -> None:
        self.text, self.at, self.has_ended = "", 0, False

    def take(self, expected: Any) -> Parsing[Any]:
        """Reads a pattern and returns its match, or returns None if the text goes on otherwise."""
        while (match := expected.match(self.text, self.at, partial=not self.has_ended)) and match.partial:
            yield
        if match:
            self.at = match.end()
        return match

    def require(self, expected: Any) -> Parsing[Any]:
        if not (match := (yield from self.take(expected))):
            raise Malformed
        return match

    def until(self, expected: Any, emit: Emit) -> Parsing[Any]:
        """Emits the text before a pattern as soon as it cannot be a part of it. Returns None if there is no match."""
        while True:
            match = expected.search(self.text, self.at, partial=not self.has_ended)
            if (end := match.start() if match else len(self.text)) > self.at:
                emit(self.text[self.at : end])
            if match and not match.partial:
                self.at = match.end()
                return match
            self.at = end
            if self.has_ended:
                return None
            yield
