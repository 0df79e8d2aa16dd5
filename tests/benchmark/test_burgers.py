import dataclasses
import math

import jax.numpy as jnp
import pytest

import jaxnc
from jaxnc import problems
from jaxnc._benchmark import burgers, stepping


def test_each_solver_goes_on_from_adam_and_the_ratio_takes_the_better_peer(monkeypatch):
    # Five steps each, so that the outcome does not depend on a clock.
    monkeypatch.setattr(stepping.Stepper, "run_for", lambda self, _, at: self.run_steps(5, at))
    for module in (burgers, stepping):
        monkeypatch.setattr(module, "OPTAX_MEMORY", {"short": 1, "long": 5})
    problem = problems.get("TRIDIA", 20)
    other = dataclasses.replace(problem, args=(2 * problem.args[0],))
    report, second = burgers.after_adam([problem, other], jnp.linalg.norm, adam_steps=10)
    assert second["adam"]["loss"] > 1.5 * report["adam"]["loss"]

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


def test_the_gauss_newton_table_counts_the_accurate_draws():
    run = {"seed": 0, "steps": 150, "seconds": 1.0, "loss": 1e-9}
    draws = [run | {"error": error} for error in (2e-5, 4e-5, math.nan)]
    assert "on 1 of 3 draws" in burgers.gauss_newton_table(draws).note


def test_gauss_newton_solves_each_draw_for_its_own_data():
    fun = jaxnc.sum_of_squares(lambda x, target: jnp.sinh(x) - target)
    draws = [problems.Problem("sinh", fun, jnp.zeros(1), (jnp.sinh(x),)) for x in (1.0, 2.0)]
    records = list(burgers.gauss_newton(draws, error=jnp.sum))
    assert [record["error"] for record in records] == pytest.approx([1, 2])
    assert all(0 < record["steps"] < 30 for record in records)
