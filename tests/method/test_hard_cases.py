"""Losses on which minimisers commonly claim a false minimum. All run with default options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc import Status


def rosen(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def waves(rows, columns):
    i, j = np.arange(1, rows + 1)[:, None], np.arange(1, columns + 1)
    return np.sin(i * j + j)


def near(target, tolerance, either_sign=False):
    def check(fun, x):
        np.testing.assert_allclose(np.abs(x) if either_sign else x, target, rtol=0, atol=tolerance)

    return check


def has_value(target, tolerance):
    def check(fun, x):
        assert abs(fun(jnp.asarray(x, jnp.float64)) - target) <= tolerance

    return check


def strict_minimiser(tolerance):
    def check(fun, x):
        polished = jnp.asarray(x, jnp.float64)
        gradient, hessian = jax.jit(jax.grad(fun)), jax.jit(jax.hessian(fun))
        for _ in range(8):
            polished -= np.linalg.solve(hessian(polished), gradient(polished))
        assert np.linalg.norm(gradient(polished)) < 1e-10
        assert np.linalg.eigvalsh(hessian(polished))[0] > 0
        np.testing.assert_allclose(x, polished, rtol=0, atol=tolerance)

    return check


def zero_factorisation(x):
    target = 1 / (1 + np.abs(np.arange(8)[:, None] - np.arange(6)))
    return jnp.sum((x[:16].reshape(8, 2) @ x[16:].reshape(6, 2).T - target) ** 2) / 2


def tanh_network(p):
    (a, w, b), t = p.reshape(3, 3), jnp.linspace(-2, 2, 40)
    fit = jnp.tanh(t[:, None] * w + b) @ a
    return jnp.mean((fit - jnp.sin(2 * t + 1)) ** 2) / 2 + 1e-2 * p @ p / 2


def hidden(negative, least, n=1000):
    d = np.concatenate([[negative], np.linspace(least, 1, n - 1)])
    return lambda x: jnp.sum(d * x**2 / 2 - negative * x**4 / 4)


def badly_conditioned(x):
    return jnp.sum(10.0 ** np.arange(11) * (x - 1) ** 2) / 2


def logistic(x):
    features = waves(200, 10)
    signs = np.sign(features.sum(axis=1) + 2 * np.cos(np.arange(1, 201) ** 2))
    margins = (signs[:, None] * features).astype(np.float32) @ x
    return jnp.mean(jax.nn.softplus(-margins)) + 1e-2 * x @ x / 2


def symmetric_factorisation(x):
    u, index = x.reshape(6, 2), np.arange(1, 7, dtype=np.float32)
    return jnp.sum((u @ u.T - np.minimum.outer(index, index)) ** 2) / 4


def huber(x):
    return jnp.sum(jnp.where(jnp.abs(x) <= 1, x**2 / 2, jnp.abs(x) - 0.5))


def shifted_cosh(x):
    return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0, 3.0])))


AXIS = np.eye(1000)[0]
DOUBLE = {
    "exact_saddle": (
        lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4 / 2,
        [0, 0],
        near([0, 1], 1e-2, either_sign=True),
    ),
    "exact_maximum": (
        lambda x: jnp.sum((x**2 - 1) ** 2),
        np.zeros(10),
        near(1, 1e-2, either_sign=True),
    ),
    "stable_manifold": (
        lambda x: (x[0] - 1) ** 2 + (1 - 2 * x[0]) * x[1] ** 2 + 2 * x[1] ** 4,
        [-2, 0],
        near([1.5, 0.5**0.5], 1e-2, either_sign=True),
    ),
    "zero_factorisation": (zero_factorisation, np.zeros(28), has_value(0.615068, 1e-4)),
    "zero_tanh_network": (tanh_network, np.zeros(9), strict_minimiser(5e-2)),
    "hidden_eigenvalue": (hidden(-1e-4, 1e-2), 1 - AXIS, near(AXIS, 5e-2, either_sign=True)),
    "deeply_hidden_eigenvalue": (hidden(-1e-6, 1e-4), 1 - AXIS, near(AXIS, 5e-2, either_sign=True)),
    "tiny_saddle": (
        lambda x: 1e-14 * (x[0] ** 2 - x[1] ** 2 + x[1] ** 4 / 2),
        [1, 0],
        near([0, 1], 1e-2, either_sign=True),
    ),
    "offset_saddle": (
        lambda x: 1e12 + 1e-4 * (x[0] ** 2 - x[1] ** 2 + x[1] ** 4 / 2),
        [0, 0],
        near([0, 1], 1e-2, either_sign=True),
    ),
    "wide_saddle": (
        lambda x: (x[0] / 1e6) ** 2 + ((x[1] / 1e6) ** 2 - 1) ** 2,
        [0, 0],
        near([0, 1e6], 1e4, either_sign=True),
    ),
    "quartic_saddle": (
        lambda x: x[0] ** 2 - x[1] ** 4 + x[1] ** 6,
        [1, 0],
        near([0, (2 / 3) ** 0.5], 1e-2, either_sign=True),
    ),
    "monkey_saddle": (
        lambda x: x[0] ** 3 - 3 * x[0] * x[1] ** 2 + (x @ x) ** 2,
        [0, 0],
        has_value(-27 / 256, 1e-6),
    ),
    "inflection": (lambda x: jnp.sum(x**3 + x**4), [0.3], near(-0.75, 1e-2)),
    "deep_zero_product": (lambda x: (jnp.prod(x) - 1) ** 2, np.zeros(4), has_value(0, 1e-8)),
    "quartic_minimum": (lambda x: jnp.sum((x - 1) ** 4), [2, 3, 4, 5, 6], near(1, 1e-1)),
    "quartic_at_origin": (lambda x: jnp.sum(x**4), [2, -3, 4], near(0, 1e-1)),
    "constant": (lambda x: 3, [1, 2, 3], near([1, 2, 3], 0)),
    "zero_pivot": (
        lambda x: (x[0] ** 2 - x[1] ** 2) / 2 + jnp.sum(x**4) / 4 + jnp.sum(x),
        [0, 0],
        near([-0.682328, -1.324718], 1e-2),
    ),
    "huber_far_out": (huber, [100, -200, 300], near(0, 1e-2)),
    "tiny_huber": (lambda x: 1e-12 * huber(x), [1e4, -2e4, 3e4], near(0, 1e-2)),
    "tiny_f": (lambda x: 1e-12 * rosen(x), [-1.2, 1], near(1, 1e-2)),
    "huge_f": (lambda x: 1e30 * rosen(x), [-1.2, 1], near(1, 1e-2)),
    "huge_x": (lambda x: rosen(x / 1e6), [-1.2e6, 1e6], near(1e6, 1e4)),
    "tiny_x": (lambda x: rosen(x * 1e8), [-1.2e-8, 1e-8], near(1e-8, 1e-10)),
    "mixed_x": (
        lambda x: rosen(x * jnp.array([1e4, 1e-4])),
        [-1.2e-4, 1e4],
        has_value(0, 1e-4),
    ),
    "shifted_x": (lambda x: rosen(x - 1e6), [1e6 - 1.2, 1e6 + 1], near(1e6 + 1, 1e-2)),
    "offset_f": (lambda x: rosen(x) + 1e8, [-1.2, 1], near(1, 1e-2)),
    "vast_offset_f": (lambda x: rosen(x) + 1e18, [-1.2, 1], near(1, 1e-2)),
    "cancelled_offset": (lambda x: jnp.sum(jnp.cosh(x - 1) - 1), [-1.2, 3], near(1, 1e-2)),
    "condition_1e10": (badly_conditioned, np.zeros(11), near(1, 1e-2)),
    "tiny_condition_1e10": (lambda x: 1e-10 * badly_conditioned(x), np.zeros(11), near(1, 1e-2)),
    "huge_first_gradient": (shifted_cosh, [41, -30, 0], near([1, 2, 3], 1e-3)),
    "tiny_f_huge_first_gradient": (
        lambda x: 1e-12 * shifted_cosh(x),
        [41, -30, 0],
        near([1, 2, 3], 1e-3),
    ),
    "log_barrier": (lambda x: jnp.sum(x - jnp.log(x)), [10, 30, 0.1], near(1, 1e-2)),
    "exp_overflow": (lambda x: jnp.sum(jnp.exp(x) - 2 * x), [-30, -10], near(np.log(2), 1e-2)),
    "infinite_hessian": (lambda x: jnp.sum(jnp.abs(x) ** 1.5 - 1.5 * x), [0, 4], near(1, 1e-2)),
}
SINGLE = {
    "rosenbrock": (rosen, [-1.2, 1], near(1, 2e-2)),
    "logistic": (logistic, np.zeros(10), strict_minimiser(3e-2)),
    "factorisation": (symmetric_factorisation, waves(6, 2).ravel() / 10, has_value(0.242824, 1e-3)),
    "offset_f": (lambda x: rosen(x) + 1e5, [-1.2, 1], near(1, 2e-2)),
    "tiny_f": (lambda x: 1e-20 * rosen(x), [-1.2, 1], near(1, 2e-2)),
    "overflowing_square": (shifted_cosh, [70, -30, 0], near([1, 2, 3], 1e-2)),
    **{name: DOUBLE[name] for name in ("exact_maximum", "hidden_eigenvalue", "exp_overflow")},
}


@pytest.mark.parametrize("name", DOUBLE)
def test_double_precision(name):
    fun, x0, check = DOUBLE[name]
    result = jaxnc.minimize(fun, np.asarray(x0, np.float64))
    assert result.success, result
    check(fun, np.asarray(result.x))


@pytest.mark.parametrize("name", SINGLE)
def test_single_precision(name):
    fun, x0, check = SINGLE[name]
    with jax.enable_x64(False):
        result = jaxnc.minimize(fun, np.asarray(x0, np.float32))
        assert result.success, result
        x = np.asarray(result.x)
    assert x.dtype == np.float32
    check(fun, x)


HOPELESS = {
    "nan_value": (lambda x: x @ x + jnp.nan, [1, 2], Status.NOT_FINITE),
    "nan_gradient": (
        lambda x: jnp.sqrt(x @ x) + jnp.sum((x - 1) ** 2),
        np.zeros(4),
        Status.NOT_FINITE,
    ),
    "outside_the_domain": (
        lambda x: jnp.where(jnp.all(x > 0), jnp.sum(x - jnp.log(x)), jnp.inf),
        [-1, 2],
        Status.NOT_FINITE,
    ),
    "unbounded_linear": (lambda x: x[0] + 2 * x[1] + 3 * x[2], np.zeros(3), Status.UNBOUNDED),
    "unbounded_saddle": (lambda x: x[0] ** 2 - x[1] ** 2, [1, 0], Status.UNBOUNDED),
    "unbounded_valley": (lambda x: x[0] ** 2 + x[1], [1, 0], Status.UNBOUNDED),
    "unbounded_cubic": (lambda x: jnp.sum(x**3), [1], Status.UNBOUNDED),
    "unbounded_logarithm": (lambda x: -jnp.sum(jnp.log(x)), [1, 2], Status.UNBOUNDED),
    "overflow_downwards": (lambda x: -jnp.sum(jnp.exp(x)), [0, 1], Status.UNBOUNDED),
    "edge_of_the_domain": (
        lambda x: jnp.where(x[0] >= 1, x @ x, jnp.nan),
        [3, 2],
        Status.STALLED,
    ),
}


@pytest.mark.parametrize("name", HOPELESS)
def test_hopeless_cases_get_a_status_and_the_best_point(name):
    fun, x0, status = HOPELESS[name]
    x0 = np.asarray(x0, np.float64)
    result = jaxnc.minimize(fun, x0)
    assert result.status == status, result
    assert not result.success
    if status == Status.NOT_FINITE:
        np.testing.assert_array_equal(result.x, x0)
    else:
        assert np.isfinite(result.fun)
        assert result.fun < fun(x0)
        assert result.fun == pytest.approx(float(fun(result.x)))
    assert result.cost < 10_000


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_start_at_the_solution_or_at_an_earlier_result_succeeds(dtype):
    c = np.array([0.3, 3, 5, 7, 11], dtype)

    def fun(x):
        return jnp.sum(jnp.exp(x) - c * x)

    earlier = jaxnc.minimize(fun, np.zeros(5, dtype))
    for result in earlier, jaxnc.minimize(fun, np.log(c)), jaxnc.minimize(fun, earlier.x):
        assert result.success, result
        np.testing.assert_allclose(result.x, np.log(c), atol=np.finfo(dtype).eps ** 0.5)


def test_a_zero_tolerance_is_met_only_by_a_zero_gradient():
    b = np.array([-2, 0.7, 3, 10])
    result = jaxnc.minimize(
        lambda x: jnp.sum(jnp.cosh(x) - b * x), np.zeros(4), gtol=0.0, max_steps=60
    )
    np.testing.assert_allclose(result.x, np.arcsinh(b), rtol=0, atol=1e-6)
    assert result.success == (result.grad_norm == 0)


@pytest.mark.parametrize("size", [1e-4, 0.0])
def test_a_deep_linear_network_leaves_tiny_weights(size):
    rng = np.random.default_rng(0)
    target = np.outer(rng.normal(size=10), rng.normal(size=10)).astype(np.float32)
    weights = [(size * rng.normal(size=(10, 10))).astype(np.float32) for _ in range(3)]
    with jax.enable_x64(False):
        result = jaxnc.minimize(lambda w: jnp.mean((w[0] @ w[1] @ w[2] - target) ** 2), weights)
        assert result.fun < 1e-4, result


def test_a_flat_point_says_so():
    assert "flat" in jaxnc.minimize(lambda x: 3, [1.0, 2.0, 3.0]).message


@pytest.mark.parametrize("start", [0.0, 0.5], ids=["saddle", "ordinary"])
@pytest.mark.parametrize("hvp", ["auto", "forward"])
def test_frozen_and_unused_parameters_never_move(start, hvp):
    def fun(x):
        free, frozen = x[:20], jax.lax.stop_gradient(x[20])
        return (
            jnp.sum(jnp.linspace(1, 2, 20) * (free**2 - 1) ** 2) * (1 + frozen) + (frozen - 5) ** 2
        )

    result = jaxnc.minimize(fun, np.full(22, start), hvp=hvp)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x[:20]), 1, atol=1e-6)
    np.testing.assert_array_equal(result.x[20:], start)


def saddle(x, d, scale, offset):
    """Its minimum has the last entry at ±1, where that entry of d is −1."""
    return offset + scale * jnp.sum(d * x**2 / 2 + jnp.maximum(-d, 0) * x**4 / 4)


@pytest.mark.parametrize(
    ("dtype", "stiffness", "scale", "offset", "options"),
    [
        (np.float64, 1e8, 1.0, 0.0, {}),
        (np.float64, 1e12, 1.0, 0.0, {}),
        (np.float64, 1e10, 1.0, 0.0, {"gtol": 1e-5}),
        (np.float64, 4, 1e-170, 0.0, {}),
        (np.float64, 4, 1e170, 0.0, {}),
        (np.float64, 1e4, 1.0, 1e8, {"max_step_norm": 1e-4}),
        (np.float32, 4, 1e-18, 0.0, {}),
        (np.float32, 4, 1e-22, 0.0, {}),
        (np.float32, 4, 1e20, 0.0, {}),
        (np.float32, 1e4, 1.0, 1e3, {"max_step_norm": 1e-2}),
    ],
)
def test_a_saddle_is_left_at_any_scale(dtype, stiffness, scale, offset, options):
    args = (np.array([stiffness, 1, 2, 3, -1], dtype), scale, offset)
    for seed in range(3):
        key = jax.random.key(seed)
        result = jaxnc.minimize(saddle, np.zeros(5, dtype), args, key=key, **options)
        assert result.success, result
        assert abs(result.x[-1]) == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize(("origin", "unit"), [(1000.0, 1.0), (0.0, 1e-4)])
def test_an_inflection_is_left_wherever_it_lies(origin, unit):
    def fun(x, origin, unit):
        return jnp.sum(((x - origin) / unit) ** 3 + ((x - origin) / unit) ** 4)

    result = jaxnc.minimize(fun, np.full(5, origin), (origin, unit))
    assert result.fun < -0.1


def test_a_stall_on_a_tiny_loss_is_no_success():
    def fun(x):
        return jnp.where(x[0] > 0, 1e-18 * (x[0] + (x[1] - 5) ** 2), jnp.inf)

    assert jaxnc.minimize(fun, [0.1, 0.0]).status == Status.STALLED
