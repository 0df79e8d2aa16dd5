"""Alternates `descend`, `verify` and `escape`, and gives the verdict.

A run succeeds where `verify` passes its point, and neither the probe's d nor `escape` leads lower.
It is certified if that check leaves no `Doubt`. It stalls where it does not pass, and fresh
descents gain nothing.

`converge` is the program that every run compiles. It descends and verifies in turn, until the run
has an ending. Where H is singular, `solve` has `escape` look for a lower point before that stands.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnc._linalg import backend, vectors
from jaxnc._method import escape, stopping
from jaxnc._method.descend import descend
from jaxnc._method.escape import Lead, Search
from jaxnc._method.plan import Parts
from jaxnc._method.programs import Programs, Traced
from jaxnc._method.records import NEVER, Directions, Doubt, Ending, Tally, first_of
from jaxnc._method.state import LoopState, with_fresh_memory
from jaxnc._method.stopping import Halt
from jaxnc._method.verify import Finding, least_half_cost, verify
from jaxnc._precondition.protocol import GRADIENT_HALF_COST

# After one descent that gains nothing, the next takes s without d. After two, the run stalls.
_MOST_FAILURES = 2


class Request(NamedTuple):
    pause: Tally  # return at either total
    begins: Array  # the point has yet to be evaluated, and a run begins there
    restarts: Array  # a descent of `escape`, which is not verified or counted against `max_steps`
    returns: Array  # that descent begins at the edge of a plateau

    @staticmethod
    def until(pause: Tally, begins: bool = False) -> "Request":
        return Request(pause, *np.array([begins, False, False]))  # type: ignore[arg-type]


def solve(programs: Programs, state: LoopState, pause: Tally) -> LoopState:
    """Run until done, or until either total of the `pause`."""
    if not programs.plan.method.check_curvature:
        return programs.call(converge, state, Request.until(pause))[0]

    def converge_and_escape(now: tuple[LoopState, Search | None]) -> tuple[LoopState, Any]:
        state, search = now
        within = programs.within(search.bounds) if search else programs
        state, lead = within.call(converge, state, _request(programs, search, pause))
        return escape.escape(programs, state, lead, search)

    def goes_on(now: tuple[LoopState, Search | None]) -> Array | bool:
        state, search = now
        if search is None:
            return False
        searches, ending, nit, half_cost = programs.read(
            search.goes_on, state.ending, state.counts.nit, state.counts.half_cost
        )
        early = (nit < pause.nit) & (half_cost < pause.half_cost)
        return searches | ((ending == Ending.RUNNING) & early)

    # From plain Python, there is no search until a run needs one.
    search = Search.none(programs.given, state) if programs.are_traced else None
    return programs.repeat(converge_and_escape, goes_on, (state, search))[0]


def solve_traced(parts: Parts, state: LoopState, pause: Tally) -> LoopState:
    return solve(Traced(parts), state, pause)


def _request(programs: Programs, search: Search | None, pause: Tally) -> Request:
    if search is None:
        return Request.until(pause)
    # A search is not stored in the state, so it must finish before the run can pause.
    searches, restarts, returns = programs.read(search.goes_on, search.restarts, search.returns)
    totals = (programs.where(searches, np.int32(NEVER), total) for total in pause)
    return Request(Tally(*totals), begins=restarts, restarts=restarts, returns=returns)


def converge(parts: Parts, state: LoopState, request: Request) -> tuple[LoopState, Lead]:
    """The state at its ending or at the pause, and what `escape` needs if H is singular there."""
    parts, pause = escape.for_restart(
        parts, state, request.pause, request.restarts, request.returns
    )

    def goes_on(now: tuple[LoopState, Lead, Array]) -> Array:
        state, _, begins = now
        restart_is_over = request.restarts & (state.progress.halt != Halt.NONE)
        return begins | (~state.done & state.is_before(pause) & ~restart_is_over)

    def cycle(now: tuple[LoopState, Lead, Array]) -> tuple[LoopState, Lead, Array]:
        state, lead, begins = now
        due, offer = jnp.bool_(False), Directions.along(vectors.zeros_like(state.point.x))
        if _verifies(parts):
            due = goes_on(now) & ~begins & (state.progress.halt != Halt.NONE)
            affordable = parts.cost_left(state, due) >= GRADIENT_HALF_COST + least_half_cost(parts)
            state, due = state.ended(due & ~affordable, Ending.MAX_COST), due & affordable
        # A verdict needs fresh values, since the caller may have changed `args`.
        state = backend.when(begins | due, lambda state: evaluated(parts, state), state)
        state = vectors.select(begins, begun(parts, state), state)
        if not parts.plan.method.check_curvature:  # then a small gradient is all that is asked
            small = stopping.is_stationary(state.grad_norm, parts.limits.gtol)
            state = state.ended(due & ~state.done & small, Ending.PASSED)
        if _verifies(parts):
            state, offer, lead = backend.when(
                due & ~state.done, lambda now: _judged(parts, now[0], due), (state, offer, lead)
            )
        state = descend(parts, state, offer, due, pause)
        return _unverified_ending(parts, state), lead, jnp.bool_(False)

    return lax.while_loop(goes_on, cycle, (state, Lead.none(state.point.x), request.begins))[:2]


def evaluated(parts: Parts, state: LoopState) -> LoopState:
    """The state with f and g at its x."""
    x = parts.box.projected(state.point.x) if parts.box else state.point.x
    point = parts.evaluated(x)
    grad_norm = parts.grad_norm(point)
    state = state._replace(
        point=point,
        grad_norm=grad_norm,
        counts=state.counts.plus(nfev=1, njev=1, half_cost=GRADIENT_HALF_COST),
        learned=parts.plan.preconditioner._restart(state.learned, point.grad),
    )
    finite = jnp.isfinite(point.fun) & jnp.isfinite(grad_norm) & jnp.isfinite(vectors.largest(x))
    state = state.ended(~finite, Ending.START_NOT_FINITE)
    return state.ended(parts.box.is_empty(), Ending.BOUNDS_CROSSED) if parts.box else state


def begun(parts: Parts, state: LoopState) -> LoopState:
    """The state of a run that starts at this evaluated point."""
    state = state._replace(start=state.point.x, first_fun=state.point.fun)
    return _unverified_ending(parts, with_fresh_memory(state, parts.limits.gtol))


def _verifies(parts: Parts) -> bool:
    return parts.retries or parts.plan.method.check_curvature


def _unverified_ending(parts: Parts, state: LoopState) -> LoopState:
    """The paper's method has no `verify`. It ends where its descent halts."""
    if _verifies(parts):
        return state
    halt, open_ = state.progress.halt, ~state.done
    stuck = (halt == Halt.STUCK) | (halt == Halt.AT_EDGE)
    state = state._replace(progress=state.progress._replace(halt=jnp.int32(Halt.NONE)))
    state = state.ended(open_ & stuck, _stall(parts, halt))
    return state.ended(
        open_ & stopping.is_stationary(state.grad_norm, parts.limits.gtol), Ending.PASSED
    )


