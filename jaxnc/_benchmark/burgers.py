"""Accuracy in equal time, on a physics-informed network for Burgers' equation."""

import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any

import jax
import optax

import jaxnc
from jaxnc._benchmark import compiled_solvers
from jaxnc._benchmark.solvers import OPTAX_MEMORY, OURS
from jaxnc._benchmark.text import Table, cell, note
from jaxnc._benchmark.timing import compile_cold, timed
from jaxnc.problems import Problem

# The error depends on where the random points happen to fall, so one draw says little.
DRAWS = 5

_ADAM_RATE = 3e-3
_SLICES = 40  # The clock is read about this many times in a run.


def measure(
    problem: Problem,
    error: Callable[[Any], Any],
    seconds: float = 8.0,
    adam_steps: int = 2000,
) -> dict[str, Any]:
    """Give jaxnc and `optax.lbfgs` the same warm time, from the point that Adam reaches."""
    start = _adam(problem, adam_steps)

    def accuracy(x: Any) -> dict[str, float]:
        loss = jax.jit(problem.fun)(x, *problem.args)
        return {"loss": float(loss), "error": float(error(x))}

    # Only the clock may end a run, so the tolerance and the step limit are out of reach.
    steppers: dict[str, Any] = {OURS: jaxnc.Solver(problem.fun, gtol=0.0, max_steps=2**30)}
    for name, memory in OPTAX_MEMORY.items():
        steppers[name] = compiled_solvers.optax_lbfgs(problem.fun, memory)

    records = {}
    for name, stepper in steppers.items():
        note(f"burgers: {name} for {seconds:g} s")
        state = jax.jit(stepper.init)(start, problem.args)
        state, steps, spent = step_for(seconds, stepper.step, state, problem.args)
        if name == OURS:
            result = stepper.result(state)
            x, steps, cost = result.x, int(result.nit), result.cost
        else:
            x, cost = state.x, state.cost
        records[name] = {"seconds": spent, "steps": steps, "cost": float(cost), **accuracy(x)}

    return {
        "seconds": seconds,
        "adam": {"steps": adam_steps, **accuracy(start)},
        "solvers": records,
        "error_ratio": _better_peer(records)["error"] / records[OURS]["error"],
    }


def step_for(
    seconds: float, step: Callable[[Any, tuple], Any], state: Any, args: tuple
) -> tuple[Any, int, float]:
    """The last state reached within `seconds` of warm time, with the steps and time it took."""

    def advance(state: Any, args: tuple, count: int) -> Any:
        return jax.lax.fori_loop(0, count, lambda _, state: step(state, args), state)

    program, _ = compile_cold(advance, state, args, 1)
    timed(program, state, args, 1)  # The first call pays for loading the program.
    steps, spent, count = 0, 0.0, 1
    while not getattr(state, "done", False):
        advanced, elapsed = timed(program, state, args, count)
        if spent + elapsed <= seconds:
            state, steps, spent = advanced, steps + count, spent + elapsed
            count = max(1, min(2 * count, int(count * seconds / _SLICES / elapsed)))
        elif count > 1:  # Some of these steps may still fit.
            count //= 2
        else:
            break
    return state, steps, spent


def _better_peer(records: dict[str, Any]) -> dict[str, Any]:
    """The more accurate of the peers that did not diverge."""
    finite = [records[name] for name in OPTAX_MEMORY if math.isfinite(records[name]["error"])]
    neither = {"loss": math.nan, "error": math.nan}
    return min(finite, key=lambda record: record["error"], default=neither)


def _adam(problem: Problem, steps: int) -> Any:
    optimiser = optax.adam(_ADAM_RATE)

    def step(_: int, carry: tuple) -> tuple:
        x, state = carry
        updates, state = optimiser.update(jax.grad(problem.fun)(x, *problem.args), state)
        return optax.apply_updates(x, updates), state

    return jax.lax.fori_loop(0, steps, step, (problem.x0, optimiser.init(problem.x0)))[0]


def table(draws: Sequence[dict[str, Any]]) -> Table:
    """The outputs of `measure`, each with the `"seed"` of its problem, as a table."""
    rows = []
    for draw in draws:
        ours, peer = draw["solvers"][OURS], _better_peer(draw["solvers"])
        figures = [draw["adam"]["error"], peer["loss"], peer["error"], ours["loss"], ours["error"]]
        ratio = cell(draw["error_ratio"], ".2f", "×")
        rows.append([str(draw["seed"]), *(cell(figure, ".1e") for figure in figures), ratio])
    mean = statistics.geometric_mean(draw["error_ratio"] for draw in draws)
    return Table(
        f"burgers: accuracy after {draws[0]['seconds']:g} s",
        ["Seed", "Adam's error", "L-BFGS's loss", "Error", "jaxnc's loss", "Error", "Ratio"],
        rows,
        f"The better optax.lbfgs has {cell(mean, '.2f', '×')} the relative L2 error of jaxnc,"
        " as a geometric mean.",
    )
