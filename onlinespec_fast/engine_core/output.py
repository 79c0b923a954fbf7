"""A request's output so far. Rows advance at their own pace, but the caller's code sees whole columns."""

import torch
from torch import Tensor

from .listener import Listener
from .request import Request


class RequestOutput:
    def __init__(self, request: Request) -> None:
        self.request, self._params = request, request.params[0]
        self.rows: list[list[int]] = [[] for _ in request.prompts]
        self.stops: list[int | None] = [None] * len(self.rows)  # each row's length when it finished
        self.scores: list[Tensor] = []
        self.logits: list[Tensor] = []
        self._flushed = 0  # how many columns the criteria and the streamer have seen
        # The texts as the criteria see them. On a GPU each token is a blocking upload, and a Listener needs none.
        self._shown = None if all(isinstance(each, Listener) for each in request.criteria) else request.input_ids

    @property
    def done(self) -> bool:
        if None in self.stops:
            return False
        return self.request.pad_id is not None or min(map(len, self.rows)) >= self.width

    @property
    def width(self) -> int:
        return max(stop or 0 for stop in self.stops)

    def tokens(self) -> list[list[int]]:
        """Returns each row's new tokens, without padding."""
        return [text[: self.width] for text in self.rows]

    def is_padding(self, row: int) -> bool:
        return self.stops[row] is not None and self.request.pad_id is not None

    def is_open(self, row: int) -> bool:
        """Returns whether the row still takes tokens."""
        return not (self.done or self.is_padding(row)) and len(self.rows[row]) < self._params.max_new_tokens

    def extend(self, row: int, tokens: list[int]) -> None:
        """Appends tokens until the row closes."""
        text = self.rows[row]
        for token in tokens:
            if not self.is_open(row):
                break
            text.append(token)
            if token in self._params.eos_ids or len(text) == self._params.max_new_tokens:
                self._stop(row, len(text))

    def _stop(self, row: int, length: int) -> None:
        self.stops[row] = min(self.stops[row] or length, length)
        if self.request.pad_id is not None:
            del self.rows[row][self.stops[row] :]

    def _column(self, index: int) -> list[int] | None:
        if self.done and index >= self.width:
            return None
        column = [
            text[index] if index < len(text) else self.request.pad_id if self.is_padding(row) else None
            for row, text in enumerate(self.rows)
        ]
        return None if None in column else [token for token in column if token is not None]

    def flush(self) -> None:
        """Shows each newly complete column to the criteria and the streamer, as `generate` would have."""
        request = self.request
        if not request.criteria and request.streamer is None:
            return
        while (column := self._column(self._flushed)) is not None:
            self._flushed += 1
            if self._shown is not None:
                self._shown = torch.cat([self._shown, self._shown.new_tensor(column)[:, None]], 1)
            scores = tuple(self.scores) if request.keep_scores else None
            for criterion in request.criteria:
                if isinstance(criterion, Listener):  # a tensor would lose a token's log-probabilities
                    met = [criterion.hear(column[0])] * len(column)
                else:
                    met = torch.as_tensor(criterion(self._shown, scores)).expand(len(column)).tolist()
                for row in (row for row, finished in enumerate(met) if finished):
                    self._stop(row, self._flushed)
            if request.streamer is not None:
                request.streamer.put(torch.tensor(column, device="cpu"))

    def sequences(self, rows: slice, width: int) -> Tensor:
        """Returns some rows' prompts with their first `width` new tokens."""
        prompts = self.request.input_ids[rows]
        new = [text[:width] + [self.request.pad_id or 0] * (width - len(text)) for text in self.rows[rows]]
        return torch.cat([prompts, torch.tensor(new, dtype=torch.int64, device=prompts.device)], 1)
