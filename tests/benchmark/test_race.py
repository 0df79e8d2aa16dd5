import dataclasses
import itertools

import jax.numpy as jnp
import pytest

from jaxnc._benchmark import solvers
from jaxnc._benchmark.race import race
from jaxnc._benchmark.timing import Run
from jaxnc.problems import Problem

BOWL = Problem(name="bowl", fun=lambda x: x @ x / 2, x0=jnp.ones(2), args=())


class Scripted:
    """A solver that reports the given times in turn, and claims to have finished at `x`."""

    compile_seconds = 1.0

    def __init__(self, *seconds, x=(0.0, 0.0)):
        self.times = itertools.chain(seconds, itertools.repeat(seconds[-1]))
        self.x = jnp.array(x)
        self.runs = 0

    def run_within(self, seconds):
        self.allowance = seconds
        return self.repeat()

    def repeat(self):
        self.runs += 1
        seconds = next(self.times)
        return Run(self.x, seconds, finished=seconds <= self.allowance, steps=1, cost=1.0)


@pytest.mark.parametrize(
    ("solver", "outcome", "seconds"),
    [
        (Scripted(0.5, 0.2, 0.3), "solved", 0.2),
        (Scripted(0.1, x=(7e-6, 7e-6)), "solved", 0.1),
        (Scripted(0.1, x=(8e-6, 8e-6)), "failed", 5.0),  # Small in each entry, but not in norm.
        (Scripted(0.1, x=(jnp.nan, 0.0)), "failed", 5.0),
        (Scripted(5.5), "timed out", 5.0),
    ],
)
def test_only_a_checked_gradient_in_time_counts_as_solved(solver, outcome, seconds):
    record = race(BOWL, {"jaxnc": solver})["jaxnc"]
    assert (record["outcome"], record["seconds"]) == (outcome, seconds)


@pytest.mark.parametrize(
    ("x", "outcome"),
    [
        ((1.0, 0.0), "solved"),
        ((1.1, 0.0), "failed"),
        ((1.0, 0.1), "failed"),
        ((1 - 1e-9, 0.0), "failed"),  # Outside the box.
    ],
)
def test_with_bounds_the_projected_gradient_is_checked(x, outcome):
    boxed = dataclasses.replace(BOWL, bounds=(jnp.array([1.0, -1.0]), None))
    assert race(boxed, {"jaxnc": Scripted(0.1, x=x)})["jaxnc"]["outcome"] == outcome


def test_the_default_rule_is_judged_by_its_own_report():
    # At this scale the default rule goes on far below a gradient of 1e-5, where `gtol` stops.
    faint = dataclasses.replace(BOWL, fun=lambda x: 1e-8 * jnp.sum(jnp.cosh(x)))
    runners = {"jaxnc-default": solvers.build("jaxnc-default", faint)}
    record = race(faint, runners, repeats=1)["jaxnc-default"]
    assert record["outcome"] == "solved"
    assert record["grad_norm"] < 1e-11


def test_faster_runs_are_repeated_more():
    runners = {"a": Scripted(1e-4), "b": Scripted(0.1), "c": Scripted(2.0), "d": Scripted(6.0)}
    race(BOWL, runners, repeats=3)
    assert [runner.runs for runner in runners.values()] == [21, 3, 1, 1]


def test_a_quick_race_cuts_off_only_peers_that_cannot_be_fastest():
    runners = {
        "jaxnc": Scripted(0.001),
        "scipy-l-bfgs-b": Scripted(0.01, x=(1.0, 1.0)),
        "optax-lbfgs-50": Scripted(0.25),
        "optax-lbfgs-10": Scripted(4.0),
        "scipy-trust-ncg": Scripted(1.0),
        "jaxnc-no-probe": Scripted(1.0),
    }
    records = race(BOWL, runners, quick=True)
    assert [runner.allowance for runner in runners.values()] == [5, 5, 5, 5, 0.75, 5]
    assert records["scipy-trust-ncg"]["outcome"] == "cut off"
