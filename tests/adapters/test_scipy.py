import logging
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy import optimize
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.optimize._numdiff import approx_derivative
from scipy.sparse.linalg import aslinearoperator
from scipy.special import logsumexp, softmax

import jaxnc

START = np.array([-1.2, 1.0])


@pytest.fixture(autouse=True)
def default_precision():
    """A SciPy user has never heard of 64-bit mode."""
    with jax.enable_x64(False):
        yield


def solve(fun, x0=START, **keywords):
    return optimize.minimize(fun, x0, method=jaxnc.adapters.scipy.adaptive, **keywords)


class Counted:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *rest):
        assert type(x) is np.ndarray and x.dtype == np.float64
        self.points.append(tuple(x))
        return self.function(x, *rest)


def jax_rosen(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def saddle(x):
    return x[0] ** 2 - x[1] ** 2 + x[1] ** 4 / 2


def saddle_der(x):
    return np.array([2 * x[0], 2 * x[1] ** 3 - 2 * x[1]])


@pytest.mark.parametrize("x0", [START, [2, 2], [1.0, 1.0]])
@pytest.mark.parametrize(
    "derivatives",
    [
        {},
        {"hessp": rosen_hess_prod},
        {"hess": rosen_hess},
        {"hess": lambda x: scipy.sparse.csr_array(rosen_hess(x))},
        {"hess": lambda x: aslinearoperator(rosen_hess(x))},
        {"hess": "2-point"},
        {"hess": optimize.BFGS()},
    ],
)
def test_rosenbrock_reaches_float64_accuracy(x0, derivatives):
    result = solve(rosen, x0, jac=rosen_der, **derivatives)
    assert result.success and result.status == 0
    np.testing.assert_allclose(result.x, 1, rtol=1e-9)
    assert not jax.config.jax_enable_x64


def test_himmelblau_from_beside_its_maximum():
    def residuals(x):
        return np.array([x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7])

    def jac(x):
        return 2 * np.array([[2 * x[0], 1], [1, 2 * x[1]]]) @ residuals(x)

    result = solve(lambda x: residuals(x) @ residuals(x), [-0.27, -0.9], jac=jac)
    assert result.success and result.fun < 1e-16


@pytest.mark.parametrize("given", [(), ("jac",), ("jac", "hess"), ("jac", "hessp")])
def test_maximum_entropy_whose_hessian_is_singular(given):
    """The example of Berger, Della Pietra and Della Pietra (1996). f does not depend on x[0]."""
    features = np.array([[1, 1, 1], [1, 1, 0], [1, 0, 1], [1, 0, 0], [1, 0, 0]])

    def hess(x, _):
        p = softmax(features @ x)
        return features.T @ (np.diag(p) - np.outer(p, p)) @ features

    derivatives = {
        "jac": lambda x, means: features.T @ softmax(features @ x) - means,
        "hess": hess,
        "hessp": lambda x, v, means: hess(x, means) @ v,
    }
    result = solve(
        lambda x, means: logsumexp(features @ x) - means @ x,
        np.zeros(3),
        args=np.array([1, 0.3, 0.5]),
        **{name: derivatives[name] for name in given},
    )
    assert result.success
    np.testing.assert_allclose(features.T @ softmax(features @ result.x), [1, 0.3, 0.5], atol=1e-8)


@pytest.mark.parametrize(
    ("fun", "jac"),
    [(saddle, saddle_der), (saddle, None), (saddle, "3-point"), (jax.jit(saddle), None)],
)
def test_leaves_an_exact_saddle(fun, jac):
    result = solve(fun, [0, 0], jac=jac, options={"xtol": 1.0})
    assert result.success and result.negative_curvature_used >= 1
    np.testing.assert_allclose(np.abs(result.x), [0, 1], atol=1e-6)


def test_takes_the_steps_of_minimize():
    with jax.enable_x64(True):
        by_size = jaxnc.preconditioners.Dense()
        expected = jaxnc.minimize(jax_rosen, START, preconditioner=by_size, max_steps=6)
    result = solve(rosen, jac=rosen_der, hessp=rosen_hess_prod, options={"maxiter": 6})
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-9)
    assert (result.nit, result.nhev, result.status) == (6, expected.nhev, expected.status)


