"""The small problems against the minima that Moré, Garbow and Hillstrom (1981) print."""

import jax
import numpy as np
import pytest
from scipy import optimize

from jaxnc import problems

# The minimiser where the minimum is 0, with the value at the start; otherwise the minimum.
ZEROS = {
    "rosenbrock": ([1, 1], 24.2),
    "freudenstein_roth": ([5, 4], 400.5),
    "powell_badly_scaled": ([1.098159e-5, 9.106147], 1.135262),
    "brown_badly_scaled": ([1e6, 2e-6], 999998000003),
    "beale": ([3, 0.5], 14.203125),
    "helical_valley": ([1, 0, 0], 2500),
    "gulf": ([50, 25, 1.5], 12.11071),
    "box": ([1, 10, 1], 1031.154),
    "powell_singular": ([0, 0, 0, 0], 215),
    "wood": ([1, 1, 1, 1], 19192),
    "biggs": ([1, 10, 1, 5, 4, 3], 0.7790701),
}
MINIMA = {
    "jennrich_sampson": 124.362,
    "bard": 8.21487e-3,
    "gaussian": 1.12793e-8,
    "kowalik_osborne": 3.07505e-4,
    "brown_dennis": 85822.2,
    "osborne_1": 5.46489e-5,
    "osborne_2": 4.01377e-2,
    "watson": 4.72238e-10,
    "penalty_1": 7.08765e-5,
}


def test_every_problem_is_checked_is_small_and_keeps_float32():
    assert sorted(problems.names("small")) == sorted([*ZEROS, *MINIMA])
    for problem in map(problems.get, problems.names("small")):
        assert 2 <= problem.x0.size <= 12
        x = np.asarray(problem.x0, np.float32)
        assert jax.eval_shape(problem.fun, x, *problem.args).dtype == np.float32


@pytest.mark.parametrize("name", ZEROS)
def test_the_value_at_the_start_and_at_the_minimiser(name):
    problem, (minimiser, start_value) = problems.get(name), ZEROS[name]
    fun = jax.jit(problem.fun)
    assert fun(problem.x0, *problem.args) == pytest.approx(start_value, rel=1e-6)
    assert fun(np.array(minimiser, float), *problem.args) < 1e-12


@pytest.mark.filterwarnings("ignore:overflow")  # in a trial step that SciPy then rejects
@pytest.mark.parametrize("name", MINIMA)
def test_newtons_method_reaches_the_published_minimum(name):
    problem = problems.get(name)
    fun, hess = jax.jit(jax.value_and_grad(problem.fun)), jax.jit(jax.hessian(problem.fun))
    found = optimize.minimize(fun, problem.x0, problem.args, "trust-exact", True, hess, tol=1e-12)
    assert found.fun == pytest.approx(MINIMA[name], rel=1e-5, abs=0)
