"""From plain Python, a run holds little memory, and spoils no state that it has handed out."""

import gc

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc._api import driver
from jaxnc._method import programs

N = 50_000
OPTIONS = {"preconditioner": jaxnc.preconditioners.LimitedMemory(), "max_steps": 12}
X0 = np.linspace(-2, 3, N)


def chain(x):
    return jnp.sum((x**2 - 1) ** 2) + 50 * jnp.sum(jnp.diff(x) ** 2)


@pytest.fixture(autouse=True)
def short_stretches(monkeypatch):
    monkeypatch.setattr(driver, "_STRETCH_SECONDS", 0)
    monkeypatch.setattr(driver, "_FIRST_STRETCH_HALF_COST", 1)


def held():
    """The memory of all arrays, in vectors."""
    buffers = {a.unsafe_buffer_pointer(): a.nbytes for a in jax.live_arrays() if a.size >= N}
    return sum(buffers.values()) / X0.nbytes


def test_a_run_holds_32_vectors_between_steps_and_60_more_in_one(monkeypatch):
    between, needs, call = [], [], programs.FromPython.call
    gc.collect()
    before = held()

    def measured(runner, piece, state, *rest):
        between.append(held() - before)
        if len(between) == 4:
            lowered = programs._compiled(piece, runner.plan).lower(state, runner.given, *rest)
            memory = lowered.compile().memory_analysis()
            needs.append((memory.temp_size_in_bytes + memory.output_size_in_bytes) / X0.nbytes)
        return call(runner, piece, state, *rest)

    monkeypatch.setattr(programs.FromPython, "call", measured)
    assert jaxnc.minimize(chain, jnp.asarray(X0), **OPTIONS).nit == 12
    assert 23 <= max(between) <= 32 and needs[0] <= 60, (between, needs)


def test_the_users_states_stay_valid():
    solver = jaxnc.Solver(chain, **OPTIONS)
    first = solver.step(solver.init(X0))
    copy = jax.tree.map(np.array, first)
    last = solver.run(first)
    solver.refresh(first), solver.step(first), solver.run(last)
    chex.assert_trees_all_equal((first, last), (copy, solver.run(first)))


@pytest.mark.parametrize("moment", ["before", "during", "as it returns"])
def test_the_state_from_ctrl_c_goes_on_bit_for_bit(moment, monkeypatch):
    solver, call, stretches = jaxnc.Solver(chain, **OPTIONS), driver.Job.advance, []
    unbroken = solver.run(solver.init(X0))

    def press_ctrl_c(*_):
        raise KeyboardInterrupt

    def interrupted(*arguments, **pause):
        stretches.append(pause)
        if len(stretches) < 4:
            return call(*arguments, **pause)
        if moment != "before":
            following = call(*arguments, **pause)
        if moment != "during":
            raise KeyboardInterrupt
        patch.setattr(type(following.ending), "block_until_ready", press_ctrl_c)
        return following

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(driver.Job, "advance", interrupted)
        jaxnc.minimize(chain, X0, **OPTIONS)
    result = caught.value.result
    assert result.nit == 3 and result.fun == pytest.approx(chain(result.x))
    chex.assert_trees_all_equal(solver.run(caught.value.state), unbroken)
