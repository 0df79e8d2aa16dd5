import jax
import numpy as np
import pytest
from scipy import optimize

from jaxnc import problems


@pytest.mark.parametrize("name", problems.names("bounded"))
def test_the_start_is_in_the_box(name):
    problem = problems.get(name)
    for side, holds in zip(problem.bounds, (np.less_equal, np.greater_equal), strict=True):
        if side is not None:
            inside = jax.tree.map(holds, jax.tree.broadcast(side, problem.x0), problem.x0)
            assert all(map(np.all, jax.tree.leaves(inside)))


def minimum(problem):
    lower, upper = problem.bounds
    box = optimize.Bounds(lower, np.inf if upper is None else upper)
    fun = jax.jit(jax.value_and_grad(problem.fun))
    return optimize.minimize(fun, problem.x0, problem.args, jac=True, bounds=box, tol=1e-14).fun


@pytest.mark.parametrize(
    ("name", "known"), [("hs45", 1), ("hs110", -45.77846971), ("mccormick", -913.6887)]
)
def test_the_classical_problems_have_their_known_minima(name, known):
    assert minimum(problems.get(name)) == pytest.approx(known, rel=1e-7)


def test_nonnegative_squares_agrees_with_an_active_set_method():
    problem = problems.get("nonnegative_squares")
    x, residual_norm = optimize.nnls(*map(np.asarray, problem.args))
    assert 30 < np.count_nonzero(x) < 70
    assert minimum(problem) == pytest.approx(residual_norm**2 / 2, rel=1e-10)
