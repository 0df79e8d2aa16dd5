"""The search of a flat direction, where curvature cannot tell a minimum from a saddle.

A bracketing search goes out from x, to either side in turn, until f falls or has clearly risen. At
a point that looks like a regular minimum, its first trials test the quadratic model instead.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnc._linalg import backend, vectors
from jaxnc._linalg.vectors import Vector
from jaxnc._method.linesearch import NO_ROUND_NUMBER
from jaxnc._method.plan import Parts
from jaxnc._method.records import Findings, Mode, Point
from jaxnc._method.state import LoopState
from jaxnc._method.stopping import relative_changes, slope_rounding

_GROWTH = 4.0  # of the distance, from one trial to the next on the same side
_NEAREST = 4.0**-9  # the first distance, as a share of the greatest
_CLEAR_RISE = 1e-3  # as a share of the terms of f; well above float32's rounding
_TEST_STEPS = 16  # the model is tested this many Newton steps away
_ROUNDINGS = 16  # of x
_MODEL_TESTS = 3  # further out, noise matters less, and a degenerate minimum shows more
# At a solution the gradient is mostly error, and a random direction picks up 1/√n of it.
_SLOPE_DEVIATIONS = 4


class Bracket(NamedTuple):
    """The search between two trials, and its result."""

    direction: Vector
    alpha: Array  # of the next trial; 0 ends the search
    trials: Array
    best: Point  # the lowest trial if f fell, and otherwise the one where it has risen most
    height: Array  # of the best above x; −inf if there is none
    fell: Array
    screens: Array  # the next trial only looks for frozen entries
    flat: Array  # the search is needed, and the quadratic model has not held


def search(
    parts: Parts,
    state: LoopState,
    findings: Findings,
    mode: Mode,
    rounds: Array,
    direction: Vector,
    flat: Array,
) -> Bracket:
    """Search along the direction if the point is `flat`, and otherwise test the model there."""
    origin, progress, n = state.point, state.progress, vectors.size(state.point.x)
    terms = parts.stopping.terms(progress, origin.fun)
    # Every third round goes back towards the start, if some entries have run onto a plateau.
    way_back, on_plateau = plateau(parts, state, findings)
    returns, scaled = flat & (rounds % 3 == 0) & on_plateau, findings.curvatures is not None
    # Later rounds go higher, since a narrow way down shows better from afar.
    depth = jnp.where(returns, rounds, jnp.minimum(rounds % 3, 1)).astype(terms.dtype)
    clear_rise = _CLEAR_RISE * jnp.where(terms > 0, terms, 1) * 10**depth
    noise = jnp.maximum(mode.noise, parts.stopping.tolerated(progress, origin.fun))
    slope_noise = _SLOPE_DEVIATIONS * state.grad_norm / n**0.5
    slope_noise = jnp.where(parts.stopping.is_idle(progress, times=2), jnp.inf, slope_noise)

    scatters = flat & (rounds % 3 == 2) & (findings.curvatures is not None)
    if findings.curvatures is not None:
        # An entry with no curvature at all may swamp a flat direction, so some rounds ignore it.
        everywhere = _everywhere(state, findings.curvatures, clear_rise)
        direction = vectors.select(scatters, everywhere, direction)
    uphill = vectors.dot(origin.grad, direction) > 0
    direction = vectors.select(
        scaled and returns, way_back, vectors.scale(jnp.where(uphill, -1, 1), direction)
    )
    length = vectors.wide_norm(direction)
    direction = vectors.scale(vectors.ratio(1, length), direction)
    curvature = jnp.abs(findings.spectrum.soft_curvature) / length / length
    # The search reaches about one in each entry.
    longest = jnp.where(returns, length, jnp.maximum(progress.first_size, n**0.5))
    longest = jnp.minimum(longest, mode.max_distance)
    test_rise = jnp.where(flat, 0, _test_rise(findings, parts))
    first = jnp.where(flat, _NEAREST * longest, jnp.sqrt(vectors.ratio(2 * test_rise, curvature)))

    def placed(now: Bracket) -> tuple[Bracket, Array, Vector]:
        """With the next trial's α and point. Carried, they leave the loss the kernels that it has
        in the line search, which XLA compiles only once."""
        # Near x, the gradient of an entry that is not frozen may round to zero.
        alpha = jnp.where(now.screens, NO_ROUND_NUMBER * longest / 16, now.alpha)
        x = vectors.axpy(alpha, now.direction, origin.x)
        return now, alpha, parts.box.projected(x) if parts.box else x

    def after_trial(now: Bracket, alpha: Array, x: Vector) -> Bracket:
        trial = parts.evaluated(x)
        step, change = vectors.sub(trial.x, origin.x), (trial.fun - origin.fun).astype(alpha.dtype)
        before, after = vectors.dot(origin.grad, step), vectors.dot(trial.grad, step)
        finite = jnp.isfinite(change) & jnp.isfinite(after)

        # A fall must be more than the noise and the remaining gradient can explain.
        changes = relative_changes(step, origin.x, progress)
        error = jnp.abs(alpha) * slope_noise + slope_rounding(changes, findings.x_square, parts.eps)
        by_slope = after < -error - 2 * jnp.abs(before)
        falls = (change < -noise - 2 * jnp.abs(before)) | (
            by_slope & (jnp.abs(change) <= mode.noise)
        )
        falls &= finite & (~now.fell | (change < now.height))
        predicted, tests_model = alpha**2 * curvature, ~flat & (now.trials < _MODEL_TESTS)
        bend = after - before
        if parts.box:
            # A bound may cut the step w short. The direction d is near an eigenvector, so for any w
            # the slope along d changes by its curvature times d'w.
            along = vectors.dot(now.direction, step)
            bend = along * vectors.dot(now.direction, vectors.sub(trial.grad, origin.grad))
            predicted = along**2 * curvature
        held = tests_model & (jnp.abs(bend - predicted) < predicted / 2)
        falls &= ~held  # against the slopes and the model alike, that is noise
        higher = finite & ~held & ~now.fell & (now.height < jnp.minimum(change, clear_rise))

        following = _outwards(alpha, jnp.maximum(now.height, change), clear_rise, longest)
        onward = jnp.clip(_GROWTH * alpha, -longest, longest)
        following = jnp.where(tests_model & (now.trials < _MODEL_TESTS - 1), onward, following)
        # Once f falls, the search goes on to that side for as long as it does.
        following = jnp.where(
            falls & (onward != alpha), onward, jnp.where(falls | now.fell | held, 0, following)
        )
        bisects = ~falls & (now.trials < jnp.finfo(alpha.dtype).nmant)
        following = jnp.where(returns, jnp.where(bisects, alpha, 0), following)

        turned = now.direction
        if scaled:
            turned = vectors.select(
                returns, _bisected(now, direction, trial.grad, clear_rise), turned
            )
        best = vectors.select(falls | higher | returns, (trial, change), (now.best, now.height))
        tried = Bracket(turned, following, now.trials, *best, now.fell | falls, now.screens, ~held)
        # An entry whose gradient is exactly zero at a random point is unused or behind
        # `stop_gradient`, and the user expects it to stay.
        screened = now._replace(direction=vectors.where(trial.grad, now.direction))
        return vectors.select(now.screens, screened, tried)._replace(
            trials=now.trials + 1, screens=jnp.bool_(False)
        )

    def goes_on(now: Bracket) -> Array:
        return (jnp.abs(now.alpha) > 0) & (2 * (now.trials + 1) <= mode.cost_left)

    first = jnp.where(returns, longest, jnp.minimum(first, longest))
    start = Bracket(
        direction,
        first,
        jnp.int32(0),
        origin,
        jnp.full_like(first, -jnp.inf),
        jnp.bool_(False),
        flat & ~returns,
        flat,
    )
    end, *_ = backend.while_loop(
        lambda now: goes_on(now[0]), lambda now: placed(after_trial(*now)), placed(start)
    )
    # An entry that was brought back from a plateau may have very little to gain.
    return end._replace(height=jnp.where(returns & (end.trials > 0), 0, end.height))


def plateau(parts: Parts, state: LoopState, findings: Findings) -> tuple[Vector, Array]:
    """The way back to the start for the entries whose curvature could not change f over all of it,
    and whether any of them has come a long way."""
    if findings.curvatures is None:
        return state.point.x, jnp.bool_(False)
    level = parts.eps**0.5 * parts.stopping.terms(state.progress, state.point.fun)
    way_back, far = _way_back(parts, state)
    way_back = vectors.where(
        [h * w * w <= level for h, w in zip(findings.curvatures, way_back, strict=True)], way_back
    )
    return way_back, vectors.largest(vectors.where(far, way_back)) > 0


def is_lost(parts: Parts, state: LoopState, findings: Findings) -> Array:
    """Whether an entry has run out to where its curvature is lost in the rounding of the rest."""
    if findings.curvatures is None:
        return jnp.bool_(False)
    way_back, far = _way_back(parts, state)
    greatest = vectors.largest(
        [h * u * u for h, u in zip(findings.curvatures, state.point.x, strict=True)]
    )
    rounding = (_ROUNDINGS * parts.eps) ** 2 * greatest

    def lost(u: Array, h: Array, w: Array, far: Array) -> Array:
        # A plateau may begin a hundredth of the way out.
        unseen = (h > 0) & (h * (w / 100) ** 2 <= rounding)
        return jnp.any(far & (2 * jnp.abs(w) > jnp.abs(u)) & unseen)

    return jnp.any(jnp.stack(list(map(lost, state.point.x, findings.curvatures, way_back, far))))


def _way_back(parts: Parts, state: LoopState) -> tuple[Vector, Vector]:
    """The way to the start, and the entries that have come far enough to be on a plateau."""
    way = vectors.sub(state.start, state.point.x)
    way = vectors.where(parts.box.interior(state.point.x), way) if parts.box else way
    entries = zip(way, state.start, strict=True)
    return way, [4 * jnp.abs(w) > jnp.maximum(jnp.abs(u), 1) for w, u in entries]


def _everywhere(state: LoopState, curvatures: Vector, rise: Array) -> Vector:
    """A random move of every entry, by what would raise f by `rise`, or else by about its size."""
    normal = vectors.random_normal(state.key, -state.counts.nfev - 1, curvatures, apart=True)
    entries = zip(normal, curvatures, state.point.x, strict=True)
    return [z / jnp.sqrt(h / rise + 1 / jnp.maximum(u * u, 1)) for z, h, u in entries]


def _test_rise(findings: Findings, parts: Parts) -> Array:
    """The rise in f at which to test the model, or 0 for no test."""
    # A gradient that happens to be under the rounding of x shows no more than one of that size.
    grad_square = jnp.maximum(findings.grad_square, parts.eps**2 * findings.x_square)
    decrement = vectors.ratio(grad_square / 2, findings.spectrum.scaled_least)
    needed = findings.checked & (parts.given.limits.gtol is None)
    return jnp.where(needed & (decrement > 0), _TEST_STEPS**2 * decrement, 0)


def _outwards(alpha: Array, rise: Array, clear_rise: Array, longest: Array) -> Array:
    """The other side at the same distance, and then further out, until f has clearly risen."""
    # A quartic is to rise clearly, and not much more.
    growth = jnp.where(rise > 0, jnp.minimum((4 * clear_rise / rise) ** 0.25, _GROWTH), _GROWTH)
    further = jnp.clip(-growth * alpha, _NEAREST * longest, longest)
    return jnp.where(
        alpha > 0, -alpha, jnp.where((-alpha >= longest) | (rise >= clear_rise), 0, further)
    )


def _bisected(now: Bracket, way_back: Vector, grad: Vector, clear_rise: Array) -> Vector:
    """Each entry seeks the edge of its plateau. It goes out again if its slope can change f over
    its way back, and otherwise further in."""
    stride = 0.5 ** (now.trials + 1).astype(now.alpha.dtype)

    def moved(v: Array, w: Array, g: Array) -> Array:
        further = jnp.where(v == w, v, v + stride * w)
        return jnp.where(jnp.abs(g * w * now.alpha) <= clear_rise, further, v - stride * w)

    return list(map(moved, now.direction, way_back, grad))
