import random

import pytest
import torch

from onlinespec_fast.core.tree import Tree
from onlinespec_fast.drafters.growth import DynamicShape, grow
from onlinespec_fast.drafters.merging import merge


def paths(tree, row=0):
    tokens, parents, probabilities = (field[row].tolist() for field in tree)
    spelled = {0: ()}
    for node in range(1, len(tokens)):
        assert parents[node] < node
        if parents[node] >= 0:
            spelled[node] = (*spelled[parents[node]], tokens[node])
    assert len(set(spelled.values())) == len(spelled)
    assert probabilities == sorted(probabilities, reverse=True)
    return {path: probabilities[node] for node, path in spelled.items()}


def random_tree(rng, nodes):
    found = {(): 1.0}
    for _ in range(rng.randrange(nodes)):
        parent = rng.choice(list(found))
        found.setdefault((*parent, rng.randrange(3)), found[parent] * rng.random())
    order = sorted(found, key=lambda path: -found[path])
    tree = Tree.empty(1, nodes, "cpu")
    for node, path in enumerate(order[1:], 1):
        tree.tokens[0, node], tree.parents[0, node] = path[-1], order.index(path[:-1])
        tree.probabilities[0, node] = found[path]
    return tree


@pytest.mark.parametrize("seed", range(20))
def test_union_keeps_the_paths_of_highest_mean_probability(seed):
    rng = random.Random(seed)
    trees = [random_tree(rng, 12) for _ in range(rng.choice([2, 3]))]
    means = {
        path: sum(paths(tree).get(path, 0) for tree in trees) / len(trees) for tree in trees for path in paths(tree)
    }
    assert paths(merge(trees, torch.full((len(trees),), 1 / len(trees)), 12)) == pytest.approx(
        dict(sorted(means.items(), key=lambda item: -item[1])[:12])
    )


@pytest.mark.parametrize("seed", range(5))
def test_dynamic_growth_is_a_beam_search(seed):
    torch.manual_seed(seed)
    table = torch.randn(6, 6) * 2
    probs, found, frontier = table.softmax(-1), {(): 1.0}, [()]
    for _ in range(4):
        level = {
            (*path, token): found[path] * probs[(0, *path)[-1], token].item()
            for path in frontier
            for token in probs[(0, *path)[-1]].topk(3).indices.tolist()
        }
        found |= level
        frontier = sorted(level, key=lambda path: -level[path])[:2]

    def step(level, states, tokens, ancestors):
        assert all(mask.bit_count() == level + 1 for mask in ancestors.flatten().tolist())
        return states, table[tokens.flatten()]

    levels = DynamicShape(depth=4, width=2, children=3).levels(9, 6, "cpu")
    tree = grow(step, torch.zeros(1, 1, 1), torch.zeros(1, 1, dtype=torch.long), levels, torch.arange(6), 10)
    assert paths(tree) == pytest.approx(dict(sorted(found.items(), key=lambda item: -item[1])[:10]), rel=1e-4)
