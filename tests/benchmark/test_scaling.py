import pytest

from jaxnc import problems
from jaxnc._benchmark import scaling


def test_the_solvers_share_is_what_the_bare_evaluations_leave():
    counts = scaling.Evaluations(values=4, gradients=10, products=20)
    bare = scaling.Evaluations(values=0.5, gradients=1.0, products=1.5)
    assert scaling.solver_share(56.0, counts, bare) == pytest.approx(0.25)


def test_every_solver_does_bounded_work_and_reports_its_memory():
    entry = scaling.measure(problems.get("TRIDIA", 1000))
    adaptive, paper, optax = entry["solvers"].values()
    for ours in (adaptive, paper):
        assert 90 < ours["cost"] <= 100
        assert ours["values"] >= 0
        assert ours["products"] > 0
        assert ours["peak_megabytes"] > ours["work_megabytes"] > 0
    assert optax["steps"] == 15
    assert optax["work_vectors"] >= 20  # Ten pairs.
    assert [row[2] for row in scaling.table([entry]).rows] == list(entry["solvers"])
