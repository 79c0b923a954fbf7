"""Follows one answer token by token, whether it is speculated or not."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor


class Cancelled(Exception):
    """The request was cancelled, by its `cancel` event or through its handle."""


@dataclass
class Listener:
    """A stopping criterion that stands for the `on_token` and `cancel` of `Engine.complete`."""

    on_token: Callable[[int], bool | None] | None
    cancel: threading.Event | None

    def hear(self, token: int) -> bool:
        """Passes a token on, and returns whether the answer is to end there."""
        if self.cancel is not None and self.cancel.is_set():
            raise Cancelled
        return bool(self.on_token is not None and self.on_token(token))

    def __call__(self, input_ids: Tensor, scores: Any, **ignored: Any) -> Tensor:
        return input_ids.new_full((len(input_ids),), self.hear(int(input_ids[0, -1]))).bool()


def with_listener(settings: dict[str, Any]) -> dict[str, Any]:
    """Returns the settings with `on_token` and `cancel` turned into a stopping criterion."""
    rest = dict(settings)
    listener = Listener(rest.pop("on_token", None), rest.pop("cancel", None))
    if listener.on_token is not None or listener.cancel is not None:
        rest["stopping_criteria"] = [*(rest.get("stopping_criteria") or []), listener]
    return rest
