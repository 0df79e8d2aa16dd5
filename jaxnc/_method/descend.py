"""Repeats the step until it promises little, stagnates or meets a limit. It claims no success."""

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._method import stopping
from jaxnc._method.plan import Parts
from jaxnc._method.records import Directions, Ending, Report, Tally, first_of
from jaxnc._method.state import LoopState
from jaxnc._method.step import step
from jaxnc._method.stopping import Halt


def descend(
    parts: Parts, state: LoopState, offer: Directions, offered: Array, pause: Tally
) -> LoopState:
    """Step until `progress.halt` gives a reason, the run has ended, or the `pause` has come.

    If directions are `offered`, the first step takes them, whatever the pause.
    """

    def wants_step(state: LoopState, offered: Array) -> Array:
        return ~state.done & (offered | (state.progress.halt == Halt.NONE))

    def goes_on(carry: tuple[LoopState, Array]) -> Array:
        state, offered = carry
        allowed = state.spent.nit < parts.limits.max_steps
        return wants_step(state, offered) & allowed & (offered | state.is_before(pause))

    def one_step(carry: tuple[LoopState, Array]) -> tuple[LoopState, Array]:
        state, offered = carry
        new, report = step(parts, state, offer, offered, parts.cost_left(state, goes_on(carry)))
        return _reviewed(parts, new, report), jnp.bool_(False)

    state, offered = lax.while_loop(goes_on, one_step, (state, offered))
    at_limit = state.spent.nit >= parts.limits.max_steps
    return state.ended(wants_step(state, offered) & at_limit, Ending.MAX_STEPS)


def _reviewed(parts: Parts, state: LoopState, report: Report) -> LoopState:
    """The state with the progress of this step, and with any reason to halt or to end."""
    found, search, moves, fun = report.found, report.search, report.moves, state.point.fun
    limits, eps, before = parts.limits, parts.eps, state.progress.halt
    progress = stopping.observed(
        state.progress, report, fun, state.first_fun, state.control.radius, eps
    )
    stagnation = jnp.int32(Halt.NONE)
    if limits.by_decrement:
        progress, stagnation = stopping.windowed(progress, report, fun, state.spent, limits, eps)

    # Where an offered step fails, as on a plateau, the descent's own may still make progress.
    stuck = (~moves & ~report.offered) | stopping.is_idle(progress)
    # Once `verify` has refuted a promise of s = −Mg, that is no longer a reason to try `ftol`.
    credible = report.offered | (found.iterations > 0) | (progress.verified_fun == jnp.inf)
    little = report.decrement <= stopping.least_progress(progress, fun, limits, eps)
    if limits.ftol is not None:
        little |= credible & (report.decrement <= stopping.tolerance(progress, fun, limits, eps))
    newton = found.accurate | (report.offered & parts.plan.preconditioner._sizes_its_steps)
    turn = state.control.wait <= 0
    if not (parts.by_metric or (limits.by_decrement and not parts.step_factorisation)):
        turn = jnp.bool_(False)
    halt = first_of(
        (stopping.is_stationary(state.grad_norm, limits.gtol), Halt.PROMISES_LITTLE),
        (moves & ~stuck & newton & search.blocked, Halt.BLOCKED),
        ((stagnation > Halt.STUCK) & (before != Halt.BLOCKED), stagnation),
        (little & ~found.from_probe | (before == Halt.BLOCKED), Halt.PROMISES_LITTLE),
        (stuck & search.left_domain, Halt.AT_EDGE),
        (stuck | (stagnation == Halt.STUCK), Halt.STUCK),
        (turn, Halt.TURN),
        otherwise=Halt.NONE,
    )

    largest = min(float(jnp.finfo(u.dtype).max) for u in (fun, search.length))
    unbounded = moves & ((fun < -(largest**0.9)) | (search.length >= progress.horizon / 2))
    ending = first_of(
        ((found.cut_short | search.cut_short) & ~moves, Ending.MAX_COST),
        (unbounded | (search.saw_minus_infinity & stuck), Ending.UNBOUNDED),
        otherwise=state.ending,
    )
    return state._replace(ending=ending, progress=progress._replace(halt=halt))
