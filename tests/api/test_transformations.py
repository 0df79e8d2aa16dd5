import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxnc
from jaxnc.preconditioners import Dense, LimitedMemory

X0 = jnp.array([0.5, 0.1])


def wells(x, depth):
    return jnp.sum((x**2 - depth) ** 2)


def test_vmap_over_x0_args_gtol_and_key_matches_single_runs():
    def solve(x0, depth, gtol, key):
        return jaxnc.minimize(wells, x0, (depth,), gtol=gtol, key=key)

    starts = jnp.array([[0.0, 0.0], [0.0, 0.0], [3.0, -0.2], [np.nan, 1.0]])
    gtols = jnp.array([1e-9, 1e-6, 1e-2, 1e-6])
    members = (starts, jnp.arange(1.0, 5.0), gtols, jax.random.split(jax.random.key(0), 4))
    batch = jax.jit(jax.vmap(solve))(*members)
    assert batch.success.tolist() == [True, True, True, False]
    assert batch.message.startswith("3 of 4 runs converged.\n1 NOT_FINITE: ")
    assert "3 of 4" in repr(batch)
    for i in range(4):
        single = solve(*(member[i] for member in members))
        assert (batch.status[i], batch.nit[i]) == (single.status, single.nit)
        np.testing.assert_allclose(batch.x[i], single.x, atol=1e-9)


def test_a_closure_over_tracers_inside_scan_leaks_none():
    def solve(x, depth):
        result = jaxnc.minimize(lambda x: wells(jax.nn.relu(x), depth), x, max_cost=100 * depth)
        return result.x, result.x

    with jax.checking_leaks():
        _, path = jax.jit(lambda depths: lax.scan(solve, X0, depths))(jnp.array([4.0, 9.0]))
    np.testing.assert_allclose(path, [[2, 2], [3, 3]], atol=1e-5)


def test_a_custom_rule_may_close_over_a_tracer():
    def solve(centre):
        fun = jax.custom_vjp(lambda x: jnp.sum((x - centre) ** 2))
        fun.defvjp(lambda x: (jnp.sum((x - centre) ** 2), x), lambda x, g: (2 * g * (x - centre),))
        return jaxnc.minimize(fun, X0).x

    centres = jnp.array([[1.0, 2.0], [3.0, 4.0]])
    np.testing.assert_allclose(jax.jit(jax.vmap(solve))(centres), centres, atol=1e-8)


OPTIONS = [
    {"method": "adaptive", "preconditioner": None, "hvp": "finite-difference"},
    {"method": "adaptive", "preconditioner": LimitedMemory(3), "gtol": 1e-3},
    {"method": "curvilinear", "preconditioner": Dense(), "hvp": "reverse"},
    {"method": "paper", "preconditioner": lambda x, v, data: v, "check_curvature": True},
    {"method": "paper-curvilinear", "max_cost": 500, "max_step_norm": 2},
    {"ftol": 1e-3, "bounds": (0, None)},
    {
        "preconditioner": jaxnc.preconditioners.Kronecker(),
        "method": jaxnc.Method(probe_iterations=(4, 8)),
    },
]


@contextlib.contextmanager
def strictness():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def mixed(x, data):
    return wells(x["a"].astype(data.dtype), data) + jnp.sum(x["b"].astype(data.dtype) ** 2), x


@pytest.mark.parametrize("options", OPTIONS, ids=range(len(OPTIONS)))
def test_strict_promotion_is_obeyed(options):
    def solve(x0, data):
        return jaxnc.minimize(mixed, x0, (data,), has_aux=True, history=True, **options)

    # The value is wider than the parameters, and a batch shows any slip of rank.
    x0 = {"a": jnp.ones((3, 2, 2), "float32"), "b": jnp.ones(3, "float32")}
    data = jnp.full((3, 2, 2), 4.0)
    with strictness(), jax.checking_leaks():
        x = jax.eval_shape(lambda *members: jax.vmap(solve)(*members).x, x0, data)
    assert (x["a"].shape, x["a"].dtype) == ((3, 2, 2), jnp.float32)


@pytest.mark.parametrize("x64", [False, True])
def test_an_eager_run_obeys_strict_promotion(x64):
    def fun(x, depth):
        return wells(x[0], depth) + jnp.abs(x[1] - 1j).astype(float) ** 2

    x0 = (np.array([0.5, 0.1]), np.complex64(2))
    with jax.enable_x64(x64), strictness():
        solver = jaxnc.Solver(fun, key=jax.random.key(1), callback=lambda record: None)
        state = solver.step(solver.init(x0, (1.0,)), (1.0,))
        result = solver.result(solver.run(solver.refresh(state, (4.0,)), (4.0,)))
        assert "Converged" in repr(result)
        np.testing.assert_allclose(np.abs(result.x[0]), 2, atol=1e-3)
