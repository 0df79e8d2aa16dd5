"""Solvers that run against a clock, a slice of steps at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax

import jaxnc
from jaxnc._benchmark import compiled_solvers
from jaxnc._benchmark.solvers import OPTAX_MEMORY, OURS
from jaxnc._benchmark.timing import timed
from jaxnc.problems import Problem

_SLICES = 40  # The clock is read about this many times in a run.


class Standing(NamedTuple):
    """Where a solver's state stands."""

    x: Any
    value: Any
    cost: Any
    done: Any


class Progress(NamedTuple):
    """What a run reached, and the warm time that it took, `init` included."""

    x: Any
    steps: int
    cost: float
    seconds: float


class Stepper:
    """A solver with `init(x0, args)` and `step(state, args)`, which `read(state)` looks into.

    It compiles once for all problems of one shape. A run ends early where the solver is done, or
    at the first step whose value is at most `target`.
    """

    def __init__(self, solver: Any, read: Callable[[Any], Standing]) -> None:
        def advance(state: Any, args: tuple, count: int, target: float) -> tuple:
            def ended(state: Any) -> jax.Array:
                standing = read(state)
                return standing.done | (standing.value <= target)

            state, steps = jax.lax.while_loop(
                lambda carry: ~ended(carry[0]) & (carry[1] < count),
                lambda carry: (solver.step(carry[0], args), carry[1] + 1),
                (state, 0),
            )
            return state, steps, read(state)._replace(done=ended(state))

        self._init = jax.jit(solver.init)
        # Without the donation each slice would copy the state, which is dear for a long memory.
        self._advance = jax.jit(advance, donate_argnums=0)
        self._program: Any = None

    def run_for(self, seconds: float, problem: Problem, target: float = -math.inf) -> Progress:
        """The last point that is reached within `seconds`."""
        state, spent = self._start(problem)
        progress, count = Progress(problem.x0, 0, 0.0, spent), 1
        while True:
            (state, steps, now), elapsed = timed(self._program, state, problem.args, count, target)
            spent += elapsed
            if spent > seconds:
                return progress
            progress = Progress(now.x, progress.steps + int(steps), float(now.cost), spent)
            if now.done:
                return progress
            # Slices shrink towards the end, since one that overruns is lost.
            length = min(seconds / _SLICES, (seconds - spent) / 2)
            count = max(1, min(2 * count, int(count * length / elapsed)))

    def run_steps(self, count: int, problem: Problem, target: float = -math.inf) -> Progress:
        """Take at most `count` steps, with no pause to read the clock."""
        state, spent = self._start(problem)
        (_, steps, now), elapsed = timed(self._program, state, problem.args, count, target)
        return Progress(now.x, int(steps), float(now.cost), spent + elapsed)

    def _start(self, problem: Problem) -> tuple[Any, float]:
        if self._program is None:
            inputs = self._init(problem.x0, problem.args), problem.args, 1, -math.inf
            self._program = self._advance.lower(*inputs).compile()
            timed(self._program, *inputs)  # The first call pays for loading the program.
        return timed(self._init, problem.x0, problem.args)


def contenders(fun: Callable[..., jax.Array], gtol: float) -> dict[str, Stepper]:
    """jaxnc with its defaults, and `optax.lbfgs` with each memory. Each is done at |g| ≤ `gtol`."""
    solver = jaxnc.Solver(fun, gtol=gtol, max_steps=2**30)

    def read_ours(state: jaxnc.State) -> Standing:
        result = solver.result(state)
        return Standing(result.x, result.fun, result.cost, state.done)

    def read_peer(state: compiled_solvers.PeerState) -> Standing:
        value = optax.tree.get(state.inner, "value")
        return Standing(state.x, value, state.cost, ~(state.grad_norm > gtol))

    peers = {
        name: Stepper(compiled_solvers.optax_lbfgs(fun, memory), read_peer)
        for name, memory in OPTAX_MEMORY.items()
    }
    return {OURS: Stepper(solver, read_ours), **peers}
