"""A whole benchmark run: its suites in turn, gathered in one report."""

import dataclasses
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import optax

from jaxnc import problems
from jaxnc._benchmark import burgers, machine, race, race_tables, scaling, solvers, summary
from jaxnc._benchmark.text import Table, note
from jaxnc._benchmark.timing import GTOL

RACED = ("cute", "learning")
SUITES = (*RACED, "burgers", "scaling")

_FORMAT = 1  # Of the JSON. Raise it when a field changes its name or meaning.


@dataclasses.dataclass(frozen=True)
class Settings:
    """What to run. `problems` are raced; the other two suites fix their own solvers."""

    problems: Sequence[str]
    solvers: Sequence[str]
    burgers: bool
    scaling: bool
    seed: int
    repeats: int
    quick: bool


def run(settings: Settings, path: Path | None = None) -> dict[str, Any]:
    """Run the benchmark. The report is written to `path` after every problem."""
    # All that can be refused is tried before the first measurement.
    raced = [problems.get(name, seed=settings.seed) for name in settings.problems]
    solvers.check_installed(settings.solvers if raced else ())
    report: dict[str, Any] = {
        "format": _FORMAT,
        "machine": machine.describe(),
        "settings": {**dataclasses.asdict(settings), "gtol": GTOL, "time_limit": race.TIME_LIMIT},
        "problems": [],
        "summary": {},
        "ablation": {},
        "burgers": [],
        "scaling": [],
    }
    _save(report, path)

    for number, problem in enumerate(raced, 1):
        entry = _race(problem, settings)
        times = (f"{name} {race_tables.time_cell(r)}" for name, r in entry["solvers"].items())
        note(f"[{number}/{len(raced)}] {problem.name} (ms): {', '.join(times)}")
        report["problems"].append(entry)
        for suite, entries in _by_suite(report["problems"]).items():
            report["summary"][suite] = summary.summarise(entries)
            if set(solvers.ABLATION) <= set(settings.solvers):
                report["ablation"][suite] = summary.summarise_ablation(entries)
        _save(report, path)
    if settings.burgers:
        for seed in range(settings.seed, settings.seed + burgers.DRAWS):
            draw = burgers.measure(problems.get("burgers", seed=seed), problems.burgers_error)
            report["burgers"].append({"seed": seed, **draw})
            _save(report, path)
    if settings.scaling:
        for problem in scaling.cases(settings.seed):
            report["scaling"].append(scaling.measure(problem))
            _save(report, path)
    return report


def tables(report: dict[str, Any]) -> Iterator[Table]:
    """Every table that the report has figures for."""
    yield from race_tables.tables(report)
    if report["burgers"]:
        yield burgers.table(report["burgers"])
    if report["scaling"]:
        yield scaling.table(report["scaling"])


def _race(problem: problems.Problem, settings: Settings) -> summary.Entry:
    names = [name for name in settings.solvers if solvers.suits(name, problem)]
    runners = {name: solvers.build(name, problem) for name in names}
    return {
        "name": problem.name,
        "suite": next(suite for suite in RACED if problem.name in problems.names(suite)),
        "n": optax.tree.size(problem.x0),
        "solvers": race.race(problem, runners, repeats=settings.repeats, quick=settings.quick),
    }


def _by_suite(entries: list[summary.Entry]) -> dict[str, list[summary.Entry]]:
    groups: dict[str, list[summary.Entry]] = {}
    for entry in entries:
        groups.setdefault(entry["suite"], []).append(entry)
    return groups | {"all": entries} if len(groups) > 1 else groups


def _save(report: dict[str, Any], path: Path | None) -> None:
    if path is not None:
        path.write_text(json.dumps(_nulls_for_non_finite(report), indent=1) + "\n")


def _nulls_for_non_finite(value: Any) -> Any:
    """JSON has no NaN or infinity, and a solver that diverges gives both."""
    if isinstance(value, dict):
        return {key: _nulls_for_non_finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_nulls_for_non_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
