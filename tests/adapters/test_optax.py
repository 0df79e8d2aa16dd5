import functools
import logging
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxnc
from jaxnc import Status


def adaptive(**keywords):
    return jaxnc.adapters.optax.adaptive(**keywords)


def rosen(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def wells(x, centre, depth):
    """Minima at centre ± sqrt(depth) in each entry, or at the centre if depth is negative."""
    return jnp.sum((x - centre) ** 4 / 4 - depth * (x - centre) ** 2 / 2)


def stepper(optimiser, loss, from_state=True):
    def step(carry, **extra):
        params, state = carry
        if from_state:
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state, **extra)
        else:
            value, grad = jax.value_and_grad(loss)(params, **extra)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, **extra
        )
        return optax.apply_updates(params, updates), state

    return step


def until_done(step, carry, **extra):
    for _ in range(200):
        carry = step(carry, **extra)
        if carry[1].done:
            return carry
    raise AssertionError("The state never became done.")


@pytest.fixture(scope="module")
def step():
    return jax.jit(stepper(adaptive(), wells))


def start(*x):
    params = jnp.array(x, float)
    return params, adaptive().init(params)


def test_replaces_lbfgs_in_its_documented_loop_and_in_a_chain():
    optimiser = optax.chain(adaptive(), optax.zero_nans())

    def goes_on(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 100) & (optax.tree.norm(grad) >= 1e-8))

    params = {"x": -1.2, "y": [jnp.ones(())]}
    step = stepper(optimiser, lambda p: rosen([p["x"], p["y"][0]]))
    params, state = lax.while_loop(goes_on, step, (params, optimiser.init(params)))
    np.testing.assert_allclose(jax.tree.leaves(params), 1, atol=1e-7)
    assert optax.tree.get(state, "status") in (Status.RUNNING, Status.CONVERGED)


@pytest.mark.parametrize(("x64", "dtype"), [(False, "float32"), (True, "float32"), (True, float)])
def test_is_a_scan_carry_that_finishes_and_then_rests(x64, dtype):
    with jax.enable_x64(x64):
        optimiser, params = adaptive(), jnp.array([-1.2, 1.0], dtype)
        step = stepper(optimiser, rosen, from_state=not x64 or dtype is float)

        def body(carry, _):
            params, state = step(carry)
            return (params, state), (params, state.done)

        first = (params, optimiser.init(params))
        (params, state), (path, done) = lax.scan(body, first, length=100)
        assert params.dtype == first[0].dtype and state.count == 100
        assert state.status == Status.CONVERGED and done[-20:].all()
        assert (path[done] == params).all()
        np.testing.assert_allclose(params, 1, atol=1e-3)


def test_takes_the_steps_of_minimize_with_no_further_gradient():
    calls = []

    def loss(x):
        jax.debug.callback(lambda: calls.append(None))
        return rosen(x)

    keywords = {"preconditioner": None, "hvp": lambda x, v: jax.hessian(rosen)(x) @ v}
    expected = jaxnc.minimize(rosen, jnp.array([-1.2, 1.0]), **keywords)
    optimiser, params = adaptive(**keywords), jnp.array([-1.2, 1.0])
    step = jax.jit(stepper(optimiser, loss))
    params, state = until_done(step, (params, optimiser.init(params)))
    np.testing.assert_allclose(params, expected.x, rtol=1e-12)
    assert state.count <= expected.nit + 1
    step((params, state))  # a done state evaluates nothing
    jax.effects_barrier()
    assert len(calls) == expected.njev + 1  # value_and_grad_from_state makes the first itself


@pytest.mark.parametrize("describe", [jax.ShapeDtypeStruct, types.SimpleNamespace])
def test_init_needs_only_the_types_of_the_parameters(step, describe):
    abstract = describe(shape=(2,), dtype=np.dtype(float))
    optax.lbfgs().init(abstract)
    params, concrete = start(3, 4)
    found, expected = (
        until_done(step, (params, state), centre=0.0, depth=1.0)
        for state in (adaptive().init(abstract), concrete)
    )
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_init_gives_the_gradient_the_types_that_lbfgs_gives_it():
    mixed = {"z": jnp.zeros(2, complex), "n": jnp.arange(2), "none": None, "empty": jnp.zeros(0)}
    for params in (jax.eval_shape(lambda: mixed), [np.float64(1), np.float32(2)], np.ones((2, 2))):
        ours, theirs = (optax.tree.get(o.init(params), "grad") for o in (adaptive(), optax.lbfgs()))
        assert jax.tree.map(jax.typeof, ours) == jax.tree.map(jax.typeof, theirs)


def test_leaves_an_exact_saddle(step):
    params, state = until_done(step, start(0, 0), centre=0.0, depth=1.0)
    np.testing.assert_allclose(np.abs(params), 1, atol=1e-6)
    assert state.status == Status.CONVERGED


def test_new_extras_clear_done_even_with_the_same_value_and_gradient(step):
    carry = until_done(step, start(0, 0), centre=0.0, depth=-1.0)
    assert not carry[0].any()
    params, _ = until_done(step, carry, centre=0.0, depth=4.0)
    np.testing.assert_allclose(np.abs(params), 2, atol=1e-6)


