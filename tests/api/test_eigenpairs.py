"""`eigenpairs` against dense NumPy, both where it forms the matrix and where it iterates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc._api.hessian_tools import shared

N = 60
SPECTRA = {
    "indefinite": np.linspace(-3, 7, N),
    "negative": -np.geomspace(1, 100, N),
    "repeated": np.concatenate([np.full(4, -2.0), np.linspace(0, 1, N - 13), np.full(9, 2.0)]),
    "clustered": np.concatenate([-1 + 1e-4 * np.arange(10), 2 + 1e-6 * np.arange(N - 10)]),
    "singular": np.concatenate([np.zeros(3), np.linspace(1, 10, N - 3)]),
    "low rank": np.concatenate([np.zeros(N - 2), [1.0, 5.0]]),
    "ill-conditioned": np.geomspace(1, 1e5, N),
    "identity": np.ones(N),
    "zero": np.zeros(N),
    "tiny": 1e-25 * np.linspace(-3, 7, N),
    "huge": 1e25 * np.linspace(-3, 7, N),
}


@pytest.fixture
def iterating(monkeypatch):
    monkeypatch.setattr(shared, "SMALL", 0)


@pytest.fixture(params=["matrix", "iteration"])
def either_way(request):
    if request.param == "iteration":
        request.getfixturevalue("iterating")


def quadratic(x, matrix):
    return x @ matrix @ x / 2


def with_spectrum(eigenvalues, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(eigenvalues),) * 2))[0]
    matrix = basis * eigenvalues @ basis.T
    return (matrix + matrix.T) / 2


def pairs_of(matrix, **keywords):
    return jaxnc.eigenpairs(quadratic, np.zeros(len(matrix), matrix.dtype), (matrix,), **keywords)


def check(pairs, matrix, which="smallest", complement=None):
    """`complement` has orthonormal columns that span the directions which count."""
    values, vectors, residuals = map(np.float64, (pairs.values, pairs.vectors, pairs.residuals))
    eps, matrix = np.finfo(pairs.values.dtype).eps, np.float64(matrix)
    rounding = 100 * eps * np.linalg.norm(matrix, 2)
    if complement is not None:
        matrix, vectors = complement.T @ matrix @ complement, vectors @ complement
    expected = np.linalg.eigvalsh(matrix)[:: 1 if which == "smallest" else -1][: len(values)]
    assert pairs.converged
    np.testing.assert_allclose(values, expected, rtol=eps**0.5, atol=rounding)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(len(values)), atol=100 * eps)
    true = np.linalg.norm(vectors @ matrix - values[:, None] * vectors, axis=1)
    np.testing.assert_allclose(residuals, true, rtol=0, atol=rounding / 10)
    assert (true <= eps**0.5 * np.abs(values) + rounding).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", SPECTRA)
def test_both_ends_match_numpy(name, dtype, either_way):
    for seed, which in enumerate(["smallest", "largest"] * 2):
        matrix = with_spectrum(SPECTRA[name], seed).astype(dtype)
        pairs = pairs_of(matrix, which=which, key=jax.random.key(seed))
        assert pairs.values.dtype == pairs.vectors.dtype == dtype
        check(pairs, matrix, which)


def test_excluded_directions_may_be_skew_dependent_or_of_any_length(either_way):
    rng = np.random.default_rng(0)
    for name, rank in [("indefinite", 3), ("ill-conditioned", 20), ("singular", N - 6)]:
        matrix, independent = with_spectrum(SPECTRA[name]), rng.normal(size=(rank, N)) + 1
        mixed = rng.normal(size=(N + 1 - rank, rank)) @ independent
        lengths = np.geomspace(1e-20, 1e20, N + 1)[:, None]
        directions = np.vstack([lengths * np.vstack([independent, mixed]), np.zeros(N)])
        complement = np.linalg.svd(independent)[2][rank:].T
        for which in ("smallest", "largest"):
            pairs = pairs_of(matrix, which=which, orthogonal_to=directions)
            check(pairs, matrix, which, complement)


@pytest.mark.parametrize("traced_budget", [False, True])
def test_k_may_be_every_variable(traced_budget):
    matrix = with_spectrum(np.array([-1.0, -1, 0, 2, 2, 2, 5]))

    def solve(max_cost):
        return pairs_of(matrix, k=7, max_cost=max_cost)

    # With a budget that it cannot read, it iterates.
    check((jax.jit(solve) if traced_budget else solve)(100), matrix)


def test_one_variable():
    pairs = jaxnc.eigenpairs(jnp.cos, 0.5, k=1)
    assert pairs.converged
    np.testing.assert_allclose([pairs.values, abs(pairs.vectors)], [[-np.cos(0.5)], [1]])


def test_a_bad_member_of_a_batch_fails_alone_and_shows_it(either_way):
    matrix, none = with_spectrum(SPECTRA["indefinite"]), np.zeros((N, N))
    all_but_two = np.diag(np.arange(N) >= 2) * 1.0
    matrices = np.float32([matrix, matrix * np.nan, matrix, matrix])
    excluded = np.float32([none, none, all_but_two, none * np.nan])
    with jax.enable_x64(False):
        solve = jax.jit(jax.vmap(lambda a, c: pairs_of(a, k=3, orthogonal_to=c)))
        pairs = jax.tree.map(np.asarray, solve(matrices, excluded))
    np.testing.assert_array_equal(pairs.converged, [True, False, False, False])
    check(jax.tree.map(lambda leaf: leaf[0], pairs), matrices[0])
    assert np.isnan(pairs.values[[1, 3]]).all() and np.isnan(pairs.vectors[[1, 3]]).all()
    expected = [*np.linalg.eigvalsh(matrix[:2, :2]), np.nan]
    np.testing.assert_allclose(pairs.values[2], expected, rtol=1e-4)


def test_products_come_in_blocks_within_max_cost_and_the_failure_shows(iterating):
    matrix, batches = with_spectrum(SPECTRA["ill-conditioned"]), []

    def on_host(v):
        batches.append(v.shape[:-1])
        return np.asarray(v) @ matrix

    def hvp(x, v, _):
        return jax.pure_callback(on_host, v, v, vmap_method="expand_dims")

    for max_cost in (17, 60, 100, 500):
        batches.clear()
        pairs = pairs_of(matrix, hvp=hvp, max_cost=max_cost)
        assert not pairs.converged
        assert set(batches) == {(8,)}
        assert max_cost - 16 < 1 + 16 * len(batches) <= max_cost
        errors = pairs.vectors @ matrix - pairs.values[:, None] * pairs.vectors
        np.testing.assert_allclose(pairs.residuals, np.linalg.norm(errors, axis=1))


def test_a_pytree_with_complex_and_fixed_leaves_deflates_with_its_own_vectors():
    def fun(p):
        return jnp.sum(p["w"] ** 4) * p["n"] + (p["z"] ** 2).imag * p["w"][0] + abs(p["z"]) ** 2

    def flat(r):
        return fun({"w": r[:2], "z": r[2] + 1j * r[3], "n": 2})

    def rows(v):
        return np.column_stack([v["w"], v["z"].real, v["z"].imag])

    x = {"w": jnp.array([2.0, 1.0]), "z": jnp.array(0.5 - 1j), "n": jnp.array(2), "name": "a"}
    hessian = np.asarray(jax.jit(jax.hessian(flat))(jnp.array([2.0, 1.0, 0.5, -1.0])))
    first = jaxnc.eigenpairs(fun, x, k=2)
    rest = jaxnc.eigenpairs(fun, x, k=2, orthogonal_to=first.vectors)
    values, vectors = (
        np.linalg.eigvalsh(hessian),
        np.vstack([rows(first.vectors), rows(rest.vectors)]),
    )
    np.testing.assert_allclose([*first.values, *rest.values], values)
    np.testing.assert_allclose(vectors @ hessian @ vectors.T, np.diag(values), atol=1e-12)


def test_differences_serve_a_gradient_that_cannot_be_batched(iterating):
    matrix = with_spectrum(SPECTRA["indefinite"])

    @jax.custom_vjp
    def fun(x):
        return quadratic(x, matrix)

    def backward(x, weight):
        return (weight * jax.pure_callback(lambda x: matrix @ np.asarray(x), x, x),)

    fun.defvjp(lambda x: (fun(x), x), backward)
    pairs = jaxnc.eigenpairs(fun, np.ones(N), k=2)
    assert pairs.converged
    np.testing.assert_allclose(pairs.values, SPECTRA["indefinite"][:2], rtol=1e-8)


def test_memory_is_a_multiple_of_k_vectors_at_a_million_variables():
    n, k = 1_000_000, 6

    def solve(x):
        return jaxnc.eigenpairs(lambda x: jnp.sum(jnp.cos(x - jnp.roll(x, 1))), x, k=k)

    memory = jax.jit(solve).lower(jax.ShapeDtypeStruct((n,), float)).compile().memory_analysis()
    assert memory.output_size_in_bytes >= k * n * 8
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 20 * k * n * 8


def test_new_data_and_options_compile_nothing(caplog, iterating):
    def solve(seed, which):
        matrix = with_spectrum(SPECTRA["indefinite"], seed)
        return pairs_of(matrix, which=which, tol=1e-6 / seed, max_cost=1000 * seed)

    solve(1, "smallest")
    with jax.log_compiles():
        solve(2, "largest")
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"k": 0}, ValueError, "k must be at least 1"),
        ({"k": 2.0}, TypeError, "k must be an integer"),
        ({"k": N + 1}, ValueError, f"k must be at most {N}, the number of variables"),
        ({"k": 6, "orthogonal_to": np.eye(N)[2:]}, ValueError, "k must be at most 2"),
        ({"k": None, "orthogonal_to": np.eye(N)}, ValueError, "spans every direction"),
        ({"which": "larges"}, ValueError, "Did you mean 'largest'"),
        ({"orthogonal_to": np.ones(N)}, ValueError, "with a leading axis"),
        ({"orthogonal_to": {"x": np.ones((1, N))}}, ValueError, "orthogonal_to must be like x"),
        ({"orthogonal_to": np.eye(N)[2:] * np.nan}, ValueError, "must be finite"),
        ({"max_cost": 16}, ValueError, "max_cost must be at least 17"),
        ({"batch_size": 0}, ValueError, "batch_size must be at least 1"),
        ({"max_bytes": 1000}, ValueError, "too large.*Lower k"),
    ],
)
def test_mistakes_are_named(keywords, error, message):
    with pytest.raises(error, match=message):
        pairs_of(np.eye(N), **keywords)


def test_mistakes_under_transformations_are_named():
    with pytest.raises(TypeError, match="k sets an array's shape"):
        jax.jit(lambda k: pairs_of(np.eye(N), k=k))(3)
    with pytest.raises(TypeError, match="eigenpairs has no derivative"):
        jax.grad(lambda a: pairs_of(a).values[0])(np.eye(N))
    with pytest.raises(ValueError, match="k = 1,000 with 1,000,000 variables is too large"):
        jax.eval_shape(lambda: jaxnc.eigenpairs(jnp.sum, jnp.zeros(10**6), k=1000))


def test_k_left_out_asks_for_no_more_pairs_than_there_are():
    def pairs(n, orthogonal_to=None):
        def fun(x):
            return jnp.arange(n) @ x**2 / 2

        return jaxnc.eigenpairs(fun, jnp.zeros(n), orthogonal_to=orthogonal_to)

    twice = np.eye(8)[[0, 1, 2, 2]]
    for found, expected in [
        (pairs(1), [0]),
        (pairs(8), range(6)),
        (pairs(8, twice), range(3, 8)),
        (jax.jit(pairs, static_argnums=0)(8, twice), [*range(3, 8), np.nan]),
    ]:
        assert found.converged
        np.testing.assert_allclose(found.values, expected, atol=1e-12)