def test_result_holds_numpy_values_and_true_counts():
    fun, jac, hess = Counted(rosen), Counted(rosen_der), Counted(rosen_hess)
    result = solve(fun, jac=jac, hess=hess)
    assert isinstance(result, optimize.OptimizeResult)
    assert not any(isinstance(value, jax.Array) for value in result.values())
    assert result.success is True and result.x.flags.writeable
    assert result.fun == rosen(result.x) and np.array_equal(result.jac, rosen_der(result.x))
    assert (result.nfev, result.njev) == (len(fun.points), len(jac.points))
    assert result.nhev == len(hess.points) == len(set(hess.points))

    pair, hessp = Counted(lambda x: (rosen(x), rosen_der(x))), Counted(rosen_hess_prod)
    assert solve(pair, jac=True).nfev == len(pair.points)
    assert solve(rosen, jac=rosen_der, hessp=hessp).nhev == len(hessp.points) > 0


def test_a_traceable_function_with_state_is_called_every_time():
    calls = []

    def fun(x):
        calls.append(type(x))
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    result = solve(fun)
    assert result.success and calls == result.nfev * [np.ndarray]
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_functions_may_write_into_their_arguments_and_reuse_their_output():
    centre, buffer, x0 = np.array([3.0, -4.0]), np.empty(2), START.copy()

    def fun(x):
        x -= centre
        return np.sum(np.cosh(x))

    def jac(x):
        x -= centre
        return np.sinh(x, out=buffer)

    def hessp(x, v):
        x -= centre
        v *= np.cosh(x)
        return v

    for keywords in ({}, {"jac": jac}, {"jac": jac, "hessp": hessp}):
        result = solve(fun, x0, callback=lambda x: x.fill(np.nan), **keywords)
        np.testing.assert_allclose(result.x, centre, atol=1e-7)
        assert result.success and np.array_equal(x0, START)


@pytest.mark.parametrize("where", ["fun", "jac", "hessp", "callback"])
@pytest.mark.parametrize("kind", [ZeroDivisionError, TypeError, KeyboardInterrupt])
def test_an_exception_arrives_as_it_was_raised(where, kind, capfd, caplog):
    error, calls = kind("mine"), []

    def watched(name, function):
        def call(*arguments):
            calls.append(name)
            if calls.count(where) == 2:
                raise error
            return function(*arguments)

        return call

    functions = {"fun": rosen, "jac": rosen_der, "hessp": rosen_hess_prod, "callback": len}
    with pytest.raises(kind) as caught:
        solve(**{name: watched(name, function) for name, function in functions.items()})
    assert caught.value is error and calls[-1] == where and calls.count(where) == 2
    assert capfd.readouterr().err == "" and not caplog.records


def test_functions_run_on_the_calling_thread_where_ctrl_c_arrives():
    threads = []

    def fun(x):
        threads.append(threading.get_ident())
        if len(threads) == 5:
            signal.raise_signal(signal.SIGINT)
        return rosen(x)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(fun, jac=rosen_der)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert threads == 5 * [threading.get_ident()]


def test_jax_functions_compute_in_float64():
    centre = np.array([1 + 1e-10, np.pi])
    matrix = np.random.default_rng(0).normal(size=(100_000, 2)) / 300  # worth XLA's threads

    @jax.jit
    def fun(x):
        return jnp.sum((matrix @ (x - centre)) ** 2)

    variants = [
        {"fun": fun},
        {"fun": fun, "jac": jax.jit(jax.grad(fun))},
        {"fun": jax.jit(jax.value_and_grad(fun)), "jac": True},
        {"fun": lambda x: float(fun(x))},
    ]
    for keywords in variants:
        result = solve(**keywords, tol=1e-11)
        assert result.success
        np.testing.assert_allclose(result.x, centre, rtol=1e-11)


def test_jax_differentiates_what_it_can_and_no_more():
    exact = solve(jax.jit(jax_rosen))
    assert exact.success and exact.nfev < 2 * exact.njev  # differences take 4 values a gradient

    def hides_x_from_jax(x):
        return jnp.asarray(rosen([entry.item() for entry in x]))

    np.testing.assert_allclose(solve(hides_x_from_jax).x, 1, atol=1e-6)


