"""Infinite starts, NaN products at a finite gradient, and `jax.debug_nans`."""

import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc.preconditioners import Dense, Hessian, LimitedMemory


def saturating(x):
    return sum(jnp.sum((jnp.tanh(leaf.real) - 0.5) ** 2) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    "x0",
    [
        np.array([np.inf, 0]),
        np.array([-np.inf, np.inf]),
        np.array([np.inf, 0], "float32"),
        np.append(np.zeros(200), -np.inf),
        {"a": np.zeros(2), "b": np.array(np.inf)},
        np.array([complex(0, np.inf)]),
        np.array([complex(0, np.nan)]),
    ],
    ids=["one", "all", "float32", "long", "pytree", "unread", "unread-nan"],
)
@pytest.mark.parametrize("gtol", [None, 1e-5])
def test_a_start_that_is_not_finite_fails_though_the_loss_is_finite(x0, gtol):
    solver = jaxnc.Solver(saturating, gtol=gtol)
    result = solver.result(solver.init(x0))
    assert np.isfinite(result.fun) and result.status == jaxnc.Status.NOT_FINITE
    assert result.message.startswith("The start")


def test_a_refresh_at_an_infinite_point_fails_too():
    solver = jaxnc.Solver(saturating)
    state = solver.init(np.zeros(2))
    assert not state.done
    state = solver.refresh(state, x=np.array([np.inf, 0]))
    assert solver.result(state).status == jaxnc.Status.NOT_FINITE


DOSES, TRUTH, START = np.array([0, 0.5, 1, 2, 4, 8]), np.array([5, 2, 1.4]), np.array([4, 1, 1.2])


def hill(p):
    return p[..., :1] / (1 + (DOSES / p[..., 1:2]) ** p[..., 2:])


def misfit(p, responses):
    return jnp.sum((hill(p) - responses) ** 2)


@pytest.mark.parametrize("copies", [(), (40,)], ids=["3", "120"])
def test_a_hill_curve_with_a_zero_dose_is_fitted(copies):
    result = jaxnc.minimize(misfit, np.broadcast_to(START, (*copies, 3)), (hill(TRUTH),))
    assert result.success and result.curvature_bound > 0
    np.testing.assert_allclose(result.x, np.broadcast_to(TRUTH, (*copies, 3)), rtol=1e-6)


def test_a_batch_of_hill_curves_has_solutions_with_derivatives():
    def fitted(truth, start):
        result = jaxnc.minimize(misfit, start, (truth[0] * hill(TRUTH),))
        return result.x, (result.x, result.status)

    starts = np.array([START, 1.2 * START, [np.inf, 1, 1]])
    solve = jax.jit(jax.vmap(jax.jacrev(fitted, has_aux=True), (None, 0)))
    slopes, (x, status) = solve(jnp.ones(1), starts)
    assert list(status) == [jaxnc.Status.CONVERGED] * 2 + [jaxnc.Status.NOT_FINITE]
    np.testing.assert_allclose(x[:2], [TRUTH] * 2, rtol=1e-6)
    # Scaling the responses scales the height alone.
    np.testing.assert_allclose(slopes[:2, :, 0], [[5, 0, 0]] * 2, atol=1e-5)


def wells(x):
    return jnp.sum((x**2 - 1) ** 2)


@pytest.mark.parametrize(
    ("preconditioner", "n"),
    [(Hessian(), 3), (None, 101), (Dense(), 3), (LimitedMemory(), 3), (lambda x, v: v / 8, 3)],
    ids=["hessian", "none", "dense", "limited-memory", "user"],
)
def test_a_clean_loss_runs_under_debug_nans(preconditioner, n):
    seen = []
    options = {"preconditioner": preconditioner, "history": True, "callback": seen.append}
    with jax.debug_nans(True):
        # From a saddle every part runs, and from a slope the first step may have no product.
        for x0 in (jnp.zeros(n), jnp.linspace(0.5, 2, n)):
            result = jaxnc.minimize(wells, x0, max_steps=500, **options)
            assert result.success and "converged" in repr(result).lower()
            assert seen[-1].nit == result.nit and np.isfinite(seen[-1].x).all()

        solver = jaxnc.Solver(wells, max_steps=500, **options)
        state = solver.init(jnp.zeros(n))
        assert np.isnan(solver.result(state).min_curvature)
        state = solver.run(solver.refresh(solver.step(state)))
        assert solver.result(state).success

    taken = np.arange(500) < int(result.nit)
    for name in ("fun", "grad_norm", "step_size", "cost"):
        np.testing.assert_array_equal(np.isnan(getattr(result.history, name)), ~taken)


def test_a_compiled_solve_and_its_derivative_run_under_debug_nans():
    def solution(centre):
        return jaxnc.minimize(lambda x: wells(x - centre), jnp.full(2, 2.0)).x.sum()

    with jax.debug_nans(True):
        np.testing.assert_allclose(jax.jit(jax.value_and_grad(solution))(0.5), (3, 2), rtol=1e-6)


def bad_value(x):
    return jnp.sum(jnp.log(x - 1))


def bad_gradient(x):
    return jnp.sqrt(jnp.sum(x**2))


@pytest.mark.parametrize("fun", [bad_value, bad_gradient])
@pytest.mark.parametrize("begin", [jaxnc.minimize, lambda fun, x0: jaxnc.Solver(fun).init(x0)])
def test_debug_nans_finds_the_users_line(fun, begin):
    with jax.debug_nans(True), pytest.raises(FloatingPointError) as caught:
        begin(fun, jnp.zeros(2))
    assert f"in {fun.__name__}\n" in "".join(traceback.format_exception(caught.value))
