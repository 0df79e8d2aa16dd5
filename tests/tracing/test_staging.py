"""What a program's key must notice, and what staging does with a construct that it cannot share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from jax.scipy.special import xlogy
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxnc
from jaxnc._tracing import staging, walk
from jaxnc._tracing.objective import stage_objective
from jaxnc._tracing.parameters import Layout

X0 = np.array([0.25, 0.5])


def staged(fun, args=()):
    return stage_objective(fun, *Layout.split(X0), args)


def assert_current(fun, args=(), like=None):
    """The value, gradient and a product of the staged function are those of JAX."""
    objective, inputs, *_ = staged(fun, args)

    def ours(inputs, x):
        value, _, gradient = objective.value_and_grad(inputs, [x])
        return jnp.hstack([value, *gradient, *objective.hessian(inputs, [x])([x])])

    def theirs(x):
        pair = jax.value_and_grad(like or fun)
        (value, gradient), pull_back = jax.vjp(lambda x: pair(x, *args), x)
        return jnp.hstack([value, gradient, *pull_back((0.0, x))])

    assert_allclose(jax.jit(ours)(inputs, X0), jax.jit(theirs)(X0), rtol=1e-12)
    return objective


def test_a_setting_inside_or_around_the_loss_is_never_stale():
    def noisy(x):
        return jnp.sum((x - jax.random.uniform(jax.random.key(0), (2,))) ** 2)

    objectives = []
    for partitionable in (True, False, True):
        with jax.threefry_partitionable(partitionable):
            objectives.append(assert_current(noisy))
    assert objectives[0] == objectives[2] != objectives[1]
    assert staged(jax.threefry_partitionable(False)(noisy)).objective != objectives[0]


def test_a_corrected_rule_inside_a_rule_is_never_stale():
    def with_sign(sign):
        cosine, sine = jax.custom_jvp(jnp.cos), jax.custom_jvp(jnp.sin)
        cosine.defjvp(lambda x, t: (cosine(*x), sign * jnp.sin(*x) * t[0]))
        sine.defjvp(lambda x, t: (sine(*x), cosine(*x) * t[0]))
        return lambda x: jnp.sum(sine(x))

    for sign in (1.0, -1.0):
        assert_current(with_sign(sign))


@pytest.mark.parametrize("special", [jax.nn.logsumexp, jax.nn.softmax, lambda x: xlogy(x, x)])
def test_a_rule_of_jax_is_not_derived_again(special):
    first, second = (assert_current(lambda x: jnp.sum(special(x) ** 2)).fun for _ in range(2))
    assert first is second


def test_a_rule_of_jax_does_not_stand_in_for_a_users():
    surrogate = jax.custom_jvp(xlogy.fun)
    surrogate.defjvp(lambda x, t: (xlogy(*x), x[0] * t[1]))
    for function in (xlogy, surrogate, xlogy):
        assert_current(lambda x, function=function: jnp.sum(function(x, x) ** 2))


def nested(data):
    def step(carry, _):
        return jax.checkpoint(jax.jit(lambda y: jnp.sin(y * data)))(carry), None

    return lambda x: jnp.sum(jax.nn.relu(jax.lax.scan(step, x, length=2)[0]) ** 2)


def fail(*_):
    raise TypeError("a later JAX takes other arguments")


CHANGES_TO_JAX = {
    "a new field": lambda patch: patch.setattr(
        core.JaxprEqn, "__slots__", [*core.JaxprEqn.__slots__, "new"]
    ),
    "a new parameter": lambda patch: patch.setitem(walk._REWRITABLE, "scan", {"jaxpr"}),
    "a failing outline": lambda patch: patch.setattr(staging, "outline", fail),
    "a failing rewrite": lambda patch: patch.setattr(staging, "with_constants_as_inputs", fail),
}


@pytest.mark.parametrize("change", CHANGES_TO_JAX.values(), ids=CHANGES_TO_JAX)
def test_a_jax_that_is_not_understood_gets_a_program_of_its_own(change, monkeypatch):
    change(monkeypatch)
    first = staged(nested(np.array([1.5, 2.0]))).objective
    assert assert_current(nested(np.array([0.5, 3.0]))) != first


def test_a_ref_is_read_at_each_call():
    centre = jax.new_ref(jnp.array([1.0, 2.0]))

    def fun(x, scale):
        return jnp.sum(jax.jit(lambda x: jnp.cosh(x - scale[...] * centre[...]))(x))

    args = (jax.new_ref(jnp.array(2.0)),)
    first = staged(fun, args).objective
    assert_allclose(jaxnc.minimize(fun, X0, args).x, [2, 4], atol=1e-6)
    centre[...] = jnp.array([-1.0, 0.0])
    assert_allclose(jaxnc.minimize(fun, X0, args).x, [-2, 0], atol=1e-6)
    assert staged(fun, args).objective == first


def test_a_write_to_a_ref_is_refused():
    calls = jax.new_ref(jnp.zeros(()))

    def fun(x):
        calls[...] += 1
        return x @ x

    with pytest.raises(TypeError, match=r"writes to a jax\.Ref.*has_aux"):
        jaxnc.minimize(fun, X0)


def test_shard_map_works_without_its_check_and_is_refused_with_it():
    def solve(centre):
        return jaxnc.minimize(lambda x: jnp.sum(jnp.cosh(x - centre)), X0, method="paper").x

    mesh = jax.sharding.Mesh(jax.devices()[:1], ("runs",))
    specs = {"mesh": mesh, "in_specs": P("runs"), "out_specs": P("runs")}
    centre = np.array([1.0, 2.0])
    with pytest.raises(ValueError, match=r"shard_map.*'runs'.*check_vma=False"):
        jax.jit(jax.shard_map(solve, **specs))(centre)
    assert_allclose(jax.jit(jax.shard_map(solve, **specs, check_vma=False))(centre), centre, 1e-4)
