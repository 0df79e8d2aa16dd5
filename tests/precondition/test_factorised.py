"""The whole Hessian in the units of its diagonal, against NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnc._precondition import hessian
from tests.precondition.made_up import problem_of

either_size = pytest.mark.parametrize("n", [5, 33])


@jax.jit
def factorised(matrix, free=None):
    """The products are those of the matrix as it is given, even if it is not symmetric."""
    problem = problem_of(lambda x: x @ x, jnp.ones(len(matrix)), hvp=lambda x, v: matrix @ v)
    return hessian.factorised(problem._replace(free=free))


@functools.cache
def definite(n):
    a = np.random.default_rng(n).normal(size=(n, 2 * n))
    return a @ a.T / n


def inverse(exact):
    p = np.asarray(exact.conjugate.directions * exact.scaling)
    return p.T / np.asarray(exact.conjugate.pivots) @ p


@either_size
@pytest.mark.parametrize("decades", [0, 40])
def test_the_inverse_is_accurate_in_any_units(n, decades):
    units = np.random.default_rng(0).permutation(np.logspace(-decades, decades, n))
    scales = np.outer(units, units)
    exact = factorised(definite(n) * scales)
    assert exact.finite and exact.conjugate.curvatures.min() > 0.01
    np.testing.assert_allclose(exact.curvatures, np.diag(definite(n)) * units**2)
    np.testing.assert_allclose(inverse(exact) * scales, np.linalg.inv(definite(n)), atol=1e-11)


@either_size
@pytest.mark.parametrize(
    ("kind", "decades"),
    [("indefinite", 0), ("indefinite", 6), ("zero-diagonal", 0), ("tiny-diagonal", 6)],
)
def test_an_indefinite_matrix_gives_a_direction_of_negative_curvature(n, decades, kind):
    own = np.diag(definite(n))
    own = {"indefinite": np.append(own[:-1], -1), "zero-diagonal": 0, "tiny-diagonal": 1e-30}[kind]
    matrix, units = np.where(np.eye(n), own, definite(n)), np.logspace(-decades, decades, n)
    matrix *= np.outer(units, units)
    exact = factorised(matrix)
    assert np.abs(matrix * np.outer(exact.scaling, exact.scaling)).max() <= 1 + 1e-12
    index = np.argmin(exact.conjugate.curvatures)
    d = np.asarray(exact.scaling * exact.conjugate.directions[index])
    assert d @ matrix @ d < -1e-3
    np.testing.assert_allclose(d @ matrix @ d, exact.conjugate.curvatures[index])


@either_size
def test_an_unused_entry_has_no_curvature_though_a_column_says_otherwise(n):
    matrix = definite(n).copy()
    matrix[2] = 0
    exact, used = factorised(matrix), np.arange(n) != 2
    assert exact.curvatures[2] == 0 and abs(exact.conjugate.curvatures.min()) <= exact.floor
    expected = np.linalg.inv(matrix[used][:, used])
    np.testing.assert_allclose(inverse(exact)[used][:, used], expected, atol=1e-9)


@either_size
def test_a_zero_matrix_has_finite_factors(n):
    exact = factorised(np.zeros((n, n)))
    assert exact.finite and exact.norm == 0 and not exact.curvatures.any()
    assert not exact.conjugate.curvatures.any() and np.isfinite(inverse(exact)).all()


@either_size
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_one_entry_that_is_not_finite_is_noticed(n, value):
    matrix = definite(n).copy()
    matrix[1, 3] = value
    assert not factorised(matrix).finite


def test_only_the_free_entries_are_factorised():
    matrix, free = definite(5).copy(), np.array([True, False, True, True, False])
    matrix[1, 1] = -5
    exact, expected = factorised(matrix, [free]), np.zeros((5, 5))
    expected[np.ix_(free, free)] = np.linalg.inv(matrix[free][:, free])
    assert exact.conjugate.curvatures.min() > 0
    np.testing.assert_allclose(inverse(exact), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("hvp", "flops"), [("forward", 2**24), ("reverse", 200), ("finite-difference", 2**24)]
)
def test_the_products_give_the_whole_matrix_however_they_are_batched(hvp, flops, monkeypatch):
    def fun(x):
        return jnp.sum(jnp.exp(definite(5) @ x / 4))

    monkeypatch.setattr(hessian, "_FLOPS_PER_BATCH", flops)
    x = jnp.linspace(-1, 1, 5)
    exact = jax.jit(lambda x: hessian.factorised(problem_of(fun, x, hvp=hvp)))(x)
    np.testing.assert_allclose(np.linalg.inv(inverse(exact)), jax.hessian(fun)(x), atol=1e-7)


def test_a_row_whose_entries_all_lie_in_unused_columns_has_finite_factors():
    assert np.isfinite(factorised(np.array([[0.0, 1], [0, 0]])).conjugate.pivots).all()
