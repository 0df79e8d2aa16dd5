"""Certificates and error bars, where a GPU rounds each product of two matrices to TF32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxnc
from jaxnc.preconditioners import Hessian, Sparse
from tests.scale.simulated import on_gpu


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield


def with_spectrum(values, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))[0]
    return (basis * values @ basis.T).astype("float32")


def quartic(x, matrix):
    return x @ (matrix @ x) / 2 + (x @ x) ** 2


def test_the_simulation_rounds_a_batch_of_products_but_not_one():
    matrix = with_spectrum(np.linspace(1, 2, 24))
    exact = matrix.astype(float) @ matrix.astype(float)
    assert np.abs(on_gpu(jnp.matmul)(matrix, matrix[0]) - exact[0]).max() < 1e-6
    assert np.abs(on_gpu(jax.vmap(lambda v: matrix @ v))(matrix) - exact).max() > 1e-4


def shallow(least):
    return [with_spectrum([least, *np.linspace(0.1, 1, 23)], seed) for seed in range(20)]


def test_the_whole_hessian_finds_a_shallow_saddle():
    def solve(matrix):
        return jaxnc.minimize(quartic, jnp.zeros(24), (matrix,), preconditioner=Hessian())

    assert all(r.negative_curvature_used and r.fun < 0 for r in map(on_gpu(solve), shallow(-3e-5)))


@pytest.mark.parametrize(
    "options",
    [
        {"preconditioner": Sparse(scipy.sparse.coo_array(np.ones((24, 24))))},
        {"preconditioner": None, "method": jaxnc.Method(probe_iterations=(40, 200))},
    ],
    ids=["sparse", "probe"],
)
def test_a_batch_tells_a_shallow_saddle_from_a_shallow_minimum(options):
    """The caller's `vmap` rounds the loss too, so a search may fail to leave the saddle."""

    @on_gpu
    def solve(matrix):
        batch = jax.vmap(lambda x: jaxnc.minimize(quartic, x, (matrix,), gtol=1e-6, **options))
        return batch(jnp.zeros((2, 24)))

    assert not any(np.any(r.certified & (r.nit == 0)) for r in map(solve, shallow(-3e-5)))
    for result in map(solve, shallow(3e-5)):
        assert np.all(result.success & (result.curvature_bound < 3.1e-5))
        np.testing.assert_allclose(result.min_curvature, 3e-5, rtol=0.2)


@pytest.mark.parametrize("kind", ["squares", "rows", "likelihood"])
def test_standard_errors_keep_their_digits(kind):
    rng = np.random.default_rng(0)
    least = 1e-2 if kind == "likelihood" else 2e-4  # the Hessian squares the condition number
    design = rng.normal(size=(60, 6)) @ with_spectrum(np.geomspace(least, 1, 6))
    design = design.astype("float32")
    y = design @ np.ones(6, "float32") + rng.normal(size=60).astype("float32")
    best, (squares,), *_ = np.linalg.lstsq(design.astype(float), y)
    fun = {
        "squares": jaxnc.sum_of_squares(lambda x: design @ x - y),
        "rows": jaxnc.sum_of_squares(
            lambda x: jaxnc.data.by_row(lambda x, row: row[0] @ x - row[1])(x, (design, y))
        ),
        "likelihood": lambda x: jnp.sum((design @ x - y) ** 2) / 2,
    }[kind]

    def errors(x):
        found = jaxnc.covariance(fun, x)
        return found.standard_errors, found.standard_errors_of(lambda x: design @ x)

    inverse = np.linalg.pinv(design.astype(float))
    sigma = 1 if kind == "likelihood" else np.sqrt(squares / 54)
    of_x, of_fit = on_gpu(errors)(best.astype("float32"))
    np.testing.assert_allclose(of_x, sigma * np.linalg.norm(inverse, axis=1), rtol=2e-3)
    np.testing.assert_allclose(of_fit, sigma * np.linalg.norm(design @ inverse, axis=1), rtol=2e-3)


@pytest.mark.parametrize("mode", ["forward", "backward", "custom_vjp"])
def test_the_derivative_of_a_solution_keeps_its_digits(mode):
    matrix, y = with_spectrum(np.linspace(1, 2, 6)), with_spectrum(np.linspace(-1, 1, 6), 1)
    product = jnp.matmul
    if mode == "custom_vjp":
        product = jax.custom_vjp(jnp.matmul)
        product.defvjp(
            lambda a, b: (product(a, b), (a, b)), lambda ab, w: (w @ ab[1].T, ab[0].T @ w)
        )

    def solution(y):
        def loss(x):
            fitted = product(matrix, x)
            return jnp.sum((fitted - y) ** 2), fitted

        result = jaxnc.minimize(loss, 0 * y, has_aux=True, gtol=1e3, check_curvature=False)
        return result.x, result.aux

    inverse, weights = np.linalg.inv(matrix.astype(float)), (y, y.T)
    if mode == "forward":
        found = on_gpu(lambda y: jax.jvp(solution, (y,), (y,))[1])(y)
        expected = inverse @ y, y
    else:
        found = on_gpu(lambda y: jax.vjp(solution, y)[1](weights))(y)
        expected = [inverse.T @ y + y.T]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_hessians_tools_converge_on_a_loss_of_matrices():
    values = np.array([-1e-3, *np.linspace(0.1, 1, 29)])
    matrix, x = with_spectrum(values), jnp.zeros((30, 2))

    def fun(x):  # each eigenvalue comes twice
        return jnp.sum(x * (matrix @ x)) / 2

    def tools(x):
        return (
            jaxnc.eigenpairs(fun, x, k=2),
            jaxnc.leftmost_eigenpair(fun, x),
            jaxnc.spectral_density(fun, x),
            jaxnc.inverse_hvp(fun, x, x + 1),
        )

    pairs, pair, density, solved = on_gpu(tools)(x)
    assert pairs.converged and pair.converged
    np.testing.assert_allclose([*pairs.values, pair.value], -1e-3, atol=1e-6)
    np.testing.assert_allclose(density.nodes, np.repeat(values, 2), atol=3e-6)
    expected = np.linalg.solve(matrix.astype(float), np.ones((30, 2)))
    assert np.linalg.norm(solved - expected) < 1e-3 * np.linalg.norm(expected)


def test_a_block_of_eigenvectors_converges_where_the_matrix_is_not_formed():
    factor = np.random.default_rng(0).normal(size=(3, 1100)).astype("float32") / 30
    fun = lambda x: (x @ x - jnp.sum((factor @ x) ** 2)) / 2  # noqa: E731
    pairs = on_gpu(lambda x: jaxnc.eigenpairs(fun, x, k=3, tol=1e-5))(jnp.zeros(1100))
    assert pairs.converged
    np.testing.assert_allclose(pairs.values, 1 - np.linalg.svd(factor)[1] ** 2, atol=2e-6)
