"""`Adaptive` inside the real `optimistix.minimise`."""

import importlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from numpy.testing import assert_allclose

import jaxnc
from jaxnc.adapters import _optimistix_adjoint
from jaxnc.adapters.optimistix import Adaptive

TIGHT = Adaptive(rtol=1e-8, atol=1e-8)


def test_it_leaves_a_saddle_with_aux_and_any_args():
    def wells(y, args):
        value = jnp.sum((y["a"] ** 2 - args["depth"]) ** 2) + args["even"](y["b"])
        return value, {"square": y["a"] ** 2, "moved": jnp.sum(y["a"] != 0)}

    args = {"depth": 4.0, "even": jnp.square, "name": "wells"}
    solution = optx.minimise(wells, TIGHT, {"a": jnp.zeros(3), "b": 0}, args, has_aux=True)
    assert_allclose(abs(solution.value["a"]), 2)
    assert_allclose(solution.aux["square"], solution.value["a"] ** 2, rtol=1e-15)
    assert solution.aux["moved"] == 3
    assert solution.stats["status"] == jaxnc.Status.CONVERGED
    assert solution.stats["min_curvature"] > 0


def test_the_tolerances_set_the_accuracy():
    def distance(tol):
        solution = optx.minimise(lambda y, _: y**4, Adaptive(tol, tol), 1.0)
        return abs(solution.value), solution.stats["num_steps"]

    tolerances = np.array([1e-2, 1e-5, 1e-10])
    distances, steps = jax.vmap(distance)(tolerances)
    assert (distances < 3 * tolerances).all()
    assert (np.diff(steps) > 0).all()


def test_float32_succeeds_with_a_tolerance_beyond_its_precision():
    def rosenbrock(y, _):
        return jnp.sum(100 * (y[1:] - y[:-1] ** 2) ** 2 + (1 - y[:-1]) ** 2) + 1

    with jax.enable_x64(False):
        solution = optx.minimise(rosenbrock, TIGHT, jnp.zeros(5))
    assert solution.value.dtype == np.float32
    assert_allclose(solution.value, 1, atol=1e-4)


def test_each_failure_has_its_result():
    def loss(y, weights):
        kink, slope, bowl = weights
        return kink * (abs(y - 0.1) + y / 2) + slope * y + bowl * y**4

    def run(weights, y0):
        return optx.minimise(loss, Adaptive(1e-12, 1e-12), y0, weights, max_steps=60, throw=False)

    cases = [
        ([0, 1, 1], 1, optx.RESULTS.successful, jaxnc.Status.CONVERGED),
        ([1, 0, 0], 1, optx.RESULTS.stagnation, jaxnc.Status.STALLED),
        ([0, 0, -1], 1, optx.RESULTS.nonlinear_divergence, jaxnc.Status.UNBOUNDED),
        ([0, np.nan, 1], 1, optx.RESULTS.nonfinite, jaxnc.Status.NOT_FINITE),
    ]
    for weights, y0, result, status in cases:
        solution = run(np.float64(weights), np.float64(y0))
        assert solution.stats["status"] == status
        assert solution.result == result

    solution = optx.minimise(
        lambda y, _: (jnp.cosh(y), y), TIGHT, 20.0, has_aux=True, max_steps=2, throw=False
    )
    assert solution.aux == solution.value
    assert solution.result == optx.RESULTS.nonlinear_max_steps_reached
    assert solution.stats["status"] == jaxnc.Status.MAX_STEPS
    assert solution.stats["num_steps"] == 2
    assert abs(solution.value) < 20


def test_best_so_far_returns_the_last_point_with_its_own_aux():
    def run(y0, quartic, max_cost=np.inf):
        solver = optx.BestSoFarMinimiser(Adaptive(1e-8, 1e-8, max_cost=np.asarray(max_cost, float)))
        y0, quartic = np.full(2, y0), np.asarray(quartic)
        return optx.minimise(bowl, solver, y0, quartic, has_aux=True, throw=False)

    def bowl(y, quartic):
        return jnp.sum((y - 3) ** 2 + quartic * (y - 3) ** 4), 2 * y

    for y0, quartic in [(2.5, 0.0), (3.0, 0.0), (-4.0, 1.0)]:
        solution = run(y0, quartic)
        assert solution.result == optx.RESULTS.successful
        assert_allclose(solution.value, 3, rtol=1e-8)
        assert_allclose(solution.aux, 2 * solution.value, rtol=1e-15)
    # Some of these runs end in a step that moves.
    for max_cost in range(4, 16):
        solution = run(-4.0, 1.0, max_cost)
        assert solution.result == optx.RESULTS.nonlinear_max_steps_reached
        assert (solution.value == solution.state.state.x).all()


