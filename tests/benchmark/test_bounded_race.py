"""The benchmark's measure of bounds."""

import json

import pytest

from jaxnc.__main__ import main


def test_a_bounded_race_ends_on_the_bounds_with_the_peers(capsys, tmp_path):
    path = tmp_path / "report.json"
    command = "benchmark --problems hs45 --solvers jaxnc-no-probe peers --repeats 1 --json"
    assert main([*command.split(), str(path)]) == 0
    (entry,) = json.loads(path.read_text())["problems"]
    solvers = entry["solvers"]
    assert list(solvers) == ["jaxnc-no-probe", "scipy-l-bfgs-b", "scipy-tnc"]
    for record in solvers.values():
        assert (record["outcome"], record["fun"]) == ("solved", pytest.approx(1))
    assert solvers["jaxnc-no-probe"]["cost"] <= 3 * solvers["scipy-l-bfgs-b"]["cost"]
    assert "before the last check" in capsys.readouterr().out
