"""Grows a tree level by level from a drafter's logits, with shapes that never depend on the data."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from onlinespec_kernels import top_tokens
from onlinespec_kernels.tree import MAX_TREE_NODES

from ..core.tree import Tree, best_nodes

# (level, states [rows, n, width], tokens [rows, n], ancestors [rows, n]) -> (next states, logits [rows * n, draft ids])
Step = Callable[[int, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


class Level(NamedTuple):
    """How one level of a tree is grown."""

    children: int  # candidates per frontier node
    expanded: int  # how many of the candidates form the next frontier
    allowed: Tensor | None = None  # static trees: 1 for each candidate in the tree, else 0
    frontier: Tensor | None = None  # static trees: the candidates to expand


@dataclass(frozen=True)
class DynamicShape:
    """EAGLE-2's tree shape: at each level the `width` likeliest paths get `children` children each."""

    depth: int = 5
    width: int = 3
    children: int = 6

    def __post_init__(self) -> None:
        if min(self.depth, self.width) < 1 or self.width > self.children:
            raise ValueError(f"{self} needs depth >= 1 and 1 <= width <= children")
        if 1 + self.width * (self.depth - 1) > MAX_TREE_NODES:
            raise ValueError(f"{self} expands more than {MAX_TREE_NODES} nodes")

    def spec(self) -> Any:
        return asdict(self)

    def levels(self, max_depth: int, draft_size: int, device: torch.device) -> list[Level]:
        return [Level(min(self.children, draft_size), min(self.width, draft_size))] * min(self.depth, max_depth)


@dataclass(frozen=True)
class StaticShape:
    """A fixed tree: how many children each node has, by the ranks of the choices that lead to it."""

    children: Mapping[tuple[int, ...], int]

    def __post_init__(self) -> None:
        reachable = all(path[-1] < self.children.get(path[:-1], 0) for path in self.children if path)
        if (
            () not in self.children
            or not reachable
            or min(self.children.values()) < 1
            or len(self.children) > MAX_TREE_NODES
        ):
            raise ValueError(
                f"a static tree lists its root () and at most {MAX_TREE_NODES - 1} of its nodes, each with children"
            )

    @property
    def depth(self) -> int:
        return 1 + max(map(len, self.children))

    def spec(self) -> Any:
        return [[list(path), count] for path, count in self.children.items()]

    def levels(self, max_depth: int, draft_size: int, device: torch.device) -> list[Level]:
        levels: list[Level] = []
        frontier: list[tuple[int, ...]] = [()]
        while frontier and len(levels) < max_depth:
            widest = min(max(self.children[path] for path in frontier), draft_size)
            candidates = [(*path, rank) for path in frontier for rank in range(widest)]
            allowed = [float(path[-1] < self.children[path[:-1]]) for path in candidates]
            expanded = [index for index, path in enumerate(candidates) if path in self.children]
            tensors = torch.tensor(allowed, device=device), torch.tensor(expanded, dtype=torch.int64, device=device)
            levels.append(Level(widest, len(expanded), *tensors))
            frontier = [candidates[index] for index in expanded]
        return levels


Shape = DynamicShape | StaticShape


def shape_from_spec(spec: Any) -> Shape:
    return DynamicShape(**spec) if isinstance(spec, dict) else StaticShape({tuple(path): count for path, count in spec})


def grow(step: Step, states: Tensor, roots: Tensor, levels: list[Level], draft_tokens: Tensor, nodes: int) -> Tree:
    """Grows trees from states [rows, 1, width] and roots [rows, 1]. `draft_tokens` maps draft ids to tokens."""
    rows, device = len(roots), roots.device
    row_index = torch.arange(rows, device=device)[:, None]
    tokens, ancestors = roots, torch.ones_like(roots)
    frontier, reach = torch.zeros_like(roots), torch.ones_like(roots, dtype=torch.float32)
    candidates = [Tree(roots, frontier - 1, reach)]
    listed = cached = 1
    for depth, level in enumerate(levels):
        states, logits = step(depth, states, tokens, ancestors)
        draft_ids, logprobs = top_tokens(logits, level.children)
        tokens = draft_tokens[draft_ids.view(rows, -1)]
        reach = (reach[..., None] * logprobs.view(rows, -1, level.children).exp()).view(rows, -1)
        if level.allowed is not None:
            reach = reach * level.allowed
        candidates.append(Tree(tokens, frontier[..., None].expand(-1, -1, level.children).reshape(rows, -1), reach))
        if depth + 1 == len(levels):
            break
        chosen = reach.topk(level.expanded).indices if level.frontier is None else level.frontier.expand(rows, -1)
        origin = chosen // level.children
        states, frontier = states[row_index, origin], chosen + listed
        ancestors = ancestors.gather(1, origin) | 1 << torch.arange(cached, cached + level.expanded, device=device)
        listed, cached = listed + tokens.shape[1], cached + level.expanded
        tokens, reach = tokens.gather(1, chosen), reach.gather(1, chosen)
    return best_nodes(Tree(*(torch.cat(field, 1) for field in zip(*candidates, strict=True))), nodes)
