"""The one loop, which repeats the iteration of `step.py` until the run is done or paused.

A descent ends at a stationary point. Where the check for a saddle cannot decide there, it has the
same descent run again from a perturbed point, so a small outer loop encloses it. A run on
a growing sample repeats both for each sample, as `sampling.py` directs.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnc._checks import is_traced
from jaxnc._linalg import backend
from jaxnc._linalg.vectors import Vector
from jaxnc._method import sampling
from jaxnc._method.check import restarts
from jaxnc._method.check.restarts import Restart
from jaxnc._method.plan import Given, Parts, Plan, resolve
from jaxnc._method.records import Findings, Mode, Tally
from jaxnc._method.state import LoopState, reopened
from jaxnc._method.step import step
from jaxnc._precondition.protocol import Spectrum
from jaxnc._tracing.mesh import under_mesh_of


def advance(plan: Plan, state: LoopState, given: Given, pause: Tally) -> LoopState:
    """Run until done, or until either total of `pause`."""
    return _compiled(_advance, plan)(state, given, pause)


def start(plan: Plan, state: LoopState, given: Given, x: Vector, needed: Array | None) -> LoopState:
    """Begin again at x, unless that is not `needed`. This is a small program with no loop."""
    return _compiled(_start, plan)(state, given, x, needed)


def finish(plan: Plan, state: LoopState, given: Given) -> LoopState:
    """Evaluate on all the rows, if the run has ended on a sample. This is a small program too."""
    return _compiled(sampling.finished, plan)(state, given)


def _compiled(function: Callable[..., LoopState], plan: Plan) -> Any:
    return _program(function, plan, outermost=not is_traced(jax.device_put(0)))


@functools.lru_cache(maxsize=64)
def _program(function: Callable[..., LoopState], plan: Plan, outermost: bool) -> Any:
    # A jit of its own for each plan, so that leaving this cache frees the compiled code.
    def program(state: LoopState, given: Given, *rest: Any) -> LoopState:
        run = functools.partial(function, resolve(plan, given))
        return under_mesh_of((state.point.x, given.inputs), run)(state, *rest)

    return jax.jit(functools.partial(backend.whole, program, outermost=outermost))


def _start(parts: Parts, state: LoopState, x: Vector, needed: Array | None) -> LoopState:
    parts = sampling.on_rows(parts) if parts.plan.batches else parts

    def begun(state: LoopState) -> LoopState:
        state = reopened(state, parts.box.projected(x) if parts.box else x)
        point = parts.evaluated(state.point.x)
        grad_norm, empty = (
            parts.grad_norm(point),
            parts.box.is_empty() if parts.box else jnp.bool_(False),
        )
        state = state._replace(
            point=point,
            grad_norm=grad_norm,
            counts=state.counts.plus(nfev=1, njev=1, half_cost=2),
            learned=parts.plan.preconditioner._restart(state.learned, point.grad),
            progress=parts.stopping.at_start(state.progress, point.fun, grad_norm, empty),
        )
        return sampling.started(parts, state) if parts.plan.batches else state

    return begun(state) if needed is None else backend.when(needed, begun, state)


def _advance(parts: Parts, state: LoopState, pause: Tally) -> LoopState:
    if parts.plan.batches is None:
        return _descend(parts, state, pause)
    return backend.while_loop(
        lambda now: ~now.done & _is_before(pause, now),
        lambda now: sampling.one_round(parts, now, pause, _descend),
        state,
    )


def _is_before(pause: Tally, state: LoopState) -> Array:
    return (state.counts.nit < pause.nit) & (state.counts.half_cost < pause.half_cost)


def _descend(parts: Parts, state: LoopState, pause: Tally) -> LoopState:
    is_early = functools.partial(_is_before, pause)

    def mode_of(state: LoopState, live: Array) -> Mode:
        # Under `vmap`, a finished member may spend nothing, so its inner loops end at once.
        mode = parts.stopping.mode(state.progress, state.point.fun, state.spent)
        return mode._replace(cost_left=jnp.where(live, mode.cost_left, 0))

    def goes_on(state: LoopState) -> Array:
        return ~state.done & is_early(state)

    if not parts.plan.method.check_curvature:
        return backend.while_loop(
            goes_on, lambda now: step(parts, now, mode_of(now, goes_on(now)))[0], state
        )

    def unfinished(carry: tuple[LoopState, Restart]) -> Array:
        state, restart = carry
        return ~state.done & (is_early(state) | (restart.rounds > 0))  # a check is never paused

    def descent_and_check(carry: tuple[LoopState, Restart]) -> tuple[LoopState, Restart]:
        state, restart = carry

        def descends(now: tuple[LoopState, Findings, Array]) -> Array:
            return jnp.where(restart.active, now[2] > 0, unfinished((now[0], restart)))

        def one_pass(now: tuple[LoopState, Findings, Array]) -> tuple[LoopState, Findings, Array]:
            state, _, steps_left = now
            state, report = step(parts, state, restart.mode(mode_of(state, descends(now)), state))
            if restarts.are_possible(parts):
                steps_left = restart.steps_left(steps_left, report)
            return state, Findings.of(report), steps_left

        x, zero, none, no = (
            state.point.x,
            jnp.zeros_like(state.grad_norm),
            jnp.int32(0),
            jnp.bool_(False),
        )
        spectrum, curvatures = (
            Spectrum(zero, zero, no, zero, x, zero, zero),
            x if parts.find.scales else None,
        )
        nothing = Findings(no, no, spectrum, curvatures, no, no, zero, zero, none, none)
        state, findings, _ = backend.while_loop(
            descends, one_pass, (state, nothing, none + restarts.MAX_STEPS)
        )
        return restarts.after_descent(parts, state, findings, restart)

    first = state, Restart.none(state, bounded=bool(parts.box))
    return backend.while_loop(unfinished, descent_and_check, first)[0]
