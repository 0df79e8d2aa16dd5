"""The measure: warm time to a small gradient, with every solver in the same run."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import optax

import jaxnc
from jaxnc._benchmark import solvers
from jaxnc._benchmark.timing import GTOL, Run, Runner
from jaxnc.problems import Problem

TIME_LIMIT = 5.0
"""A run that fails, or takes longer than this many seconds, counts as this long."""

QUICK_FACTOR = 3.0
"""A quick race stops a peer once it has taken this many times as long as the fastest peer."""

_SHORTEST_CUTOFF = 0.05  # Seconds. Below this, one hiccup of the machine could cut off a winner.
_SLOW = 1.0  # Seconds. A slower run is timed once.
_BURST_SECONDS, _LONGEST_BURST = 0.02, 10  # A very fast run is timed several times in each round.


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
            outcome = "solved" if grad_norm <= GTOL and math.isfinite(value) else "failed"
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

    # The solvers take turns, so that a busy spell of the machine slows them all alike.
    for _ in range(repeats - 1):
        for name, record in records.items():
            if record["outcome"] == "solved" and record["seconds"] <= _SLOW:
                burst = min(math.ceil(_BURST_SECONDS / record["seconds"]), _LONGEST_BURST)
                again = [runners[name].repeat() for _ in range(burst)]
                record["seconds"] = min(
                    [record["seconds"], *(run.seconds for run in again if run.finished)]
                )
    return records


def _checker(problem: Problem) -> Callable[[Any], tuple[float, float]]:
    """The value and gradient norm at a point, computed without any solver's help."""

    @jax.jit
    def evaluate(x: Any, args: tuple) -> tuple[jax.Array, jax.Array]:
        value, grad = jax.value_and_grad(problem.fun)(x, *args)
        return value, optax.tree.norm(grad)

    def check(x: Any) -> tuple[float, float]:
        value, grad_norm = evaluate(jax.device_put(x), problem.args)
        return float(value), float(grad_norm)

    return check


def _work(run: Run) -> dict[str, Any]:
    work: dict[str, Any] = {"steps": run.steps, "cost": run.cost}
    if run.result is not None:
        work["status"] = jaxnc.Status(int(run.result.status)).name
        work["preconditioner"] = run.result.preconditioner
        work["products"] = int(run.result.nhev)
        work["negative_curvature_used"] = int(run.result.negative_curvature_used)
    return work
