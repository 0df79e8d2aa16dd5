"""How the leaves are read as matrices, and batched."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnc._precondition import blocks


def matrices(leaves):
    """Each block of these leaves, as the batches hand it over, without its padding."""
    flat = jnp.asarray(np.concatenate([np.ravel(leaf) for leaf in leaves]))
    found = {}
    for batch in blocks.batches(tuple(map(np.shape, leaves)), max_side=512):
        for block, matrix in zip(batch.blocks, np.asarray(jax.jit(batch.take)(flat)), strict=True):
            found[block.start] = matrix[: block.shape[0], : block.shape[1]]
            assert np.count_nonzero(matrix) == math.prod(block.shape)
    return [found[start] for start in sorted(found)]


@pytest.mark.parametrize(
    "stored",
    [
        lambda w, b: [b, w],
        lambda w, b: [w, b],
        lambda w, b: [w.T, b],
        lambda w, b: [b, w.reshape(2, -1, len(b))],
        lambda w, b: [w.T.reshape(len(b), 2, -1), b[:, None, None]],
    ],
    ids=["flax", "bias-last", "equinox", "flax-convolution", "equinox-convolution"],
)
def test_a_bias_is_one_more_row_of_its_layer(stored):
    rng = np.random.default_rng(0)
    # The square layer is ambiguous by itself, and the last is wider than it is tall.
    layers = [rng.normal(size=shape) for shape in [(7, 4), (5, 4), (5, 9)]]
    found = matrices([leaf for layer in layers for leaf in stored(layer[:-1], layer[-1])])
    for matrix, expected in zip(found, [layers[0], layers[1], layers[2].T], strict=True):
        np.testing.assert_array_equal(matrix, expected)


def test_vectors_and_scalars_by_themselves_form_no_block():
    assert blocks.batches(((5,), (5,), (), (3, 0)), max_side=512) == ()


def random_shapes(rng, count):
    sides = [1, 2, 3, 8, 40, 130]
    return tuple(tuple(map(int, rng.choice(sides, rng.integers(3)))) for _ in range(count))


@pytest.mark.parametrize("seed", range(3))
def test_the_batches_are_few_and_hold_no_entry_twice(seed):
    shapes = random_shapes(np.random.default_rng(seed), 60)
    batches = blocks.batches(shapes, max_side=64)
    assert 1 < len(batches) <= blocks.MOST_BATCHES
    flat = 1.0 + np.arange(sum(map(math.prod, shapes)))

    @jax.jit
    def taken_and_negated(flat):
        stacks = [batch.take(flat) for batch in batches]
        for batch, stack in zip(batches, stacks, strict=True):
            flat = batch.put(flat, -stack)
        return jnp.concatenate([stack.ravel() for stack in stacks]), flat

    taken, negated = map(np.asarray, taken_and_negated(flat))
    np.testing.assert_array_equal(np.sort(taken[taken != 0]), -negated[negated < 0])
    np.testing.assert_array_equal(abs(negated), flat)
    assert np.sum(negated < 0) == sum(batch.size for batch in batches)


def test_with_too_many_shapes_the_largest_keep_their_factors():
    shapes = tuple((2**k, 2**k) for k in range(5, 28))
    kept = {b.shape for batch in blocks.batches(shapes, max_side=2**28) for b in batch.blocks}
    assert set(shapes[-blocks.MOST_BATCHES :]) <= kept < set(shapes)


@pytest.mark.parametrize(
    ("shape", "full"),
    [((40, 30), (True, True)), ((30, 65), (False, True)), ((64, 1), (False, True))],
)
def test_a_side_is_diagonal_if_it_is_long_or_dwarfs_the_other(shape, full):
    assert blocks.batches((shape,), max_side=64)[0].full == full