def test_the_implicit_adjoint_with_a_product_and_a_preconditioner():
    solver = Adaptive(
        1e-8, 1e-8, hvp=lambda y, v, c: jnp.exp(y) * v, preconditioner=lambda y, v, c: v / c
    )

    def total(c):
        fn = lambda y, c: jnp.sum(jnp.exp(y) - c * y)  # noqa: E731
        return optx.minimise(fn, solver, jnp.zeros(3), c).value.sum()

    c = np.array([0.5, 2.0, 3.0])
    assert_allclose(jax.jit(jax.grad(total))(c), 1 / c)


def test_a_bad_tolerance_is_named():
    with pytest.raises(ValueError, match="atol must be at least 0"):
        Adaptive(1e-3, -1.0)


def test_a_missing_optimistix_is_named_with_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "optimistix", None)
    monkeypatch.delitem(sys.modules, "jaxnc.adapters.optimistix")
    with pytest.raises(ImportError, match="pip install optimistix"):
        importlib.import_module("jaxnc.adapters.optimistix")


def test_bounds_come_from_the_options_and_refuse_a_derivative():
    def solve(centre, tol=1e-9):
        def loss(y, centre):
            return jnp.sum((y - centre) ** 4)

        options = {"lower": 0.0, "upper": jnp.array([1.0, 3, 1])}
        return optx.minimise(loss, Adaptive(tol, tol), jnp.full(3, 5.0), centre, options)

    centre = jnp.array([-1.0, 0.5, 2.0])
    solution = jax.vmap(solve, (None, 0))(centre, jnp.array([1e-2, 1e-9]))
    np.testing.assert_array_equal(solution.value[:, ::2], [[0, 1]] * 2)
    assert_allclose(solution.value[:, 1], 0.5, atol=3e-2)
    # The gradient that pushes on the bounds does not keep a loose tolerance from being met.
    assert solution.stats["num_steps"][0] < solution.stats["num_steps"][1]
    for derivative in (jax.jacfwd, jax.jacrev):
        with pytest.raises(TypeError, match=r"With bounds.*jaxnc\.minimize"):
            derivative(lambda centre: solve(centre).value)(centre)


def test_the_best_point_so_far_is_never_a_start_outside_the_bounds():
    solver = optx.BestSoFarMinimiser(TIGHT)
    solution = optx.minimise(lambda y, _: (y - 3) ** 2, solver, jnp.array(5.0), None, {"upper": 1})
    assert solution.value == 1


def test_bounds_are_refused_where_a_derivative_would_go_unnoticed(monkeypatch):
    def traced(options):
        return jax.eval_shape(lambda: optx.minimise(lambda y, _: y**2, TIGHT, 1.0, None, options))

    monkeypatch.setattr(_optimistix_adjoint, "_RULE", "a name that Optimistix has dropped")
    untested = _optimistix_adjoint._rule_is_seen.__wrapped__
    monkeypatch.setattr(_optimistix_adjoint, "_rule_is_seen", untested)
    with pytest.raises(RuntimeError, match=r"Bounds are refused.*jaxnc\.minimize"):
        traced({"lower": 0.5})
    assert traced({}).value.shape == ()


def test_the_solutions_state_is_a_state_that_can_be_stored(tmp_path):
    def loss(y, _=None):
        return jnp.sum((y**2 - 1) ** 2)

    solution, solver = optx.minimise(loss, TIGHT, jnp.zeros(2)), jaxnc.Solver(loss)
    run = solution.state
    assert isinstance(run, jaxnc.State) and run.done and solver.result(run).success
    np.testing.assert_array_equal(run.x, solution.value)

    # States that users stored have these leaves, in this order.
    state = solver.init(jnp.zeros(2))
    paths, inner = ([path for path, _ in jax.tree.leaves_with_path(s)] for s in (run, state))
    expected = [".state" + jax.tree_util.keystr(path) for path in inner] + [".finished"]
    assert run.finished and list(map(jax.tree_util.keystr, paths)) == expected
    state = jax.tree.structure(state).unflatten(jax.tree.leaves(run)[:-1])

    jaxnc.checkpoint.save(tmp_path, run)
    restored = jaxnc.checkpoint.restore(tmp_path, run)
    migrated = jaxnc.checkpoint.migrate(jax.tree.leaves(run), run)
    for opened, saved in [
        (restored, run),
        (migrated, run),
        (jaxnc.checkpoint.restore(tmp_path, state), state),
    ]:
        jax.tree.map(np.testing.assert_array_equal, opened, saved)
    assert not solver.refresh(run).finished
