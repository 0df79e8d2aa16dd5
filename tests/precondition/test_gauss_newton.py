import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc._linalg import damped
from jaxnc._precondition import geodesic
from jaxnc.data import by_row
from jaxnc.preconditioners import GaussNewton

TIMES = np.linspace(0, 4, 25)
ANSWER, START = np.array([3.0, 0.7, 2.5, 0.4]), np.array([0.5, 2.0, 1.5, 1.0])


def ringing(p, t):
    return p[0] * jnp.exp((1j * p[2] - p[1]) * t) + p[3]


CLEAN = np.asarray(ringing(ANSWER, TIMES))
NOISY = CLEAN + 0.05 * np.random.default_rng(0).normal(size=(25, 2)) @ [1, 1j]
BOXES = {"none": (np.full(4, -np.inf), np.full(4, np.inf)), "tight": (np.zeros(4), [2.5, 9, 9, 9])}


EVALUATED = []


@jax.custom_jvp
def watched(x):
    def note(x):
        EVALUATED.append(np.array(x))
        return x

    return jax.pure_callback(note, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


watched.defjvp(lambda x, v: (watched(*x), *v))


def misfit(x, y, units):
    prediction = by_row(ringing)(watched(x) * units, TIMES)
    return prediction - y, {"prediction": prediction}


@jax.jit
def fit(y, units, box, max_cost):
    fun, x0 = jaxnc.sum_of_squares(misfit), START / units
    return jaxnc.minimize(fun, x0, (y, units), bounds=box, has_aux=True, max_cost=max_cost)


def run(y=NOISY, units=(1.0,) * 4, box="none", max_cost=np.inf):
    return fit(y, np.array(units), tuple(np.array(b, float) for b in BOXES[box]), float(max_cost))


def test_a_fit_finds_the_parameters_that_made_the_data():
    result = run(CLEAN)
    assert result.success and result.preconditioner == "gauss-newton" and result.nit <= 20
    np.testing.assert_allclose(result.x, ANSWER, rtol=1e-9)
    np.testing.assert_allclose(result.aux["prediction"], CLEAN, rtol=1e-8)


def test_the_steps_do_not_depend_on_the_units():
    units = np.array([1e-9, 1e6, 1.0, 1e12])
    early, scaled = run(max_cost=15), run(units=units, max_cost=15)
    assert early.nit == scaled.nit > 2
    np.testing.assert_allclose(scaled.x * units, early.x, rtol=1e-9)
    assert run(units=units).success
    np.testing.assert_allclose(run(units=units).x * units, run().x, rtol=1e-8)


def test_with_bounds_the_answer_meets_the_conditions_for_a_minimum():
    EVALUATED.clear()
    result = jax.block_until_ready(run(box="tight"))
    assert np.all(BOXES["tight"][0] <= EVALUATED) and np.all(
        np.max(EVALUATED, 0) <= BOXES["tight"][1]
    )
    assert result.success and list(result.active) == [1, 0, 0, 0] and result.jac[0] < 0
    np.testing.assert_allclose(result.jac[1:], 0, atol=1e-7)


@pytest.mark.parametrize("max_cost", [1, 2, 3, 5, 8, 13, 21])
def test_max_cost_holds_jacobians_and_corrections_too(max_cost):
    result = run(max_cost=max_cost)
    assert result.status == jaxnc.Status.MAX_COST and result.cost <= max_cost


def test_a_nan_in_the_data_gets_a_status_and_a_message():
    result = run(np.where(np.arange(25) == 7, np.nan, NOISY))
    assert result.status == jaxnc.Status.NOT_FINITE and "data" in result.message


def test_a_batch_of_fits_has_derivatives():
    def mean_of(y):
        return jaxnc.least_squares(lambda x: jnp.exp(x) - y, 0.0).x

    y = np.random.default_rng(0).uniform(1, 9, (3, 5))
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(mean_of)))(y)
    np.testing.assert_allclose(value, np.log(y.mean(1)), rtol=1e-8)
    np.testing.assert_allclose(slope, np.ones(5) / y.sum(1)[:, None], rtol=1e-6)


@pytest.mark.parametrize("shape", [(1, 1), (5, 4)], ids=["tiny", "wide"])
def test_a_product_of_factors_is_found_from_zero_where_the_jacobian_vanishes(shape):
    rank = 1 if shape == (1, 1) else 4
    target = np.random.default_rng(0).normal(size=shape)
    zeros = np.zeros((shape[0], rank)), np.zeros((rank, shape[1]))
    result = jaxnc.least_squares(lambda x: x[0] @ x[1] - target, zeros)
    assert result.success and result.preconditioner == "gauss-newton"
    np.testing.assert_allclose(result.x[0] @ result.x[1], target, atol=1e-7)


