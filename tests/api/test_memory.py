"""From plain Python, a run holds one copy of a large preconditioner, and spoils no user's state."""

import gc

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnc
from jaxnc._api import donation, driver
from jaxnc._method import loop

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


def test_a_run_holds_32_vectors_between_steps_and_60_at_its_peak(monkeypatch):
    between, peaks, call = [], [], donation.call
    gc.collect()
    before = held()

    def measured(program, plan, iterate, *rest):
        between.append(held() - before)
        if len(between) == 4:
            arguments = iterate.learned, iterate._replace(learned=None), *rest
            needs = donation._donating(program, plan).lower(*arguments).compile().memory_analysis()
            more = needs.temp_size_in_bytes + needs.output_size_in_bytes - needs.alias_size_in_bytes
            peaks.append(between[-1] + more / X0.nbytes)
        return call(program, plan, iterate, *rest)

    monkeypatch.setattr(donation, "call", measured)
    assert jaxnc.minimize(chain, jnp.asarray(X0), **OPTIONS).nit == 12
    assert 23 <= max(between) <= 32 and peaks[0] <= 60


def test_the_users_states_stay_valid():
    solver = jaxnc.Solver(chain, **OPTIONS)
    first = solver.step(solver.init(X0))
    copy = jax.tree.map(np.array, first)
    last = solver.run(first)
    solver.refresh(first), solver.step(first), solver.run(last)
    chex.assert_trees_all_equal((first, last), (copy, solver.run(first)))


@pytest.mark.parametrize("moment", ["before", "during", "as it returns"])
def test_the_state_from_ctrl_c_goes_on(moment, monkeypatch):
    solver, call, stretches = jaxnc.Solver(chain, **OPTIONS), donation.call, []
    unbroken = solver.run(solver.init(X0))

    def press_ctrl_c(*_):
        raise KeyboardInterrupt

    def interrupted(program, *arguments):
        stretches.append(program is loop.advance)
        if sum(stretches) < 4:
            return call(program, *arguments)
        if moment != "before":
            following = call(program, *arguments)
        if moment != "during":
            raise KeyboardInterrupt
        patch.setattr(type(following.ending), "block_until_ready", press_ctrl_c)
        return following

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(donation, "call", interrupted)
        jaxnc.minimize(chain, X0, **OPTIONS)
    result, resumed = caught.value.result, solver.run(caught.value.state)
    assert result.nit == 3 and result.fun == pytest.approx(chain(result.x))
    assert solver.result(resumed).fun < result.fun
    if moment != "as it returns":  # then the stretch's outputs are lost, and the pairs with them
        chex.assert_trees_all_equal(resumed, unbroken)
