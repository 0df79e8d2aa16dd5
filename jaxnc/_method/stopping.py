"""The tolerance, the noise in f, and the reasons for which a descent halts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import vectors
from jaxnc._method.records import Limits, Point, Report, SearchResult, Tally, first_of

ROUNDINGS = 16  # of f: a sum of many terms is off by several
NOISE_MARGIN = 4
SLIGHT = 1e-3  # a reduction of this share of the loss's scale
# A descent is stuck after 40 steps that improve neither f nor |g|, or after 4 short ones.
_IDLE_LIMIT, _IDLE_PER_SHORT_STEP = 40, 10
# A window is long enough for a slow escape from a saddle to show.
_WINDOW_HALF_COST, _WINDOW_STEPS, _SLOW_WINDOWS = 400, 20, 2
_LONG_RUN_HALF_COST, _LONG_RUN_SHARE, _STEEP_FALL = 20_000, 1e-4, 10
_NEAR_TOLERANCE = 100
_VANISHED = 1e-8  # of the greatest |g|


class Halt:
    """Why a descent has asked for `verify`. No reason is a verdict."""

    NONE = 0
    TURN = 1  # it is the turn of a truncated Newton step
    BLOCKED = 2  # bounds have cut Newton's step short, so the next one stays on its face
    PROMISES_LITTLE = 3
    STUCK = 4
    AT_EDGE = 5  # stuck, and a trial was not finite
    LEVELLED_OFF = 6
    STILL_FALLING = 7
    WITHIN_FTOL = 8  # over a whole window
    SATISFIED = 9  # a caller's own test has passed

    @staticmethod
    def is_final(halt: Array) -> Array:
        """Whether the descent has done what it can, and does not merely want a Newton step."""
        return halt > Halt.BLOCKED

    @staticmethod
    def is_slow(halt: Array) -> Array:
        return (halt == Halt.LEVELLED_OFF) | (halt == Halt.STILL_FALLING)


class Window(NamedTuple):
    """The run as it was at the start of the current window."""

    half_cost: Array
    nit: Array
    fun: Array
    least_grad: Array
    slow: Array  # the windows in a row that reduced f little


class Progress(NamedTuple):
    """What the stopping test remembers since the last `init` or `refresh`."""

    halt: Array
    gained: Array  # the reduction of f so far, with what slopes saw where rounding hid it
    horizon: Array  # a run that takes a step of this length is taken to be unbounded
    largest_grad: Array
    least_grad: Array
    idle: Array  # grows with each step that improves neither f nor |g|
    noise: Array  # in f, as the searches along Newton's step have measured it
    newton_fun: Array  # f before the latest accurate Newton step
    verified_fun: Array  # f at the latest `verify`
    verified_grad: Array  # and |g|
    failures: Array  # the descents in a row that have gained nothing
    tried_d: Array  # the probe's d has had a line search since f last fell
    window: Window


def no_progress(value_dtype: Any, dtype: Any) -> Progress:
    none, zero, fun = jnp.int32(0), jnp.zeros((), dtype), jnp.zeros((), value_dtype)
    return Progress(
        halt=none,
        gained=zero,
        horizon=zero,
        largest_grad=zero,
        least_grad=zero,
        idle=none,
        noise=zero,
        newton_fun=fun,
        verified_fun=fun,
        verified_grad=zero,
        failures=none,
        tried_d=jnp.bool_(False),
        window=Window(none, none, fun, zero, none),
    )


def opened(
    fun: Array, grad_norm: Array, gained: Array, size: Array, spent: Tally, gtol: Array | None
) -> Progress:
    """The progress at a point of this size, of which only f and g are known."""
    blank = no_progress(fun.dtype, size.dtype)
    return blank._replace(
        halt=first_of((is_stationary(grad_norm, gtol), Halt.PROMISES_LITTLE), otherwise=Halt.NONE),
        gained=gained,
        horizon=jnp.maximum(size, 1) / jnp.finfo(size.dtype).eps ** 2,
        largest_grad=grad_norm,
        least_grad=grad_norm,
        newton_fun=blank.newton_fun + jnp.inf,
        verified_fun=blank.verified_fun + jnp.inf,
        window=Window(spent.half_cost, spent.nit, fun, grad_norm, blank.window.slow),
    )


def is_stationary(grad_norm: Array, gtol: Array | None) -> Array:
    return grad_norm <= (0 if gtol is None else gtol)


def scale(progress: Progress, fun: Array) -> Array:
    """The lesser of |f| and its whole reduction, so that an offset does not count."""
    return jnp.minimum(jnp.abs(fun).astype(progress.gained.dtype), progress.gained)


def least_progress(progress: Progress, fun: Array, limits: Limits, eps: float) -> Array:
    """The tolerance without `ftol`. Steps that gain more may add up to more than `ftol`."""
    # An early value may be vast, so no more than 1 of the reduction counts.
    share, unit = eps ** (2 / 3), jnp.minimum(progress.gained, 1)
    default = share * jnp.clip(jnp.abs(fun).astype(unit.dtype), share * unit, unit)
    return default if limits.gtol is None else jnp.zeros_like(unit)


def tolerance(progress: Progress, fun: Array, limits: Limits, eps: float) -> Array:
    """A reduction of f that is too small to matter."""
    least = least_progress(progress, fun, limits, eps)
    return least if limits.ftol is None else jnp.maximum(least, limits.ftol * scale(progress, fun))


def worth_more_cg(progress: Progress, fun: Array, work: Array, limits: Limits, eps: float) -> Array:
    """If this `work` of CG has reduced f by less, more would gain nothing that matters."""
    near = _NEAR_TOLERANCE * least_progress(progress, fun, limits, eps)
    if limits.ftol is None:
        return near
    # A short solve gains little even far from the minimum.
    multiple = jnp.minimum((work.astype(near.dtype) / 4) ** 2, _NEAR_TOLERANCE)
    return jnp.maximum(near, multiple * tolerance(progress, fun, limits, eps))


def noise(progress: Progress, fun: Array, eps: float) -> Array:
    """A change in f that may be an error: what was measured, and at least f's rounding."""
    return jnp.maximum(progress.noise, ROUNDINGS * eps * jnp.abs(fun).astype(progress.noise.dtype))


