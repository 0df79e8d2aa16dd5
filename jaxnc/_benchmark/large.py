"""Warm time to a loss, on problems too large to reach a small gradient."""

import math
import statistics
from collections.abc import Sequence
from typing import Any

import jax
import optax

from jaxnc._benchmark import stepping
from jaxnc._benchmark.solvers import OPTAX_MEMORY, OURS
from jaxnc._benchmark.text import Table, cell, milliseconds, note
from jaxnc._benchmark.timing import GTOL, best_times
from jaxnc.problems import Problem

SECONDS = 5.0

_PENALTY = 2  # A solver that misses the target counts as this many times its allowance.
_SHARE_OF_DESCENT, _SHARE_OF_LOSS = 1e-4, 1e-3


def target_loss(start: float, finals: Sequence[float]) -> float:
    """A little above the lowest of the peers' final losses."""
    lowest = min(loss for loss in (start, *finals) if math.isfinite(loss))
    return lowest + min(_SHARE_OF_DESCENT * (start - lowest), _SHARE_OF_LOSS * abs(lowest))


def measure(problem: Problem, seconds: float = SECONDS, repeats: int = 3) -> dict[str, Any]:
    """Let the peers set a target, and time every solver to it."""
    note(f"large: {problem.name}")
    steppers = stepping.contenders(problem.fun, GTOL)
    evaluate = jax.jit(problem.fun)

    def loss(x: Any) -> float:
        return float(evaluate(x, *problem.args))

    runs = {name: steppers[name].run_for(seconds, problem) for name in OPTAX_MEMORY}
    target = target_loss(loss(problem.x0), [loss(run.x) for run in runs.values()])
    runs[OURS] = steppers[OURS].run_for(seconds, problem, target)
    losses = {name: loss(run.x) for name, run in runs.items()}
    reached = [name for name in steppers if losses[name] <= target]

    def again(name: str) -> stepping.Progress:
        return steppers[name].run_steps(runs[name].steps, problem, target)

    # The peers did not know the target on their first run, and went past it.
    runs |= {name: again(name) for name in reached if name != OURS}
    times = best_times(
        {name: runs[name].seconds for name in reached}, lambda name: again(name).seconds, repeats
    )
    records: dict[str, dict[str, Any]] = {
        name: {
            "reached": name in reached,
            "seconds": times.get(name, _PENALTY * seconds),
            "fun": losses[name],
            "steps": runs[name].steps,
            "cost": runs[name].cost,
        }
        for name in steppers
    }
    return {
        "name": problem.name,
        "n": optax.tree.size(problem.x0),
        "allowed_seconds": seconds,
        "target": target,
        "solvers": records,
        "speedup": min(records[n]["seconds"] for n in OPTAX_MEMORY) / records[OURS]["seconds"],
    }


def table(entries: Sequence[dict[str, Any]]) -> Table:
    """The outputs of `measure`, as a table."""

    def cells(record: dict[str, Any]) -> list[str]:
        missed = f"missed ({record['fun']:.5g})"
        time = milliseconds(record["seconds"]) if record["reached"] else missed
        return [time, cell(record["cost"], ",.0f")]

    rows = [
        [
            entry["name"],
            cell(entry["n"], ","),
            cell(entry["target"], ".5g"),
            *(text for record in entry["solvers"].values() for text in cells(record)),
            cell(entry["speedup"], ".2f", "×"),
        ]
        for entry in entries
    ]
    runs = [text for name in entries[0]["solvers"] for text in (name, "Cost")]
    speedups, seconds = [entry["speedup"] for entry in entries], entries[0]["allowed_seconds"]
    return Table(
        "large: warm time in ms to a target loss",
        ["Problem", "n", "Target", *runs, "Speed-up"],
        rows,
        f"The speed-up over the faster optax.lbfgs is {statistics.geometric_mean(speedups):.2f}× as"
        f" a geometric mean, and {min(speedups):.2f}× at worst. The target is just above the lower"
        f" loss that optax.lbfgs reaches in {seconds:g} s. A solver that misses it in that time"
        f" counts as {_PENALTY * seconds:g} s, and shows its last loss. Cost is in gradients.",
    )
