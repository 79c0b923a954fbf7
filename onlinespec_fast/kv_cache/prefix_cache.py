"""Keeps the pages of earlier texts, so that a prompt which starts alike need not be computed again."""

from __future__ import annotations

from bisect import bisect_left, insort
from collections import OrderedDict
from collections.abc import Hashable
from itertools import takewhile
from operator import attrgetter, eq
from typing import NamedTuple, Protocol

from ..core.sequence import CacheState, Sequence
from .pages import Pages
from .state_checkpoints import StateCheckpoints

_SPARE_BYTES, _SPARE_GPU_BYTES = 2**28, 2**31  # by default, what is kept besides room for the longest text so far
WORTH_A_PASS = 16  # tokens; for fewer, computing them twice is cheaper than another pass
_UNSTAMPED = "unstamped"
_tokens_of = attrgetter("tokens")


def shared_length(first: list[int], second: list[int]) -> int:
    return sum(takewhile(bool, map(eq, first, second)))


class WeightStamps(Protocol):
    """Tells whether the model's weights have changed."""

    least_tokens: int  # a shorter prompt is not worth a stamp

    def compute(self) -> None:
        """Does a stamp's work on the device, without reading its result."""

    def stamp(self) -> Hashable:
        """Returns a value that changes with the weights."""

    def writes(self) -> int:
        """Returns how often torch has seen them written, which is quicker."""


class Prefix(NamedTuple):
    """The first tokens of a text, where another sequence has computed them."""

    length: int
    pages: list[int]
    state_index: int = 0  # of the recurrent states after exactly that many tokens; 0 for blank ones


class _Node:
    """A page and its tokens, after those of the nodes above it. Only a full page has children."""

    def __init__(self, tokens: list[int], page: int) -> None:
        self.tokens, self.page = tokens, page
        self.children: list[_Node] = []  # sorted by their tokens

    def nearest(self, tokens: list[int]) -> tuple[_Node, int]:
        """Returns the child with the longest start in common with `tokens`, and that length, which may be 0."""
        place = bisect_left(self.children, tokens, key=_tokens_of)
        found = [(child, shared_length(child.tokens, tokens)) for child in self.children[max(place - 1, 0) : place + 1]]
        return max(found, key=lambda pair: pair[1], default=(self, 0))


