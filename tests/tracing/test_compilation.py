import contextlib
import gc
import types
import weakref

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxnc
from jaxnc._tracing.objective import stage_objective
from jaxnc._tracing.parameters import Layout

X0 = jnp.array([0.25, 0.5])
CENTRE = 1.0


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def staged(fun, x0=X0, args=()):
    return stage_objective(fun, *Layout.split(x0), args)


def derivatives(fun):
    """The value, gradient and a product, as the solver computes them."""
    objective, inputs, *_ = staged(fun)

    def evaluate(inputs):
        value, _, gradient = objective.value_and_grad(inputs, [X0])
        return jnp.hstack([value, *gradient, *objective.hessian(inputs, [X0])([X0])])

    return jax.jit(evaluate)(inputs)


def true_derivatives(fun):
    def evaluate(x):
        (value, gradient), (_, product) = jax.jvp(jax.value_and_grad(fun), (x,), (x,))
        return jnp.hstack([value, gradient, product])

    return jax.jit(evaluate)(X0)


def bowl(centre):
    return lambda x: jnp.sum((x - centre) ** 2)


def test_watching_a_run_compiles_no_loop():
    def solve(**options):
        return jaxnc.minimize(lambda x: jnp.sum((x**2 - 3) ** 2), X0, **options)

    with compilations() as seen:
        plain, records = solve(), []
    assert "jit(whole)" in [details["fun_name"] for details in seen]
    with compilations() as seen:
        watched = solve(callback=records.append, progress=True)
    assert "jit(whole)" not in [details["fun_name"] for details in seen]
    with compilations() as seen:
        kept = solve(history=True)
    assert "jit(whole)" not in [details["fun_name"] for details in seen]
    assert plain.fun == watched.fun == kept.fun and plain.cost == watched.cost == kept.cost
    assert list(kept.history.fun[: kept.nit]) == [record.fun for record in records]


def test_new_values_and_fresh_closures_compile_nothing():
    def solve(i):
        data, rows = jnp.asarray(np.full(2, 1.0 + i)), np.full(2, 2.0 + i)

        def fun(x, shift, weight):
            return weight * jnp.sum((jax.nn.softplus(x) - data - shift - rows) ** 2)

        options = {"gtol": 1e-8 / (1 + i), "max_cost": 1000 + i, "max_steps": 100 + i}
        options |= {"key": jax.random.key(i), "max_step_norm": 5.0 + i}
        result = jaxnc.minimize(fun, np.full(2, 0.1 * i), (rows, 1.5 + i), **options)
        np.testing.assert_allclose(np.logaddexp(result.x, 0), 5 + 3 * i, rtol=1e-7)

    with compilations() as first:
        solve(0)
    with compilations() as later:
        solve(1)
        solve(2)
    assert first and not later


@jax.custom_vjp
def scaled_sine(x, data):
    return jnp.sin(x * data)


scaled_sine.defvjp(
    lambda x, data: (jnp.sin(x * data), (x, data)),
    lambda saved, g: (g * saved[1] * jnp.cos(saved[0] * saved[1]), None),
)


def scanned(x, data):
    def step(carry, row):
        return jax.jit(lambda y: jnp.sin(y * data + row))(carry) + x, carry

    return lax.scan(step, x, jnp.arange(3.0), reverse=True)[1]


def checkpointed(x, data):
    policy = jax.checkpoint_policies.save_only_these_names("none")
    return jax.checkpoint(lambda x: jnp.sin(x * data), policy=policy)(x)


def with_callback(x, data):
    shape = jax.ShapeDtypeStruct((2,), float)
    return x * jax.pure_callback(lambda d: np.sqrt(d), shape, data * jnp.ones(2))


TERMS = {
    "relu and softplus": lambda x, data: jax.nn.relu(x * data) + jax.nn.softplus(x - data),
    "where": lambda x, data: jnp.where(x > 0.3, x, data),
    "custom_vjp": scaled_sine,
    "checkpoint": checkpointed,
    "scan": scanned,
    "jit": lambda x, data: jax.jit(lambda x: jnp.sin(x * data))(x),
    "callback": with_callback,
}


@pytest.mark.parametrize("term", TERMS.values(), ids=TERMS)
def test_closures_share_a_program_and_keep_their_own_values(term):
    def loss(data):
        return lambda x: jnp.sum(term(x, data) ** 2)

    arrays = [loss(jnp.array([1.5, 2.0])), loss(np.array([0.5, 3.0]))]
    assert staged(arrays[0]).objective == staged(arrays[1]).objective
    # A Python number becomes an input when it is first seen to change.
    numbers = [loss(number) for number in (1.25, 1.5, 1.75)]
    objectives = [staged(fun).objective for fun in numbers]
    assert objectives[1] == objectives[2]
    for fun in (arrays[1], numbers[2]):
        np.testing.assert_allclose(derivatives(fun), true_derivatives(fun), rtol=1e-12)


