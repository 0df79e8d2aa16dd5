"""The sparse problems, at their starts."""

import jax
import numpy as np
import optax
import pytest

from jaxnc import problems

SIZES = {"phase_field": 2000, "strip": 6578, "pendulum": 5100, "plate": 4096, "condensate": 4096}
SIZES |= {"city": 6000, "spiral": 3000, "pose_graph": 4800, "smoother": 4002}


def test_the_sizes_are_as_described():
    names = problems.names("sparse")
    assert {name: optax.tree.size(problems.get(name).x0) for name in names} == SIZES


@pytest.mark.parametrize(
    ("name", "n", "value"), [("phase_field", 9, 22.5), ("plate", 25, 0), ("condensate", 27, 0)]
)
def test_a_start_is_a_saddle(name, n, value):
    problem = problems.get(name, n)
    fun, grad = jax.jit(jax.value_and_grad(problem.fun))(problem.x0)
    hessian = jax.jit(jax.hessian(problem.fun))(problem.x0).reshape(n, n)
    assert np.isclose(fun, value) and not grad.any() and np.linalg.eigvalsh(hessian)[0] < 0


def test_the_strip_starts_evenly_squeezed_on_any_mesh():
    log_j = np.log(0.97)
    density = -0.03 + 0.03**2 / 2 - log_j + log_j**2
    problem = problems.get("strip", 110)
    assert np.isclose(jax.jit(problem.fun)(problem.x0), 30 * density)


def test_dead_reckoning_fits_the_steps_of_the_pose_graph_but_not_its_loops():
    problem = problems.get("pose_graph")
    steps, fun = [array[:1599] for array in problem.args], jax.jit(problem.fun)
    assert fun(problem.x0, *steps) < 1e-20 and fun(problem.x0, *problem.args) > 1
