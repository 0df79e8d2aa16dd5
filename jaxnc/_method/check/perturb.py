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
from jaxnc._method.records import Mode, Point, Report
from jaxnc._method.state import LoopState
from jaxnc._precondition.protocol import Spectrum

_GROWTH = 4.0  # of the distance, from one trial to the next on the same side
_NEAREST = 4.0**-9  # the first distance, as a share of the greatest
_CLEAR_RISE = 1e-3  # as a share of the terms of f; well above float32's rounding
_DEEPER = 10.0  # the growth of that share, from one way back from a plateau to the next
# The model is tested this many Newton steps away, unless one is within this many roundings of x.
_TEST_STEPS, _TEST_ROUNDINGS = 16, 16
_MODEL_TESTS = 3  # further out, noise matters less, and a degenerate minimum shows more
# At a solution the gradient is mostly error, and a random direction picks up 1/√n of it.
_SLOPE_DEVIATIONS = 4


class Findings(NamedTuple):
    """What the last pass of a descent has found, if it was a check that led to no step."""

    checked: Array
    spectrum: Spectrum
    curvatures: Vector | None
    has_d: Array
    finite: Array
    x_square: Array
    grad_square: Array
    iterations: Array
    products: Array

    @staticmethod
    def of(report: Report) -> "Findings":
        found = report.found
        assert found.spectrum is not None
        checked = report.mode.checking & ~(
            report.descends | found.cut_short | report.search.cut_short
        )
        figures = found.finite, found.x_square, found.grad_square, found.iterations, found.products
        return Findings(checked, found.spectrum, found.curvatures, report.has_d, *figures)

    @staticmethod
    def none(state: LoopState, scaled: bool) -> "Findings":
        x, zero, none, no = (
            state.point.x,
            jnp.zeros_like(state.grad_norm),
            jnp.int32(0),
            jnp.bool_(False),
        )
        spectrum = Spectrum(zero, zero, no, zero, x, zero, zero)
        return Findings(no, spectrum, x if scaled else None, no, no, zero, zero, none, none)


class Bracket(NamedTuple):
    """The search between two trials, and its result."""

    direction: Vector
    alpha: Array  # of the next trial; 0 ends the search
    trials: Array
    best: Point  # the lowest trial if f fell, and otherwise the one where it has risen most
    best_alpha: Array  # 0 if there is none
    change: Array  # in f, at the best
    fell: Array
    screens: Array  # the next trial only looks for frozen entries
    retreats: Array  # the direction leads back to the start, and the search is for a plateau's edge
    flat: Array  # the search was needed, and the quadratic model has not held
    singular: Array  # an entry is lost on a plateau, or the model has failed