def test_each_step_uses_the_extras_of_its_call(step):
    carry = start(1, 2)
    for centre in (5.0, -5.0, 3.0, -3.0):
        extra = {"centre": centre, "depth": -1.0}
        before, carry = wells(carry[0], **extra), step(carry, **extra)
        value, grad = jax.value_and_grad(wells)(carry[0], **extra)
        assert value < before
        np.testing.assert_allclose(carry[1].value, value, rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(carry[1].grad, grad, rtol=1e-9, atol=1e-12)


def test_carries_on_from_where_adam_moved_the_parameters(step):
    extra = {"centre": 0.0, "depth": 1.0}
    params, state = until_done(step, start(2, 2), **extra)
    adam = optax.adam(0.5)
    adam_state = adam.init(params)
    for _ in range(12):
        updates, adam_state = adam.update(params + 5, adam_state)
        params = optax.apply_updates(params, updates)
    assert (params < -2).all()
    moved, following = step((params, state), **extra)
    assert not following.done and wells(moved, **extra) < wells(params, **extra)
    params, _ = until_done(step, (moved, following), **extra)
    np.testing.assert_allclose(np.abs(params), 1, atol=1e-6)


def test_eager_updates_compile_once_and_notice_a_new_closure(caplog):
    optimiser = adaptive()

    def step(carry, centre):
        loss = functools.partial(wells, centre=centre, depth=jnp.array(-1.0))
        return stepper(optimiser, loss, from_state=False)(carry)

    first, second = jnp.array([3.0, 4.0]), jnp.array([4.0, 3.0])
    carry = step(start(1, 2), first)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        carry = until_done(step, carry, centre=first)
        params, _ = until_done(step, carry, centre=second)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    np.testing.assert_allclose(params, second, atol=1e-6)


def test_complex_and_mixed_parameters_with_a_donated_state():
    target = jnp.array([1 + 2j, -3j])

    def loss(p):
        error = p["z"] - target
        return jnp.sum(jnp.real(error * error.conj()) ** 2) + (p["w"] - 0.3) ** 2

    @functools.partial(jax.jit, donate_argnums=0)
    def step(carry, max_steps):
        return stepper(adaptive(max_steps=max_steps), loss)(carry)

    params = {"z": jnp.zeros(2, complex), "w": jnp.float32(2)}
    params, state = until_done(step, (params, adaptive().init(params)), max_steps=2)
    # Each update rounds w to float32. That is no move from outside, which would restart the count.
    assert state.status == Status.MAX_STEPS and state.count <= 3
    np.testing.assert_allclose(state.grad["z"], jax.grad(loss)(params)["z"], rtol=1e-9)

    params, state = until_done(step, (params, adaptive().init(params)), max_steps=1000)
    assert params["w"].dtype == jnp.float32 and state.status == Status.CONVERGED
    np.testing.assert_allclose(params["z"], target, atol=0.05)


def test_a_start_that_is_not_finite_is_a_status_and_stays_put(step):
    params, state = step(start(np.inf, 1), centre=0.0, depth=1.0)
    assert state.done and state.status == Status.NOT_FINITE
    np.testing.assert_array_equal(params, [np.inf, 1])


def test_bad_input_is_refused_by_name():
    for keywords in ({"has_aux": True}, {"callback": print}, {"learning_rate": 1}, {"gtol": "a"}):
        with pytest.raises(TypeError, match=next(iter(keywords))):
            adaptive(**keywords)
    params, state = start(1, 2)
    update = adaptive().update
    with pytest.raises(ValueError, match="needs params"):
        update(params, state, value_fn=rosen)
    with pytest.raises(TypeError, match="value_fn must be a function"):
        update(params, state, params)
    with pytest.raises(ValueError, match="that init was given"):
        update(params, state, jnp.ones(3), value_fn=rosen)
    with pytest.raises(TypeError, match="batch"):
        update(params, state, params, value_fn=rosen, batch=1.0)


def test_the_parameters_stay_within_bounds_despite_rounding():
    random = np.random.default_rng(0)
    lower = random.uniform(0, 0.1, 40)
    centre = np.where(np.arange(40) < 30, -3, 0.5)
    optimiser = adaptive(bounds=(lower, 1))
    step = jax.jit(stepper(optimiser, wells))
    start = jnp.array(random.uniform(0.2, 1.5, 40))
    assert (start + (lower - start) < lower).any()
    params, state = start, optimiser.init(start)
    for _ in range(50):
        params, state = step((params, state), centre=centre, depth=-1.0)
        assert ((lower <= params) & (params <= 1)).all()
    assert state.status == Status.CONVERGED
    np.testing.assert_array_equal(params[:30], lower[:30])
    np.testing.assert_allclose(params[30:], 0.5, atol=1e-6)
    # From outside, the projection is the solution, so there is an update but no step.
    params, state = step((jnp.full(40, 2.0), state), centre=np.full(40, 9.0), depth=-1.0)
    np.testing.assert_array_equal(params, 1)
