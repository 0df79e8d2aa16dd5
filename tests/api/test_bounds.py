"""`bounds=` as users write it: its forms, its errors, `Solver`, and derivatives."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxnc
from jaxnc import Status
from jaxnc._api import bounds as box_option
from jaxnc._method.bounds import Box
from jaxnc._tracing.parameters import Layout

INF = np.inf
TREE = {"a": np.zeros((2, 2)), "b": {"c": np.zeros(1), "steps": np.int32(3)}}


def distance(x, centre):
    return jnp.sum(jnp.cosh(x - centre))


CENTRE = (np.array([-1.0, 0.5, 2.0]),)


@pytest.mark.parametrize(
    ("side", "expected"),
    [
        (None, [-INF] * 5),
        (1, [1] * 5),
        ({"a": np.array([1, -INF]), "b": None}, [1, -INF, 1, -INF, -INF]),
        ({"a": jnp.array([[1.0], [2.0]]), "b": {"c": 3.0, "steps": None}}, [1, 1, 2, 2, 3]),
    ],
)
def test_a_side_is_a_prefix_that_broadcasts(side, expected):
    layout, x, _ = Layout.split(TREE)
    assert_array_equal(box_option.as_vectors((side, None), layout, x), [[expected], [[INF] * 5]])
    closed_over = jax.jit(lambda x: box_option.as_vectors((side, None), layout, x))
    assert_array_equal(closed_over(x)[0], [expected])


def test_the_remedy_for_a_list_of_pairs_works():
    pairs = [(0, None), (None, 1), (2, 3)]
    with pytest.raises(TypeError, match=r"bounds must be a tuple.*tuple\(zip\(\*pairs\)\)"):
        jaxnc.Solver(distance, bounds=pairs)
    layout, x, _ = Layout.split(np.zeros(3))
    box = box_option.as_vectors(tuple(zip(*pairs, strict=True)), layout, x)
    assert_array_equal(box, [[[0, -INF, 2]], [[INF, 1, 3]]])


def box_of(bounds, x0):
    box_option.check_form(bounds)
    layout, x, _ = Layout.split(x0)
    return [side[0] for side in box_option.as_vectors(bounds, layout, x)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        ([0, None], [0, 0], [INF, INF]),
        ([np.zeros(3), [1, 2, None]], [0, 0, 0], [1, 2, INF]),
        ([np.zeros(2), np.ones(2)], [0, 0], [1, 1]),  # as pairs, they would fix both parameters
        ([(1, 0), (2, 3)], [1, 0], [2, 3]),  # as pairs, the first would cross
        (((0, 0), (1, 1)), [0, 0], [1, 1]),
        (((0, 0), (INF, INF)), [0, 0], [INF, INF]),  # as pairs, the second would hold no number
        ([np.array([0, 1]), np.array([2, 3])], [0, 1], [2, 3]),
        (((0, None), (None, 5)), [0, -INF], [INF, 5]),  # the two readings agree
        ((np.array([0, 1]), np.array([2, 3])), [0, 1], [2, 3]),
        (box_option.Sides((0, 1), (2, 3)), [0, 1], [2, 3]),
        (scipy.optimize.Bounds([0, 1], [2, 3]), [0, 1], [2, 3]),
        (scipy.optimize.Bounds(*zip((0, None), (None, 1), strict=True)), [0, -INF], [INF, 1]),
        (scipy.optimize.Bounds(ub=1), [-INF] * 3, [1] * 3),
    ],
    ids=str,
)
def test_a_form_with_one_reading_is_taken_in_silence(bounds, lower, upper):
    assert_array_equal(box_of(bounds, np.zeros(len(lower))), [lower, upper])


def test_scipys_bounds_of_one_number_apply_to_every_leaf():
    x0 = {"a": np.zeros(()), "b": np.zeros(2)}
    assert_array_equal(box_of(scipy.optimize.Bounds(0, 1), x0), [[0] * 3, [1] * 3])


TWO = [np.zeros(2), np.zeros((1, 2)), [np.zeros(()), np.zeros(())], (np.zeros(()), 0.0)]
ADVICE = r"Bounds\(\*zip\(\*pairs\)\)"


@pytest.mark.parametrize("x0", TWO, ids=repr)
@pytest.mark.parametrize(
    "pairs",
    [((0, 10), (0, 10)), [(0, None), (0, None)], ([0, 1], [2, 3]), ((0, 0), (None, None))],
    ids=str,
)
def test_two_pairs_with_two_readings_are_refused(pairs, x0):
    with pytest.raises(TypeError, match=f"two arrays.*{ADVICE}"):
        box_of(pairs, x0)


@pytest.mark.parametrize("x0", TWO, ids=repr)
def test_two_arrays_and_scipys_bounds_always_pass(x0):
    assert_array_equal(box_of((np.array([0, 1]), np.array([2, 3])), x0), [[0, 1], [2, 3]])
    bounds = scipy.optimize.Bounds(*zip((0, 10), (0, None), strict=True))
    assert_array_equal(box_of(bounds, x0), [[0, 0], [10, INF]])


def test_traced_pairs_are_refused_unless_one_reading_is_ruled_out():
    with pytest.raises(TypeError, match=ADVICE):
        jax.eval_shape(lambda top: box_of(((0, top), (0, top)), np.zeros(2)), 1.0)
    box = jax.jit(lambda top: box_of(((0, 0), (top, top)), np.zeros(2)))(3.0)
    assert_array_equal(box, [[0, 0], [3, 3]])


def test_pairs_that_only_scipy_could_read_get_its_remedy():
    with pytest.raises(ValueError, match=f"no room.*{ADVICE}"):
        box_of(((0, 5), (1, 2)), np.zeros(2))


@pytest.mark.parametrize(
    ("x0", "bounds", "words"),
    [
        (TREE, (1, {"a": 2, "b": 0}), r"bounds leave no room for x0\['b'\]\['c'\]"),
        (TREE, (INF, None), r"bounds leave no room for x0\['a'\]"),
        (TREE, (None, {"a": 2, "b": np.nan}), r"bounds\[1\] for x0\['b'\]\['c'\] holds a NaN"),
        (TREE, (np.zeros(3), None), r"bounds\[0\] for x0\['a'\] has shape \(3,\)"),
        (TREE, ({"a": 0}, None), r"bounds\[0\] must have the structure of x0.*'b'"),
        (TREE, ("0", None), r"bounds\[0\] for x0\['a'\] must be None, a real number"),
        (TREE, (0, 1, 2), "bounds must be a tuple"),
        ({"z": np.ones(2, complex)}, (0, None), r"bounds cannot apply to x0\['z'\]"),
    ],
)
def test_bad_bounds_are_refused_before_any_call(x0, bounds, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxnc.minimize(lambda x: pytest.fail("fun was called"), x0, bounds=bounds)


def test_a_tree_of_mixed_types_lands_on_its_bounds():
    def residual(x):
        return x["coarse"] - jnp.array([-1, 0.25, 1]), x["fine"] - 1, x["wave"] - 1j

    x0 = {"coarse": np.ones(3, "float32"), "fine": np.zeros(2), "wave": np.ones(1, complex)}
    lower, upper = ({"coarse": a, "fine": b, "wave": None} for a, b in ((0.1, None), (0.3, 0.1)))
    result = jaxnc.least_squares(residual, x0, bounds=(lower, upper))
    assert result.success
    assert result.x["coarse"].dtype == np.float32
    assert_array_equal(result.x["coarse"][::2], np.float32([0.1, 0.3]))
    assert_array_equal(result.x["fine"], [0.1, 0.1])
    assert_allclose(result.x["wave"], [1j], atol=1e-5)
    active = jax.tree.map(np.ndarray.tolist, jax.device_get(result.active))
    assert active == {"coarse": [-1, 0, 1], "fine": [1, 1], "wave": [0]}
    assert_allclose(result.jac["fine"], -0.9)
    assert result.grad_norm < 1e-5


def test_a_solve_without_bounds_holds_no_trace_of_them(monkeypatch):
    monkeypatch.setattr(Box, "__init__", lambda *_: pytest.fail("a box was made"))
    for preconditioner in ("auto", None):
        result = jax.eval_shape(
            lambda x, m=preconditioner: jaxnc.minimize(lambda x: x @ x**5, x, preconditioner=m),
            np.ones(7),
        )
        assert result._active is None


def test_new_bounds_compile_nothing_and_steps_share_their_layout(caplog, monkeypatch):
    def solve(bounds):
        solver = jaxnc.Solver(distance, bounds=bounds)
        state = solver.init(np.zeros(3), CENTRE)
        while not state.done:
            state = solver.step(state, CENTRE)
        return solver.result(state)

    assert_allclose(solve((0, 1)).x, [0, 0.5, 1])
    calls, lay_out = [], box_option.as_vectors
    monkeypatch.setattr(box_option, "as_vectors", lambda *a: calls.append(a) or lay_out(*a))
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        result = solve((0.75, 3))
    assert "Compiling" not in caplog.text
    assert len(calls) == 1
    assert result.nit > 1
    assert_allclose(result.x, [0.75, 0.75, 2])


def test_a_state_from_other_bounds_is_evaluated_again_inside_these():
    points = []

    def watched(x, centre):
        jax.debug.callback(points.append, x)
        return distance(x, centre)

    narrow, wide = (jaxnc.Solver(watched, bounds=bounds) for bounds in ((0, 1), (-5, 5)))
    outside = wide.step(wide.init(np.full(3, 4.0), CENTRE), CENTRE)
    jax.effects_barrier()
    points.clear()
    done = narrow.run(outside, CENTRE)
    jax.effects_barrier()
    assert 0 <= np.min(points) <= np.max(points) <= 1
    assert_allclose(done.x, [0, 0.5, 1])
    assert narrow.result(narrow.step(done, CENTRE)).nfev == narrow.result(done).nfev
    assert_allclose(wide.run(done, CENTRE).x, CENTRE[0])


def test_a_run_resumes_from_a_checkpoint(tmp_path):
    solver = jaxnc.Solver(distance, bounds=(0, 1))
    first = solver.init(np.array([3, 0.9, 0.1]), CENTRE)
    jaxnc.checkpoint.save(tmp_path, solver.step(first, CENTRE))
    resumed = solver.run(jaxnc.checkpoint.restore(tmp_path, first), CENTRE)
    jax.tree.map(assert_array_equal, resumed, solver.run(first, CENTRE))
    assert_array_equal(solver.result(resumed).active, [-1, 0, 1])


COUPLING = 2 * np.eye(5) + 0.3
# At the solution the entries lie on the lower bound, inside, on the upper, inside, and fixed.
SETTING = np.array([[-3, 1.5, 6, 2, 7], [0, -INF, 0, 0, 0.25], [1, 1, 1, INF, 0.25]])


def coupled(x, pull):
    return x @ COUPLING @ x / 2 + jnp.sum(x**4) / 4 - pull @ x


def outputs(fun, setting, **options):
    pull, lower, upper = setting
    result = jaxnc.minimize(fun, jnp.zeros(5), (pull,), bounds=(lower, upper), **options)
    return jnp.concatenate([result.x, result.jac, result.fun[None]])


@pytest.fixture(scope="module")
def differences():
    """The Jacobian of the outputs. The fixed entry pushes up, so its upper bound moves it."""
    steps = 1e-6 * np.eye(15).reshape(15, 3, 5)
    steps[9] *= -1
    first = outputs(coupled, SETTING, gtol=1e-13)
    columns = [(outputs(coupled, SETTING + h, gtol=1e-13) - first) / h.sum() for h in steps]
    return np.transpose(columns).reshape(11, 3, 5)


def test_both_modes_agree_with_differences(differences):
    @jax.jit
    def jacobians(setting):
        _, linear = jax.linearize(lambda s: outputs(coupled, s, gtol=1e-13), setting)
        forward = jax.vmap(linear, out_axes=1)(jnp.eye(15).reshape(15, 3, 5)).reshape(11, 3, 5)
        return forward, jax.vmap(jax.linear_transpose(linear, setting))(jnp.eye(11))[0]

    assert np.abs(differences[1, 1:, ::2]).max() > 0.05  # the bounds move the entries inside too
    for jacobian in jacobians(SETTING):
        assert_allclose(jacobian, differences, atol=2e-5)
    # With every entry on a bound, x moves with the bounds alone.
    for jacobian in jacobians(np.outer([-20.0, 0, 1], np.ones(5))):
        assert_allclose(jacobian[:5], np.eye(15)[5:10].reshape(5, 3, 5))


def test_constant_bounds_shape_the_derivative_too(differences):
    gradient = jax.grad(lambda pull: outputs(coupled, (pull, *SETTING[1:]), gtol=1e-13).sum())
    assert_allclose(gradient(SETTING[0]), differences[:, 0].sum(axis=0), atol=2e-5)


def test_a_derivative_by_differences_stays_inside_the_bounds(differences):
    points = []

    @jax.custom_vjp
    def opaque(x, pull):
        return coupled(x, pull)

    def slopes(x, pull):
        points.append(np.array(x))
        return np.asarray(COUPLING @ x + x**3 - pull), np.asarray(-x)

    def backward(kept, weight):
        return tuple(weight * slope for slope in jax.pure_callback(slopes, kept, *kept))

    opaque.defvjp(lambda x, pull: (coupled(x, pull), (x, pull)), backward)
    setting = SETTING.copy()
    setting[2, 1] = outputs(coupled, SETTING, gtol=1e-13)[1] + 1e-7  # closer than a difference
    weights = np.array([1.0, 2, 3, 4, 5, 0, 0, 0, 0, 0, 1])
    gradient = jax.grad(lambda setting: weights @ outputs(opaque, setting, gtol=1e-11))(setting)
    assert_allclose(gradient, np.tensordot(weights, differences, 1), atol=1e-4)
    assert np.all((setting[1] <= points) & (points <= setting[2]))


def test_the_second_derivative_with_respect_to_a_bound_alone():
    def least(lower):
        fun = lambda x: (x[0] - x[1]) ** 2 + x[1] ** 2  # noqa: E731
        return jaxnc.minimize(fun, jnp.ones(2), bounds=(lower * jnp.array([1, -9]), None)).fun

    # The least value is lower² / 2.
    assert_allclose(jax.jit(jax.value_and_grad(jax.grad(least)))(3.0), [3, 1])


def test_traced_bounds_that_cross_get_a_status():
    def solve(lower, upper):
        return jaxnc.minimize(distance, np.zeros(3), CENTRE, bounds=(lower, upper))

    result = jax.vmap(solve)(np.array([0, 2, np.nan, 0, INF]), np.array([1, 1, 1, np.nan, INF]))
    assert_array_equal(result.status, [Status.CONVERGED] + 4 * [Status.NOT_FINITE])
    assert_allclose(result.x[0], [0, 0.5, 1])
    assert "4 NOT_FINITE: The bounds leave no room" in result.message
