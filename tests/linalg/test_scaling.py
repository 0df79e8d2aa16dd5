import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jaxnc._linalg import scaling

DESIGN = np.random.default_rng(0).normal(size=(100, 12))
GRAM = DESIGN.T @ DESIGN


@jax.jit
def equilibrate(matrix, max_products=scaling.MAX_PRODUCTS):
    key_data, like = jnp.zeros(2, "uint32"), [matrix[0]]
    return scaling.equilibrate(lambda v: [matrix @ v[0]], key_data, like, max_products)


@pytest.mark.parametrize("reach", [2, 4, 8])
def test_units_are_scaled_away(reach):
    units = np.logspace(-reach, reach, 12)
    found = equilibrate(GRAM * units * units[:, None])
    scales = found.diagonal[0] * units
    assert found.uneven and np.linalg.cond(GRAM * scales * scales[:, None]) < 1e4


def test_even_rows_are_scaled_alike_after_one_round():
    found = equilibrate(1e6 * GRAM)
    assert found.settled and not found.uneven and found.products == 4
    assert np.ptp(found.diagonal[0]) == 0
    assert np.linalg.norm(1e6 * GRAM * found.diagonal[0] ** 2, 2) > 0.25


def test_a_zero_row_is_reported_and_keeps_a_positive_scale():
    found = equilibrate(np.diag(np.arange(12.0) ** 8))
    np.testing.assert_array_equal(found.row_sizes[0] == 0, np.arange(12) == 0)
    assert np.isfinite(found.diagonal).all() and np.min(found.diagonal) > 0


def test_no_products_give_the_identity():
    found = equilibrate(GRAM, 0)
    assert found.products == 0 and np.all(found.diagonal[0] == 1)


def test_a_random_direction_is_not_drawn_again_in_each_layer():
    def loss(layers):
        return jnp.sum(functools.reduce(lambda h, w: jnp.tanh(h @ w), layers, jnp.ones((50, 7))))

    def copies_of_the_cipher(depth):
        def measure(key, layers):
            x, unravel = ravel_pytree(layers)
            _, product = jax.linearize(jax.grad(lambda x: loss(unravel(x))), x)
            return scaling.equilibrate(lambda v: [product(*v)], key, [x])

        program = jax.jit(measure).lower(jnp.zeros(2, "uint32"), [jnp.ones((7, 7))] * depth)
        return program.compile().as_text().count(" xor(")

    assert 0 < copies_of_the_cipher(1) == copies_of_the_cipher(4)