def test_the_true_hessian_takes_over_where_the_residual_is_large():
    # At x = 0, the residuals' own curvature cancels 99% of J'J (after Dennis and Schnabel, 10.2).
    def residual(x):
        return x + 1, 0.99 * x**2 + x - 1

    result = jaxnc.least_squares(residual, np.linspace(0.5, 1, 40))
    assert result.success and result.preconditioner == "gauss-newton" and result.nit <= 40
    np.testing.assert_allclose(result.x, 0, atol=1e-7)


def chosen(residual, x, *args, **keywords):
    solver = jaxnc.Solver(jaxnc.sum_of_squares(residual), **keywords)
    return jax.eval_shape(lambda x: solver._start(x, args)[1], x)._labels.preconditioner


def test_auto_weighs_the_cost_of_the_jacobian():
    def unit(x, t):
        return jnp.sum(jnp.tanh(x * t))

    x, t = np.ones(400), np.ones(2000)
    assert chosen(by_row(unit), x, t) == GaussNewton()
    assert chosen(jax.vmap(unit, (None, 0)), x, t) != GaussNewton()
    assert chosen(jnp.diff, np.ones(2000)) != GaussNewton()
    assert chosen(jnp.sin, np.ones(10**6)) != GaussNewton()
    assert chosen(lambda x: jnp.sum(x.reshape(10, -1) ** 2, 1), np.ones(10**5)) == GaussNewton()


def test_what_it_cannot_serve_is_refused_early():
    with pytest.raises(ValueError, match="needs a sum of squares"):
        jaxnc.minimize(lambda x: jnp.sum(x**2), np.ones(2), preconditioner=GaussNewton())
    with pytest.raises(ValueError, match="1,000,000 residuals and 1,000,000 parameters"):
        chosen(jnp.sin, np.ones(10**6), preconditioner=GaussNewton())
    state = jaxnc.Solver(jaxnc.sum_of_squares(jnp.sin)).init(np.ones(2))
    with pytest.raises(ValueError, match="needs a sum of squares"):
        jaxnc.Solver(jnp.sum).step(state)
    with pytest.raises(ValueError, match="max_bytes must be at least 1"):
        GaussNewton(max_bytes=0)


@functools.partial(jax.jit, static_argnums=0)
def bend(residual, x, longest):
    """The corrected step, the value there, and whether any look went further than `longest`."""
    r, matrix = residual(x), jax.jacfwd(residual)(x)
    inverse = damped.from_gram(matrix.T @ matrix, jnp.full(2, 1e-12))

    def look(s):
        there = residual(x + s)
        return jnp.where(jnp.linalg.norm(s) > longest, -jnp.inf, there @ there / 2), there @ matrix

    valley = geodesic.Valley(
        r @ r / 2, r @ matrix, inverse, look, lambda s: jnp.linalg.norm(s) <= longest
    )
    v = -inverse.times(valley.grad)
    bent = geodesic.corrected(valley, v, jnp.int32(16))
    return bent, look(bent.step)[0], jnp.sum(residual(x + v) ** 2) / 2


def parabola(x):
    return jnp.stack([1000 * (x[1] - x[0] ** 2), 1 - x[0]])


def test_a_correction_follows_a_valley_that_the_plain_step_leaves():
    bent, value, plain = bend(parabola, np.array([0.8, 0.64]), np.inf)
    assert plain > 100 and value < 1e-12 and (bent.share, bent.looks) == (1, 2)


def test_corrections_that_diverge_start_again_from_a_shorter_step():
    bent, value, plain = bend(parabola, np.array([-1.0, 1.0]), np.inf)
    assert plain > 1e6 and bent.share < 1
    np.testing.assert_allclose(value, 2 * (1 - bent.share) ** 2, rtol=1e-6)


def test_no_correction_looks_where_it_may_not():
    x = np.array([0.8, 0.64])  # the plain step has a length of 0.377, and the corrected one 0.412
    assert bend(parabola, x, 0.3)[0].looks == 0
    bent, value, _ = bend(parabola, x, 0.4)
    assert bent.looks > 0 and 0 <= value < 0.02
