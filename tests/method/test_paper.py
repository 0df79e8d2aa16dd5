"""The presets on the paper's problems."""

import csv
from importlib import resources

import jax
import jax.numpy as jnp
import pytest

import jaxnc
from jaxnc import problems

with resources.files("jaxnc._benchmark").joinpath("paper_tables.csv").open() as file:
    TABLE_III = {row["problem"]: row for row in csv.DictReader(file) if row["method"] == "adaptive"}

# The rows with no negative curvature whose counts do not depend on chance.
REPRODUCIBLE = [
    *("CRAGGLVY", "DIXMAANA", "DIXMAANE", "DQRTIC", "MANCINO", "NONDIA", "POWER", "SCHMVETT"),
    *("SROSENBR", "TESTQUAD", "TRIDIA"),
]


def solved(name, method):
    problem = problems.get(name)
    result = jaxnc.minimize(problem.fun, problem.x0, problem.args, method=method, gtol=1e-5)
    assert result.success, result
    assert jnp.linalg.norm(jax.jit(jax.grad(problem.fun))(result.x, *problem.args)) <= 1e-5
    return result


@pytest.mark.parametrize("name", problems.names("cute"))
def test_the_default_method_solves_every_problem(name):
    assert solved(name, "adaptive").status == jaxnc.Status.CONVERGED


@pytest.mark.parametrize("name", [n for n in problems.names("cute") if n not in REPRODUCIBLE])
def test_the_preset_solves_the_problems_whose_counts_depend_on_chance(name):
    assert solved(name, "paper").status == jaxnc.Status.CONVERGED


@pytest.mark.optimised
@pytest.mark.parametrize("name", REPRODUCIBLE)
def test_table_iii_is_reproduced(name):
    result, row = solved(name, "paper"), TABLE_III[name]
    assert (result.njev, result.nfev) == (int(row["ng"]), int(row["nf"]))
    assert abs(result.ncg - int(row["cg_it"])) <= 1


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("options", "vectors"),
    [
        ({"method": "paper"}, 20),
        ({}, 60),
        ({"preconditioner": jaxnc.preconditioners.LimitedMemory()}, 60),
    ],
)
def test_the_work_space_is_a_few_vectors(options, vectors):
    problem = problems.get("GENROSE", n=1_000_000)
    solve = jax.jit(lambda x: jaxnc.minimize(problem.fun, x, problem.args, **options))
    memory = solve.lower(problem.x0).compile().memory_analysis()
    assert memory.temp_size_in_bytes <= vectors * problem.x0.nbytes
