"""`covariance` with `Sparse()`, against the dense one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxnc
from jaxnc.preconditioners import Sparse

N = 40
RNG = np.random.default_rng(0)
X = {"path": 1 + RNG.normal(size=N) / 20, "rate": np.float64(0.3)}
SEEN = RNG.normal(size=(3, N)) / 3


def residuals(x):
    """A chain with a border. One row is no data."""
    path = x["path"]
    steps = jnp.diff(path) - x["rate"] * (jnp.sin(path[1:]) - SEEN[0, 1:])
    return 3 * steps, path**2 - 1 - SEEN[1:], 0 * path[0]


def derived(x):
    return {"steps": jnp.diff(x["path"])[:18], "scaled": x["rate"] * x["path"][0]}


def assert_as_dense(fun, x, function, **options):
    def errors(**kind):
        found = jaxnc.covariance(fun, x, **options, **kind)
        return found, (found.standard_errors, found.standard_errors_of(function))

    (dense, expected), (sparse, found) = errors(), errors(preconditioner=Sparse())
    assert sparse.matrix is None and sparse.positive_definite == dense.positive_definite
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-8 if dense.positive_definite else 1e-3)
    return sparse


@pytest.mark.parametrize("loss", ["linear", "cauchy"])
def test_a_fit_with_a_border_and_a_held_entry(loss):
    bounds = ({"path": X["path"].min(), "rate": None}, None)
    found = assert_as_dense(jaxnc.sum_of_squares(residuals, loss=loss), X, derived, bounds=bounds)
    assert found.positive_definite and np.sum(found.standard_errors["path"] == 0) == 1
    assert found._fit.structure.border == 1


def test_only_what_a_singular_fit_determines_has_a_finite_error():
    fun = jaxnc.sum_of_squares(lambda x: jnp.diff(x["path"]) - x["rate"] * SEEN[:, 1:] - 0.1)
    found = assert_as_dense(fun, X, derived)
    assert np.isinf(found.standard_errors["path"]).all() and found.standard_errors["rate"] < 1


def test_a_likelihood_at_a_minimum_beside_a_valley_and_at_a_saddle():
    def fun(x, tie):
        return jnp.sum((jnp.sum(x**2, 1) - 1) ** 2) + tie * jnp.sum(
            jnp.diff(x[:, 1], prepend=0) ** 2
        )

    def squared_radii(x):
        return jnp.sum(x**2, 1)

    def errors(x, tie):
        return assert_as_dense(fun, x, squared_radii, args=(tie,))

    assert errors(np.tile([1.0, 0.0], (5, 1)), 1.0).positive_definite
    beside = jaxnc.covariance(
        fun, np.tile([0.6, 0.8 + 1e-10], (5, 1)), (0.0,), preconditioner=Sparse()
    )
    assert np.isinf(beside.standard_errors).all() and not beside.positive_definite
    np.testing.assert_allclose(beside.standard_errors_of(squared_radii), 0.5**0.5, rtol=1e-6)
    assert np.isnan(errors(np.full((5, 2), 0.1), 1.0).standard_errors).all()


def test_a_pattern_that_misses_entries_gives_no_errors():
    def errors(x):
        kind = Sparse(scipy.sparse.eye_array(N + 1, k=1))
        return jaxnc.covariance(jaxnc.sum_of_squares(residuals), x, preconditioner=kind)

    with pytest.raises(ValueError, match="misses entries"):
        errors(X)
    found = jax.jit(errors)(X)
    assert np.isnan(found.standard_errors["path"]).all() and not found.positive_definite


def test_under_jit_the_pattern_is_detected_from_indices_that_are_closed_over():
    fun = jaxnc.sum_of_squares(lambda x: x[np.array([0, 0, 0, 0, 1])])

    def errors(x):
        return jaxnc.covariance(fun, x, absolute_sigma=True, preconditioner=Sparse())

    np.testing.assert_allclose(jax.jit(errors)(jnp.zeros(2)).standard_errors, [0.5, 1])


def test_bad_options_are_refused():
    fun = jaxnc.sum_of_squares(residuals)
    with pytest.raises(TypeError, match=r"preconditioner must be None or.*Sparse"):
        jaxnc.covariance(fun, X, preconditioner="auto")
    with pytest.raises(ValueError, match=r"bandwidth of 1.*max_bytes"):
        jaxnc.covariance(fun, X, preconditioner=Sparse(), max_bytes=1000)
