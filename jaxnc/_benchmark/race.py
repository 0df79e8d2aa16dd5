"""The measure: warm time to a small gradient, with every solver in the same run."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

import jaxnc
from jaxnc._benchmark import solvers
from jaxnc._benchmark.flat import flatten
from jaxnc._benchmark.timing import GTOL, Run, Runner, best_times
from jaxnc.problems import Problem

TIME_LIMIT = 5.0
"""A run that fails, or takes longer than this many seconds, counts as this long."""

QUICK_FACTOR = 3.0
"""A quick race stops a peer once it has taken this many times as long as the fastest peer."""

_SHORTEST_CUTOFF = 0.05  # Seconds. Below this, one hiccup of the machine could cut off a winner.


def race(
    problem: Problem,
    runners: Mapping[str, Runner],
    *,
    repeats: int = 3,
    quick: bool = False,
    time_limit: float = TIME_LIMIT,
) -> dict[str, dict[str, Any]]:
    """Time each runner on `problem`, and give a record for each.

    A record's `seconds` is the time that counts: the best of the repeats if its `outcome` is
    "solved", and `time_limit` if that is "failed", "timed out" or, in a quick race, "cut off".
    The default stopping rule promises no gradient norm, so its own report of success is taken.
    """
    check = _checker(problem)
    records = {}
    fastest_peer = math.inf
    for name, runner in runners.items():
        allowance = time_limit
        if quick and name in solvers.PEERS and name != solvers.REFERENCE:
            allowance = min(time_limit, max(QUICK_FACTOR * fastest_peer, _SHORTEST_CUTOFF))
        run = runner.run_within(allowance)
        value, grad_norm = check(run.x)
        if run.finished and run.seconds <= time_limit:
            small = run.result.success if name == solvers.DEFAULT_RULE else grad_norm <= GTOL
            outcome = "solved" if small and math.isfinite(value) else "failed"
        else:
            outcome = "cut off" if allowance < time_limit else "timed out"
        if outcome == "solved" and name in solvers.PEERS:
            fastest_peer = min(fastest_peer, run.seconds)
        records[name] = {
            "outcome": outcome,
            "seconds": run.seconds if outcome == "solved" else time_limit,
            "allowed_seconds": allowance,
            "compile_seconds": runner.compile_seconds,
            "fun": value,
            "grad_norm": grad_norm,
            **_work(run),
        }

    def again(name: str) -> float:
        run = runners[name].repeat()
        return run.seconds if run.finished else math.inf

    solved = {name: r["seconds"] for name, r in records.items() if r["outcome"] == "solved"}
    for name, seconds in best_times(solved, again, repeats).items():
        records[name]["seconds"] = seconds
    return records


def _checker(problem: Problem) -> Callable[[Any], tuple[float, float]]:
    """The value and gradient norm at a point, computed without any solver's help."""
    flat = flatten(problem)
    evaluate = jax.jit(jax.value_and_grad(flat.fun))

    def check(point: Any) -> tuple[float, float]:
        x = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(point)])
        value, grad = evaluate(x, *problem.args)
        outside = np.any((x < flat.lower) | (x > flat.upper))
        return float(value), math.inf if outside else flat.grad_norm(x, np.asarray(grad))

    return check


def _work(run: Run) -> dict[str, Any]:
    work: dict[str, Any] = {"steps": run.steps, "cost": run.cost}
    if run.result is not None:
        work["status"] = jaxnc.Status(int(run.result.status)).name
        work["preconditioner"] = run.result.preconditioner
        work["products"] = int(run.result.nhev)
        work["negative_curvature_used"] = int(run.result.negative_curvature_used)
    return work
