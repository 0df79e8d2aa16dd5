import pytest

from jaxnc._benchmark import race_tables, summary


def record(seconds, outcome="solved", compile_seconds=1.0, cost=10.0, fun=0.0):
    return {
        "seconds": seconds,
        "outcome": outcome,
        "allowed_seconds": 0.3 if outcome == "cut off" else 5.0,
        "compile_seconds": compile_seconds,
        "cost": cost,
        "fun": fun,
        "preconditioner": "none",
    }


def entry(name, solvers):
    return {"name": name, "suite": "cute", "n": 10, "solvers": solvers}


def raced(name, ours, no_probe, optax, scipy):
    names = ["jaxnc", "jaxnc-no-probe", "optax-lbfgs-10", "scipy-trust-ncg"]
    return entry(name, dict(zip(names, [ours, no_probe, optax, scipy], strict=True)))


FAILED = record(5.0, "failed")
ENTRIES = [
    raced("A", record(0.1, compile_seconds=8), record(0.01), record(1.6), record(0.8)),
    raced("B", record(0.05), record(0.3), record(0.1), record(5.0, "cut off")),
    raced("C", FAILED, FAILED, record(2.5), FAILED),
    raced("D", record(0.625, compile_seconds=2), record(0.5), record(5.0, "timed out"), FAILED),
]


def test_figures_compare_ours_with_the_fastest_peer_on_each_problem():
    assert [summary.speedup(entry) for entry in ENTRIES] == pytest.approx([8, 2, 0.5, 8])
    assert summary.summarise(ENTRIES) == {
        "problems": 4,
        "solved": {"jaxnc": 3, "jaxnc-no-probe": 3, "optax-lbfgs-10": 3, "scipy-trust-ncg": 1},
        "speedup_geometric_mean": pytest.approx(64**0.25),
        "speedup_median": pytest.approx(5),
        "default_rule_speedup": None,
        "no_probe_speedup": pytest.approx((80 / 3 * 0.5 * 10) ** 0.25),
        "peer_wins": ["C"],
        "worst_no_probe_ratio": pytest.approx(3),
        "worst_no_probe_problem": "B",
        "compile_ratio": pytest.approx(2),
    }


def test_a_figure_whose_solvers_did_not_run_is_none():
    figures = summary.summarise([entry("A", {"jaxnc": record(0.1)})])
    assert figures["solved"] == {"jaxnc": 1}
    assert figures["speedup_geometric_mean"] is None
    assert figures["worst_no_probe_ratio"] is None
    assert figures["compile_ratio"] is None


def test_tables_say_why_a_time_is_missing():
    report = {"problems": ENTRIES, "summary": {"cute": summary.summarise(ENTRIES)}, "ablation": {}}
    times, beside, figures = race_tables.tables(report)
    assert times.rows[1:] == [
        ["B", "50", "300", "100", ">300*"],
        ["C", "failed", "failed", "2,500", "failed"],
        ["D", "625", "500", ">5,000", "failed"],
        ["Solved", "3", "3", "3", "1"],
    ]
    assert "cut off" in times.note
    peers = [row[beside.header.index("Fastest peer")] for row in beside.rows]
    assert peers == ["scipy-trust-ncg", "optax-lbfgs-10", "optax-lbfgs-10", "none solved it"]
    assert figures.rows == [
        ["cute", "3 of 4", "2.83×", "5.00×", "-", "3.40×", "1", "3.00× B", "2.00×"]
    ]


def test_the_default_rule_is_no_peer_and_has_a_figure_of_its_own():
    records = {"jaxnc": record(0.2), "jaxnc-default": record(0.1), "optax-lbfgs-10": record(0.4)}
    figures = summary.summarise([entry("A", records)])
    assert figures["speedup_geometric_mean"] == pytest.approx(2)
    assert figures["default_rule_speedup"] == pytest.approx(4)


def test_compile_times_that_were_not_measured_show_as_dashes():
    entries = [raced("A", *[record(0.1, compile_seconds=float("nan"))] * 4)]
    report = {"problems": entries, "summary": {"cute": summary.summarise(entries)}, "ablation": {}}
    _, beside, figures = race_tables.tables(report)
    assert beside.rows[0][beside.header.index("Compile s")] == figures.rows[0][-1] == "-"


def test_bounded_problems_compare_the_cost_before_the_last_check():
    records = {
        "jaxnc": record(0.1, cost=90),
        "jaxnc-no-probe": record(0.1, cost=30),
        "scipy-l-bfgs-b": record(5.0, "failed", cost=20),
        "scipy-tnc": record(0.4, cost=5),
    }
    entries = [entry("A", records) | {"suite": "bounded"}]
    figures = {"bounded": summary.summarise(entries)}
    report = {"problems": entries, "summary": figures, "ablation": {}}
    _, beside, costs, _ = race_tables.tables(report)
    assert beside.rows[0][-1] == "4.00×"
    assert costs.rows == [["A", "30", "20 (failed)", "1.50×"]]


def test_ablation_compares_cost_and_value_only_where_every_variant_solved():
    names = ["jaxnc-no-probe", "jaxnc-no-curvature", "jaxnc-no-preconditioner", "jaxnc-neither"]
    first = [record(1), record(2, fun=1), record(1, fun=1e-9), record(4, cost=30, fun=-1)]
    second = [record(1.25), record(2.5, fun=7), record(1.25), record(5, "failed", cost=1e6)]
    entries = [
        entry(name, dict(zip(names, records, strict=True)))
        for name, records in [("A", first), ("B", second)]
    ]
    figures = summary.summarise_ablation(entries)
    assert [list(figures[name].values()) for name in names] == [
        pytest.approx([2, 1, 1, 0, 0]),
        pytest.approx([2, 2, 1, 0, 1]),
        pytest.approx([2, 1, 1, 0, 0]),
        pytest.approx([1, 4, 3, 1, 0]),
    ]
    report = {
        "problems": entries,
        "summary": {"cute": summary.summarise(entries)},
        "ablation": {"cute": figures},
    }
    last = list(race_tables.tables(report))[-1]
    assert last.rows[-1] == ["jaxnc-neither", "off", "none", "1 of 2", "4.00×", "3.00×", "1", "0"]
