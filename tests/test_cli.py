import json
import subprocess
import sys

import jax.numpy as jnp
import pytest

from jaxnc.__main__ import main
from jaxnc._benchmark import suites
from jaxnc.problems import names


def test_solve_runs_in_64_bits_with_no_optional_package():
    script = (
        "import runpy, sys;"
        "optional = 'sklearn optimistix threadpoolctl matplotlib tqdm equinox flax orbax';"
        "sys.modules.update(dict.fromkeys(optional.split()));"
        "runpy.run_module('jaxnc', run_name='__main__')"
    )
    command = [sys.executable, "-c", script, "solve", "COSINE", "--n", "10"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    for expected in ["Device: ", "JAX ", "COSINE, n = 10, float64", "CONVERGED"]:
        assert expected in done.stdout


def test_a_failed_solve_exits_with_1_and_leaves_the_precision_as_it_was(capsys):
    command = "solve GENROSE --n 10 --method paper --max-steps 2 --float32"
    assert main(command.split()) == 1
    output = capsys.readouterr().out
    assert "float32" in output
    assert "MAX_STEPS" in output
    assert jnp.ones(()).dtype == jnp.float64


@pytest.mark.parametrize(
    ("command", "remedy"),
    [
        ("solve COSIN", "COSINE"),
        ("solve SROSENBR --n 5", "n=4"),
        ("solve COSINE --method newton", "adaptive"),
        ("solve COSINE --gtol -1", "gtol"),
        ("benchmark --problems COSIN", "COSINE"),
        ("benchmark --suite learning --problems COSINE", "logistic"),
        ("benchmark --problems COSINE --json {folder}/missing/out.json", "out.json"),
        ("benchmark --problems COSINE", "pip install optimistix"),
        ("benchmark --suite batch", "pip install optimistix"),
        ("benchmark --suite large", "pip install scikit-learn"),
        ("benchmark --suite cute --problems softmax", "not in cute"),
        ("tables --problems logistic", "not in cute"),
        ("demo", "pip install scikit-learn"),
    ],
)
def test_a_bad_request_exits_with_2_and_a_remedy(command, remedy, capsys, monkeypatch, tmp_path):
    if remedy.startswith("pip"):
        monkeypatch.setitem(sys.modules, "optimistix", None)
        monkeypatch.setitem(sys.modules, "sklearn.datasets", None)
    assert main([word.format(folder=tmp_path) for word in command.split()]) == 2
    assert remedy in capsys.readouterr().err


def test_benchmark_prints_tables_and_writes_the_same_figures_as_json(capsys, tmp_path):
    path = tmp_path / "report.json"
    command = "benchmark --problems SROSENBR --solvers scipy-l-bfgs-b jaxnc --markdown --json"
    assert main([*command.split(), str(path)]) == 0
    report = json.loads(path.read_text())
    (entry,) = report["problems"]
    ours, peer = entry["solvers"]["jaxnc"], entry["solvers"]["scipy-l-bfgs-b"]
    assert (entry["name"], entry["suite"], entry["n"]) == ("SROSENBR", "cute", 1000)
    assert (ours["outcome"], ours["status"], peer["outcome"]) == ("solved", "CONVERGED", "solved")
    speedup = report["summary"]["cute"]["speedup_geometric_mean"]
    assert speedup == pytest.approx(peer["seconds"] / ours["seconds"])
    printed = capsys.readouterr()
    assert "[1/1] SROSENBR" in printed.err
    assert report["machine"]["processor"] in printed.out
    assert f"{speedup:.2f}× |" in printed.out


def test_an_interrupted_benchmark_keeps_its_results_as_strict_json(monkeypatch, tmp_path):
    def diverge_and_then_interrupt(problem, runners, **options):
        if problem.name == "TRIDIA":
            raise KeyboardInterrupt
        return {"optax-lbfgs-10": {"outcome": "failed", "seconds": 5.0, "fun": float("nan")}}

    monkeypatch.setattr(suites.solvers, "build", lambda name, problem: None)
    monkeypatch.setattr(suites.race, "race", diverge_and_then_interrupt)
    path = tmp_path / "report.json"
    assert main(["benchmark", "--problems", "COSINE", "TRIDIA", "--json", str(path)]) == 130
    (entry,) = json.loads(path.read_text())["problems"]
    assert entry["solvers"]["optax-lbfgs-10"]["fun"] is None


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--suite small bounded", {"problems": [*names("small"), *names("bounded")], "large": []}),
        ("--problems wood field", {"problems": ["wood"], "large": ["field"], "burgers": False}),
        ("--suite burgers", {"problems": [], "burgers": True, "burgers_residuals": True}),
        ("--suite burgers --problems COSINE", {"problems": ["COSINE"], "burgers": True}),
        (
            "--suite large batch burgers --problems burgers_residuals",
            {"large": names("large"), "batch": True, "burgers": False, "burgers_residuals": True},
        ),
        ("--solvers peers jaxnc", {"solvers": ["jaxnc", *suites.solvers.PEERS]}),
    ],
)
def test_the_flags_choose_what_runs(flags, expected, monkeypatch):
    seen = []
    monkeypatch.setattr(suites, "run", lambda settings, path: seen.append(vars(settings)))
    monkeypatch.setattr(suites, "tables", lambda report: ())
    assert main(["benchmark", *flags.split()]) == 0
    assert {key: seen[0][key] for key in expected} == expected


def test_compile_times_are_refused_with_a_cache_on_disk(capsys, monkeypatch):
    monkeypatch.setattr(suites, "programs_are_stored", lambda: True)
    assert main(["benchmark", "--suite", "compile"]) == 2
    assert "JAX_COMPILATION_CACHE_DIR" in capsys.readouterr().err


def test_tables_prints_our_counts_beside_the_papers(capsys):
    assert main(["tables", "--problems", "NONDIA", "--markdown"]) == 0
    lines = capsys.readouterr().out.replace(" ", "").splitlines()
    for search in ("adaptive", "curvilinear"):
        assert any(line.startswith(f"|NONDIA|{search}|7(7)|7(7)|") for line in lines)
