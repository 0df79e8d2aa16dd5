import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnc._api.implicit import linear
from jaxnc._linalg.lanczos import Operator

EPS = float(np.finfo(np.float32).eps)


def solve(product, b, precondition=None):
    operator = Operator(lambda v: [product(*v)], precondition, EPS)
    minimum = linear.Point([jnp.zeros_like(b)], lambda _: operator.matvec)
    return linear.solve(operator, [b], minimum, jnp.int32(10_000), scale=True)[0]


@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("n", [8, 200])
def test_an_equilibrated_solve_is_accurate_in_every_entry(n, preconditioned):
    @jax.jit
    def regression(a, y):
        jacobi = (lambda v: [v[0] / jnp.sum(a**2, axis=0)]) if preconditioned else None
        return solve(lambda v: a.T @ (a @ v), a.T @ y, jacobi)

    for seed, span in enumerate([1, 30, 1e4, 1e8, 1e16]):
        rng, units = np.random.default_rng(seed), np.geomspace(1, span, n) / span**0.5
        design, y = rng.normal(size=(3 * n, n)) + 3, rng.normal(size=3 * n)
        found = regression(np.float32(design * units), np.float32(y)) * units
        expected = np.linalg.lstsq(design, y)[0]
        assert np.linalg.norm(found - expected) < 1e-3 * np.linalg.norm(expected)


def test_a_row_of_rounding_errors_does_not_spoil_the_others():
    def product(v):  # the last row should be zero
        return jnp.float32([1, 2, 3, 0]) * v + jnp.float32([0, 0, 0, 1e-9]) * jnp.abs(v[0])

    found = jax.jit(lambda b: solve(product, b))(np.float32([1, 1, 1, 0]))
    np.testing.assert_allclose(found[:3], [1, 1 / 2, 1 / 3], rtol=1e-4)
