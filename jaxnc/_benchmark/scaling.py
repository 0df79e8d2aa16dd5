"""How time and memory grow with n, and how much of the time is the solver's own work."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxnc import problems
from jaxnc._benchmark import compiled_solvers
from jaxnc._benchmark.solvers import REFERENCE
from jaxnc._benchmark.text import Table, cell, milliseconds, note
from jaxnc._benchmark.timing import CompiledRunner, Run, fastest_of, timed

_SIZES = (10**4, 10**5, 10**6, 10**7)

# Every size gets the same work, far too little to converge: a cost for ours, and steps for Optax.
_MAX_COST = 100
_REFERENCE_STEPS = 15

_BARE_SECONDS = 0.1  # A timed loop of bare evaluations runs for at least this long.


class Evaluations(NamedTuple):
    """A number for each kind of evaluation: how many were made, or the seconds that one takes."""

    values: float
    gradients: float
    products: float


def cases(seed: int) -> Iterator[problems.Problem]:
    """A cheap sparse problem at each size, and then a network whose gradient is costly."""
    for n in _SIZES:
        yield problems.get("TRIDIA", n)
    yield problems.get("wide_network", seed=seed)


def measure(problem: problems.Problem) -> dict[str, Any]:
    """Time a fixed amount of work by each solver, beside the same evaluations made bare."""
    n = optax.tree.size(problem.x0)
    vector_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(problem.x0))
    note(f"scaling: {problem.name} at n = {n:,}")
    bare = bare_seconds(problem)

    def record(runner: CompiledRunner, limit: int) -> dict[str, Any]:
        runner.run(1)  # The first call pays for loading the program.
        run = fastest_of(runner.run(limit), runner)
        counts = evaluations(run)
        return {
            "seconds": run.seconds,
            "steps": run.steps,
            "cost": run.cost,
            **counts._asdict(),
            "solver_share": solver_share(run.seconds, counts, bare),
            **_memory(runner.executable, vector_bytes),
        }

    records = {
        method: record(compiled_solvers.ours(problem, method=method), _MAX_COST)
        for method in ("adaptive", "paper")
    }
    reference = compiled_solvers.looped(problem, compiled_solvers.optax_lbfgs(problem.fun))
    records[REFERENCE] = record(reference, _REFERENCE_STEPS)
    return {"name": problem.name, "n": n, "bare_seconds": bare._asdict(), "solvers": records}


def evaluations(run: Run) -> Evaluations:
    """Split a run's cost into values alone, gradients and products."""
    if run.result is None:  # Optax takes a gradient with every value.
        return Evaluations(0, run.cost, 0)
    gradients, products = int(run.result.njev), int(run.result.nhev)
    return Evaluations(2 * (run.cost - gradients - 2 * products), gradients, products)


def solver_share(seconds: float, counts: Evaluations, bare: Evaluations) -> float:
    """The part of a run's time that its evaluations of the objective do not explain."""
    return 1 - sum(count * each for count, each in zip(counts, bare, strict=True)) / seconds


def bare_seconds(problem: problems.Problem) -> Evaluations:
    """The time of one evaluation of each kind in a compiled loop, with no solver around it."""

    def value(x: Any, args: tuple) -> Callable[[Any], Any]:
        return lambda y: problem.fun(y, *args)

    def gradient(x: Any, args: tuple) -> Callable[[Any], Any]:
        return jax.value_and_grad(value(x, args))

    def product(x: Any, args: tuple) -> Callable[[Any], Any]:
        return jax.linearize(jax.grad(value(x, args)), x)[1]

    return Evaluations(*(_seconds_per_call(problem, kind) for kind in (value, gradient, product)))


def _seconds_per_call(
    problem: problems.Problem, prepare: Callable[[Any, tuple], Callable[[Any], Any]]
) -> float:
    @jax.jit
    def loop(x: Any, args: tuple, count: int) -> Any:
        evaluate = prepare(x, args)

        def call(_: int, carry: tuple) -> tuple:
            # A change to one number of each leaf keeps the compiler from hoisting the work.
            point = jax.tree.map(lambda leaf: leaf.at[(0,) * leaf.ndim].add(1e-9), carry[0])
            return point, evaluate(point)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, x))
        return jax.lax.fori_loop(0, count, call, (x, blank))

    def seconds(count: int) -> float:
        return min(timed(loop, problem.x0, problem.args, count)[1] for _ in range(2))

    # The first call's time is subtracted, and with it that of allocation and of the linearisation.
    first, calls = seconds(1), 6
    while (spent := seconds(1 + calls)) < max(_BARE_SECONDS, 2 * first):
        calls *= 4
    return (spent - first) / calls


def _memory(executable: jax.stages.Compiled, vector_bytes: int) -> dict[str, float]:
    sizes: Any = executable.memory_analysis()
    if sizes is None:  # Not every backend reports them.
        return {}
    work = sizes.temp_size_in_bytes
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return {
        "work_vectors": work / vector_bytes,
        "work_megabytes": work / 1e6,
        "peak_megabytes": (work + held) / 1e6,
    }


def table(entries: Sequence[dict[str, Any]]) -> Table:
    """The outputs of `measure`, as a table."""

    def row(entry: dict[str, Any], name: str, record: dict[str, Any]) -> list[str]:
        def time_per(field: str) -> str:
            return milliseconds(record["seconds"] / record[field] if record[field] else None)

        return [
            entry["name"],
            cell(entry["n"], ","),
            name,
            cell(record["steps"], ","),
            cell(record["products"], ","),
            *map(time_per, ("steps", "products", "cost")),
            cell(record["solver_share"], ".0%"),
            cell(record.get("work_vectors"), ".1f"),
            cell(record.get("work_megabytes"), ",.1f"),
            cell(record.get("peak_megabytes"), ",.1f"),
        ]

    times = ["ms / step", "ms / product", "ms / cost", "Solver's share"]
    memory = ["Work vectors", "Work MB", "Peak MB"]
    return Table(
        "scaling: time and memory for a fixed amount of work",
        ["Problem", "n", "Solver", "Steps", "Products", *times, *memory],
        [row(entry, *solver) for entry in entries for solver in entry["solvers"].items()],
        f"jaxnc stops at a cost of {_MAX_COST} gradients, and Optax after {_REFERENCE_STEPS} steps."
        " Each time is that of the whole run, divided by a count. The solver's share is the time"
        " left after subtracting that of the same values, gradients and products in bare compiled"
        " loops. Memory is as the compiler plans it: the peak is the work space with the arguments"
        " and results.",
    )
