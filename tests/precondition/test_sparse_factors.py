"""The factors of a sparse Hessian, against NumPy. One pattern serves all, so little compiles."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnc._linalg import ordering, symmlq
from jaxnc._linalg.lanczos import Operator
from jaxnc._linalg.pattern import Pattern
from jaxnc._precondition import sparse_factors
from jaxnc._precondition.sparse import Analysed

N, TOLERANCE = 102, 1e-13


@functools.cache
def entries():
    """A chain with links of up to three, and two full rows, numbered at random."""
    index = np.arange(N)
    links = (np.abs(index[:, None] - index) <= 3) | (np.minimum(index[:, None], index) < 2)
    order = np.random.default_rng(0).permutation(N)
    return links[np.ix_(order, order)]


def laplacian(seed):
    """Its one null vector is constant."""
    weights = np.triu(np.random.default_rng(seed).uniform(0.1, 1, (N, N)) * entries(), 1)
    weights += weights.T
    return np.diag(weights.sum(1)) - weights


@jax.jit
def _read(matrix, free, g, normal):
    pattern = Pattern(*np.nonzero(entries()), N)
    structure = ordering.structure_of(pattern, ordering.ordered(pattern))
    assert structure.border == 2 and structure.columns.shape[1] > 100  # so there is padding too
    objective = types.SimpleNamespace(eps=float(jnp.finfo(g.dtype).eps), hvp_name="forward")
    factors = sparse_factors.factorised(
        structure, objective, lambda v: [free * (matrix @ (free * v[0]))], [normal[0]], [free]
    )
    units, (d, curvature) = factors.scaling, factors.least_curved()
    found = {"s": units * factors.newton_step(units * g), "d": units * d, "curvature": curvature}
    spectrum = factors.spectrum(normal[1], jnp.asarray(TOLERANCE, g.dtype), [g])
    return found | spectrum._asdict() | {"finite": factors.finite, "units": units}


def read(matrix, free=None, seed=0):
    rng, free = np.random.default_rng(seed), np.ones(N, bool) if free is None else free
    g, normal = (rng.normal(size=shape).astype(matrix.dtype) for shape in (N, (2, N)))
    return types.SimpleNamespace(g=g, **jax.device_get(_read(matrix, free, g, normal)))


@pytest.mark.parametrize("decades", [0, 30])
@pytest.mark.parametrize("least", [1, 1e-9])
def test_a_definite_matrix_gives_newtons_step_and_a_close_bracket_in_any_units(least, decades):
    plain = laplacian(0) + least * np.eye(N)
    units = np.random.default_rng(1).permutation(np.logspace(-decades, decades, N))
    found = read(plain * np.outer(units, units))
    inverse = np.linalg.inv(plain) / np.outer(units, units)
    np.testing.assert_allclose(found.s, -inverse @ found.g, rtol=1e-4)
    eigenvalue = 1 / np.linalg.eigvalsh(inverse)[-1]
    assert found.curvature > 0 and not found.singular
    assert 0.4 * eigenvalue < found.bound < eigenvalue
    np.testing.assert_allclose(found.least, eigenvalue, rtol=1e-2)


@pytest.mark.parametrize("least", [-1e-10, -1e-4, -3, -1e3])
def test_an_indefinite_matrix_gives_negative_curvature_and_a_way_downhill(least):
    matrix = laplacian(1) + least * np.eye(N)
    found = read(matrix)
    assert found.curvature < 0 and found.s @ found.g < 0
    np.testing.assert_allclose(found.d @ matrix @ found.d, found.curvature, rtol=1e-3)
    assert found.singular and found.bound <= least <= found.least * (1 - 1e-3) < 0
    assert (
        found.curvature < 0.9 * np.linalg.eigvalsh(matrix * np.outer(found.units, found.units))[0]
    )


def test_a_matrix_with_no_diagonal_gives_negative_curvature():
    found = read(laplacian(2) * (1 - np.eye(N)))
    assert found.curvature < -0.5 and found.bound < 0


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_singular_matrix_is_never_taken_for_a_definite_or_an_indefinite_one(dtype):
    for seed in range(30):
        found = read(laplacian(seed).astype(dtype), seed=seed)
        assert found.singular and -0.1 < found.bound <= 0
        assert found.curvature > -32 * np.finfo(dtype).eps
        np.testing.assert_allclose(found.soft[0], found.soft[0][0], rtol=1e-2)


def test_a_flat_direction_is_not_lost_beside_a_flatter_one():
    matrix = laplacian(3) + 1e-14 * np.diag(np.diag(laplacian(3)))
    matrix[0], matrix[:, 0] = 0, 0
    matrix -= np.diag(matrix.sum(1)) * (1 - 1e-14)
    shares = [abs(soft[1] / soft[0]) for soft in (read(matrix, seed=k).soft[0] for k in range(5))]
    assert 0.01 < np.median(shares) < 100


def test_entries_that_are_held_take_no_part():
    free = np.random.default_rng(0).random(N) < 0.7
    matrix = laplacian(4) - 100 * np.diag(~free)
    found, face = read(matrix, free), matrix[np.ix_(free, free)]
    np.testing.assert_allclose(found.s[free], -np.linalg.solve(face, found.g[free]))
    assert not found.s[~free].any() and not found.soft[0][~free].any()
    assert 0 < found.bound < np.linalg.eigvalsh(face)[0] <= found.least * (1 + 1e-9)


@pytest.mark.parametrize("size", [1e-5, 1, 100])
def test_one_missing_entry_forfeits_the_bound(size):
    for seed, (i, j) in enumerate(np.argwhere(~entries())[::400]):
        matrix = laplacian(5) + np.eye(N)
        matrix[i, j] = matrix[j, i] = size
        found = read(matrix, seed=seed)
        assert found.bound == -np.inf and found.singular and found.s @ found.g < 0


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_product_that_is_not_finite_is_reported(value):
    matrix = laplacian(6) + np.eye(N)
    matrix[5, 5] = value
    found = read(matrix)
    assert not found.finite and found.singular and not found.bound > 0


def test_the_zero_matrix_is_singular():
    found = read(np.zeros((N, N)))
    assert found.finite and found.singular and found.norm == found.least == found.bound == 0


def test_on_a_fine_chain_the_direction_is_as_smooth_as_the_eigenvector():
    n = 100_000
    pattern = Pattern(np.arange(n - 1), np.arange(1, n), n)
    structure = ordering.structure_of(pattern, ordering.ordered(pattern))
    objective = types.SimpleNamespace(eps=np.finfo(float).eps, hvp_name="forward")

    def product(v):
        return [-jnp.diff(jnp.pad(v[0], 1), 2) - 100 / n**2 * v[0]]

    @jax.jit
    def curvature(normal):
        return sparse_factors.factorised(structure, objective, product, [normal], None).curvature

    found = curvature(np.random.default_rng(0).normal(size=n))
    np.testing.assert_allclose(found, (np.pi**2 - 100) / 2 / n**2, rtol=1e-4)


@pytest.mark.parametrize(("least", "products"), [(1e-10, 12), (0, 40)])
def test_the_inverse_serves_a_linear_solve_even_with_a_null_space(least, products):
    pattern = Pattern(*np.nonzero(entries()), N)
    kind = Analysed(pattern, ordering.structure_of(pattern, ordering.ordered(pattern)))
    objective = types.SimpleNamespace(eps=float(np.finfo(float).eps), hvp_name="forward")

    @jax.jit
    def solved(matrix, b):
        def product(v):
            return [matrix @ v[0]]

        operator = Operator(product, kind._inverse(objective, product, [b], None), objective.eps)
        return symmlq.solve(operator, [b], None, jnp.int32(products))[0]

    for seed in range(20):
        matrix = laplacian(seed) + least * np.eye(N)
        b = np.random.default_rng(seed).normal(size=N)
        b = b if least else matrix @ b
        np.testing.assert_allclose(matrix @ solved(matrix, b), b, atol=1e-3 if least else 1e-9)
