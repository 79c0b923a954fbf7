"""Gives back the memory of sliding layers' keys and values, once no text's window covers their page.

Such layers have stores of their own, under the same page numbers as all others. So a page can lose its part in those
and keep the rest. A text can start from a cached prefix only where the whole window before that point is still held.
"""

from collections import Counter
from collections.abc import Iterable

from ..runtime.memory import Reservation

_SLACK = 64  # tokens that are held before a window, since the next prompt often parts a little before a text's end


class Windows:
    """Counts who holds each page's sliding part. Without a `size` nothing slides, and every prefix is usable."""

    def __init__(self, page_size: int) -> None:
        self.size: int | None = None  # in tokens, of the widest window
        self.stores: list[Reservation] = []
        self._page_size, self._holders = page_size, Counter[int]()

    @property
    def pages(self) -> int:
        """The most pages that are held for one point in a text."""
        return 0 if self.size is None else (self.size + _SLACK) // self._page_size + 2

    def first_page(self, length: int) -> int:
        """Returns the index of the first page that is worth holding, of a text that is cached to this length."""
        return 0 if self.size is None else max(length - self.size - _SLACK, 0) // self._page_size

    def is_held(self, page: int) -> bool:
        return self.size is None or page in self._holders

    def first_held(self, pages: list[int], length: int) -> int:
        """Returns `first_page` of a usable prefix, or a later index if some of the slack has been lost."""
        first = self.first_page(length)
        return max((index + 1 for index in range(first, len(pages)) if not self.is_held(pages[index])), default=first)

    def usable_length(self, pages: list[int], length: int) -> int:
        """Returns the longest prefix, of at most `length` tokens in these pages, from which a text can go on."""
        for index in reversed(range(-(-length // self._page_size))):
            if self.size is None or (index + 1) * self._page_size <= length - self.size:
                break
            if not self.is_held(pages[index]):
                length = index * self._page_size
        return length

    def hold(self, pages: Iterable[int]) -> None:
        """Adds a holder to pages that have one already, or that have yet to be written."""
        if self.size is not None:
            self._holders.update(pages)

    def release(self, pages: Iterable[int]) -> None:
        for page in () if self.size is None else pages:
            self._holders[page] -= 1
            if self._holders[page] <= 0:
                self._discard(page)

    def release_all(self) -> None:
        for page in list(self._holders):
            self._discard(page)

    def _discard(self, page: int) -> None:
        del self._holders[page]
        for store in self.stores:
            store.discard(page)
