import math

import jax
import jax.numpy as jnp
import pytest

from jaxnc import problems
from jaxnc._benchmark import burgers


def test_work_that_overruns_the_time_is_not_kept(monkeypatch):
    def a_step_takes_3_ms(program, state, args, count):
        return program(state, args, count), 3e-3 * count

    monkeypatch.setattr(burgers, "timed", a_step_takes_3_ms)
    state, steps, spent = burgers.step_for(1.0, lambda state, args: state + 1, jnp.array(0), ())
    assert state == steps == 333
    assert spent == pytest.approx(0.999)


def test_each_solver_goes_on_from_adam_and_the_ratio_takes_the_better_peer(monkeypatch):
    # Five steps each, so that the outcome does not depend on a clock.
    def five_steps(seconds, step, state, args):
        return jax.lax.fori_loop(0, 5, lambda _, state: step(state, args), state), 5, seconds

    monkeypatch.setattr(burgers, "step_for", five_steps)
    monkeypatch.setattr(burgers, "OPTAX_MEMORY", {"short": 1, "long": 5})
    problem = problems.get("TRIDIA", 20)
    report = burgers.measure(problem, jnp.linalg.norm, adam_steps=10)

    ours, short, long = report["solvers"].values()
    start = problem.fun(problem.x0, *problem.args)
    assert max(ours["loss"], short["loss"], long["loss"]) < report["adam"]["loss"] < start
    assert short["error"] != long["error"]
    assert report["error_ratio"] == min(short["error"], long["error"]) / ours["error"]
    assert f"{report['error_ratio']:.2f}×" in burgers.table([report | {"seed": 0}]).render()
    draws = [report | {"seed": 0, "error_ratio": 2.0}, report | {"seed": 1, "error_ratio": 8.0}]
    assert "has 4.00×" in burgers.table(draws).render()


def test_the_table_passes_over_a_peer_that_diverged():
    lost, kept = {"loss": math.nan, "error": math.nan}, {"loss": 2e-6, "error": 4e-3}
    solvers = dict(zip(burgers.OPTAX_MEMORY, (lost, kept), strict=True))
    solvers[burgers.OURS] = {"loss": 1e-9, "error": 1e-3}
    draw = {"seed": 0, "seconds": 8, "adam": {"error": 0.1}, "solvers": solvers, "error_ratio": 4.0}
    assert "4.0e-03" in burgers.table([draw]).render()
