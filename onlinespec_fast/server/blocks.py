"""An answer as a series of blocks that open, grow and close, which is how /v1/responses and /v1/messages send it."""

from dataclasses import dataclass
from typing import Any, Literal

from ..chat.pieces import Arguments, Call, Reasoning
from .protocol import Event, News, Protocol, new_id
from .service import End

Kind = Literal["text", "reasoning", "call"]
_KINDS: dict[type, Kind] = {str: "text", Reasoning: "reasoning", Call: "call", Arguments: "call"}


@dataclass
class Block:
    kind: Kind
    index: int
    id: str
    name: str = ""  # of a call's tool
    text: str = ""  # so far; of a call, its arguments


class BlockProtocol(Protocol):
    """A subclass gives the events of each step, and the response as it stands."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.id, self.blocks = new_id(""), list[Block]()
        self.end: End | None = None

    def response(self) -> Event:
        raise NotImplementedError

    def opened(self, block: Block) -> list[Event]:
        raise NotImplementedError

    def grown(self, block: Block, text: str) -> list[Event]:
        raise NotImplementedError

    def closed(self, block: Block) -> list[Event]:
        raise NotImplementedError

    def ended(self) -> list[Event]:
        raise NotImplementedError

    def _open(self, kind: Kind, name: str = "") -> list[Event]:
        events = self.closed(self.blocks[-1]) if self.blocks else []
        self.blocks.append(Block(kind, len(self.blocks), new_id(""), name))
        return events + self.opened(self.blocks[-1])

    def _events(self, news: News) -> list[Event]:
        events: list[Event] = []
        for piece in news[0]:
            if isinstance(piece, End):
                events += [] if self.blocks else self._open("text")  # some clients take no block for an error
                self.end = piece
                events += self.closed(self.blocks[-1]) + self.ended()
            elif isinstance(piece, Call):
                events += self._open("call", piece.name)
            else:
                kind = _KINDS[type(piece)]
                events += [] if self.blocks and self.blocks[-1].kind == kind else self._open(kind)
                self.blocks[-1].text += piece
                events += self.grown(self.blocks[-1], piece)
        return events

    def whole(self, news: News) -> Event:
        self._events(news)
        return self.response()

    def stream(self, news: News) -> str:
        return self.sent(self._events(news))
