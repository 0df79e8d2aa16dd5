"""`Sparse`: the analysis, which compiles no loop, and then a few whole solves."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.flatten_util import ravel_pytree

import jaxnc
from jaxnc import problems
from jaxnc._api.hessian_tools import shared
from jaxnc._tracing.sparsity import Detector
from jaxnc.preconditioners import Sparse

N = 40
LINKS = np.stack([np.arange(N - 1), np.arange(1, N)], 1)
CHAIN = scipy.sparse.eye_array(N, k=1)


def wells(x, links, tilt=0.0):
    """From zero, this falls to where all entries are 1, or all are −1."""
    return 10 * jnp.sum((x[links[:, 0]] - x[links[:, 1]]) ** 2) + jnp.sum(
        (x**2 - 1) ** 2 + tilt * x
    )


def analysed(fun, x0, args=(), kind=None, **options):
    job, _ = jaxnc.Solver(fun, preconditioner=kind or Sparse(), **options)._start(x0, args)
    return job.plan.preconditioner


def entries_of(fun, x0, args=(), kind=None):
    return analysed(fun, x0, args, kind).pattern.matrix.toarray()


def looped(x, links):
    return jax.lax.scan(lambda total, k: (total + (x[k[0]] * x[k[1]]) ** 2, None), 0.0, links)[0]


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (wells, (LINKS,)),
        (jax.jit(wells), (LINKS[::-1] * 7 % N,)),
        (lambda x: jnp.sum((x * x[jnp.argsort(jnp.sin(jnp.arange(N)))]) ** 2), ()),
        (lambda x, t: jnp.sum((x[jnp.floor(t).astype(int)] * x) ** 2), (np.linspace(9, 0, N),)),
        (lambda x, k: jnp.sum(jax.ops.segment_sum(x, k, 10) ** 4), (np.arange(N) % 10,)),
        (jaxnc.sum_of_squares(lambda x: jnp.diff(x**2, 2)), ()),
    ],
    ids=["indices", "jit", "computed", "from-floats", "segments", "squares"],
)
def test_the_detected_pattern_is_that_of_the_hessian(fun, args):
    x = jnp.asarray(np.random.default_rng(0).normal(size=N))
    expected = (jax.jit(jax.hessian(fun))(x, *args) != 0) | np.eye(N, dtype=bool)
    np.testing.assert_array_equal(entries_of(fun, jnp.zeros(N), args), expected)


@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda x: looped(x, np.arange(len(x)).reshape(-1, 2)), "a long loop.*vmap.*pattern="),
        (lambda x: jnp.sum(x[jnp.argsort(x)] ** 4), "indices that vary with x.*pattern="),
        (lambda x: jnp.sum(jax.lax.reduce_window(x, 0.0, jax.lax.add, (2,), (1,)) ** 4), "window"),
        (lambda x: jnp.sum((x[:8000] - x[:8000].mean()) ** 4) + x @ x, 'own mean.*"auto"'),
    ],
)
def test_a_pattern_too_large_to_list_is_refused_with_its_cause(fun, message):
    with pytest.raises(ValueError, match=message):
        analysed(fun, jnp.zeros(30_000))


def test_a_detected_pattern_is_checked_at_the_start():
    def hvp(x, v):
        return v + jnp.roll(v, 1) + jnp.roll(v, -1)

    with pytest.raises(ValueError, match=r"cannot detect.*in 40 rows.*pattern="):
        analysed(lambda x: x @ x, jnp.zeros(N), hvp=hvp)


def test_detection_runs_once_for_a_program_and_its_indices(monkeypatch):
    calls, detect = [], Detector._detected
    monkeypatch.setattr(Detector, "_detected", lambda *a: calls.append(1) or detect(*a))

    def weighted(x, links, weights):
        return jnp.sum(weights * (x[links[:, 0]] * x[links[:, 1]]) ** 2)

    links, x = LINKS.copy(), jnp.ones(N)
    first = analysed(weighted, x, (links, np.zeros(N - 1)))
    assert first.pattern == Sparse(CHAIN).pattern  # zeros in the data hide nothing
    assert analysed(weighted, 2 * x, (links.copy(), np.ones(N - 1))) == first and len(calls) == 1
    links[0, 1] = 20
    changed = analysed(weighted, x, (links, np.ones(N - 1)))
    assert changed != first and changed.pattern.matrix[0, 20] and len(calls) == 2


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
def test_under_jit_only_the_indices_must_be_known(convert):
    links = convert(LINKS)

    def closed(x, tilt, labels):
        for fun, args in ((wells, (links, tilt)), (lambda x: wells(x, links, tilt[labels]), ())):
            assert analysed(fun, x, args).pattern == Sparse(CHAIN).pattern

    jax.jit(closed).trace(jnp.zeros(N), jnp.zeros(N), jnp.arange(N))
    with pytest.raises(ValueError, match=r"indexes with traced values.*pattern="):
        jax.jit(lambda links: analysed(wells, jnp.zeros(N), (links,))).trace(links)


def test_a_pattern_may_have_any_sparse_form_and_is_copied():
    dense, changing = jnp.asarray(CHAIN.toarray()), CHAIN.tocsr()
    forms = [BCOO.fromdense(dense, nse=2 * N), BCOO.fromdense(dense.T, n_batch=1)]
    forms += [changing, scipy.sparse.csc_matrix(CHAIN + CHAIN.T), 0 * CHAIN.tocoo()]
    kinds = list(map(Sparse, forms))
    changing.indices[0] = 9
    assert {*kinds, pickle.loads(pickle.dumps(kinds[0]))} == {Sparse(CHAIN)}


def test_a_pattern_is_in_the_order_of_ravel_pytree():
    x0 = {"a": jnp.arange(2), "b": jnp.ones(2, complex), "c": np.array(3), "d": jnp.ones(2)}
    assert len(ravel_pytree(x0)[0]) == 7
    kind = Sparse(scipy.sparse.coo_array(([1], ([3], [5])), (7, 7)))
    found = entries_of(lambda x: jnp.abs(x["b"][1] - x["d"][0]) ** 2, x0, kind=kind)
    assert np.argwhere(np.triu(found, 1)).tolist() == [[0, 2], [1, 3], [1, 4], [3, 4]]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"pattern": np.eye(N)}, TypeError, "coo_array"),
        ({"pattern": scipy.sparse.eye_array(N, 3)}, ValueError, "square"),
        ({"pattern": scipy.sparse.eye_array(N + 1)}, ValueError, "each of the 40 entries"),
        ({"pattern": scipy.sparse.eye_array(N)}, ValueError, "misses entries.*row 0"),
        (
            {"pattern": CHAIN, "max_bytes": 1000},
            ValueError,
            "6,528 bytes.*bandwidth of 1 and a border of 0.*1,000 bytes. Raise max_bytes",
        ),
        ({"max_bytes": 0}, ValueError, "max_bytes must be"),
    ],
)
def test_a_bad_option_is_refused_early(options, error, message):
    with pytest.raises(error, match=message):
        analysed(wells, jnp.zeros(N), (LINKS,), Sparse(**options))


def test_a_pattern_is_checked_again_for_new_indices():
    analysed(wells, jnp.zeros(N), (LINKS,), Sparse(CHAIN))
    with pytest.raises(ValueError, match="misses entries"):
        analysed(wells, jnp.zeros(N), (LINKS * 7 % N,), Sparse(CHAIN))


@pytest.mark.parametrize("detected", [False, True])
def test_a_run_leaves_a_saddle_and_resumes_from_a_checkpoint(detected, tmp_path):
    problem, grid = problems.get("plate", 64), np.argwhere(np.ones((8, 8)))
    fun, x0 = problem.fun, problem.x0
    given = Sparse(scipy.sparse.coo_array(abs(grid[:, None] - grid).sum(-1) <= 2))
    kind = Sparse() if detected else given
    result = jaxnc.minimize(fun, x0, preconditioner=kind)
    assert result.certified and result.preconditioner == "sparse" and result.nit <= 10
    least = np.linalg.eigvalsh(jax.jit(jax.hessian(fun))(result.x).reshape(64, 64))[0]
    assert 0 < result.curvature_bound <= least and np.isclose(result.min_curvature, least, 1e-3)

    first, second = (jaxnc.Solver(fun, preconditioner=k) for k in (kind, given))
    jaxnc.checkpoint.save(tmp_path / "run", first.step(first.init(x0)))
    state = second.run(jaxnc.checkpoint.restore(tmp_path / "run", second.init(x0)))
    np.testing.assert_array_equal(state.x, result.x)
    assert second.result(state).certified


def test_a_mesh_with_free_rigid_motions_ends_as_a_singular_success():
    number = np.arange(48).reshape(8, 6)
    pairs = [(number[1:], number[:-1]), (number[:, 1:], number[:, :-1])]
    pairs += [(number[1:, 1:], number[:-1, :-1]), (number[1:, :-1], number[:-1, 1:])]
    first, second = (np.concatenate([pair[k].ravel() for pair in pairs]) for k in (0, 1))
    rest = np.argwhere(number >= 0).astype(float)

    def stretches(x):
        return jnp.linalg.norm(x[first] - x[second], axis=1) - 1.2

    x0 = rest + np.random.default_rng(0).normal(0, 0.05, rest.shape)
    springs = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (48, 48))
    pattern = scipy.sparse.kron(springs + scipy.sparse.eye_array(48), np.ones((2, 2)))
    result = jaxnc.least_squares(stretches, x0, preconditioner=Sparse(pattern))
    assert result.success and result.nit <= 40 and result.grad_norm < 1e-8
    assert result.singular and not result.certified and result.nhev < 1000
    assert -1e-10 < result.curvature_bound <= 0 and "singular" in result.message
    assert np.abs(result.x.mean(0) - x0.mean(0)).max() < 0.1


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_a_pose_graph_that_has_drifted_takes_few_steps(loss):
    problem = problems.get("city", 450)
    fun = jaxnc.sum_of_squares(problem.fun.residual, loss=loss)
    result = jaxnc.minimize(fun, problem.x0, problem.args, preconditioner=Sparse())
    # The noise is whitened, so twice the loss is about the number of spare residuals.
    spare = 3 * len(problem.args[0]) - 450
    assert result.certified and result.nit <= 25 and spare / 4 < result.fun < 0.75 * spare


def test_a_batch_with_bounds_in_float32_and_the_derivatives_of_its_solutions(monkeypatch):
    # Without the factors, the linear solve would need about N products.
    monkeypatch.setattr(shared, "allowance", lambda *_: np.int32(12))
    upper = jnp.where(jnp.arange(N) < 5, 0.5, 2).astype("float32")

    def solved(tilt):
        result = jaxnc.minimize(
            wells, upper / 2, (LINKS, tilt), bounds=(None, upper), preconditioner=Sparse(CHAIN)
        )
        return result.x.sum(), result

    tilts = jnp.array([-0.5, 0.1], "float32")
    slopes, results = jax.jit(jax.vmap(jax.grad(solved, has_aux=True)))(tilts)
    assert results.certified.all() and (results.curvature_bound > 0).all()
    hessian = jax.jit(jax.hessian(wells))
    for x, slope in zip(results.x, slopes, strict=True):
        free = x < upper
        assert x.dtype == "float32" and free.sum() < N
        face = np.asarray(hessian(x, LINKS), float)[np.ix_(free, free)]
        np.testing.assert_allclose(slope, -np.linalg.inv(face).sum(), rtol=1e-4)


def test_a_pattern_that_misses_entries_unseen_earns_no_certificate():
    solve = jaxnc.Solver(wells, preconditioner=Sparse(CHAIN), max_steps=500)
    run = jax.jit(
        lambda links: solve.result(solve.run(solve.init(jnp.full(N, 0.8), (links,)), (links,)))
    )
    right, wrong = run(LINKS), run(np.where(LINKS == 1, 20, LINKS))
    assert right.certified and "pattern" not in right.message
    assert wrong.fun < 1e-8 and wrong.curvature_bound == -np.inf and not wrong.certified
    assert "misses entries" in wrong.message and "singular" not in wrong.message


def test_a_chain_too_fine_for_float32_is_not_certified_and_is_advised_float64():
    problem = problems.get("phase_field", 20_000)
    kind = Sparse(scipy.sparse.eye_array(20_000, k=1))
    result = jaxnc.minimize(problem.fun, problem.x0.astype("float32"), preconditioner=kind)
    assert not result.certified and "float64" in result.message


def test_entries_behind_stop_gradient_stay_and_the_rest_converge():
    def pinned(x):
        return wells(jnp.concatenate([jax.lax.stop_gradient(x[:3]), x[3:]]), LINKS)

    result = jaxnc.minimize(pinned, jnp.full(N, 0.5), preconditioner=Sparse(CHAIN))
    assert result.hvp == "finite-difference" and result.success and result.nit <= 15
    assert (result.x[:3] == 0.5).all() and result.grad_norm < 1e-8


def test_the_optax_adapter_takes_it():
    optimiser, x = jaxnc.adapters.optax.adaptive(preconditioner=Sparse(CHAIN)), jnp.zeros(N)
    state = optimiser.init(x)
    while not state.done:
        updates, state = optimiser.update(None, state, x, value_fn=wells, links=LINKS)
        x = optax.apply_updates(x, updates)
    assert state.count <= 10
    np.testing.assert_allclose(abs(x), 1)


def test_the_optimistix_adapter_takes_it():
    import optimistix

    solver = jaxnc.adapters.optimistix.Adaptive(1e-8, 1e-8, preconditioner=Sparse(CHAIN))
    solution = optimistix.minimise(wells, solver, jnp.zeros(N), LINKS)
    np.testing.assert_allclose(abs(solution.value), 1)


def test_the_scipy_adapter_takes_a_given_pattern():
    def solve(kind):
        return scipy.optimize.minimize(
            scipy.optimize.rosen,
            np.full(N, 1.3),
            jac=scipy.optimize.rosen_der,
            method=jaxnc.adapters.scipy.adaptive,
            options={"preconditioner": kind},
        )

    result = solve(Sparse(CHAIN))
    assert result.success and result.nit <= 15
    np.testing.assert_allclose(result.x, 1)
    with pytest.raises(ValueError, match=r"outside JAX.*pattern="):
        solve(Sparse())
