"""What a route knows of its API: how a body becomes the one request, and how an answer's pieces go back."""

import json
import uuid
from typing import Any

from ..chat.bodies import Body
from .errors import ApiError
from .service import Choice

News = dict[int, list[Any]]  # pieces, by choice
Event = dict[str, Any]


def new_id(prefix: str) -> str:
    return prefix + uuid.uuid4().hex[:24]


class Protocol:
    """Formats one request's response. It counts tokens as they pass, so give it each piece only once."""

    keep_alive = ": keep-alive\n\n"

    def __init__(self, model: str, given: dict[str, Any], body: Body, choices: list[Choice]) -> None:
        """`given` is the JSON that the client sent, and `body` what `read` made of it."""
        self.model, self.given, self.body, self.choices = model, given, body, choices
        self.prompt_tokens = sum(choice.input_ids.shape[1] for choice in choices[:: body.n])

    @classmethod
    def read(cls, given: Any) -> Body:
        raise NotImplementedError

    @classmethod
    def error_body(cls, error: ApiError) -> Event:
        return error.body

    def whole(self, news: News) -> Event:
        raise NotImplementedError

    def start(self) -> str:
        """Returns the first events of a stream."""
        return ""

    def stream(self, news: News) -> str:
        """Returns the events for some pieces, and with the last of them those that end the stream."""
        raise NotImplementedError

    def failure(self, error: ApiError) -> str:
        """Returns the event with which a stream breaks off."""
        return self.sent([self.error_body(error)])

    def sent(self, events: list[Event]) -> str:
        """Returns server-sent events. One with a type is named by it."""
        lines = (
            (f"event: {each['type']}\n" if "type" in each else "") + f"data: {json.dumps(each, separators=(',', ':'))}"
            for each in events
        )
        return "".join(f"{line}\n\n" for line in lines)
