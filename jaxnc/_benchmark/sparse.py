"""`Sparse` beside the peers, in warm time to the least value, and as a problem grows."""

import dataclasses
import functools
import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
import scipy.sparse.linalg

import jaxnc
from jaxnc._benchmark import stepping
from jaxnc._benchmark.scipy_solvers import ScipyRunner
from jaxnc._benchmark.solvers import OURS, REFERENCE
from jaxnc._benchmark.superlu import SuperLURunner
from jaxnc._benchmark.text import Table, cell, milliseconds, note
from jaxnc._benchmark.timing import Runner, best_times, compile_cold, timed
from jaxnc.preconditioners import Sparse
from jaxnc.problems import Problem

SECONDS = 20.0
SIZES = (
    *(("phase_field", 10**power) for power in (4, 5, 6)),
    *(("plate", side**2) for side in (128, 256)),
    *(("condensate", side**3) for side in (24, 32)),
)
# The steps on the grid between two unknowns that touch.
_REACH = {"phase_field": 1, "plate": 2, "condensate": 1}

_SHARE_OF_LEAST = 1e-4
_NUDGE = 1e-3  # The peers would stay on a saddle, so they start this far off it in each entry.
_MAX_STEPS = 200
_SCIPY_METHODS = ("L-BFGS-B", "trust-krylov")


class _Ours(NamedTuple):
    program: jax.stages.Compiled  # Of x0 and `max_steps`.
    record: dict[str, Any]  # Of one whole run.


def _solved(problem: Problem, sparse: Sparse) -> _Ours:
    def analyse() -> Any:
        solver = jaxnc.Solver(problem.fun, preconditioner=sparse)
        return solver._start(problem.x0, problem.args)[0].plan.preconditioner

    # `args` are no arguments of the program, since detection must see the indices among them.
    def solve(x0: Any, steps: int) -> jaxnc.Result:
        return jaxnc.minimize(problem.fun, x0, problem.args, preconditioner=sparse, max_steps=steps)

    kind, analysis_seconds = timed(analyse)
    program, compile_seconds = compile_cold(solve, problem.x0, _MAX_STEPS)
    timed(program, problem.x0, 0)  # The first call pays for loading the program.
    result, seconds = timed(program, problem.x0, _MAX_STEPS)
    memory: Any = program.memory_analysis()
    record = {
        "name": problem.name,
        "n": optax.tree.size(problem.x0),
        "band": kind.structure.bandwidth,
        "border": kind.structure.border,
        "colours": kind.structure.products,
        "analysis_seconds": analysis_seconds,
        "compile_seconds": compile_seconds,
        "whole_seconds": seconds,
        "work_megabytes": memory and memory.temp_size_in_bytes / 1e6,
        "steps": int(result.nit),
        "fun": float(result.fun),
        "certified": bool(result.certified),
    }
    return _Ours(program, record)


def grown(problem: Problem, repeats: int = 3) -> dict[str, Any]:
    """One whole run, with no peer. The pattern is given."""
    note(f"sparse-scaling: {problem.name} at n = {optax.tree.size(problem.x0):,}")
    pattern = _grid(problem.x0.shape, _REACH[problem.name])
    program, record = _solved(problem, Sparse(pattern))
    first = {OURS: record["whole_seconds"]}
    best = best_times(first, lambda _: timed(program, problem.x0, _MAX_STEPS)[1], repeats)
    return record | {"whole_seconds": best[OURS]}


def _grid(shape: tuple[int, ...], reach: int) -> Any:
    lines = (scipy.sparse.eye_array(side, k=1) for side in reversed(shape))
    links = functools.reduce(scipy.sparse.kronsum, lines)
    step = links + links.T + scipy.sparse.eye_array(math.prod(shape))
    return scipy.sparse.linalg.matrix_power(step.tocsr(), reach)


