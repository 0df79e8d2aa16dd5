"""`leftmost_eigenpair` and `inverse_hvp` against dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc

N = 40
SPECTRA = {
    "definite": np.linspace(1, 10, N),
    "indefinite": np.linspace(-3, 7, N),
    "negative": -np.geomspace(1, 100, N),
    "clustered": np.concatenate([-1 + 1e-4 * np.arange(5), 2 + 1e-6 * np.arange(N - 5)]),
    "repeated": np.repeat([-2.0, 2.0], N // 2),
    "identity": np.ones(N),
    "ill-conditioned": np.geomspace(1, 1e6, N),
    "tiny": 1e-30 * np.linspace(-3, 7, N),
}
SINGULAR = np.concatenate([np.zeros(3), np.linspace(1, 10, N - 3)])


def quadratic(x, matrix):
    return x @ matrix @ x / 2


def with_spectrum(eigenvalues, seed=0):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(len(eigenvalues),) * 2))[0]
    matrix = basis * eigenvalues @ basis.T
    return (matrix + matrix.T) / 2, rng.normal(size=len(eigenvalues))


def leftmost(matrix, **keywords):
    return jaxnc.leftmost_eigenpair(quadratic, np.zeros(len(matrix)), (matrix,), **keywords)


def inverse(matrix, v, **keywords):
    return jaxnc.inverse_hvp(quadratic, np.zeros(len(matrix)), v, (matrix,), **keywords)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("name", [*SPECTRA, "singular", "zero"])
def test_leftmost_eigenpair_matches_numpy(name):
    spectrum = {**SPECTRA, "singular": SINGULAR, "zero": np.zeros(N)}[name]
    rounding = 1e-13 * np.abs(spectrum).max()
    for seed in range(3):
        matrix, _ = with_spectrum(spectrum, seed)
        pair = leftmost(matrix, key=jax.random.key(seed))
        assert pair.converged
        np.testing.assert_allclose(pair.value, spectrum.min(), rtol=1e-9, atol=rounding)
        np.testing.assert_allclose(np.linalg.norm(pair.vector), 1)
        residual = np.linalg.norm(matrix @ pair.vector - pair.value * pair.vector)
        np.testing.assert_allclose(pair.residual, residual, atol=rounding)
        assert residual <= 1.5e-8 * abs(pair.value) + rounding


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_more_work_gives_a_better_leftmost_eigenpair(dtype):
    def value(seed, max_cost):
        keywords = {"max_cost": max_cost, "key": jax.random.key(seed)}
        return jaxnc.leftmost_eigenpair(separable, 0 * diagonal, (diagonal,), **keywords).value

    def separable(x, diagonal):
        return jnp.sum(diagonal * x**2) / 2

    diagonal = (np.geomspace(1e-4, 1, 1700) - 1e-3).astype(dtype)
    for seed in range(8):
        short, long = value(seed, 1000), value(seed, 10_000)
        assert long < short < -8.5e-4 and long == pytest.approx(-9e-4, rel=2e-3)


@pytest.mark.parametrize("name", SPECTRA)
def test_inverse_hvp_matches_numpy(name):
    for seed in range(3):
        matrix, v = with_spectrum(SPECTRA[name], seed)
        assert error(inverse(matrix, v), np.linalg.solve(matrix, v)) < 1e-9


@pytest.mark.parametrize("signs", [np.ones(N), (-1.0) ** np.arange(N)])
def test_inverse_hvp_is_as_accurate_as_a_condition_of_1e10_allows(signs):
    matrix, v = with_spectrum(signs * np.geomspace(1, 1e10, N))
    assert error(inverse(matrix, v), np.linalg.solve(matrix, v)) < 1e-5


def test_inverse_hvp_passes_a_zero_pivot():
    signs = (-1.0) ** np.arange(N)
    np.testing.assert_allclose(inverse(np.diag(signs), np.ones(N)), signs)


def test_a_singular_system_gives_its_shortest_solution_or_nan():
    matrix, v = with_spectrum(SINGULAR)
    assert error(inverse(matrix, matrix @ v), np.linalg.pinv(matrix, 1e-10) @ matrix @ v) < 1e-9
    for outside_the_range in (1, 1e-3, 1e-7):
        assert np.isnan(inverse(matrix, matrix @ v + outside_the_range * v)).all()
    assert np.isnan(inverse(np.zeros((N, N)), v)).all()
    np.testing.assert_array_equal(inverse(matrix, np.zeros(N)), 0)


def test_max_cost_caps_the_products_and_the_failure_shows():
    matrix, v = with_spectrum(SPECTRA["ill-conditioned"])
    products = []

    def counted(x, v, matrix):
        jax.debug.callback(lambda _: products.append(1), v)
        return matrix @ v

    def cost():
        jax.effects_barrier()
        spent = 1 + 2 * len(products)
        products.clear()
        return spent

    for max_cost in (3, 7, 11, 40):
        pair = leftmost(matrix, hvp=counted, max_cost=max_cost)
        assert not pair.converged
        np.testing.assert_allclose(pair.value, pair.vector @ matrix @ pair.vector)
        assert max_cost - 8 <= cost() <= max_cost
        assert np.isnan(inverse(matrix, v, hvp=counted, max_cost=max_cost)).all()
        assert max_cost - 2 <= cost() <= max_cost


def test_a_preconditioner_solves_within_a_budget_that_is_too_small_without_it():
    scales = np.geomspace(1, 1e4, N)
    matrix, v = with_spectrum(np.linspace(1, 2, N))
    matrix = scales[:, None] * matrix * scales
    assert np.isnan(inverse(matrix, v, max_cost=100)).all()
    u = inverse(matrix, v, max_cost=100, preconditioner=lambda x, v, a: v / jnp.diag(a))
    assert error(u, np.linalg.solve(matrix, v)) < 1e-9


def test_one_variable():
    pair = jaxnc.leftmost_eigenpair(jnp.cos, 0.5)
    assert pair.converged
    np.testing.assert_allclose([pair.value, abs(pair.vector)], [-np.cos(0.5), 1])
    np.testing.assert_allclose(jaxnc.inverse_hvp(jnp.cos, 0.5, 2.0), -2 / np.cos(0.5))


def test_float32_under_jit_and_vmap_with_a_bad_member():
    spectra = [SPECTRA["indefinite"], np.geomspace(1, 1e3, N), SINGULAR, np.full(N, np.nan)]
    matrices, vs = map(np.float32, zip(*map(with_spectrum, spectra), strict=True))
    with jax.enable_x64(False):
        pair, u = jax.jit(jax.vmap(lambda a, v: (leftmost(a), inverse(a, v))))(matrices, vs)
    assert pair.value.dtype == u.dtype == np.float32
    np.testing.assert_array_equal(pair.converged, [True, True, True, False])
    np.testing.assert_allclose(pair.value[:3], [-3, 1, 0], atol=1e-4)
    assert error(u[0], np.linalg.solve(matrices[0], vs[0])) < 1e-4
    assert error(u[1], np.linalg.solve(matrices[1], vs[1])) < 1e-4
    assert np.isnan(u[2:]).all()


def test_a_hessian_of_nan_ends_the_eigensolver_at_once():
    products = []

    def hvp(x, v):
        jax.debug.callback(lambda _: products.append(1), v)
        return v * jnp.nan

    pair = jaxnc.leftmost_eigenpair(jnp.sum, jnp.zeros(5), hvp=hvp, max_cost=50)
    jax.effects_barrier()
    assert not pair.converged
    assert len(products) == 1


def test_a_pytree_with_complex_and_integer_leaves():
    def fun(p):
        return jnp.sum(p["w"] ** 4) * p["n"] + (p["z"] ** 2).imag * p["w"][0] + abs(p["z"]) ** 2

    def flat(r):
        return fun({"w": r[:2], "z": r[2] + 1j * r[3], "n": 2})

    x = {"w": jnp.array([2.0, 1.0]), "z": jnp.array(0.5 - 1j), "n": jnp.array(2)}
    hessian = jax.jit(jax.hessian(flat))(jnp.array([2.0, 1.0, 0.5, -1.0]))
    pair = jaxnc.leftmost_eigenpair(fun, x)
    vector = np.array([*pair.vector["w"], pair.vector["z"].real, pair.vector["z"].imag])
    np.testing.assert_allclose(hessian @ vector, np.linalg.eigvalsh(hessian)[0] * vector, atol=1e-7)

    u = jaxnc.inverse_hvp(fun, x, {"w": jnp.array([1.0, 2.0]), "z": 3 + 4j, "n": None})
    expected = np.linalg.solve(hessian, [1, 2, 3, -4])  # jax.grad conjugates
    np.testing.assert_allclose([*u["w"], u["z"].real, u["z"].imag], expected)


def test_inverse_hvp_has_derivatives_for_x_v_and_args():
    def fun(x, c):
        return jnp.sum(jnp.cosh(c * x)) + jnp.prod(x)

    def ours(x, v, c):
        return jaxnc.inverse_hvp(fun, x, v, (c,))

    def dense(x, v, c):
        return jnp.linalg.solve(jax.hessian(fun)(x, c), v)

    point = jnp.array([0.3, -0.5, 0.2]), jnp.array([1.0, 2.0, 3.0]), 1.5
    found, expected = (jax.jit(jax.jacrev(f, (0, 1, 2)))(*point) for f in (ours, dense))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), found, expected)


def test_new_data_compiles_nothing(caplog):
    def both(seed):
        matrix, v = with_spectrum(SPECTRA["definite"], seed)
        keywords = {"tol": 1e-6 / seed, "max_cost": 1000 * seed}
        return leftmost(matrix, **keywords), inverse(matrix, v, **keywords)

    both(1)
    with jax.log_compiles():
        both(2)
    assert "Compiling" not in caplog.text


def test_mistakes_are_named():
    matrix = np.eye(N)
    with pytest.raises(TypeError, match="leftmost_eigenpair has no derivative"):
        jax.jvp(lambda a: leftmost(a).value, (matrix,), (matrix,))
    with pytest.raises(ValueError, match="v must have the structure and shapes"):
        inverse(matrix, [1.0, 2.0])
    with pytest.raises(ValueError, match="tol must be at least 0"):
        leftmost(matrix, tol=-1.0)
    with pytest.raises(ValueError, match="max_cost must be at least 3"):
        inverse(matrix, np.ones(N), max_cost=2)
