import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxnc
from jaxnc import Status

X0, ARGS, NEW_ARGS = jnp.array([-1.2, 1.0, 0.0]), (1.0,), (-2.0,)


def valley(x, a):
    residuals = jnp.hstack([10 * (x[1] - x[0] ** 2), a - x[0], x[2] ** 2 - 1])
    return jnp.sum(residuals**2), {"residuals": residuals, "steep": jnp.argmax(residuals), "n": 3}


def solver_with(**options):
    """These options share one compiled loop."""
    return jaxnc.Solver(valley, has_aux=True, history=True, **{"max_steps": 200, **options})


def assert_identical(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), first, second)


def test_steps_equal_a_run_bit_for_bit():
    solver = solver_with()
    start = state = solver.init(X0, ARGS)
    assert solver.result(start).status == Status.RUNNING and solver.result(start).nit == 0
    while not state.done:
        before, state = solver.result(state).nit, solver.step(state, ARGS)
        assert solver.result(state).nit == before + 1 or state.done
    assert_identical(state, solver.run(start, ARGS))
    whole = jaxnc.minimize(valley, X0, ARGS, has_aux=True, history=True, max_steps=200)
    assert whole.success
    assert_identical(solver.result(state), whole)


def test_a_done_state_is_left_as_it_is():
    solver = solver_with()
    state = solver.run(solver.init(X0, ARGS), ARGS)
    assert_identical(solver.step(state, ARGS), state)
    assert_identical(solver.run(state, ARGS), state)


def test_the_result_describes_its_point_and_the_way_there():
    solver = solver_with(max_cost=40)
    result = solver.result(solver.run(solver.init(X0, ARGS), ARGS))
    assert result.status == Status.MAX_COST and result.cost <= 40
    (value, aux), gradient = jax.value_and_grad(valley, has_aux=True)(result.x, *ARGS)
    chex.assert_trees_all_close((result.fun, result.aux, result.jac), (value, aux, gradient))
    nit, history = int(result.nit), result.history
    assert (history.fun[nit - 1], history.grad_norm[nit - 1]) == (result.fun, result.grad_norm)
    assert np.all(np.diff(history.fun[:nit]) < 0) and np.all(np.diff(history.cost[:nit]) > 0)
    assert np.isnan(history.fun[nit:]).all() and history.x is None


def test_refresh_solves_again_for_new_args():
    solver = solver_with()
    solved = solver.run(solver.init(X0, ARGS), ARGS)
    state = solver.refresh(solved, NEW_ARGS)
    before, after = solver.result(solved), solver.result(state)
    assert not state.done and np.isnan(after.min_curvature)
    assert (after.nit, after.njev) == (before.nit, before.njev + 1)
    np.testing.assert_array_equal(state.x, solved.x)
    np.testing.assert_allclose(after.fun, 9, atol=1e-6)
    result = solver.result(solver.run(state, NEW_ARGS))
    assert result.success
    np.testing.assert_allclose(result.x[:2], [-2, 4], atol=1e-5)


def test_refresh_takes_a_point_moved_from_outside():
    solver = solver_with()
    state = solver.refresh(solver.init(X0, ARGS), ARGS, x=[1, 1, 3])
    assert solver.result(state).fun == 64
    with pytest.raises(ValueError, match="x must have the structure, shapes and dtypes"):
        solver.refresh(state, ARGS, x=jnp.ones(2))


def test_limits_and_history_count_from_the_last_refresh():
    solver = solver_with(max_cost=40)
    state = solver.run(solver.init(X0, ARGS), ARGS)
    first = solver.result(state)
    state = solver.step(solver.refresh(state, NEW_ARGS), NEW_ARGS)
    result = solver.result(state)
    assert first.nit > 1 and result.nit == first.nit + 1
    assert (result.history.fun[0], result.history.nit[0]) == (result.fun, result.nit)
    assert np.isnan(result.history.fun[1:]).all() and not result.history.nit[1:].any()
    assert 30 < solver.result(solver.run(state, NEW_ARGS)).cost - first.cost <= 40

    solver = solver_with(max_steps=3)
    state = solver.run(solver.init(X0, ARGS), ARGS)
    result = solver.result(solver.run(solver.refresh(state, NEW_ARGS), NEW_ARGS))
    assert (result.status, result.nit) == (Status.MAX_STEPS, 6)


def test_a_jitted_step_with_wider_data_is_traced_once():
    solver, traces = jaxnc.Solver(lambda x, data: jnp.sum(jnp.cosh(x - data))), []

    @jax.jit
    def step(state, data):
        traces.append(None)
        return solver.step(state, (data,))

    data = jnp.array([1.0, 2.0], "float64")
    state = solver.init(jnp.zeros(2, "float32"), (data,))
    while not state.done:
        state = step(state, data)
    assert len(traces) == 1 and state.x.dtype == jnp.float32
    np.testing.assert_allclose(state.x, data, atol=1e-4)


def test_a_state_is_the_carry_of_a_scan_over_batches():
    solver = solver_with()

    def fit(state, a):
        state = solver.run(solver.refresh(state, (a,)), (a,))
        return state, state.x[0]

    targets = jnp.array([1.0, 0.5, 2.0])
    _, found = lax.scan(fit, solver.init(X0, ARGS), targets)
    np.testing.assert_allclose(found, targets, atol=1e-5)