def terms(fun: Array, first_fun: Array, dtype: Any) -> Array:
    """The size of f's terms, which may be as large as f once was. A first f of 0 tells nothing."""
    once = jnp.where(first_fun == 0, 1, jnp.minimum(jnp.abs(first_fun), 1))
    return jnp.maximum(jnp.abs(fun), once).astype(dtype)


def observed(
    old: Progress, report: Report, fun: Array, first_fun: Array, radius: Array, eps: float
) -> Progress:
    """The progress after a step, or after a search that has failed."""
    search, moves, accurate = report.search, report.moves, report.found.accurate
    grad_norm = jnp.where(moves, report.grad_norm, report.old_grad_norm)
    # At a noise floor f wanders down as well as up, so one lower value shows nothing.
    fall = (report.old_fun - fun).astype(radius.dtype)
    falls, forgets = fall > noise(old, fun, eps), fall > NOISE_MARGIN * noise(old, fun, eps)
    idle = jnp.where(report.offered & (old.halt != Halt.BLOCKED), 0, old.idle)
    idle += jnp.where(search.length <= eps ** (1 / 3) * radius, _IDLE_PER_SHORT_STEP, jnp.int32(1))
    # Noise that would take half of f's digits, and much of its scale, is a wrong gradient.
    credible = eps**0.5 * terms(fun, first_fun, radius.dtype)
    measured = jnp.minimum(search.noise, jnp.maximum(credible, SLIGHT * scale(old, fun)))
    return old._replace(
        gained=old.gained + jnp.where(moves, search.reduction, 0),
        largest_grad=jnp.maximum(old.largest_grad, grad_norm),
        least_grad=jnp.minimum(old.least_grad, grad_norm),
        idle=jnp.where(falls | (grad_norm < old.least_grad) | search.capped, 0, idle),
        noise=jnp.maximum(jnp.where(forgets, 0, old.noise), jnp.where(accurate, measured, 0)),
        newton_fun=jnp.where(accurate, report.old_fun, old.newton_fun),
    )


