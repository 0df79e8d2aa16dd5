"""The pattern, its ordering and its colouring."""

import pickle

import numpy as np
import pytest
import scipy.sparse

from jaxnc._linalg import ordering
from jaxnc._linalg.pattern import Pattern


def pattern_of(matrix):
    return Pattern(*scipy.sparse.coo_array(matrix).coords, matrix.shape[0])


def grid(rows, columns):
    """The pattern of bilinear elements."""
    lines = (
        scipy.sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(k, k))
        for k in (rows, columns)
    )
    return scipy.sparse.kron(*lines).tocsr()


def test_patterns_are_equal_if_their_entries_are():
    lower, both = Pattern([2, 2], [0, 0], 3), Pattern([0, 2, 1], [2, 0, 1], 3)
    assert lower == both == pickle.loads(pickle.dumps(both)) and hash(lower) == hash(both)
    assert lower != Pattern([1], [0], 3) and lower != Pattern([2], [0], 4)


def test_a_grid_keeps_its_own_order_and_needs_the_fewest_colours():
    pattern = pattern_of(grid(50, 20))
    order = ordering.ordered(pattern)
    assert (order.bandwidth, len(order.border)) == (21, 0)
    assert ordering.structure_of(pattern, order).products == 9


@pytest.mark.parametrize("strides", [(), (1,), (1, 1, 7), (1, 1.5, 2.2, 3.3)])
def test_a_shuffled_grid_with_full_rows_gets_a_narrow_band_and_a_border(strides):
    matrix = scipy.sparse.block_diag([grid(100, 10), np.eye(len(strides))]).tolil()
    for k, stride in enumerate(strides):
        matrix[1000 + k, np.arange(0, 1000, stride).astype(int)] = 1
    shuffled = np.random.default_rng(0).permutation(matrix.shape[0])
    order = ordering.ordered(pattern_of(matrix).at(shuffled))
    assert sorted(shuffled[order.border]) == list(range(1000, 1000 + len(strides)))
    assert order.bandwidth <= 24


@pytest.mark.parametrize("seed", range(20))
def test_the_structure_finds_every_entry_of_any_matrix(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([1, 2, 17, 90]))
    entries = rng.random((n, n)) < rng.choice([0, 0.01, 0.1, 1])
    entries[rng.integers(n, size=seed % 3)] = True
    pattern = pattern_of(entries)
    matrix = rng.normal(size=(n, n)) * pattern.matrix.toarray()
    matrix += matrix.T
    order = ordering.ordered(pattern)
    found = ordering.structure_of(pattern, order)

    products = (found.colours == np.arange(found.products)[:, None]) @ matrix
    size = found.columns.shape[1]
    band, rows = np.zeros((size, size)), np.broadcast_to(np.arange(size), found.columns.shape)
    np.add.at(band, (rows, found.columns), np.append(products, 0)[found.sources])
    padded = np.pad(matrix, (0, 1))
    np.testing.assert_array_equal(
        band, padded[np.ix_(found.unknowns[:size], found.unknowns[:size])]
    )
    np.testing.assert_array_equal(products[found.products - found.border :], matrix[order.border])
    assert np.abs(rows - found.columns).max() <= found.bandwidth and size % found.panel == 0
