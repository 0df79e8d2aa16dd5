"""The sparse suite, on a small chain."""

import jax
import numpy as np
import pytest

from jaxnc import problems
from jaxnc._benchmark import sparse
from jaxnc._benchmark.scipy_solvers import ScipyRunner
from jaxnc._benchmark.superlu import SuperLURunner


@pytest.fixture(scope="module")
def chain():
    return problems.get("phase_field", 20)


def test_every_solver_is_timed_to_one_target(chain):
    entry = sparse.measure(chain, repeats=1)
    assert entry["certified"] and (entry["band"], entry["colours"]) == (1, 3)
    assert entry["target"] == pytest.approx(1.0001 * entry["fun"])
    peers = entry["peers"].values()
    assert [peer["reached"] for peer in peers] == [peer["fun"] <= entry["target"] for peer in peers]
    assert len(peers) == 4 and entry["peers"]["superlu"]["reached"]
    assert all(peer["seconds"] == sparse.SECONDS for peer in peers if not peer["reached"])
    assert entry["speedup"] == min(peer["seconds"] for peer in peers) / entry["seconds"]

    entry["peers"]["scipy-l-bfgs-b"] |= {"reached": False, "fun": 12.5}
    assert "missed (12.5)" in sparse.table([entry]).render()


def test_a_grid_is_solved_with_a_given_pattern():
    entry = sparse.grown(problems.get("plate", 36), repeats=1)
    assert entry["certified"] and entry["band"] <= 12
    assert "plate" in sparse.growth_table([entry]).render()


def test_the_peer_takes_gauss_newtons_step_on_a_sum_of_squares():
    problem = problems.get("spiral", 60)
    x, residual = problem.x0, lambda x: problem.fun.residual(x, *problem.args).ravel()
    value, jacobian = jax.jit(lambda x: (residual(x), jax.jacfwd(residual)(x)))(x)
    step = np.linalg.lstsq(jacobian.reshape(-1, 60), -value)[0]
    run = SuperLURunner(problem, 0.999 * float(value @ value) / 2).run_within(60)
    assert run.steps == 1
    np.testing.assert_allclose(run.x, x + step.reshape(x.shape), atol=1e-9)


def test_scipy_stops_at_the_first_step_under_a_target():
    problem = problems.get("SROSENBR", 4)
    early, late = (ScipyRunner(problem, "L-BFGS-B", target).run_within(60) for target in (1, 1e-18))
    assert 1e-3 < problem.fun(early.x, *problem.args) <= 1
    assert problem.fun(late.x, *problem.args) <= 1e-18
