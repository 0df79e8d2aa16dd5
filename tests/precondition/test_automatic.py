import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc._linalg.space import Space
from jaxnc._precondition import costs
from jaxnc._precondition.automatic import automatic, by_size, quickest
from jaxnc._precondition.costs import Load
from jaxnc._precondition.given import Identity
from jaxnc._tracing.objective import stage_objective
from jaxnc._tracing.parameters import Layout
from jaxnc.preconditioners import Dense, Hessian, Kronecker, LimitedMemory

DOUBLE = np.dtype("float64")


def choice_of(fun, x, args=(), sharded=False, may_replace_cg=True, bounded=False):
    layout, vector, frozen = Layout.split(x)
    space = dataclasses.replace(layout.space, apart=(sharded,) * len(layout.space.shapes))
    objective = stage_objective(fun, layout, vector, frozen, args).objective
    return automatic(space, DOUBLE, objective, may_replace_cg, bounded, vector)


def choice_for(shape, rows, **options):
    """For a linear model of this shape, on this many rows of data."""

    def loss(x):
        return jnp.sum(jnp.ones((rows, shape[0])) @ x)

    return choice_of(loss, np.zeros(shape), **options)


@pytest.mark.parametrize(
    ("shape", "rows", "choice"),
    [
        ((4,), 10**8, Hessian()),
        ((30,), 1000, Hessian()),
        ((30,), 10**5, Dense()),
        ((1000,), 5, Identity()),
        ((1000,), 2500, Dense()),
        ((3500,), 1000, Kronecker()),  # reading a dense M would take longer than a gradient
        ((100_000,), 1, Identity()),
        ((20_000,), 30, LimitedMemory()),
        ((5000,), 10**8, Kronecker()),  # a dense M is worth its time, but over the memory limit
        ((20, 10), 10**4, Dense()),
        ((100, 50), 5000, Kronecker()),
        ((400, 16), 1000, Kronecker(max_side=256)),  # the long side's factor is not worth its time
        ((400, 16), 10**6, Kronecker()),
    ],
    ids=str,
)
def test_auto_chooses_from_shape_and_cost(shape, rows, choice):
    assert choice_for(shape, rows) == choice


@pytest.mark.parametrize("name", ["GENROSE", "EIGENALS", "MSQRTALS", "SPARSINE"])
def test_a_cheap_loss_gets_plain_cg(name):
    problem = jaxnc.problems.get(name)
    assert choice_of(problem.fun, problem.x0, problem.args) == Identity()


def test_auto_gathers_no_sharded_leaf_and_keeps_a_changed_cg():
    assert choice_for((4,), 10**8, sharded=True) == LimitedMemory()
    assert choice_for((100, 50), 5000, sharded=True) == LimitedMemory()
    assert choice_for((4,), 10**8, may_replace_cg=False) == Dense()


def test_with_bounds_auto_learns_even_a_cheap_loss():
    assert choice_for((10,), 1, bounded=True) == Dense()
    assert choice_for((100_000,), 1, bounded=True) == LimitedMemory()
    assert choice_for((10,), 1, sharded=True, bounded=True) == LimitedMemory()


def test_an_accelerator_affords_a_larger_dense_matrix():
    space, gradient = Space(((3500,),), (False,)), Load(matrix_flops=2e7, kernels=30)
    assert quickest(space, DOUBLE, gradient, costs.CPU) != Dense()
    assert quickest(space, DOUBLE, gradient, costs.ACCELERATOR) == Dense()


def test_the_rates_are_those_of_the_arrays_device_and_not_of_the_default_backend(monkeypatch):
    cpu, free, seen = jax.devices("cpu")[0], jnp.ones(3), []
    on_mesh = jax.device_put(free, jax.NamedSharding(jax.sharding.Mesh([cpu], "a"), jax.P()))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert costs.device([free]) == costs.ACCELERATOR
    assert costs.device([free, jax.device_put(free, cpu)]) == costs.CPU
    jax.make_jaxpr(lambda x: seen.append(costs.device([x])))(on_mesh)
    assert seen == [costs.CPU]
    for default in (cpu, "cpu"):
        with jax.default_device(default):
            assert costs.device([free]) == costs.CPU


def test_however_costly_the_loss_the_factors_stay_in_proportion_to_the_parameters():
    space = Space(((1000, 40),) * 10, (False,) * 10)
    choice = quickest(space, DOUBLE, Load(matrix_flops=1e18), costs.CPU)
    x = [jax.ShapeDtypeStruct((space.size,), DOUBLE)]
    state = jax.eval_shape(lambda x: choice._blank(x, space), x)
    assert isinstance(choice, Kronecker)
    assert sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(state)) < 26 * space.size


def test_the_load_counts_what_is_not_fused_and_every_trip_of_a_loop():
    def loss(x):
        last, _ = jax.lax.scan(lambda h, _: (-(h @ x), None), jnp.ones((5, 4)), length=7)
        return jnp.sum(last)

    value = Load(7 * 2 * 20 * 4, 7 * 20 + 20, 7 * (20 + 16 + 20) + 21, 2 * (7 + 1))
    assert costs.gradient(jax.make_jaxpr(loss)(jnp.ones((4, 4))).jaxpr) == tuple(
        3 * n for n in value
    )


@pytest.mark.parametrize(("n", "choice"), [(2000, Dense()), (2001, LimitedMemory())])
def test_with_no_objective_the_size_decides(n, choice):
    assert by_size(Space(((n,),), (False,)), DOUBLE) == choice
