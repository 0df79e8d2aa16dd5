"""The robust losses against `scipy.optimize.least_squares`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxnc
from jaxnc._tracing import jacobian
from jaxnc._tracing.objective import stage_objective
from jaxnc._tracing.parameters import Layout
from jaxnc.data import by_row

LOSSES = ["soft_l1", "huber", "cauchy", "arctan"]
RNG = np.random.default_rng(0)
TIMES, START = np.linspace(0, 5, 60), np.array([2.0, 1.0, 0.2])
DATA = 3 * np.exp(-0.8 * TIMES) + 0.5 + 0.05 * RNG.normal(size=60) + 3.0 * (np.arange(60) % 7 == 3)


def residual(p, t=TIMES, y=DATA):
    return p[0] * jnp.exp(-p[1] * t) + p[2] - y


def by_scipy(loss, f_scale, x=START, **options):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    return least_squares(residual, x, "3-point", loss=loss, f_scale=f_scale, **tight, **options)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_fit_ends_where_scipys_does_and_takes_gauss_newton_steps(loss):
    @jax.jit
    def fit(f_scale):
        return jaxnc.least_squares(residual, START, loss=loss, f_scale=f_scale)

    for f_scale in (0.1, 1.0):
        result, expected = fit(f_scale), by_scipy(loss, f_scale)
        assert result.certified and result.preconditioner == "gauss-newton" and result.nit < 25
        np.testing.assert_allclose(result.x, expected.x, rtol=1e-6)
        np.testing.assert_allclose(result.fun, expected.cost, rtol=1e-12)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_gradient_and_the_jacobian_are_scipys(loss, monkeypatch):
    monkeypatch.setattr(jacobian, "_CHUNK_ENTRIES", 3 * 16)
    rows = by_row(lambda p, row: residual(p, *row))

    def in_parts(p):
        pairs = residual(p, TIMES[:10], DATA[:10]).reshape(2, 5)
        return pairs[0] + 1j * pairs[1], rows(p, (TIMES[10:], DATA[10:]))

    fun = jaxnc.sum_of_squares(in_parts, loss=loss, f_scale=0.4)
    layout, x, frozen = Layout.split(START)
    objective, inputs, *_ = stage_objective(fun, layout, x, frozen, ())
    expected, plain = by_scipy(loss, 0.4, max_nfev=1), jax.jacfwd(residual)(START)
    np.testing.assert_allclose(fun(START), expected.cost, rtol=1e-13)
    np.testing.assert_allclose(jax.grad(fun)(START), expected.grad, rtol=1e-8)
    augmented = np.concatenate(jacobian.residuals_of(objective).augmented(inputs.fun, x))
    by_residual = augmented[np.argsort(augmented[:, -1])]
    np.testing.assert_allclose(by_residual[:, :-1], plain[np.argsort(expected.fun)], rtol=1e-13)

    # The steps weight each row by the loss's slope over its residual.
    of_residuals = jaxnc.sum_of_squares(lambda r: r, loss=loss, f_scale=0.4)
    weights = jax.grad(of_residuals)(expected.fun) / expected.fun
    reweighted = jacobian.residuals_of(objective)
    np.testing.assert_allclose(reweighted.gram(inputs.fun, x), plain.T * weights @ plain)
    value, slopes = reweighted.loss(inputs.fun, x)
    np.testing.assert_allclose(value, expected.cost)
    np.testing.assert_allclose(np.concatenate(slopes), weights * expected.fun)


@pytest.mark.parametrize("loss", LOSSES)
def test_tiny_zero_and_huge_residuals_keep_their_digits_in_float32(loss):
    fun = jaxnc.sum_of_squares(lambda r: r, loss=loss, f_scale=np.float64(2))
    small = fun(jnp.float32(1e-6))
    assert small.dtype == jnp.float32
    np.testing.assert_allclose(small, 5e-13, rtol=1e-6)
    curvatures = jnp.diag(jax.hessian(fun)(jnp.float32([0, 1e12])))
    np.testing.assert_allclose(curvatures, [1, 0], atol=1e-6)
