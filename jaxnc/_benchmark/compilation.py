"""The time to trace and compile: beside `optax.lbfgs`, and as the pytree gains leaves."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax

import jaxnc
from jaxnc._benchmark import compiled_solvers
from jaxnc._benchmark.solvers import OURS, REFERENCE
from jaxnc._benchmark.text import Table, cell, note
from jaxnc._benchmark.timing import compile_cold, timed
from jaxnc.problems import Problem

PROBLEMS = ("GENROSE", "network")  # A flat array with a cheap loss, and a small network.
LEAVES = (2, 60, 500)

_VARIABLES = 6000  # The same for any number of leaves, so that only the pytree changes.
_FORMS = {"whole": "One loop", "stepped": "init and a jitted step"}


def beside_optax(problem: Problem) -> dict[str, Any]:
    """Seconds for a whole solve as one program, and for `init` followed by a jitted `step`."""
    note(f"compile: {problem.name}")
    peer = compiled_solvers.optax_lbfgs(problem.fun)
    # JAX loads some of its own parts on first use, and the first solver should not pay for that.
    _derivatives_seconds(problem)
    return {
        "name": problem.name,
        "n": optax.tree.size(problem.x0),
        "whole": {
            OURS: _solve_seconds(problem),
            REFERENCE: compiled_solvers.looped(problem, peer).compile_seconds,
        },
        "stepped": {
            OURS: _stepped_seconds(problem, jaxnc.Solver(problem.fun)),
            REFERENCE: _stepped_seconds(problem, peer),
        },
    }


def with_leaves(count: int, coupled: bool) -> dict[str, Any]:
    """Seconds for a solve over `count` matrices, and for the loss's own derivatives."""
    name = "coupled" if coupled else "sum"
    note(f"compile: {count} leaves, {name}")
    x0 = [jnp.full((_VARIABLES // count // 2, 2), 0.5)] * count
    problem = Problem(name, _coupled_wells if coupled else _wells, x0, ())
    loss, total = _derivatives_seconds(problem), _solve_seconds(problem)
    seconds = {"seconds": total, "loss_seconds": loss, "own_seconds": total - loss}
    return {"loss": name, "leaves": count, **seconds}


def _well(leaf: jax.Array) -> jax.Array:
    return jnp.sum((leaf**2 - 1) ** 2)


def _wells(leaves: list[jax.Array]) -> jax.Array:
    return jnp.asarray(sum(map(_well, leaves)))


def _coupled_wells(leaves: list[jax.Array]) -> jax.Array:
    """Each leaf reads its own entry of an array, so no two share a compiled kernel."""
    wells = jnp.stack([_well(leaf) for leaf in leaves])
    return jnp.sum(wells) + jnp.var(wells)


def _solve_seconds(problem: Problem) -> float:
    def solve(x0: Any, args: tuple) -> jaxnc.Result:
        return jaxnc.minimize(problem.fun, x0, args)

    return compile_cold(solve, problem.x0, problem.args)[1]


def _stepped_seconds(problem: Problem, solver: Any) -> float:
    jax.clear_caches()
    state, seconds = timed(solver.init, problem.x0, problem.args)
    return seconds + timed(lambda: jax.jit(solver.step).lower(state, problem.args).compile())[1]


def _derivatives_seconds(problem: Problem) -> float:
    """The value, the gradient and one Hessian-vector product, which any Newton method needs."""

    def derivatives(x: Any, v: Any, args: tuple) -> tuple:
        return jax.jvp(jax.value_and_grad(lambda y: problem.fun(y, *args)), (x,), (v,))

    return compile_cold(derivatives, problem.x0, problem.x0, problem.args)[1]


def table(entries: Sequence[dict[str, Any]]) -> Table:
    """The outputs of `beside_optax`, as a table."""
    rows = [
        [
            entry["name"],
            label,
            *(cell(entry[form][name], ".2f") for name in (OURS, REFERENCE)),
            cell(entry[form][OURS] / entry[form][REFERENCE], ".2f", "×"),
        ]
        for entry in entries
        for form, label in _FORMS.items()
    ]
    header = ["Problem", "Form", OURS, REFERENCE, "Ratio"]
    return Table("compile: seconds to trace and compile", header, rows)


def leaves_table(entries: Sequence[dict[str, Any]]) -> Table:
    """The outputs of `with_leaves`, as a table."""
    first = {entry["loss"]: entry for entry in reversed(entries)}
    rows = [
        [
            entry["loss"],
            str(entry["leaves"]),
            *(cell(entry[key], ".2f") for key in ("seconds", "loss_seconds", "own_seconds")),
            cell(entry["own_seconds"] / first[entry["loss"]]["own_seconds"], ".2f", "×"),
        ]
        for entry in entries
    ]
    return Table(
        f"compile: seconds to trace and compile a solve with {_VARIABLES:,} variables",
        ["Loss", "Leaves", "Whole solve", "Loss alone", "Solver's own", "Growth"],
        rows,
        "The loss's time is that of its gradient and one Hessian-vector product, compiled alone."
        " The solver's own time is the rest, and its growth is against the fewest leaves.",
    )
