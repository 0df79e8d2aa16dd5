"""Clocks for compiled programs, and the form that every timed solver takes."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import jax

from jaxnc.problems import Problem

GTOL = 1e-5
"""Every timed solver runs until the Euclidean norm of the gradient is this small."""

_FIRST_LIMIT = 32  # Steps or gradients: quick on any problem, and enough to show the pace.
_RUNGS = (1 / 256, 1 / 16, 1.15)  # The times that growing runs aim at, as shares of the allowance.
_LARGEST_LIMIT = 2**30
_SLOW = 1.0  # Seconds. A slower run is timed once.
_BURST_SECONDS, _LONGEST_BURST = 0.02, 10  # A very fast run is timed several times in each round.


class Run(NamedTuple):
    """One timed run of a solver, from the problem's start."""

    x: Any
    seconds: float
    finished: bool  # The solver ended by itself, rightly or not, and not at a limit.
    steps: int
    cost: float  # In gradients: a value alone counts ½ and a Hessian-vector product 2.
    result: Any = None  # The scalars of jaxnc's `Result`.


class Runner(Protocol):
    """A solver that has been compiled for one problem."""

    compile_seconds: float

    def run_within(self, seconds: float) -> Run:
        """Run until the solver ends, or for not much longer than `seconds`."""

    def repeat(self) -> Run:
        """Time the last run again."""


def timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """Call `function`, wait for the device, and give the output with the seconds taken."""
    start = time.perf_counter()
    output = jax.block_until_ready(function(*args))
    return output, time.perf_counter() - start


def best_times(
    first: Mapping[str, float], again: Callable[[str], float], repeats: int
) -> dict[str, float]:
    """Each solver's least time in `repeats` rounds. `again(name)` times one more run."""
    best = dict(first)
    # The solvers take turns, so that a busy spell of the machine slows them all alike.
    for _ in range(repeats - 1):
        for name, seconds in best.items():
            if seconds <= _SLOW:
                burst = min(math.ceil(_BURST_SECONDS / seconds), _LONGEST_BURST)
                best[name] = min(seconds, *(again(name) for _ in range(burst)))
    return best


def programs_are_stored() -> bool:
    """Whether JAX keeps compiled programs on disk, where a later run finds them."""
    settings = jax.config.values
    return bool(settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"])


def compile_cold(function: Callable[..., Any], *args: Any) -> tuple[jax.stages.Compiled, float]:
    """Trace and compile with empty caches, so that no solver gains from an earlier one's work.

    The cache on disk is the user's to keep. It shortens a run, and makes the seconds here NaN.
    """
    if programs_are_stored():
        return jax.jit(function).lower(*args).compile(), math.nan
    jax.clear_caches()
    return timed(lambda: jax.jit(function).lower(*args).compile())


class CompiledRunner:
    """A solver that is one compiled loop, `program(x0, args, limit)`.

    Such a loop cannot see a clock. Its work is bounded by the traced `limit` instead, which grows
    from run to run until the solver ends or the time is spent. `read(output, seconds, limit)`
    makes a `Run` of the program's output.
    """

    def __init__(
        self, problem: Problem, program: Callable[..., Any], read: Callable[[Any, float, int], Run]
    ) -> None:
        self._inputs = jax.device_put((problem.x0, problem.args))
        self._read = read
        self._limit = _FIRST_LIMIT
        self.executable, self.compile_seconds = compile_cold(program, *self._inputs, self._limit)

    def run(self, limit: int) -> Run:
        """Run once, with at most `limit` units of work."""
        self._limit = limit
        output, seconds = timed(self.executable, *self._inputs, jax.device_put(limit))
        return self._read(output, seconds, limit)

    def run_within(self, seconds: float) -> Run:
        self.run(1)  # The first call pays for loading the program.
        run = self.run(_FIRST_LIMIT)
        while not run.finished and run.seconds < seconds and self._limit < _LARGEST_LIMIT:
            spent = run.seconds / seconds
            aim = next((rung for rung in _RUNGS if rung > 4 * spent), _RUNGS[-1])
            run = self.run(min(int(self._limit * aim / spent) + 1, _LARGEST_LIMIT))
        return run

    def repeat(self) -> Run:
        return self.run(self._limit)


def fastest_of(first: Run, runner: Runner) -> Run:
    """The fastest of three runs, `first` among them. A slow run is not repeated."""
    again = [runner.repeat(), runner.repeat()] if first.seconds <= _SLOW else []
    return min([first, *again], key=lambda run: run.seconds)
