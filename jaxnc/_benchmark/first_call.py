"""What a user waits for: one call with the defaults, and then another, in a fresh process."""

import concurrent.futures
import functools
import multiprocessing
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxnc
from jaxnc import problems
from jaxnc._benchmark import compiled_solvers
from jaxnc._benchmark.flat import flatten
from jaxnc._benchmark.solvers import BOUNDED_REFERENCE, OURS, REFERENCE
from jaxnc._benchmark.text import Table, cell, milliseconds, note
from jaxnc._benchmark.timing import GTOL, timed
from jaxnc._optional import require
from jaxnc.problems import Problem

PYTHON_LOOP = "python_loop"

_SOLVERS = OURS, REFERENCE, BOUNDED_REFERENCE
_MOST_STEPS = 10_000


def measure(name: str, seed: int, repeats: int) -> dict[str, Any]:
    """For each solver, the seconds of its first call and of its best later one, and its loss."""
    note(f"first-call: {name}")
    entry: dict[str, Any] = {"name": name}
    for solver in _SOLVERS:
        context = multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(1, context) as fresh:
            entry[solver] = fresh.submit(_calls, solver, name, seed, repeats).result()
    return entry


def _calls(solver: str, name: str, seed: int, repeats: int) -> dict[str, float]:
    with jax.enable_x64(True):
        problem = _python_loop(seed) if name == PYTHON_LOOP else problems.get(name, seed=seed)
        solve = _call_of(solver, problem)
        (x, first), *later = (timed(solve) for _ in range(1 + repeats))
        second = min(seconds for _, seconds in later)
        return {"first": first, "second": second, "fun": float(problem.fun(x, *problem.args))}


def _python_loop(seed: int) -> Problem:
    """A fit of c exp(−(t/a)^b) that loops over 90 data points in Python, so each is compiled."""
    times = np.linspace(0.1, 5, 90)
    values = 2 * np.exp(-((times / 1.5) ** 1.3)) + np.random.default_rng(seed).normal(0, 0.01, 90)

    def loss(x: jax.Array) -> jax.Array:
        (c, a, b), points = x, zip(times, values, strict=True)
        return jnp.asarray(sum((c * jnp.exp(-((t / a) ** b)) - y) ** 2 for t, y in points))

    return Problem(PYTHON_LOOP, loss, jnp.ones(3), ())


def _call_of(solver: str, problem: Problem) -> Callable[[], Any]:
    """The solve as a user writes it. Nothing is traced yet."""
    if solver == OURS:
        return lambda: jaxnc.minimize(problem.fun, problem.x0, problem.args).x
    if solver == REFERENCE:
        peer = compiled_solvers.optax_lbfgs(problem.fun)
        loop = jax.jit(functools.partial(compiled_solvers.run_peer, peer))
        return lambda: loop(problem.x0, problem.args, _MOST_STEPS)[0]
    flat, optimize = flatten(problem), require("scipy.optimize", "benchmark")
    threads = require("threadpoolctl", "benchmark").ThreadpoolController()
    gradient = jax.jit(jax.value_and_grad(flat.fun))

    def by_scipy() -> Any:
        with threads.limit(limits=1, user_api="blas"):
            found = optimize.minimize(
                lambda x: tuple(map(np.array, gradient(x, *problem.args))),
                flat.x0,
                method="L-BFGS-B",
                jac=True,
            )
        return flat.unravel(found.x)

    return by_scipy


def table(entries: Sequence[dict[str, Any]], suite: str = "first-call") -> Table:
    """The outputs of `measure`, as a table."""

    def ratio(entry: dict[str, Any], call: str, peer: str) -> float:
        return entry[OURS][call] / entry[peer][call]

    def mean(call: str, peer: str) -> str:
        return cell(statistics.geometric_mean(ratio(one, call, peer) for one in entries), ".2f")

    rows = [
        [
            entry["name"],
            *(cell(entry[solver]["first"], ".2f") for solver in _SOLVERS),
            *(milliseconds(entry[solver]["second"]) for solver in _SOLVERS),
            cell(entry[OURS]["fun"] - entry[REFERENCE]["fun"], ".0e"),
        ]
        for entry in entries
    ]
    return Table(
        f"{suite}: the first call in seconds, and a later one in ms",
        ["Problem", *_SOLVERS, *_SOLVERS, "Loss, less Optax's"],
        rows,
        f"jaxnc and SciPy have their defaults, and Optax runs to a gradient of {GTOL:g}. As"
        f" geometric means, jaxnc's first call takes {mean('first', REFERENCE)} times as long as"
        f" Optax's and {mean('first', BOUNDED_REFERENCE)} times SciPy's, and a later call"
        f" {mean('second', REFERENCE)} and {mean('second', BOUNDED_REFERENCE)} times.",
    )