def measure(problem: Problem, seconds: float = SECONDS, repeats: int = 3) -> dict[str, Any]:
    """Let jaxnc find the least value, and time every solver to just above it."""
    note(f"sparse: {problem.name}")
    program, record = _solved(problem, Sparse())
    target = record["fun"] + _SHARE_OF_LEAST * abs(record["fun"])
    needed = next(
        (k for k in range(record["steps"]) if program(problem.x0, k).fun <= target), record["steps"]
    )
    rng = np.random.default_rng(0)
    start = jax.tree.map(lambda x: x + _NUDGE * rng.normal(size=x.shape), problem.x0)
    nudged = dataclasses.replace(problem, x0=start)

    lbfgs = stepping.contenders(problem.fun, gtol=0)[REFERENCE]
    runners: dict[str, Runner] = {
        f"scipy-{m.lower()}": ScipyRunner(nudged, m, target) for m in _SCIPY_METHODS
    }
    runners["superlu"] = SuperLURunner(nudged, target)
    runs: dict[str, Any] = {REFERENCE: lbfgs.run_for(seconds, nudged, target)}
    runs |= {name: runner.run_within(seconds) for name, runner in runners.items()}
    evaluate = jax.jit(problem.fun)
    losses = {name: float(evaluate(run.x, *problem.args)) for name, run in runs.items()}

    def again(name: str) -> float:
        if name == REFERENCE:
            return lbfgs.run_steps(runs[name].steps, nudged, target).seconds
        if name in runners:
            return run.seconds if (run := runners[name].repeat()).finished else math.inf
        return timed(program, problem.x0, needed if name == OURS else _MAX_STEPS)[1]

    first = {name: run.seconds for name, run in runs.items() if losses[name] <= target}
    first |= {OURS: again(OURS), "whole": record["whole_seconds"]}
    times = best_times(first, again, repeats)
    peers = {
        name: {"reached": name in times, "seconds": times.get(name, seconds), "fun": losses[name]}
        for name in runs
    }
    fastest = min(times.get(name, seconds) for name in runs)
    return record | {
        "whole_seconds": times["whole"],
        "seconds": times[OURS],
        "allowed_seconds": seconds,
        "target": target,
        "peers": peers,
        "speedup": fastest / times[OURS],
        "whole_speedup": fastest / times["whole"],
    }


def table(entries: Sequence[dict[str, Any]]) -> Table:
    """The outputs of `measure`, as a table."""

    def row(entry: dict[str, Any]) -> list[str]:
        peers = [
            milliseconds(peer["seconds"]) if peer["reached"] else f"missed ({peer['fun']:.5g})"
            for peer in entry["peers"].values()
        ]
        ours = map(milliseconds, (entry["seconds"], entry["whole_seconds"]))
        return [*_cells(entry), *ours, *peers, cell(entry["speedup"], ",.2f", "×")]

    means = [statistics.geometric_mean(e[k] for e in entries) for k in ("speedup", "whole_speedup")]
    return Table(
        "sparse: warm time in ms to within 0.01% of the least value",
        [*_HEADER, OURS, "Whole run", *entries[0]["peers"], "Speed-up"],
        list(map(row, entries)),
        f"The speed-up over the fastest peer is {means[0]:.1f}× as a geometric mean, and"
        f" {means[1]:.1f}× for jaxnc's whole run, with its certificate. A peer that misses the"
        f" target counts as {entries[0]['allowed_seconds']:g} s, and shows its last loss.",
    )


def growth_table(entries: Sequence[dict[str, Any]]) -> Table:
    """The outputs of `grown`, as a table."""
    return Table(
        "sparse-scaling: whole runs as a problem grows",
        [*_HEADER, "ms", "Work MB"],
        [
            [*_cells(e), milliseconds(e["whole_seconds"]), cell(e["work_megabytes"], ",.1f")]
            for e in entries
        ],
    )


_HEADER = ("Problem", "n", "Band", "Colours", "Analysis s", "Compile s", "Steps", "Certified")


def _cells(entry: dict[str, Any]) -> list[str]:
    return [
        entry["name"],
        cell(entry["n"], ","),
        cell(entry["band"], ",") + (f" + {entry['border']}" if entry["border"] else ""),
        cell(entry["colours"]),
        *(cell(entry[f"{part}_seconds"], ".1f") for part in ("analysis", "compile")),
        cell(entry["steps"]),
        "yes" if entry["certified"] else "no",
    ]