def test_differences_suit_a_float32_loss_and_the_edge_of_a_domain():
    single = solve(lambda x: np.float32(1 + np.sum((x - 2) ** 2)))
    assert single.success
    np.testing.assert_allclose(single.x, 2, atol=1e-3)

    barrier = solve(lambda x: np.sum(x - np.log(x)) if min(x) > 0 else np.inf, [1e-7, 30])
    assert barrier.success
    np.testing.assert_allclose(barrier.x, 1, atol=1e-5)


def test_callbacks_see_each_step_and_can_stop_the_run():
    seen = []
    options = {"return_all": True, "maxiter": 5.0}
    result = solve(rosen, jac=rosen_der, callback=seen.append, options=options)
    assert (result.nit, result.status, result.success) == (5, 1, False)
    assert "maxiter" in result.message
    np.testing.assert_array_equal(result.allvecs, [START, *seen])
    np.testing.assert_array_equal(result.x, seen[4])

    def stop(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        if intermediate_result.nit == 3:
            raise StopIteration

    result = solve(rosen, jac=rosen_der, callback=stop)
    assert (result.nit, result.status, result.success) == (3, 99, False)
    np.testing.assert_array_equal(result.x, seen[2])


def test_tolerances():
    def quartic(**keywords):
        return solve(lambda x: np.sum(x**4), jac=lambda x: 4 * x**3, **keywords)

    loose, tight = quartic(tol=1e-2), quartic(tol=1e-2, options={"gtol": 1e-9})
    assert np.linalg.norm(tight.jac) <= 1e-9 < np.linalg.norm(loose.jac) <= 1e-2
    refined = quartic(tol=1e-2, options={"xtol": 1e-6, "return_all": True})
    assert refined.success and refined.nit > loose.nit
    assert np.mean(np.abs(refined.allvecs[-1] - refined.allvecs[-2])) <= 1e-6
    capped = quartic(tol=1e-2, options={"xtol": 0, "maxiter": loose.nit + 1})
    assert capped.success and capped.nit == loose.nit + 1


def test_other_options(capsys):
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options: ftol"):
        result = solve(rosen, options={"ftol": 1, "disp": True, "maxiter": -1})
    assert result.status == 1 and result.nit == 0
    assert result.message in capsys.readouterr().out

    fun = Counted(rosen)
    solve(fun, options={"eps": 0.25, "maxiter": 0})
    assert (-1.2, 1.25) in fun.points

    inverse = Counted(lambda x, v: v / [1.0, 1e6])
    result = solve(lambda x: x**2 @ [1.0, 1e6], options={"preconditioner": inverse})
    assert result.success and inverse.points
    np.testing.assert_allclose(result.x, 0, atol=1e-8)


@pytest.mark.parametrize(
    ("unit", "start", "bounds"),
    [(1, 1e-4, None), (1, 0, None), (1e-8, 1e-4, None), (1e-4, 0, [(0, None)] * 3)],
)
def test_differences_find_the_scale_of_a_small_parameter(unit, start, bounds):
    t = np.linspace(0, 5e4, 60)
    y = 3 * np.exp(-8e-5 * t) + 0.5 + np.random.default_rng(0).normal(0, 0.02, 60)

    def residual(p):
        return p[0] * np.exp(-p[1] / unit * t) + p[2] - y

    units = np.array([1, 1e-4 * unit, 1])
    best = optimize.least_squares(lambda p: residual(p * units), [3, 0.8, 0.5], "cs", xtol=1e-15)
    with np.errstate(all="ignore"):
        result = solve(lambda p: np.sum(residual(p) ** 2), [1, start * unit, 0], bounds=bounds)
    assert result.success
    np.testing.assert_allclose(result.x / units, best.x, rtol=1e-6)


@pytest.mark.parametrize(("centre", "width"), [(5000, 1e-2), (1e-12, 1), (0, 1e-12)])
def test_the_step_follows_the_function_and_not_the_size_of_x(centre, width):
    def fun(x):
        u = (x[0] - centre) / width + 0.5
        return 7 + np.exp(u) - 2 * u

    with np.errstate(over="ignore"):
        result = solve(lambda x: fun(x) + x[1] ** 2, [centre, 1], options={"maxiter": 0})
    np.testing.assert_allclose(result.jac, [(np.exp(0.5) - 2) / width, 2], rtol=1e-7)


def test_a_relative_step_stays_relative_below_one():
    t = np.linspace(0, 2e-5, 50)

    def misfit(p):
        return np.sum((p[0] * np.exp(-t / p[1]) - 2 * np.exp(-t / 4e-6)) ** 2)

    options = {"finite_diff_rel_step": 1e-5}
    with np.errstate(over="ignore"):
        result = solve(misfit, [1, 1e-5], jac="3-point", options=options)
    assert result.success and result.min_curvature > 0
    np.testing.assert_allclose(result.x, [2, 4e-6], rtol=1e-7)

    # Here the steps shrink with x, until the loss no longer feels them.
    result = solve(lambda x: np.sum(np.cosh(x)), [1, -2], options=options)
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-5)


