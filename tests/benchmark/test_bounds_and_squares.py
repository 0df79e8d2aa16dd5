"""The benchmark's measures of bounds and of Gauss-Newton steps."""

import json

import jax.numpy as jnp
import pytest

import jaxnc
from jaxnc import problems
from jaxnc.__main__ import main
from jaxnc._benchmark import burgers


def test_a_bounded_race_ends_on_the_bounds_with_the_peers(capsys, tmp_path):
    path = tmp_path / "report.json"
    command = "benchmark --problems hs45 --solvers jaxnc-no-probe peers --repeats 1 --json"
    assert main([*command.split(), str(path)]) == 0
    (entry,) = json.loads(path.read_text())["problems"]
    assert list(entry["solvers"]) == ["jaxnc-no-probe", "scipy-l-bfgs-b", "scipy-tnc"]
    for record in entry["solvers"].values():
        assert (record["outcome"], record["fun"]) == ("solved", pytest.approx(1))
    assert "before the last check" in capsys.readouterr().out


def test_gauss_newton_solves_each_draw_for_its_own_data():
    fun = jaxnc.sum_of_squares(lambda x, target: jnp.sinh(x) - target)
    draws = [problems.Problem("sinh", fun, jnp.zeros(1), (jnp.sinh(x),)) for x in (1.0, 2.0)]
    records = list(burgers.gauss_newton(draws, error=jnp.sum))
    assert [record["error"] for record in records] == pytest.approx([1, 2])
    assert all(0 < record["steps"] < 30 for record in records)