def wanders(
    origin: Point, search: SearchResult, x_square: Array, noise: Array, eps: float
) -> Array:
    """Whether a long step, which f cannot confirm, has only followed the rounding of the slopes."""
    entries = zip(search.point.x, origin.x, strict=True)
    share = vectors.largest([(new - old) / (jnp.abs(old) + 1) for new, old in entries])
    # Where no curvature was measured, nothing else keeps x from drifting far along a symmetry.
    rounding = jnp.where((x_square == 0) & (share > 1), jnp.inf, ROUNDINGS * eps * x_square * share)
    hidden = ((origin.fun - search.point.fun).astype(noise.dtype) <= noise) & (
        search.reduction < rounding
    )
    return hidden & (share > eps ** (1 / 3)) & ~search.blocked


def is_idle(progress: Progress) -> Array:
    return progress.idle >= _IDLE_LIMIT


def is_slow(progress: Progress) -> Array:
    return progress.window.slow >= _SLOW_WINDOWS


def windowed(
    progress: Progress, report: Report, fun: Array, spent: Tally, limits: Limits, eps: float
) -> tuple[Progress, Array]:
    """The progress with its window moved on if that is due, and a `Halt` if the run stagnates."""
    window, loss_scale = progress.window, scale(progress, fun)
    least_work = jnp.maximum(_WINDOW_HALF_COST, window.half_cost // 2)
    closes = spent.half_cost - window.half_cost >= least_work
    closes &= spent.nit - window.nit >= _WINDOW_STEPS
    reduction, size = (u.astype(loss_scale.dtype) for u in (window.fun - fun, jnp.abs(fun)))
    slow = (reduction <= SLIGHT * loss_scale) & (progress.least_grad > window.least_grad / 2)

    # In a slow run, an accurate step that bears its model out buys another window.
    found, gain = report.found, report.search.reduction
    tested = is_slow(progress) & (found.accurate | found.from_probe)
    held = (gain > SLIGHT * loss_scale) | (found.accurate & (gain >= report.decrement / 2))
    count = jnp.where(tested & held, _SLOW_WINDOWS - 1, window.slow)
    following = Window(
        spent.half_cost, spent.nit, fun, progress.least_grad, jnp.where(slow, count + 1, 0)
    )
    progress = progress._replace(
        window=vectors.select(closes, following, window._replace(slow=count))
    )

    cases = []
    if limits.ftol is not None:
        cases.append((closes & (reduction < limits.ftol * loss_scale), Halt.WITHIN_FTOL))
    if limits.gtol is None:
        tail = closes & (spent.half_cost >= _LONG_RUN_HALF_COST)
        tail &= reduction <= _LONG_RUN_SHARE * progress.gained
        # A loss that still falls tenfold in a window is on its way to a zero.
        tail &= (reduction > SLIGHT * size) & (size + reduction < _STEEP_FALL * size)
        if eps < _VANISHED:  # near a degenerate minimum f falls slowly, but Newton's steps arrive
            vanished = jnp.minimum(eps ** (1 / 3), _VANISHED * progress.largest_grad)
            tail &= progress.least_grad > vanished
        cases += [(tested & ~held, Halt.LEVELLED_OFF), (tail, Halt.STILL_FALLING)]
        cases.append((is_slow(progress), Halt.STUCK))
    return progress, first_of(*cases, otherwise=Halt.NONE)


def steered(progress: Progress, satisfied: Array, hopeful: Array) -> Progress:
    """Follow a caller's own test between two steps: check now if it is `satisfied`, and ask for
    another Newton step while it is `hopeful` of more."""
    return progress._replace(
        halt=jnp.where(satisfied, Halt.SATISFIED, progress.halt),
        newton_fun=jnp.where(hopeful, jnp.inf, progress.newton_fun),
    )
