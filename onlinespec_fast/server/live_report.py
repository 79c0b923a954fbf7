"""The report page of a running server."""

import asyncio
import copy
import time
from typing import Any

from ..report_page import page

REFRESH_SECONDS = 10


class LiveReport:
    """Caches one report page for all viewers. Drawing slows decoding, so it is redrawn only after new requests."""

    def __init__(self, name: str, source: Any) -> None:
        self._name, self._source, self._drawing = name, source, asyncio.Lock()
        self._page, self._requests, self._due = "", -1, 0.0

    async def page(self) -> str:
        async with self._drawing:
            stats = self._source.stats
            if stats.requests != self._requests and time.monotonic() >= self._due:
                requests, chunks = stats.requests, [copy.copy(chunk) for chunk in stats.chunks]
                self._page = await asyncio.to_thread(page, {self._name: chunks} if chunks else {}, REFRESH_SECONDS)
                self._requests, self._due = requests, time.monotonic() + (REFRESH_SECONDS / 2 if chunks else 0)
        return self._page
