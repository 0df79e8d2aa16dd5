"""`min_curvature`, `curvature_bound` and `singular`, against dense eigenvalues."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc

CHECKS = ["exact", "probe"]
N, DRAWS = 6, 64


def options_for(check, n):
    """A cap of fewer than 2n iterations keeps the probe matrix-free."""
    probe = {"method": jaxnc.Method(probe_iterations=(2 * n - 1, 1000)), "preconditioner": None}
    return probe if check == "probe" else {}


def member(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


# At the promised rate of 0.1%, one sample in 900 has more than 9 misses in 3,000.
@pytest.mark.parametrize(("check", "keys", "most"), [("exact", 100, 0), ("probe", 3000, 9)])
def test_a_valley_seldom_gets_a_positive_bound_whatever_the_key(check, keys, most):
    def solve(key):
        options = options_for(check, 2)
        return jaxnc.minimize(lambda x: (x[0] - x[1]) ** 2, jnp.zeros(2), key=key, **options)

    results = jax.jit(jax.vmap(solve))(jax.random.split(jax.random.key(0), keys))
    assert np.all(results.success) and not np.any(results.x)
    assert np.sum(results.curvature_bound > 1e-12) <= most
    assert np.sum(~results.singular) <= most
    assert "The Hessian is singular" in member(results, np.argmax(results.singular)).message


@functools.cache
def checker(check):
    def solve(matrix, key):
        x0, options = jnp.zeros(N, matrix.dtype), options_for(check, N)
        # With no step to take, a run stays at the point whose certificate is wanted.
        return jaxnc.minimize(
            lambda x, h: x @ h @ x / 2, x0, (matrix,), key=key, max_steps=0, **options
        )

    return jax.jit(jax.vmap(solve))


def matrices(least, decades, dtype):
    """Matrices with this least eigenvalue and the others in [1, 10], then put in mixed units."""
    rng = np.random.default_rng(0)
    bases = np.linalg.qr(rng.normal(size=(DRAWS, N, N)))[0]
    values = rng.uniform(1, 10, (DRAWS, 1, N))
    values[..., 0] = least
    units = 10 ** rng.uniform(-decades, decades, (DRAWS, 1, N))
    matrix = (bases * values @ bases.mT) * units * units.mT
    return ((matrix + matrix.mT) / 2).astype(dtype)


def least_eigenvalues(matrix, definite):
    """In mixed units, a small eigenvalue is accurate only as a large one of the inverse."""
    matrix = matrix.astype(float)
    if not definite:
        return np.linalg.eigvalsh(matrix)[:, 0]
    units = np.einsum("kii->ki", matrix)[:, None] ** -0.5
    inverse = np.linalg.inv(matrix * units * units.mT) * units * units.mT
    return 1 / np.linalg.eigvalsh(inverse)[:, -1]


def test_rounding_takes_neither_figure_of_a_soft_probe_past_the_eigenvalue():
    matrix = matrices(0.01, 3, "float32")
    results = checker("probe")(matrix, jax.random.split(jax.random.key(1), DRAWS))
    exact, slack = least_eigenvalues(matrix, True), 1000 * np.finfo("float32").eps / 0.01
    assert np.all(results.success) and not np.any(results.singular)
    assert np.all(results.curvature_bound <= exact * (1 + slack))
    assert np.all(results.min_curvature >= exact * (1 - slack))


@pytest.mark.parametrize(
    ("least", "decades"), [(0.5, 0), (0.5, 3), (0.01, 0), (0, 0), (0, 3), (-0.5, 0), (-0.5, 3)]
)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("check", CHECKS)
def test_the_two_figures_bracket_the_least_eigenvalue(check, dtype, least, decades):
    matrix = matrices(least, decades, dtype)
    results = checker(check)(matrix, jax.random.split(jax.random.key(1), DRAWS))
    exact, eps = least_eigenvalues(matrix, least > 0), np.finfo(dtype).eps
    # A definite matrix has no rounding error that a change of units would remove.
    slack = 1000 * eps * exact / least if least > 0 else 100 * eps * np.abs(matrix).max(axis=(1, 2))
    assert np.all(results.curvature_bound <= exact + slack)
    assert np.all(results.min_curvature >= exact - slack)
    # Rounding may have made a singular matrix indefinite, so such a run may end either way.
    assert least == 0 or np.all(results.success == (least > 0))
    if least < 0:
        assert np.all(results.min_curvature < 0)
        return
    assert np.all(results.singular == (least == 0))
    assert np.all((results.curvature_bound > 0) == (least > 0))
    assert least == 0 or "singular" not in member(results, 0).message
    if check == "exact" and least > 0:
        np.testing.assert_allclose(results.min_curvature, exact, rtol=0.01)
        np.testing.assert_allclose(results.curvature_bound, exact, rtol=0.1)
