"""Runs the compiled loop: whole under a transformation, in stretches from plain Python."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxnc._api import history, option_arrays, progress_bar
from jaxnc._api.callback import Callback, report
from jaxnc._api.clock import Clock
from jaxnc._api.host_call import host_call
from jaxnc._api.progress_bar import Bar, Glance
from jaxnc._api.result import Result, result_of
from jaxnc._api.state import State
from jaxnc._checks import is_traced
from jaxnc._linalg import backend, placement, vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method import escape, programs
from jaxnc._method.bounds import Box
from jaxnc._method.plan import Given, Parts, Plan
from jaxnc._method.programs import FromPython
from jaxnc._method.records import NEVER, Ending, Limits, Record, Tally
from jaxnc._method.solve import Request, begun, converge, evaluated, solve, solve_traced
from jaxnc._method.state import LoopState, reopened
from jaxnc._sampling import rounds
from jaxnc._tracing.parameters import refuse_derivatives

_STRETCH_SECONDS = 0.25
_FIRST_STRETCH_HALF_COST = 64
_FIRST_STRETCH_FLOPS = 1e9
_GREATEST_STRETCH_GROWTH = 8
_NORM_ROUNDING = 1e-2  # two programs that sum the same squares agree far better than this
_AT_ONCE = Tally(np.int32(0), np.int32(0))  # type: ignore[arg-type]
_NO_DERIVATIVES = (
    "The solver's steps have no derivatives. Call jaxnc.minimize, whose solution has them, "
    "or apply jax.lax.stop_gradient to x and args."
)


class Job(NamedTuple):
    """A plan with the arrays that it runs on."""

    plan: Plan
    given: Given
    replay: Callable[[Vector], object]  # differentiates the user's own function, step by step
    max_time: float | None
    consumes: bool = False  # no user holds the state that it starts from

    def start(self, iterate: LoopState, x: Vector, needed: Array | None = None) -> LoopState:
        """Evaluate at x, with no stopping history."""
        point = iterate.point._replace(x=x if needed is None else iterate.point.x)
        x = refuse_derivatives(x, _NO_DERIVATIVES)
        return self._call(_as_one(_start), iterate._replace(point=point), x, needed)

    def begin(self, blank: LoopState) -> LoopState:
        """`start` for a blank state that is about to run. From plain Python, it needs no program of
        its own."""
        if self.plan.batches or self._is_traced(blank):
            return self.start(blank, blank.point.x)
        request = Request.until(_AT_ONCE, begins=True)

        def evaluate(plan: Plan, iterate: LoopState, given: Given) -> LoopState:
            return FromPython(plan, given).call(converge, iterate, request)[0]

        started = self._call(evaluate, blank._replace(history=None))
        _release(blank, started)
        return started._replace(history=blank.history)

    def within_bounds(self, iterate: LoopState) -> LoopState:
        """Start again if the iterate was made under other bounds, and does not fit these."""
        if self.given.bounds is None:
            return iterate
        point, grad_norm = iterate.point, iterate.grad_norm
        needed = _misfits(self.given.bounds, point.x, point.grad, grad_norm, iterate.ending)
        if is_traced(needed):
            return self.start(iterate, point.x, needed)
        return self.start(iterate, point.x) if needed else iterate

    def advance(
        self,
        iterate: LoopState,
        nit: Array | int = NEVER,
        half_cost: Array | int = NEVER,
        limits: Limits | None = None,
    ) -> LoopState:
        """Run until done, or until either total is reached. Other `limits` may be given."""
        totals: list[Any] = [np.int32(n) if isinstance(n, int) else n for n in (nit, half_cost)]
        job = self if limits is None else self._replace(given=self.given._replace(limits=limits))
        pause = Tally(*totals)
        traced = job._is_traced(iterate, pause)
        if iterate.history is not None:
            fill = history.fill_traced if traced else history.fill
            return fill(lambda now, nit: job.advance(now, nit, half_cost), iterate, pause)
        if self.plan.batches:
            return job._call(_as_one(rounds.advance), iterate, pause)
        return job._call(_as_one(solve_traced) if traced else _from_pieces, iterate, pause)

    def compile_all(self, iterate: LoopState) -> None:
        """Compile all that `advance` may need, so that a clock need not count that."""
        for _ in range(2):  # the first result lies on the loop's devices, which may compile again
            iterate = jax.block_until_ready(self.advance(iterate, nit=0))
        if self.plan.method.check_curvature and not self.plan.batches:
            limits = self.given.limits._replace(max_half_cost=option_arrays.count(0))
            pieces = FromPython(self.plan, self.given._replace(limits=limits))
            with placement.from_caller():
                request = Request.until(_AT_ONCE)
                escape.compile_all(
                    pieces, *pieces.call(converge, iterate._replace(history=None), request)
                )

    def finished(self, state: State) -> State:
        """A run that has ended on a sample gets the value and the gradient of all the rows."""
        if self.plan.batches is None or not (is_traced(state.done) or state.done):
            return state
        return state._with(self._call(_as_one(rounds.finished), state._iterate))

    def result(self, state: State) -> Result:
        return result_of(state, self.given.bounds)

    def _is_traced(self, *others: Any) -> bool:
        # An operation on concrete arrays gives a tracer too, when a jit encloses it.
        return is_traced((self.given, others, jax.device_put(0)))

    def _call(self, program: Callable[..., LoopState], iterate: LoopState, *rest: Any) -> LoopState:
        given, x = refuse_derivatives((self.given, iterate.point.x), _NO_DERIVATIVES)
        iterate = iterate._replace(point=iterate.point._replace(x=x))
        try:
            with placement.from_caller():
                return program(self.plan, iterate, given, *rest)
        except FloatingPointError:
            self.replay(x)  # `jax.debug_nans` cannot see into a loop, but finds the line here
            raise


def _release(old: LoopState, new: LoopState) -> None:
    """Free the old state's preconditioner, which the callers' frames would otherwise keep."""
    for was, now in zip(*map(jax.tree.leaves, (old.learned, new.learned)), strict=True):
        if was is not now and isinstance(was, Array):
            was.delete()


def _as_one(piece: Callable[..., LoopState]) -> Callable[..., LoopState]:
    return functools.partial(programs.as_one, piece)


def _from_pieces(plan: Plan, iterate: LoopState, given: Given, pause: Tally) -> LoopState:
    return solve(FromPython(plan, given), iterate, pause)


def _start(parts: Parts, state: LoopState, x: Vector, needed: Array | None) -> LoopState:
    """Begin again at x, unless that is not `needed`. This is a small program with no loop."""
    batches = parts.plan.batches
    parts = rounds.on_rows(parts) if batches else parts

    def started(state: LoopState) -> LoopState:
        state = begun(parts, evaluated(parts, reopened(state, x)))
        return rounds.started(parts, state) if batches else state

    return started(state) if needed is None else backend.when(needed, started, state)


@jax.jit
def _misfits(
    bounds: tuple[Vector, Vector], x: Vector, grad: Vector, grad_norm: Array, ending: Array
) -> Array:
    box = Box(*bounds)
    outside = vectors.largest(vectors.sub(box.projected(x), x)) > 0
    drift = abs(vectors.wide_norm(box.feasible_part(x, grad)) - grad_norm)
    crossing_changed = box.is_empty() != (ending == Ending.BOUNDS_CROSSED)
    misfits = outside | (drift > _NORM_ROUNDING * grad_norm) | crossing_changed
    return misfits & (ending != Ending.FOREIGN_STATE)


def _timed(job: Job, state: State) -> Callable[..., LoopState]:
    """`job.advance`, which keeps to `max_time` if there is one."""
    if job.max_time is None:
        return job.advance
    if job._is_traced(state, job.max_time):
        raise TypeError(
            "max_time reads a clock, so it needs a call from plain Python. Under jit or vmap, "
            "limit the work with max_cost instead."
        )
    return Clock(
        job.advance, job.compile_all, job.given.limits, job.max_time, job.plan.objective.fun.flops
    ).advance


def step(job: Job, state: State, callback: Callback | None) -> State:
    return job.finished(_step(job, state, callback))


def _step(job: Job, state: State, callback: Callback | None) -> State:
    nit = state._iterate.counts.nit
    # A pause that lay on the state's devices would compile the loop again.
    before = nit if is_traced(nit) else int(nit)
    state = state._with(_timed(job, state)(state._iterate, nit=before + 1))
    return state if callback is None else report(state, before, callback)


def run(job: Job, state: State, callback: Callback | None, progress: bool = False) -> State:
    """Step until done. Where the loop pauses on the way makes no difference to the iterates."""
    bar, advance = Bar() if progress else None, _timed(job, state)
    if not job._is_traced(state):
        return _from_python(job, advance, state, callback, bar)
    if bar is not None:
        return _compiled_with_bar(job, state, callback, bar)
    if callback is not None:
        return lax.while_loop(lambda s: ~s.done, lambda s: step(job, s, callback), state)
    return job.finished(state._with(job.advance(state._iterate)))


class _Pace:
    """Chooses where each stretch of a run ends, so that it lasts a fraction of a second."""

    def __init__(self, job: Job) -> None:
        affordable = _FIRST_STRETCH_FLOPS // max(job.plan.objective.fun.flops, 1)
        self._first = int(np.clip(affordable, 1, _FIRST_STRETCH_HALF_COST))
        self.restart()

    def restart(self) -> None:
        self._began: tuple[float, int] | None = None

    def next_pause(self, spent: int) -> int:
        """The half cost at which to pause, for a stretch that begins now."""
        now, length = time.perf_counter(), self._first
        # Processes must make the same calls, and their clocks would tell them different lengths.
        if self._began is not None and jax.process_count() == 1:
            then, before = self._began
            growth = min(_STRETCH_SECONDS / max(now - then, 1e-6), _GREATEST_STRETCH_GROWTH)
            length = max(1, int((spent - before) * growth))
        self._began = now, spent
        return min(spent + length, NEVER)


def _from_python(
    job: Job,
    advance: Callable[..., LoopState],
    state: State,
    callback: Callback | None,
    bar: Bar | None,
) -> State:
    """Return to Python between stretches, so that Ctrl-C finds a recent state."""
    state = job.finished(state)  # Ctrl-C may have left that undone
    pace, result, first = _Pace(job), job.result(state), state._iterate
    try:
        if bar is not None:
            bar.show(progress_bar.glance(state._iterate))
        while int(state._iterate.ending) == Ending.RUNNING:
            counts = state._iterate.counts
            if callback is None:
                pause = pace.next_pause(int(counts.half_cost))
                iterate = advance(state._iterate, half_cost=pause)
            else:
                iterate = advance(state._iterate, nit=int(counts.nit) + 1)
            # Ctrl-C ends this wait at once, so `result` must not hold an unfinished stretch.
            iterate.ending.block_until_ready()
            state = job.finished(state._with(iterate))
            result = job.result(state)
            if job.consumes:
                _release(first, iterate)
            if bar is not None:
                bar.show(progress_bar.glance(state._iterate))
            if callback is not None:
                state = job.finished(report(state, counts.nit, callback))
    except KeyboardInterrupt as interrupt:
        # New work would queue behind the abandoned stretch. Reading this result needs none.
        result = jax.tree.map(lambda leaf: leaf if leaf.ndim else jax.device_get(leaf), result)
        vars(interrupt).update(state=state, result=result)
        interrupt.add_note(
            f"jaxnc had taken {result.nit} steps. This exception's .result holds "
            "the best point so far, and Solver.run goes on from its .state."
        )
        raise
    finally:
        if bar is not None:
            bar.close()
    return state


def _compiled_with_bar(job: Job, state: State, callback: Callback | None, bar: Bar) -> State:
    """The same stretches inside a compiled loop, with a host callback between them."""
    pace = _Pace(job)

    def on_host(seen: Glance, first: Array) -> np.ndarray:
        if first:  # an earlier call of this program may have failed halfway
            bar.close()
            pace.restart()
        bar.show(seen)
        if seen.done:
            bar.close()
        return np.asarray(0 if seen.done else pace.next_pause(int(seen.half_cost)), np.int32)

    def show(state: State, first: bool) -> tuple[State, Array]:
        seen = progress_bar.over_batch(progress_bar.glance(state._iterate, state.done))
        return state, host_call(on_host, jax.ShapeDtypeStruct((), np.int32), seen, first)

    def closing_on_error(record: Record) -> object:
        assert callback is not None
        try:
            return callback(record)
        except StopIteration:
            raise
        except BaseException:
            bar.close()
            raise

    def stretch(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, pause = carry
        if callback is not None:
            return show(step(job, state, closing_on_error), first=False)
        state = state._with(job.advance(state._iterate, half_cost=pause))
        return show(job.finished(state), first=False)

    # The host's answer, 0 at the end, is the same for every member of a batch.
    return lax.while_loop(lambda carry: carry[1] > 0, stretch, show(state, first=True))[0]
