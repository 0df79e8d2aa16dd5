"""A whole benchmark run: its suites in turn, gathered in one report."""

import dataclasses
import functools
import json
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import optax

from jaxnc import problems
from jaxnc._benchmark import (
    batch,
    burgers,
    compilation,
    first_call,
    large,
    machine,
    race,
    race_tables,
    sampled,
    scaling,
    solvers,
    sparse,
    summary,
)
from jaxnc._benchmark.burgers import DRAWS
from jaxnc._benchmark.text import Table, note
from jaxnc._benchmark.timing import GTOL, programs_are_stored
from jaxnc._optional import require

DEFAULT = ("cute", "learning")
RACED = ("cute", "small", "learning", "tuning", "untuned", "bounded", "first-call")
SUITES = (
    *RACED,
    "large",
    "batch",
    "burgers",
    "compile",
    "scaling",
    "sparse",
    "sparse-scaling",
    "sampled",
)

_FORMAT = 1  # Of the JSON. Raise it when a field changes its name or meaning.

# The report's lists other than that of the races, and what makes a table of each.
_TABLES: dict[str, Callable[[Any], Table]] = {
    "large": large.table,
    "sampled": sampled.table,
    "first_call": first_call.table,
    "python_loop": functools.partial(first_call.table, suite="compile"),
    "batch": batch.table,
    "burgers": burgers.table,
    "burgers_residuals": functools.partial(burgers.table, name="burgers_residuals"),
    "gauss_newton": burgers.gauss_newton_table,
    "compile": compilation.table,
    "compile_leaves": compilation.leaves_table,
    "scaling": scaling.table,
    "sparse": sparse.table,
    "sparse_scaling": sparse.growth_table,
}


@dataclasses.dataclass(frozen=True)
class Settings:
    """What to run. `problems` are raced; the other suites fix their own solvers."""

    problems: Sequence[str]
    solvers: Sequence[str]
    burgers: bool
    scaling: bool
    seed: int
    repeats: int
    quick: bool
    large: Sequence[str] = ()
    sparse: Sequence[str] = ()
    sparse_scaling: bool = False
    sampled: Sequence[str] = ()
    sampled_parts: Sequence[str] = ()  # none stands for all
    first_call: Sequence[str] = ()
    batch: bool = False
    burgers_residuals: bool = False
    compile: bool = False
    draws: int = DRAWS
    seconds: float | None = None  # None: each suite's own allowance.
    accelerator: bool = False


def members(suite: str) -> Sequence[str]:
    """The problems of a suite that can be run alone."""
    if suite in (*RACED, "large", "sparse"):
        return problems.names(suite)
    return {"burgers": burgers.PROBLEMS, "sampled": sampled.PROBLEMS}.get(suite, ())


def run(settings: Settings, path: Path | None = None) -> dict[str, Any]:
    """Run the benchmark. The report is written to `path` after every problem."""
    # All that can be refused is tried before the first measurement.
    raced = [problems.get(name, seed=settings.seed) for name in settings.problems]
    _check_means(settings)
    report: dict[str, Any] = {
        "format": _FORMAT,
        "machine": machine.describe(),
        "settings": {**dataclasses.asdict(settings), "gtol": GTOL, "time_limit": race.TIME_LIMIT},
        "problems": [],
        "summary": {},
        "ablation": {},
        **{field: [] for field in _TABLES},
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
    for field, entry in _other_measurements(settings):
        report[field].append(entry)
        _save(report, path)
    return report


def tables(report: dict[str, Any]) -> Iterator[Table]:
    """Every table that the report has figures for."""
    yield from race_tables.tables(report)
    yield from (table(report[field]) for field, table in _TABLES.items() if report.get(field))


def _check_means(settings: Settings) -> None:
    solvers.check_installed(settings.solvers if settings.problems else ())
    if settings.batch:
        require("optimistix", "benchmark")
    if settings.sparse or settings.first_call or settings.compile:
        require("threadpoolctl", "benchmark")
    if settings.large or settings.sampled or settings.compile:
        require("sklearn.datasets", "benchmark")
        require("PIL", "benchmark")
    if (settings.compile or settings.first_call) and programs_are_stored():
        raise ValueError(
            "The suites compile and first-call cannot time programs that JAX reads from disk. "
            "Unset JAX_COMPILATION_CACHE_DIR."
        )


def _other_measurements(settings: Settings) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each entry of the suites that are not races, with the field of the report that holds it."""
    seed, accelerator = settings.seed, settings.accelerator
    for name in settings.large:
        problem = problems.get(name, seed=seed, accelerator=accelerator)
        yield "large", large.measure(problem, settings.seconds or large.SECONDS, settings.repeats)
    for name in settings.sparse:
        seconds = settings.seconds or sparse.SECONDS
        yield "sparse", sparse.measure(problems.get(name), seconds, settings.repeats)
    for name, n in sparse.SIZES if settings.sparse_scaling else ():
        yield "sparse_scaling", sparse.grown(problems.get(name, n), settings.repeats)
    for name in settings.sampled:
        parts = settings.sampled_parts or sampled.PARTS
        yield "sampled", sampled.measure(name, seed, parts, settings.repeats)
    for name in settings.first_call:
        yield "first_call", first_call.measure(name, seed, settings.repeats)
    if settings.batch:
        count = batch.ACCELERATOR_FITS if accelerator else batch.FITS
        yield "batch", batch.measure(count, seed, settings.repeats)

    seeds = range(seed, seed + settings.draws)
    after_adam = functools.partial(burgers.after_adam, seconds=settings.seconds or burgers.SECONDS)

    def each_draw(field: str, measure: Callable, name: str, accelerator: bool) -> Iterator:
        draws = [problems.get(name, seed=seed, accelerator=accelerator) for seed in seeds]
        for seed, entry in zip(seeds, measure(draws, problems.burgers_error), strict=True):
            yield field, {"seed": seed, **entry}

    if settings.burgers:
        yield from each_draw("burgers", after_adam, "burgers", accelerator=False)
    if settings.burgers_residuals:
        yield from each_draw("burgers_residuals", after_adam, "burgers_residuals", accelerator)
        yield from each_draw("gauss_newton", burgers.gauss_newton, "burgers_residuals", accelerator)
    if settings.compile:
        for name in compilation.PROBLEMS:
            yield "compile", compilation.beside_optax(problems.get(name, seed=seed))
        for coupled in (False, True):
            for leaves in compilation.LEAVES:
                yield "compile_leaves", compilation.with_leaves(leaves, coupled)
        yield "python_loop", first_call.measure(first_call.PYTHON_LOOP, seed, settings.repeats)
    if settings.scaling:
        for problem in scaling.cases(seed):
            yield "scaling", scaling.measure(problem)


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
