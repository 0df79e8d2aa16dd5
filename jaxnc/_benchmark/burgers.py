"""Accuracy in equal time, on a physics-informed network for Burgers' equation."""

import functools
import math
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import optax

import jaxnc
from jaxnc._benchmark import stepping
from jaxnc._benchmark.solvers import OPTAX_MEMORY, OURS
from jaxnc._benchmark.text import Table, cell, note
from jaxnc._benchmark.timing import timed
from jaxnc.problems import Problem

PROBLEMS = ("burgers", "burgers_residuals")
SECONDS = 8.0

# The error depends on where the random points happen to fall, so one draw says little.
DRAWS = 5

_ADAM_RATE = 3e-3
_GAUSS_NEWTON_STEPS, _GAUSS_NEWTON_ERROR = 150, 3e-5

Error = Callable[[Any], Any]


def after_adam(
    draws: Sequence[Problem], error: Error, seconds: float = SECONDS, adam_steps: int = 2000
) -> Iterator[dict[str, Any]]:
    """Give jaxnc and `optax.lbfgs` the same warm time, from the point that Adam reaches.

    The draws differ only in the values of their starts and data, and so share their programs.
    """
    fun = draws[0].fun
    adam, loss = jax.jit(functools.partial(_adam, fun, adam_steps)), jax.jit(fun)
    steppers = stepping.contenders(fun, gtol=0.0)  # Only the clock may end a run.

    def accuracy(x: Any, args: tuple) -> dict[str, float]:
        return {"loss": float(loss(x, *args)), "error": float(error(x))}

    for draw in draws:
        start = Problem(draw.name, fun, adam(draw.x0, draw.args), draw.args)
        report = {"steps": adam_steps, **accuracy(start.x0, draw.args)}
        records = {}
        for name, stepper in steppers.items():
            note(f"{draw.name}: {name} for {seconds:g} s")
            run = stepper.run_for(seconds, start)
            work = {"seconds": run.seconds, "steps": run.steps, "cost": run.cost}
            records[name] = work | accuracy(run.x, draw.args)
        yield {
            "seconds": seconds,
            "adam": report,
            "solvers": records,
            "error_ratio": _better_peer(records)["error"] / records[OURS]["error"],
        }


def gauss_newton(draws: Sequence[Problem], error: Error) -> Iterator[dict[str, Any]]:
    """Take a fixed number of Gauss-Newton steps from the random start of each sum of squares."""
    preconditioner = jaxnc.preconditioners.GaussNewton()

    def solve(x0: Any, args: tuple, steps: int) -> jaxnc.Result:
        fun = draws[0].fun
        return jaxnc.minimize(fun, x0, args, preconditioner=preconditioner, max_steps=steps)

    program = jax.jit(solve)
    timed(program, draws[0].x0, draws[0].args, 1)  # This call compiles and loads the program.
    for draw in draws:
        note(f"{draw.name}: {_GAUSS_NEWTON_STEPS} Gauss-Newton steps")
        result, seconds = timed(program, draw.x0, draw.args, _GAUSS_NEWTON_STEPS)
        yield {
            "seconds": seconds,
            "steps": int(result.nit),
            "loss": float(result.fun),
            "error": float(error(result.x)),
        }


def _better_peer(records: dict[str, Any]) -> dict[str, Any]:
    """The more accurate of the peers that did not diverge."""
    finite = [records[name] for name in OPTAX_MEMORY if math.isfinite(records[name]["error"])]
    neither = {"loss": math.nan, "error": math.nan}
    return min(finite, key=lambda record: record["error"], default=neither)


def _adam(fun: Callable[..., jax.Array], steps: int, x0: Any, args: tuple) -> Any:
    optimiser = optax.adam(_ADAM_RATE)

    def step(_: int, carry: tuple) -> tuple:
        x, state = carry
        updates, state = optimiser.update(jax.grad(fun)(x, *args), state)
        return optax.apply_updates(x, updates), state

    return jax.lax.fori_loop(0, steps, step, (x0, optimiser.init(x0)))[0]


def _exponents(figures: Iterable[float]) -> list[str]:
    return [cell(figure, ".1e") for figure in figures]


def table(draws: Sequence[dict[str, Any]], name: str = "burgers") -> Table:
    """The outputs of `after_adam`, each with the `"seed"` of its problem, as a table."""
    rows = []
    for draw in draws:
        ours, peer = draw["solvers"][OURS], _better_peer(draw["solvers"])
        figures = [draw["adam"]["error"], peer["loss"], peer["error"], ours["loss"], ours["error"]]
        rows.append(
            [str(draw["seed"]), *_exponents(figures), cell(draw["error_ratio"], ".2f", "×")]
        )
    mean = statistics.geometric_mean(draw["error_ratio"] for draw in draws)
    return Table(
        f"{name}: accuracy after {draws[0]['seconds']:g} s",
        ["Seed", "Adam's error", "L-BFGS's loss", "Error", "jaxnc's loss", "Error", "Ratio"],
        rows,
        f"The better optax.lbfgs has {cell(mean, '.2f', '×')} the relative L2 error of jaxnc,"
        " as a geometric mean.",
    )


def gauss_newton_table(draws: Sequence[dict[str, Any]]) -> Table:
    """The outputs of `gauss_newton`, each with the `"seed"` of its problem, as a table."""
    rows = [
        [
            str(d["seed"]),
            str(d["steps"]),
            f"{d['seconds']:.2f}",
            *_exponents([d["loss"], d["error"]]),
        ]
        for d in draws
    ]
    accurate = sum(draw["error"] < _GAUSS_NEWTON_ERROR for draw in draws)
    return Table(
        f"burgers_residuals: at most {_GAUSS_NEWTON_STEPS} steps with GaussNewton(), and no Adam",
        ["Seed", "Steps", "Seconds", "Loss", "Error"],
        rows,
        f"The relative L2 error is under {_GAUSS_NEWTON_ERROR:g} on {accurate} of {len(draws)}"
        " draws.",
    )