@pytest.mark.parametrize("x0", [(0.0, -3e-7), (0.5, 1e20)])
@pytest.mark.parametrize("options", [{"finite_diff_rel_step": [1e-3, 1e-4]}, {"eps": 1e-3}])
def test_differences_visit_the_points_that_scipys_do(x0, options):
    ours, theirs = Counted(np.sum), Counted(np.sum)
    solve(ours, x0, options=options | {"maxiter": 0})
    steps = {"rel_step": options.get("finite_diff_rel_step"), "abs_step": options.get("eps")}
    approx_derivative(theirs, x0, "3-point", **steps)
    np.testing.assert_allclose(sorted(set(ours.points)), sorted(theirs.points), rtol=1e-15)


def test_a_start_that_is_not_finite_is_a_status():
    result = solve(lambda x: np.nan)
    assert not result.success and result.status == jaxnc.Status.NOT_FINITE


def test_a_new_function_of_the_same_size_compiles_nothing(caplog):
    solve(rosen, jac=rosen_der, tol=1e-6)
    solve(saddle, [0, 0], tol=1e-6)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        result = solve(lambda x: np.sum(np.cosh(x)), tol=1e-7, options={"maxiter": 99})
        assert result.success and not caplog.records
        jax.jit(lambda x: x + 1)(1)
        assert caplog.records


@pytest.mark.parametrize("jac", [None, rosen_der])
@pytest.mark.parametrize(
    ("bounds", "active"),
    [
        ([(None, 0.5), (0, None)], [1, 0]),
        (optimize.Bounds([0.5, 0.25 - 1e-7], [0.5, 0.25 + 1e-6]), [-1, 0]),
    ],
)
def test_no_call_or_difference_leaves_the_bounds(jac, bounds, active):
    fun, gradient = Counted(rosen), jac and Counted(jac)
    result = solve(fun, [2, -1], jac=gradient, bounds=bounds)
    assert result.success
    assert result.x[0] == 0.5 and result.x[1] == pytest.approx(0.25, abs=1e-9)
    assert result.active.tolist() == active
    assert result.min_curvature == pytest.approx(200, rel=1e-2)
    points = np.array(fun.points + (gradient.points if jac else []))
    if isinstance(bounds, list):
        bounds = optimize.Bounds([-np.inf, 0], [0.5, np.inf])
        assert result.jac[0] == pytest.approx(-1, abs=1e-6)
    assert ((bounds.lb <= points) & (points <= bounds.ub)).all()


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"bounds": [(0, 1)] * 3}, "bounds must be .* each of the 2 entries"),
        ({"bounds": (0, 1)}, "bounds must be .* pairs"),
        ({"bounds": [(0, 1), (2, 1)]}, r"bounds leave no room for x0\[1\]"),
        ({"bounds": optimize.Bounds(np.nan, 1)}, r"bounds leave no room for x0\[0\]"),
        ({"constraints": {"type": "eq", "fun": sum}}, "without constraints"),
        ({"constraints": optimize.LinearConstraint([1, 1], 0, 1)}, "without constraints"),
        ({"x0": [1j, 2]}, "x0 must be a real vector"),
        ({"fun": lambda x: x}, "fun must return a real scalar"),
        ({"fun": lambda x: (rosen(x), rosen_der(x))}, "pass jac=True"),
        ({"jac": True}, "jac=True needs"),
        ({"jac": lambda x: np.ones(3)}, "jac must have the shape of x0"),
        ({"hess": lambda x: np.ones((3, 3))}, "hess must return shape"),
        ({"hess": "4-point"}, "hess must be one of"),
        ({"tol": -1}, "tol must be at least 0"),
        ({"options": {"eps": 0}}, "eps must be a positive"),
    ],
)
def test_bad_input_is_refused_by_name(keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve(**{"fun": rosen} | keywords)
