"""`ftol` and `max_time`. The clock is made up, so that nothing here depends on speed."""

import itertools
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc import Status
from jaxnc._api import clock
from tests.method.test_stopping import classifier


def valley(x):
    return 1 + jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_ftol_ends_sooner_within_its_share_and_still_leaves_a_saddle():
    x0 = np.zeros(12)
    runs = [jaxnc.minimize(valley, x0, ftol=ftol) for ftol in (1e-3, 0.0)]
    assert runs[0].success and runs[1].certified and runs[0].cost < runs[1].cost
    assert runs[0].fun - 1 < 1e-3
    saddle = jaxnc.minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1.0, 0.0], ftol=1e-3)
    assert saddle.success and saddle.fun < 1e-3


def test_ftol_accepts_a_loss_that_levels_off():
    loss, layers = classifier(jax.nn.relu, np.float64)
    default, loose = jaxnc.minimize(loss, layers), jaxnc.minimize(loss, layers, ftol=1e-2)
    assert default.status == Status.STALLED
    assert loose.success and loose.fun < 1.03 * default.fun and loose.cost < 2 * default.cost
    assert not loose.certified and "ftol" in loose.message


def test_with_gtol_too_either_test_is_enough():
    def solve(gtol, ftol):
        return jaxnc.minimize(valley, np.zeros(12), gtol=gtol, ftol=ftol)

    by_gradient, by_decrease = solve(1e-9, 0.0), solve(0.0, 1e-2)
    assert by_gradient.success and by_gradient.grad_norm <= 1e-9
    assert by_decrease.success and by_decrease.grad_norm > 1e-9


@pytest.fixture
def second_for_each_stretch(monkeypatch):
    monkeypatch.setattr(
        clock, "time", types.SimpleNamespace(perf_counter=itertools.count().__next__)
    )


@pytest.mark.usefixtures("second_for_each_stretch")
def test_max_time_counts_over_steps_and_from_a_refresh():
    solver = jaxnc.Solver(valley, max_time=3.0)
    state = solver.init(np.zeros(12))
    while not state.done:
        state = solver.step(state)
    result = solver.result(state)
    assert result.status == Status.MAX_TIME and "max_time" in result.message
    assert not result.success and 1 <= result.nit <= 3 and result.fun == valley(result.x)
    later = solver.result(solver.run(solver.refresh(state)))
    assert later.fun < result.fun


def test_ample_time_changes_nothing_and_none_takes_no_step():
    plain, timed, stopped = (
        jaxnc.minimize(valley, np.zeros(12), max_time=limit) for limit in (None, 1e6, 0)
    )
    chex.assert_trees_all_equal(timed, plain)
    assert (stopped.status, stopped.nit) == (Status.MAX_TIME, 0)
    assert jaxnc.minimize(valley, np.zeros(12), max_time=1e6, max_cost=30).status == Status.MAX_COST


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_max_time_is_refused_in_compiled_code(transform):
    with pytest.raises(TypeError, match=r"max_time.*max_cost"):
        transform(lambda x: jaxnc.minimize(jnp.sum, x, max_time=1.0))(jnp.ones((2, 3)))


@pytest.mark.parametrize(
    "options", [{"ftol": -1}, {"ftol": 1}, {"max_time": -1}, {"max_time": "1"}]
)
def test_a_bad_limit_is_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        jaxnc.Solver(valley, **options)


def test_the_optax_adapter_refuses_max_time():
    with pytest.raises(TypeError, match="max_time"):
        jaxnc.adapters.optax.adaptive(max_time=0.0)
