"""The native search that grows a pretrained drafter's trees, driven by a table in place of a model."""

import numpy as np
import pytest

from onlinespec_kernels._native import SPARE_SLOT, Judge, NgramIndex, StepKind, TreeSearch

VOCABULARY, WIDTHS = 12, (1, 2, 4, 8, 16)


def new_search(kind, prompts):
    ngrams = NgramIndex(VOCABULARY, 64)
    for text, prompt in enumerate(prompts):
        ngrams.open(text, prompt)
    return TreeSearch(ngrams, Judge(), kind)


def grow(search, table, roots, nodes, depth, price):
    """Returns the trees and the number of steps. `table` [token, next] holds a bigram model's probabilities."""
    search.begin([(text, unread, 0.0, 0, 9) for text, unread in enumerate(roots)], nodes, depth, ())
    steps, used = 0, [{} for _ in roots]
    while (index := search.choose(WIDTHS, [price] * len(WIDTHS))) >= 0:
        search.stage(*(staged := np.full((4, len(roots) + 1, WIDTHS[index]), -7)))
        assert not staged[:2, -1].any()  # the last row is padding
        for row, own in enumerate(used):
            for token, ancestors, slot, parent in staged[:, row].T.tolist():
                if ancestors:
                    assert own.setdefault(slot, (token, ancestors)) == (token, ancestors)
                    assert ancestors % 2**64 == 2**slot + (0 if parent == SPARE_SLOT else own[parent][1])
        ids = np.argsort(-table, 1)[:, :8]
        likeliest = np.concatenate([ids, np.log(np.take_along_axis(table, ids, 1))], 1).astype(np.float32)
        search.score(likeliest[staged[0]], VOCABULARY)
        steps += 1
    trees = np.zeros((2, len(roots), nodes), np.int64), np.zeros((len(roots), nodes), np.float32)
    search.propose(*trees[0], trees[1])
    return (*trees[0], trees[1]), steps


def best_paths(table, root, nodes, depth):
    """Returns the probabilities of the likeliest paths, by trying all of them."""
    level, found = [(root, 1.0)], [1.0]
    for _ in range(depth):
        level = [(token, reach * table[last, token]) for last, reach in level for token in range(VOCABULARY)]
        found += [reach for _, reach in level]
    return sorted(found, reverse=True)[:nodes]


@pytest.mark.parametrize("kind", [StepKind.children, StepKind.paths, StepKind.tree])
@pytest.mark.parametrize("seed", range(10))
def test_trees_are_ordered_and_near_the_best_of_their_size(kind, seed):
    random = np.random.default_rng(seed)
    table, nodes = random.dirichlet([0.1] * VOCABULARY, VOCABULARY).clip(1e-9), int(random.integers(2, 13))
    roots = [[1, 2, 3], [4]] if kind == StepKind.paths else [[3], [4]]
    (tokens, parents, reaches), _ = grow(new_search(kind, roots), table, roots, nodes, 3, price=0.0)
    for row, unread in enumerate(roots):
        assert (np.diff(reaches[row]) <= 0).all()
        assert (parents[row] < np.arange(nodes)).all()
        expected = reaches[row, parents[row, 1:]] * table[tokens[row, parents[row, 1:]], tokens[row, 1:]]
        np.testing.assert_allclose(reaches[row, 1:], expected, atol=2e-3)
        assert reaches[row].sum() >= 0.95 * sum(best_paths(table, unread[-1], nodes, 3))


def test_it_stops_when_a_step_would_not_pay_and_before_its_slots_run_out():
    table = np.roll(np.eye(VOCABULARY) * 0.9, 1, 1) + 0.1 / VOCABULARY
    steps = [grow(new_search(StepKind.paths, [[0]]), table, [[0]], 32, 31, price)[1] for price in (9, 0.5, 0.1)]
    assert 1 == steps[0] < steps[1] < steps[2]
    sure, text = np.roll(np.eye(VOCABULARY), 1, 1) + 1e-9, [list(range(8))]
    assert grow(new_search(StepKind.paths, text), sure, text, 64, 63, 0.0)[1] <= SPARE_SLOT - 7


def test_a_finished_round_gives_the_slots_of_its_path():
    search = new_search(StepKind.paths, [[5, 0]])
    grow(search, np.roll(np.eye(VOCABULARY), 1, 1) + 1e-9, [[5, 0]], 8, 3, 0.01)
    assert search.finish(0, [1, 2, 7, 8], True) == [1, 2, 3]
    assert search.finish(0, [1], True) == []


def test_unusable_results_and_arguments_do_no_harm():
    search = new_search(StepKind.paths, [[0]])
    (tokens, _, reaches), _ = grow(search, np.full((VOCABULARY, VOCABULARY), np.nan), [[0]], 4, 3, 0.0)
    assert (tokens.tolist(), reaches.tolist()) == ([[0, -1, -1, -1]], [[1, 0, 0, 0]])
    with pytest.raises(ValueError, match="1 to 64 nodes"):
        search.begin([], 65, 3, ())
    search.begin([(0, [1, 2, 0], 0.0, 0, 0)], 4, 3, ())
    with pytest.raises(ValueError, match="too narrow"):
        search.stage(*np.zeros((4, 1, 2), np.int64))
    with pytest.raises(ValueError, match="corrupt"):
        Judge().load([np.nan] * len(Judge().dump()))