def _judged(parts: Parts, state: LoopState, live: Array) -> tuple[LoopState, Directions, Lead]:
    """Verify the point. Either the run ends, or its next step takes the returned directions."""
    old, fun, halt = state.progress, state.point.fun, state.progress.halt

    # A descent has failed if it has neither lowered f clearly nor halved |g|.
    fall = (old.verified_fun - fun).astype(old.noise.dtype)
    fell = fall > stopping.least_progress(old, fun, parts.limits, parts.eps)
    fell &= fall > stopping.noise(old, fun, parts.eps)
    advanced = fell | (state.grad_norm < old.verified_grad / 2)
    failures = jnp.where(advanced, 0, old.failures + Halt.is_final(halt).astype("int32"))
    gives_up = (failures >= _MOST_FAILURES) | Halt.is_slow(halt) | (not parts.retries)

    last_resort = gives_up & (halt != Halt.STILL_FALLING)
    finding = verify(parts, state, last_resort, parts.cost_left(state, live))
    check, cut_short = finding.check, finding.newton.cut_short | finding.check.cut_short

    # Negative curvature gets a line search, unless the last one that the probe found led nowhere.
    matters = fell & (fall > stopping.tolerance(old, fun, parts.limits, parts.eps))
    d_is_spent = old.tried_d & (~matters | Halt.is_slow(halt))
    tries_d = (check.d_curvature < 0) & ~d_is_spent
    ends = (finding.passed | gives_up) & ~tries_d & ~cut_short
    ending = first_of(
        (cut_short, Ending.MAX_COST),
        (~ends, Ending.RUNNING),
        (~check.finite, Ending.PRODUCTS_NOT_FINITE),
        (finding.passed & (halt == Halt.WITHIN_FTOL), Ending.WITHIN_FTOL),
        (check.indefinite, Ending.CURVATURE_UNUSABLE),
        (~finding.passed, _stall(parts, halt)),
        (check.vanishes, Ending.FLAT),
        (finding.at_noise, Ending.AT_NOISE),
        otherwise=Ending.PASSED,
    )

    progress = old._replace(
        verified_fun=jnp.where(fell, fun, old.verified_fun),
        verified_grad=jnp.where(advanced, state.grad_norm, old.verified_grad),
        failures=failures,
        tried_d=tries_d | d_is_spent,
    )
    # A certificate stands only if the run ends here.
    latest = vectors.select(check.made, check.certificate, state.certificate)
    state = state._replace(
        ending=ending,
        counts=finding.counts,
        progress=vectors.select(cut_short, old, progress),  # a clock may ask for it again
        certificate=vectors.select(ends & check.made, latest, latest.left_behind()),
    )
    return state, _offer(finding, tries_d), _lead(finding, ends)


def _stall(parts: Parts, halt: Array) -> Array:
    return first_of(
        (halt == Halt.AT_EDGE, Ending.AT_EDGE),
        (halt == Halt.LEVELLED_OFF, Ending.LEVELLED_OFF),
        (halt == Halt.STILL_FALLING, Ending.STILL_FALLING),
        otherwise=Ending.NO_PROGRESS if parts.limits.gtol is None else Ending.SHORT_OF_GTOL,
    )


def _offer(finding: Finding, tries_d: Array) -> Directions:
    """The probe's d if it is to be tried, and otherwise the s and d of Newton's step."""
    newton, check = finding.newton, finding.check
    of_probe = newton._replace(
        d=check.d,
        d_curvature=check.d_curvature,
        d_multiple=jnp.zeros_like(newton.d_multiple),
        iterations=jnp.maximum(check.products, 1),
        accurate=jnp.bool_(False),
        from_probe=jnp.bool_(True),
    )
    return vectors.select(tries_d, of_probe, newton)


def _lead(finding: Finding, ends: Array) -> Lead:
    check = finding.check
    doubt = check.certificate.doubt
    undecided = (doubt == Doubt.SINGULAR) | (doubt == Doubt.DEGENERATE)
    return Lead(ends & undecided, check.flat, check.movable, check.curvatures, finding.negligible)
