"""The time to a loss, with scripted solvers and a scripted clock."""

import math
import types

import jax.numpy as jnp
import pytest

from jaxnc._benchmark import large, stepping
from jaxnc.problems import Problem

SLOPE = Problem(name="slope", fun=lambda x: x, x0=jnp.array(1000.0), args=())


@pytest.fixture(autouse=True)
def a_step_takes_3_ms(monkeypatch):
    def timed(program, *inputs):
        output = program(*inputs)
        return output, 3e-3 * int(output[1]) if isinstance(output, tuple) else 0.0

    monkeypatch.setattr(stepping, "timed", timed)


def descending(stride, floor=-math.inf):
    """A solver that lowers x by `stride` at each step, and is done at `floor`."""
    solver = types.SimpleNamespace(init=lambda x0, args: x0, step=lambda x, args: x - stride)
    return stepping.Stepper(solver, lambda x: stepping.Standing(x, x, 1000 - x, x <= floor))


def test_work_that_overruns_the_time_is_not_kept():
    assert descending(1).run_for(1.0, SLOPE) == (667, 333, 333, pytest.approx(0.999))


def test_a_run_ends_at_the_target_or_when_the_solver_is_done():
    stepper = descending(1, floor=800)
    assert stepper.run_for(1.0, SLOPE, target=900.5).steps == 100
    assert stepper.run_steps(1000, SLOPE, target=900.5).steps == 100
    assert stepper.run_for(1.0, SLOPE).steps == 200


@pytest.mark.parametrize(
    ("finals", "target"),
    [([5.0, 3.0], 3.0007), ([0.01, 1.0], 0.01001), ([math.nan, -0.01], -0.00999), ([math.nan], 10)],
)
def test_the_target_is_just_above_the_lower_final_loss(finals, target):
    assert large.target_loss(10.0, finals) == pytest.approx(target)


@pytest.mark.parametrize(
    ("stride", "seconds", "shown"), [(6, 0.333, "333"), (1, 2, "missed (667)")]
)
def test_each_solver_is_timed_to_the_better_peers_loss(stride, seconds, shown, monkeypatch):
    strides = {"jaxnc": stride, "optax-lbfgs-10": 1, "optax-lbfgs-50": 2}
    steppers = {name: descending(stride) for name, stride in strides.items()}
    monkeypatch.setattr(stepping, "contenders", lambda fun, gtol: steppers)
    entry = large.measure(SLOPE, seconds=1.0)
    assert entry["target"] == pytest.approx(334.0666)
    times = [record["seconds"] for record in entry["solvers"].values()]
    assert times == pytest.approx([seconds, 2, 0.999])
    assert entry["speedup"] == pytest.approx(0.999 / seconds)
    assert large.table([entry]).rows[0][3] == shown