class PrefixCache:
    """A tree of pages, from which the least recently used go first.

    An epoch lasts while the weights' stamp stays the same. A sequence is given the epoch in which it starts, and
    may read from the tree and add to it only while that epoch lasts.
    """

    def __init__(self, pages: Pages, stamps: WeightStamps | None, fills_pages: bool) -> None:
        """With `fills_pages` it keeps all that the pages have room for."""
        self._pages, self.stamps, self._fills_pages = pages, stamps, fills_pages
        self._root, self._longest = _Node([], 0), 0
        self._parents: OrderedDict[_Node, _Node] = OrderedDict()  # by last use; a node always follows its children
        self._windowed: OrderedDict[_Node, None] = OrderedDict()  # those that hold their sliding part, oldest first
        self._spare_pages = (_SPARE_GPU_BYTES if pages.device.type == "cuda" else _SPARE_BYTES) // pages.page_bytes
        self._epoch, self._writes = object(), 0
        self._stamp: Hashable = None
        self.is_enabled = True  # false while memory is short
        self.checkpoints = StateCheckpoints(pages.states, pages.state_bytes) if pages.state_bytes else None

    def __len__(self) -> int:
        return len(self._parents)

    @property
    def idle_pages(self) -> int:
        """How many pages would be free without it."""
        return sum(self._pages.users(node.page) == 1 for node in self._parents)

    def check_weights(self, sequences: list[Sequence]) -> None:
        """Gives an epoch to those that have none. One stamp, taken after they arrived, serves them all."""
        new = [each for each in sequences if each.sharing.weights_epoch is None]
        worth_it = self.stamps is not None and any(each.length >= self.stamps.least_tokens for each in new)
        if self.stamps is not None and worth_it and (stamp := self.stamps.stamp()) != self._stamp:
            self.clear()
            self._stamp, self._writes = stamp, self.stamps.writes()
        for sequence in new:
            sequence.sharing.weights_epoch = self._epoch if worth_it else _UNSTAMPED

    def is_current(self, sequence: Sequence) -> bool:
        return sequence.sharing.weights_epoch is self._epoch

    def match(self, sequence: Sequence) -> Prefix:
        """Returns the longest prefix that it holds of the tokens which the sequence must cache."""
        node, path, length, size = self._root, list[_Node](), 0, self._pages.size
        while self.is_current(sequence) and length == len(path) * size:
            node, shared = node.nearest(sequence.tokens[length : min(length + size, sequence.length)])
            if not shared:
                break
            path.append(node)
            length += shared
        if sequence.learn:
            self._touch(path)
        pages = [node.page for node in path]
        usable, state_index = self._pages.windows.usable_length(pages, length), 0
        if self.checkpoints is not None:
            usable, state_index = self.checkpoints.match(sequence, length)
        if length >= usable + WORTH_A_PASS:  # texts part here, so the next one may too
            sequence.sharing.checkpoints.add(length)
        return Prefix(usable, pages, state_index)

    def keep(self, sequence: Sequence) -> None:
        """Adds what the sequence has cached. It may go on writing its last page, past what the tree counts on."""
        may_keep = self.is_enabled and sequence.learn and self.is_current(sequence)
        if not (may_keep and self.stamps and self.stamps.writes() == self._writes):
            return
        parent, path, size = self._root, [], self._pages.size
        for start, page in zip(range(0, sequence.cache.length, size), sequence.cache.pages, strict=False):
            tokens = sequence.tokens[start : min(start + size, sequence.cache.length)]
            node, shared = parent.nearest(tokens)
            if shared < len(tokens):
                if 0 < shared == len(node.tokens):  # a page that was kept while it was still filling
                    self._remove(node)
                node = _Node(tokens, page)
                self._pages.share([page])
                insort(parent.children, node, key=_tokens_of)
                self._parents[node] = parent
            path.append(parent := node)
        self._touch(path)
        self._keep_window(sequence.cache, path)
        if self.checkpoints is not None:
            self.checkpoints.keep(sequence)
        self._longest = max(self._longest, len(path))
        while not self._fills_pages and len(self) > self._longest + self._spare_pages:
            self.evict()

    def _keep_window(self, cache: CacheState, path: list[_Node]) -> None:
        """Holds the sliding layers' window at the path's end. A page that has lost its part gives way to the text's."""
        windows, size = self._pages.windows, self._pages.size
        if windows.size is None:
            return
        first = max(windows.first_page(cache.length), cache.first_held)
        for index, (node, page) in enumerate(zip(path[first:], cache.pages[first:], strict=False), first):
            if not windows.is_held(node.page) and index * size + len(node.tokens) <= cache.length:
                self._pages.share([page])
                self._pages.release([node.page])
                node.page = page
            if windows.is_held(node.page):
                windows.hold([node.page] * (node not in self._windowed))
                self._windowed[node] = None
                self._windowed.move_to_end(node)
        # There is always room for the ends of a prompt and of its answer.
        while not self._fills_pages and len(self._windowed) > 2 * windows.pages + self._spare_pages:
            self._drop_window(next(iter(self._windowed)))

    def _drop_window(self, node: _Node) -> None:
        if node in self._windowed:
            del self._windowed[node]
            self._pages.windows.release([node.page])

    def _touch(self, path: list[_Node]) -> None:
        for node in reversed(path):
            self._parents.move_to_end(node)

    def _remove(self, node: _Node) -> None:
        self._parents.pop(node).children.remove(node)
        self._drop_window(node)
        self._pages.release([node.page])

    def evict(self) -> bool:
        """Lets go of the least recently used page. Returns False if it holds none."""
        if not self._parents:
            return False
        self._remove(next(iter(self._parents)))
        return True

    def clear(self) -> None:
        """Lets go of every page, and starts an epoch."""
        for node in list(self._windowed):
            self._drop_window(node)
        self._pages.release(node.page for node in self._parents)
        if self.checkpoints is not None:
            self.checkpoints.clear()
        self._root, self._parents, self._epoch, self._stamp = _Node([], 0), OrderedDict(), object(), None
