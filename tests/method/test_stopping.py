"""How runs end: limits, noise, kinks, batches, and what a success certifies."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxnc
from jaxnc import Status
from jaxnc.preconditioners import Dense, LimitedMemory


def wells(x):
    return jnp.sum(jnp.linspace(1, 30, x.size) * (x**2 - 1) ** 2) + jnp.sum(x[1:] * x[:-1])


def random_loss(x, matrix, weights, tilt):
    return x @ matrix @ x / 2 + jnp.sum(x**4) / 4 + jnp.sum(jnp.cos(weights @ x)) + tilt @ x


@pytest.mark.parametrize("preconditioner", [None, LimitedMemory(), Dense()])
def test_every_success_agrees_with_a_dense_eigenvalue_check(preconditioner):
    hessian, gradient = jax.jit(jax.hessian(random_loss)), jax.jit(jax.grad(random_loss))
    for seed in range(60):
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(12, 12)) * 10 ** rng.uniform(-2, 1)
        # With no tilt, the origin is stationary.
        args = (matrix + matrix.T, rng.normal(size=(5, 12)), rng.normal(size=12) * (seed % 2))
        x0 = rng.normal(size=12) * (seed % 4 > 1)
        result = jaxnc.minimize(random_loss, x0, args, preconditioner=preconditioner)
        leftmost = np.linalg.eigvalsh(hessian(result.x, *args))[0]
        assert result.success, result
        assert np.linalg.norm(gradient(result.x, *args)) < 1e-5
        assert leftmost > 0
        assert result.curvature_bound - 1e-9 <= leftmost <= result.min_curvature + 1e-9
        assert result.curvature_bound > -1e-5


@pytest.mark.parametrize(
    "options",
    [{}, {"preconditioner": LimitedMemory()}, {"method": "paper", "check_curvature": True}],
)
def test_max_cost_is_a_hard_cap_and_a_cut_probe_is_no_success(options):
    whole = jaxnc.minimize(wells, np.zeros(8), **options)
    assert whole.success
    for cap in np.unique(np.floor(np.geomspace(1, whole.cost - 1, 60)) + 0.5):
        result = jaxnc.minimize(wells, np.zeros(8), max_cost=cap, **options)
        assert result.cost <= cap
        assert result.status == Status.MAX_COST
        assert result.fun == pytest.approx(float(wells(result.x)))
        assert result.fun <= wells(np.zeros(8))


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_max_steps_is_exact(method):
    x0 = np.linspace(-3, 2, 8)
    whole = jaxnc.minimize(wells, x0, method=method, gtol=1e-6)
    for limit in range(int(whole.nit) + 1):
        result = jaxnc.minimize(wells, x0, method=method, gtol=1e-6, max_steps=limit)
        assert result.nit == limit
        assert result.status == (Status.CONVERGED if limit == whole.nit else Status.MAX_STEPS)


def test_a_saddle_with_no_step_left_is_no_success():
    assert jaxnc.minimize(wells, np.zeros(8), max_steps=0).status == Status.MAX_STEPS


@pytest.mark.parametrize("method", ["adaptive", "curvilinear", "paper", "paper-curvilinear"])
def test_no_trial_is_further_than_max_step_norm(method):
    iterates, distances = [np.full(4, 0.01)], []

    def watched(x):
        jax.debug.callback(lambda x: distances.append(np.linalg.norm(x - iterates[-1])), x)
        return wells(x)

    def keep(record):
        jax.effects_barrier()
        iterates.append(np.asarray(record.x))

    result = jaxnc.minimize(watched, iterates[0], method=method, max_step_norm=0.1, callback=keep)
    assert result.success
    assert 0.05 < max(distances) <= 0.1 * (1 + 1e-12)


def test_a_bad_member_neither_spoils_nor_stalls_a_batch():
    def fun(x, wall, poison):
        return wall * jnp.sum(x**4) - jnp.sum(x**2) + poison

    walls, poisons = jnp.array([0.5, 0.5, 0.0, 2.0]), jnp.array([0, jnp.nan, 0, 0])
    batch = jax.vmap(lambda *args: jaxnc.minimize(fun, jnp.zeros(3), args))(walls, poisons)
    expected = [Status.CONVERGED, Status.NOT_FINITE, Status.UNBOUNDED, Status.CONVERGED]
    np.testing.assert_array_equal(batch.status, expected)
    np.testing.assert_allclose(np.abs(batch.x[::3]), [[1] * 3, [0.5] * 3], atol=1e-8)
    assert batch.cost[1] == 1
    assert batch.cost.max() < 500


def classifier(activation, dtype):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(300, 8)).astype(dtype)
    labels = np.argmax(np.sin(inputs[:, :3]) + 0.3 * rng.normal(size=(300, 3)), axis=1)

    def loss(layers):
        logits = activation(inputs @ layers[0]) @ layers[1]
        fit = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
        return jnp.mean(fit) + 1e-3 * optax.tree.norm(layers, squared=True)

    return loss, [(rng.normal(size=shape) / 3).astype(dtype) for shape in ((8, 12), (12, 3))]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_relu_network_ends_in_good_time_near_its_final_loss(dtype):
    loss, layers = classifier(jax.nn.relu, dtype)
    result = jaxnc.minimize(loss, layers)
    assert result.status == Status.STALLED
    assert "no longer falling" in result.message
    assert result.cost < 5000
    assert result.fun < 1.01 * jaxnc.minimize(loss, result.x).fun


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_smooth_network_converges_and_so_does_a_restart(dtype):
    loss, layers = classifier(jnp.tanh, dtype)
    result = jaxnc.minimize(loss, layers)
    assert result.success, result
    assert jaxnc.minimize(loss, result.x).success


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_symmetry_does_not_hide_a_minimum(dtype):
    target = (10 * np.random.default_rng(0).random((60, 40))).astype(dtype)

    def fun(factors):
        misfit = jnp.sum((factors[0] @ factors[1] - target) ** 2)
        return misfit + 0.1 * optax.tree.norm(factors, squared=True)

    result = jaxnc.minimize(fun, [np.zeros((60, 3), dtype), np.zeros((3, 40), dtype)])
    values = np.linalg.svd(target.astype(float), compute_uv=False)
    best = np.sum(values[3:] ** 2) + np.sum(0.2 * values[:3] - 0.01)
    assert result.success, result
    assert result.fun == pytest.approx(best, rel=1e-5)
    assert jaxnc.minimize(fun, result.x).success


def test_a_long_slow_tail_ends_and_says_that_the_loss_was_still_falling():
    problem = jaxnc.problems.get("pinn")
    points, source = problem.args
    result = jaxnc.minimize(
        problem.fun, problem.x0, (points, 20 * source * jnp.sin(9 * points)), preconditioner=None
    )
    assert result.status == Status.STALLED
    assert "still falling" in result.message
    assert result.cost < 100_000


def test_a_slow_approach_to_a_degenerate_minimum_is_not_a_stall():
    problem = jaxnc.problems.get("NONDQUAR")
    result = jaxnc.minimize(problem.fun, problem.x0, problem.args)
    assert result.success, result
    assert result.fun < 1e-15


def test_the_rule_for_slow_runs_does_not_override_gtol():
    loss, layers = classifier(jax.nn.relu, np.float64)
    # Rounding decides the path across kinks, so one run's count of steps shows nothing.
    starts = [optax.tree.scale(scale, layers) for scale in (0.9, 1.0, 1.1, 1.2)]
    default = [jaxnc.minimize(loss, x) for x in starts]
    patient = [jaxnc.minimize(loss, x, gtol=1e-9, max_cost=10_000) for x in starts]
    assert any("levelled off" in run.message for run in default)
    for run in patient:
        assert "Reached max_cost" in run.message or "still above gtol" in run.message
        assert not run.success
    assert sum(run.nit for run in patient) > sum(run.nit for run in default)


def test_a_chain_of_slow_saddles_is_not_taken_for_a_stall():
    scales = 0.1 ** np.arange(8)
    result = jaxnc.minimize(lambda x: 100 + jnp.sum(scales * (x**2 - 1) ** 2), np.full(8, 1e-9))
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), 1, atol=1e-3)


def test_a_noise_floor_ends_the_run_soon():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 5, 150)).astype(np.float32)
    y = (np.sin(2 * t) + 0.1 * rng.normal(size=150)).astype(np.float32)

    def gaussian_process(p):
        kernel = jnp.exp(p[0] - (t[:, None] - t) ** 2 * jnp.exp(p[1])) + jnp.exp(p[2]) * np.eye(150)
        root = jnp.linalg.cholesky(kernel.astype(p.dtype))
        whitened = jax.scipy.linalg.solve_triangular(root, y, lower=True)
        return whitened @ whitened / 2 + jnp.sum(jnp.log(jnp.diag(root)))

    with jax.enable_x64(False):
        result = jaxnc.minimize(gaussian_process, np.zeros(3, np.float32))
    exact = jaxnc.minimize(gaussian_process, np.zeros(3))
    assert exact.success
    assert result.cost < 300
    np.testing.assert_allclose(result.x, exact.x, atol=0.05)


def test_a_wrong_gradient_stalls_without_raising_the_loss():
    @jax.custom_jvp
    def fun(x):
        return x @ x

    fun.defjvp(lambda x, v: (x[0] @ x[0], -2 * x[0] @ v[0]))
    result = jaxnc.minimize(fun, [1.0, 2.0])
    assert (result.status, result.fun) == (Status.STALLED, 5)


def test_curvature_that_cannot_be_checked_or_used_is_no_success():
    def run(factor):
        return jaxnc.minimize(
            lambda x, _: x @ x, np.zeros(2), (factor,), hvp=lambda x, v, factor: factor * v
        )

    assert run(2.0).success
    assert run(np.nan).status == Status.NOT_FINITE
    assert run(-2.0).status == Status.STALLED


def rosenbrock_in(x, units):
    x = x / units
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("units", [(1, 1e6), (1e6, 1), (1e-3, 1e3)])
def test_a_slope_in_much_larger_units_is_followed(units):
    units = np.float32(units)
    result = jaxnc.minimize(rosenbrock_in, np.float32([-1.2, 1]) * units, (units,))
    assert result.success, result
    np.testing.assert_allclose(result.x / units, 1, atol=0.02)


@pytest.mark.parametrize("preconditioner", [None, LimitedMemory(), Dense()])
@pytest.mark.parametrize(("dtype", "decades"), [(np.float32, 3), (np.float64, 6)])
def test_mixed_units_never_give_a_false_success(dtype, decades, preconditioner):
    rng, successes = np.random.default_rng(0), 0
    for _ in range(20):
        units = (10 ** rng.uniform(-decades, decades, 3)).astype(dtype)
        x0 = np.array([1.2, 0.5, 2], dtype) * units
        result = jaxnc.minimize(
            rosenbrock_in, x0, (units,), preconditioner=preconditioner, max_cost=20_000
        )
        assert not result.success or result.fun < 1e-3, (units, result)
        successes += result.success
    assert successes >= 15


def test_the_bracket_is_of_h_itself_whatever_the_preconditioner():
    def fun(x, a):
        return jnp.sum(jnp.cosh(a @ x - 1))

    a = np.random.default_rng(0).normal(size=(300, 120)) * np.logspace(0, -1.5, 120)
    guided = jaxnc.minimize(fun, np.zeros(120), (a,), preconditioner=Dense(), gtol=1e-6)
    least = np.linalg.eigvalsh(jax.hessian(fun)(guided.x, a))[0]
    assert guided.success and 0 < guided.curvature_bound <= least <= guided.min_curvature