def test_only_numbers_that_change_become_inputs():
    def inputs(scale):
        return staged(lambda x: scale * jnp.sum(jnp.cosh(x / 3) ** 2.0)).inputs.fun

    assert [inputs(scale) for scale in (1.5, 1.5, 2.5, 1.5)] == [[], [], [2.5], []]


def test_new_equinox_models_share_a_program():
    def equinox_loss(seed):
        model = eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(seed))
        return staged(lambda m: jnp.sum(m(X0) * model(X0)), model).objective

    assert equinox_loss(1) == equinox_loss(2)


def test_new_flax_models_share_a_program(nnx):
    def nnx_loss(seed):
        rngs = nnx.Rngs(seed)
        model = nnx.Sequential(nnx.Linear(2, 3, rngs=rngs), nnx.relu, nnx.Dropout(0.5, rngs=rngs))
        return staged(lambda m, other: jnp.sum(m(X0) * other(X0)), model, (model,)).objective

    assert nnx_loss(1) == nnx_loss(2)


def test_a_diffrax_field_over_new_data_shares_a_program():
    def objective(forcing):
        term = diffrax.ODETerm(lambda t, y, rates: forcing - rates * y)
        return staged(
            lambda x: jnp.sum(diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.1, X0, x).ys)
        ).objective

    assert objective(jnp.ones(2)) == objective(jnp.zeros(2))


def test_a_changed_closure_is_never_stale(monkeypatch):
    number, entries, array = 1.0, [1.0], np.ones(2)
    holder = types.SimpleNamespace(value=jnp.ones(2))

    def fun(x):
        return jnp.sum((x - number - entries[0] - array - CENTRE - holder.value) ** 2)

    def check(expected):
        np.testing.assert_allclose(jaxnc.minimize(fun, X0).x, expected, atol=1e-8)

    check(5)
    array[:] = 2
    check(6)
    holder.value = jnp.full(2, 2.0)
    check(7)
    number, entries[0] = 2.0, 2.0
    monkeypatch.setitem(globals(), "CENTRE", 2.0)
    check(10)
    number = 3.0
    check(11)
    entries[0] = 3.0
    check(12)
    monkeypatch.setitem(globals(), "CENTRE", 3.0)
    check(13)


@pytest.mark.parametrize("kind", ["custom_jvp", "custom_vjp"])
@pytest.mark.parametrize("convert", [float, lambda s: jnp.full(2, s)], ids=["number", "array"])
def test_a_value_that_only_a_custom_rule_reads_is_never_stale(kind, convert):
    slope = None
    function = getattr(jax, kind)(jnp.sin)
    if kind == "custom_jvp":
        function.defjvp(lambda x, t: (function(*x), t[0] * slope))
    else:
        function.defvjp(lambda x: (jnp.sin(x), None), lambda _, g: (g * slope,))

    def fun(x):
        return jnp.sum(function(x) ** 2)

    objectives = []
    for value in (1.5, 2.5, 3.5, 4.5):
        slope = convert(value)
        objectives.append(staged(fun).objective)
        np.testing.assert_allclose(derivatives(fun), true_derivatives(fun), rtol=1e-12)
    assert objectives[2] == objectives[3]


def test_the_caches_hold_no_data():
    def solve():
        closed, inner, argument = (jnp.full(3, value) for value in (1.0, 2.0, 3.0))

        def fun(x, data):
            return jnp.sum((jax.nn.relu(jax.jit(lambda x: x + inner)(x)) - closed - data) ** 2)

        assert jaxnc.minimize(fun, jnp.zeros(3), (argument,)).success
        return [weakref.ref(value) for value in (closed, inner, argument, fun)]

    references = solve()
    gc.collect()
    assert [reference() for reference in references] == [None] * 4


def test_a_thousand_fresh_closures_leave_nothing_behind():
    def solve(count):
        for i in range(count):
            assert jaxnc.minimize(bowl(np.full(2, float(i))), X0).success
        gc.collect()
        return len(gc.get_objects()), len(jax.live_arrays())

    objects, arrays = solve(20)
    with compilations() as seen:
        later_objects, later_arrays = solve(1000)
    assert not seen
    assert later_objects - objects < 500 and later_arrays <= arrays


def test_programs_that_differ_are_forgotten_in_time():
    first = weakref.ref(staged(lambda x: jnp.sum(x**100)).objective.fun)
    for power in range(2, 80):
        staged(lambda x, power: jnp.sum(x**power), args=(power,))
    gc.collect()
    assert first() is None
