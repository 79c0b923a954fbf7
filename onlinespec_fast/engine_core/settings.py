"""An engine's arguments, checked."""

from dataclasses import dataclass

import torch
from accelerate.utils import convert_file_size_to_int

from onlinespec_kernels.tree import MAX_TREE_NODES


def memory_size(size: int | str | None) -> int | None:
    """Returns bytes, from a number of them or from text such as "512MB" or "4GiB"."""
    try:
        count = size if not isinstance(size, str) else int(size) if size.isdecimal() else convert_file_size_to_int(size)
        if count is None or (not isinstance(count, bool) and count >= 1):
            return count and int(count)
    except (ValueError, TypeError, OverflowError):
        pass
    raise ValueError(f'memory_limit must be a positive number of bytes or a size such as "4GiB", not {size!r}')


@dataclass(frozen=True)
class Settings:
    nodes: int | None = None
    draft_length: int | str | None = None
    graphs: bool = True
    reuse_prefix: bool | None = None
    learn_on: torch.device | None = None
    memory_limit: int | None = None

    def __post_init__(self) -> None:
        if self.nodes is not None and self.nodes not in range(1, MAX_TREE_NODES + 1):
            raise ValueError(f"nodes must be between 1 and {MAX_TREE_NODES}, not {self.nodes!r}")
        if self.draft_length not in (None, "auto", *range(1, MAX_TREE_NODES)):
            raise ValueError(
                f'draft_length must be "auto" or between 1 and {MAX_TREE_NODES - 1}, not {self.draft_length!r}'
            )
