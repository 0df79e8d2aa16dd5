"""Kinds of input on which a run is apt to claim too much, or to waste its work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxnc
from jaxnc import Status
from jaxnc.preconditioners import Sparse
from tests.method import applied_families
from tests.method.test_check import phase_field


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("n", "dtype", "options"),
    [(5000, "float32", {}), (2000, "float64", {"gtol": 1e-5}), (2000, "float64", {"ftol": 1e-3})],
)
def test_a_faint_saddle_on_a_fine_mesh_is_left(n, dtype, options):
    with jax.enable_x64(dtype == "float64"):
        result = jaxnc.minimize(phase_field, np.zeros(n, dtype), **options)
        assert result.success and result.fun == pytest.approx(9.42, abs=0.01)


def test_parameters_that_run_off_together_have_not_converged():
    t = np.linspace(0, 5, 40)

    def residual(p):
        return p[0] * jnp.exp(-p[1] * t) + p[2] - 3 * np.exp(-0.8 * t) - 0.5

    result = jaxnc.least_squares(residual, [1e-9, 1, 1e-9])
    if result.success:
        np.testing.assert_allclose(result.x, [3, 0.8, 0.5])
    else:
        assert result.status == Status.STALLED and "run far out" in result.message


def test_equal_components_of_a_mixture_are_parted_in_float32():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        data = np.float32(rng.choice([-2, 2], 120) + rng.normal(size=120))
        start = np.float32(np.repeat([data.mean(), data.std(), 0], 2))
        with jax.enable_x64(False):
            result = jaxnc.minimize(applied_families.mixture_loss, start, (data,))
            assert result.success and abs(result.x[0] - result.x[1]) > 3, seed


def test_a_deep_linear_completion_reaches_zero_in_float32():
    def loss(layers, target, seen):
        return jnp.sum((seen * (layers[2] @ layers[1] @ layers[0] - target)) ** 2) / 2

    for rng in map(np.random.default_rng, range(3)):
        u, v = np.linalg.qr(rng.normal(size=(2, 12, 3)))[0]
        args = np.float32(u * [8, 3, 1] @ v.T), np.float32(rng.random((12, 12)) < 0.6)
        with jax.enable_x64(False):
            result = jaxnc.minimize(
                loss, list(np.float32(1e-3 * rng.normal(size=(3, 12, 12)))), args
            )
            assert result.success and result.fun < 1e-6


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-6, "check_curvature": False}], ids=str)
def test_a_verdict_rests_on_the_args_of_its_own_call(options):
    solver = jaxnc.Solver(lambda x, centre: jnp.sum((x - centre) ** 2), **options)
    state = solver.step(solver.init(jnp.zeros(3), (0.1,)), (0.1,))
    assert not state.done
    result = solver.result(solver.run(state, (5.1,)))
    assert result.success
    np.testing.assert_allclose(result.x, 5.1)


def test_ftol_saves_half_of_the_work():
    weights = np.geomspace(1e-6, 1, 2000)

    def loss(x):
        return 1 + jnp.sum(weights * jnp.cosh(x - jnp.roll(x, 1) / 2))

    full, loose = (
        jaxnc.minimize(loss, np.ones(2000), check_curvature=False, ftol=ftol)
        for ftol in (None, 1e-3)
    )
    assert full.success and loose.success and loose.fun - full.fun < 2e-2
    assert loose.cost < full.cost / 2


def test_a_symmetry_costs_one_probe():
    i, j = np.triu_indices(7, 1)

    def energy(x):
        attraction = jnp.sum((x[i] - x[j]) ** 2, 1) ** -3
        return 4 * jnp.sum(attraction**2 - attraction)

    solver = jaxnc.Solver(energy, gtol=1e-7)
    for start in np.random.default_rng(0).uniform(-1, 1, (5, 7, 3)):
        found = solver.result(solver.run(solver.init(start)))
        again = solver.result(solver.run(solver.init(found.x)))
        assert again.success and again.singular and again.nhev == start.size


def test_a_path_does_not_creep_to_the_saddle_before_an_obstacle():
    def loss(z):
        controls, states = z[:, :2], jnp.concatenate([jnp.zeros((1, 4)), z[:, 2:]])
        _, _, heading, speed = ((states[1:] + states[:-1]) / 2).T
        rates = jnp.c_[speed * jnp.cos(heading), speed * jnp.sin(heading), controls]
        dynamics, end = jnp.diff(states, axis=0) - rates / 5, states[-1] - np.array([10, 0, 0, 0])
        inside = jnp.maximum(0, 1.5**2 - (z[:, 2] - 5) ** 2 - z[:, 3] ** 2)
        return jnp.sum(controls**2) / 5 + 5 * (jnp.sum(dynamics**2) + end @ end + inside @ inside)

    start = np.zeros((40, 6))
    start[:, 2], start[:, 5] = np.arange(1, 41) / 4, 1.25
    neighbours = scipy.sparse.eye_array(40) + scipy.sparse.eye_array(40, k=1)
    pattern = scipy.sparse.kron(neighbours, np.ones((6, 6)))
    result = jaxnc.minimize(loss, start, preconditioner=Sparse(pattern))
    assert result.certified and result.nit < 80


def test_a_stall_names_only_what_the_run_has_seen():
    def kinked(x):
        return jnp.abs(x[0] - 0.3) + (x[0] - 1) ** 2 / 10

    default, with_gtol = (jaxnc.minimize(kinked, [2.0], gtol=gtol) for gtol in (None, 1e-6))
    assert default.status == with_gtol.status == Status.STALLED
    assert "gtol" not in default.message and "gtol" in with_gtol.message


def test_sparse_is_advised_for_a_mesh_but_not_for_a_dense_network():
    def advised(fun, x0):
        return jaxnc.Solver(fun)._start(x0, ())[1]._labels.may_be_sparse

    assert advised(phase_field, np.zeros(1200))
    assert not advised(lambda w: jnp.sum((w[0] @ w[1] @ w[2] - 1) ** 2), np.zeros((3, 20, 20)))
