import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc._linalg.space import Space
from jaxnc._precondition.automatic import automatic, by_size
from jaxnc._precondition.given import Identity
from jaxnc._tracing.flops import flops
from jaxnc._tracing.objective import stage_objective
from jaxnc._tracing.parameters import Layout
from jaxnc.preconditioners import Dense, Hessian, Kronecker, LimitedMemory

DOUBLE = np.dtype("float64")


def choice_of(fun, x, args=(), sharded=False, may_replace_cg=True, bounded=False):
    layout, vector, frozen = Layout.split(x)
    space = dataclasses.replace(layout.space, apart=(sharded,) * len(layout.space.shapes))
    objective = stage_objective(fun, layout, vector, frozen, args).objective
    return automatic(space, DOUBLE, objective, may_replace_cg, bounded)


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
        ((400, 16), 500, Kronecker(max_side=256)),  # the long side's factor is not worth its time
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


def test_however_costly_the_loss_the_factors_stay_in_proportion_to_the_parameters():
    def loss(x):
        return sum(jnp.sum(jnp.ones((10**7, 500)) @ leaf) for leaf in x)

    x0 = [np.zeros((500, 40))] * 10
    choice, (layout, x, _) = choice_of(loss, x0), Layout.split(x0)
    state = jax.eval_shape(lambda x: choice._blank(x, layout.space), x)
    assert isinstance(choice, Kronecker)
    assert sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(state)) < 26 * layout.space.size


def test_the_count_of_operations_has_every_trip_of_a_loop():
    def loss(x):
        last, _ = jax.lax.scan(lambda h, _: (-(h @ x), None), jnp.ones((5, 4)), length=7)
        return jnp.sum(last)

    assert flops(jax.make_jaxpr(loss)(jnp.ones((4, 4))).jaxpr) == 7 * (2 * 20 * 4 + 20) + 20


@pytest.mark.parametrize(("n", "choice"), [(2000, Dense()), (2001, LimitedMemory())])
def test_with_no_objective_the_size_decides(n, choice):
    assert by_size(Space(((n,),), (False,)), DOUBLE) == choice