def search(parts: Parts, state: LoopState, findings: Findings, mode: Mode) -> Bracket:
    origin, progress, n = state.point, state.progress, vectors.size(state.point.x)
    terms, scale = parts.stopping.terms(progress, origin.fun), jnp.maximum(progress.first_size, 1)
    now, rise = _aimed(parts, state, findings, mode)
    length = vectors.wide_norm(now.direction)
    slope = vectors.dot(origin.grad, now.direction)
    way_back = vectors.scale(
        vectors.ratio(jnp.where(~now.retreats & (slope > 0), -1, 1), length), now.direction
    )
    curvature = jnp.abs(findings.spectrum.soft_curvature) / length / length

    # The search reaches about one in each entry.
    longest = jnp.minimum(
        mode.max_distance, jnp.where(now.retreats, length, jnp.maximum(scale, n**0.5))
    )
    tests_model = rise > 0
    first = jnp.where(
        tests_model, jnp.sqrt(2 * rise / curvature), jnp.where(now.flat, _NEAREST * longest, 0)
    )
    first = jnp.where(now.retreats, longest, jnp.minimum(first, longest))
    clear_rise = _CLEAR_RISE * jnp.where(terms > 0, terms, 1)
    clear_rise *= jnp.where(
        now.retreats, _DEEPER ** (progress.rounds // 3 * 3).astype(terms.dtype), 1
    )
    slope_noise = _SLOPE_DEVIATIONS * state.grad_norm / n**0.5
    slope_noise = jnp.where(parts.stopping.is_stagnant(progress, times=2), jnp.inf, slope_noise)

    def after_trial(now: Bracket) -> Bracket:
        # Near x, the gradient of an entry that is not frozen may round to zero.
        alpha = jnp.where(now.screens, NO_ROUND_NUMBER * longest / 16, now.alpha)
        x = vectors.axpy(alpha, now.direction, origin.x)
        trial = parts.evaluated(parts.box.projected(x) if parts.box else x)
        step, change = vectors.sub(trial.x, origin.x), (trial.fun - origin.fun).astype(alpha.dtype)
        before, after = vectors.dot(origin.grad, step), vectors.dot(trial.grad, step)
        finite = jnp.isfinite(change) & jnp.isfinite(after)

        # A fall must be more than rounding and the remaining gradient can explain.
        by_slope = (after < -jnp.abs(alpha) * slope_noise - 2 * jnp.abs(before)) & (
            jnp.abs(change) <= mode.noise
        )
        falls = (
            finite
            & ((change < -mode.noise - 2 * jnp.abs(before)) | by_slope)
            & (~now.fell | (change < now.change))
        )
        predicted = alpha**2 * curvature
        held = tests_model & (now.trials < _MODEL_TESTS) & ~falls
        held &= jnp.abs(after - before - predicted) <= predicted / 2
        higher = (
            finite & (now.change < clear_rise) & ((change > now.change) | (now.best_alpha == 0))
        )
        kept = falls | now.retreats | (higher & ~held & ~now.fell)

        following = _outwards(alpha, jnp.maximum(now.change, change), clear_rise, longest)
        retests = tests_model & (now.trials < _MODEL_TESTS - 1)
        following = jnp.where(
            held, 0, jnp.where(retests, jnp.minimum(_GROWTH * alpha, longest), following)
        )
        # Once f falls, the search goes on to that side for as long as it does.
        onward = jnp.clip(_GROWTH * alpha, -longest, longest)
        following = jnp.where(
            falls | now.fell, jnp.where(falls & (onward != alpha), onward, 0), following
        )
        bisects = ~falls & (now.trials < jnp.finfo(alpha.dtype).nmant)
        following = jnp.where(now.retreats, jnp.where(bisects, alpha, 0), following)

        best = vectors.select(kept, (trial, alpha, change), (now.best, now.best_alpha, now.change))
        direction = now.direction
        if findings.curvatures is not None:
            direction = vectors.select(
                now.retreats, _bisected(now, way_back, trial.grad, clear_rise), direction
            )
        tried = Bracket(
            direction,
            following,
            now.trials + 1,
            *best,
            now.fell | falls,
            now.screens,
            now.retreats,
            ~held,
            now.singular,
        )
        # An entry whose gradient is exactly zero at a random point is unused or behind
        # `stop_gradient`, and the user expects it to stay.
        screened = now._replace(
            direction=vectors.where(trial.grad, now.direction),
            trials=now.trials + 1,
            screens=jnp.bool_(False),
        )
        return vectors.select(now.screens, screened, tried)

    def goes_on(now: Bracket) -> Array:
        return (jnp.abs(now.alpha) > 0) & (2 * (now.trials + 1) <= mode.cost_left)

    start = now._replace(
        direction=way_back,
        alpha=jnp.where(findings.checked & findings.finite, first, 0),
        screens=~tests_model & ~now.retreats,
    )
    end = backend.while_loop(goes_on, after_trial, start)
    return end._replace(singular=end.singular | (tests_model & end.flat))


def _aimed(parts: Parts, state: LoopState, findings: Findings, mode: Mode) -> tuple[Bracket, Array]:
    """The search before its first trial, and the rise in f at which to test the model, or 0."""
    origin, progress, spectrum = state.point, state.progress, findings.spectrum
    zero, no = jnp.zeros_like(state.grad_norm), jnp.bool_(False)
    direction, rise, lost, retreats = spectrum.soft, zero, no, no
    if findings.curvatures is not None:
        way_back = vectors.sub(state.start, origin.x)
        way_back = vectors.where(parts.box.interior(origin.x), way_back) if parts.box else way_back
        # An entry that has moved less is near its start, whatever its curvature, and on no plateau.
        long_way = jnp.maximum(progress.first_size / vectors.size(origin.x) ** 0.5, 1) / 4
        rounding = (_TEST_ROUNDINGS * parts.eps) ** 2 * findings.x_square
        lost = _is_lost(origin.x, findings.curvatures, way_back, long_way, rounding)
        # Only at a regular minimum does Newton's step shrink to the rounding of x.
        decrement = vectors.ratio(findings.grad_square, spectrum.scaled_least)
        rise = jnp.where(
            decrement * spectrum.scaled_least > rounding, _TEST_STEPS**2 * decrement / 2, 0
        )
    singular = spectrum.singular | lost
    flat = singular | (progress.rounds > 0)
    if parts.box:
        normal = vectors.random_normal(state.key, -state.counts.njev, origin.x)
        inward = vectors.times(
            parts.box.degenerate(origin.x, origin.grad, mode.zero_slope), list(map(jnp.abs, normal))
        )
        degenerate = vectors.largest(inward) > 0
        both = vectors.axpy(singular.astype(zero.dtype), _unit(direction), _unit(inward))
        direction, flat = vectors.select(degenerate, both, direction), flat | degenerate
    if findings.curvatures is not None:
        # An entry whose curvature could not change f over the whole way that it has come is tried
        # back along that way, in every third round.
        level = parts.eps**0.5 * parts.stopping.terms(progress, origin.fun)
        back = vectors.where(
            [h * w * w <= level for h, w in zip(findings.curvatures, way_back, strict=True)],
            way_back,
        )
        retreats = flat & (progress.rounds % 3 == 0) & (vectors.largest(back) > long_way)
        direction = vectors.select(retreats, back, direction)
    bracket = Bracket(
        direction, zero, jnp.int32(0), origin, zero, zero, no, no, retreats, flat, lost
    )
    return bracket, jnp.where(flat, 0, rise)


def _is_lost(
    x: Vector, curvatures: Vector, way_back: Vector, long_way: Array, rounding: Array
) -> Array:
    """Whether an entry has run out to where its curvature is lost in the rounding of the rest."""

    def lost(u: Array, h: Array, w: Array) -> Array:
        far = jnp.abs(w) > jnp.maximum(jnp.abs(u) / 2, long_way)
        # A plateau may begin a hundredth of the way out.
        return jnp.any(far & (h > 0) & (h * (w / 100) ** 2 <= rounding))

    return jnp.any(jnp.stack(list(map(lost, x, curvatures, way_back))))


def _outwards(alpha: Array, rise: Array, clear_rise: Array, longest: Array) -> Array:
    """The other side at the same distance, and then further out, until f has clearly risen."""
    # A quartic is to rise clearly, and not much more.
    growth = jnp.where(
        rise > 0, jnp.minimum(jnp.sqrt(jnp.sqrt(4 * clear_rise / rise)), _GROWTH), _GROWTH
    )
    further = jnp.clip(-growth * alpha, _NEAREST * longest, longest)
    return jnp.where(
        alpha > 0, -alpha, jnp.where((-alpha >= longest) | (rise >= clear_rise), 0, further)
    )


def _bisected(now: Bracket, way_back: Vector, grad: Vector, clear_rise: Array) -> Vector:
    """An entry goes out again if its slope can change f over its way back, or else further in."""
    stride = 0.5 ** (now.trials + 1).astype(now.alpha.dtype)

    def moved(v: Array, w: Array, g: Array) -> Array:
        further = jnp.where(v == w, v, v + stride * w)
        return jnp.where(jnp.abs(g * w * now.alpha) <= clear_rise, further, v - stride * w)

    return list(map(moved, now.direction, way_back, grad))


def _unit(v: Vector) -> Vector:
    return vectors.scale(vectors.ratio(1, vectors.wide_norm(v)), v)
