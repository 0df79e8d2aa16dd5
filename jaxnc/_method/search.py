"""The line searches (2.2) and (2.3)-(2.5) and the search along a curve.

They are one loop with different rules for the next trial, so that the objective is compiled once.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import vectors
from jaxnc._linalg.backend import Packed, pack
from jaxnc._linalg.vectors import Vector
from jaxnc._method.directions import Path
from jaxnc._method.method import Method
from jaxnc._method.records import Direction

_LEAST_SLOPE_CHANGE = 1e-3
# A step along s is lengthened while the slope keeps this share of its first value. After CG, one
# more trial is cheap beside the step, and a unit step on a quartic keeps (2/3)³.
_STEEP_AFTER_CG, _STEEP = 0.25, 0.9
_LEAST_GROWTH, _GREATEST_GROWTH = 2, 8
_PERTURBATION_GROWTH = 8.0
_VETTING = 0.618  # no round number, so that the trial does not land on a stationary point


class Point(NamedTuple):
    x: Vector
    fun: Array
    aux: list[Array]
    grad: Vector


# The value, aux and, for the tuned search, the gradient.
Evaluate = Callable[[Vector], tuple[Array, list[Array], Vector | None]]


class Terms(NamedTuple):
    """The conditions of one search."""

    first: Array  # the first α; 0 skips the search
    longest: Array  # no trial has a greater α
    trials: Array  # at most this many
    noise: Array  # a change in f up to this size may be rounding error
    slope_noise: Array  # a perturbation's slope must exceed this to show a descent
    used_cg: Array
    random: Array  # the direction comes from the probe's random vector
    unconditional: Array  # evaluate at x itself, and accept that


class Found(NamedTuple):
    point: Point
    accepted: Array
    alpha: Array
    change: Array  # in f, or its estimate from slopes where rounding hides it
    slope: Array  # at the point
    trials: Array
    backtracked: Array
    capped: Array  # the step is the longest that was allowed
    cut_short: Array  # the trials ran out
    saw_minus_infinity: Array


class _Best(NamedTuple):
    alpha: Array
    change: Array
    slope: Array
    fun: Array
    aux: list[Array]
    grad: Vector


class _Carry(NamedTuple):
    alpha: Array  # the next trial; 0 ends the search
    trials: Array
    rejected: Array
    saw_minus_infinity: Array
    best: _Best
    vetting: Array  # the next trial serves only to find the frozen entries
    # These ride along so that their scalars are packed. The path loses its frozen entries.
    path: Path
    terms: Terms


def search(
    method: Method, evaluate: Evaluate, origin: Point, path: Path, terms: Terms, eps: float
) -> Found:
    """Search along the path. Without gradients in `evaluate`, the point keeps the origin's."""
    dtype = terms.first.dtype

    def goes_on(carry: _Carry) -> Array:
        most = jnp.minimum(carry.terms.trials, _trial_cap(method.beta, eps))
        return (jnp.abs(carry.alpha) > 0) & (carry.trials < most)

    def placed(carry: _Carry) -> tuple[Packed[_Carry], Vector]:
        """The carry with its next trial point, or with the best point once the search is over."""
        packed = pack(carry)
        carry = packed.open()
        alpha = jnp.where(carry.vetting, _VETTING * carry.alpha, carry.alpha)
        alpha = jnp.where(goes_on(carry), alpha, carry.best.alpha)
        path, (along, across) = carry.path, _weights(method, carry.path, alpha)
        x = vectors.axpy(along, path.ray.vector, origin.x)
        if path.bend is not None:
            x = vectors.axpy(across, path.bend.vector, x)
        return packed, vectors.select(carry.terms.unconditional | (alpha == 0), origin.x, x)

    def trial(carry: _Carry, x: Vector) -> _Carry:
        alpha, best, path, terms = carry.alpha, carry.best, carry.path, carry.terms
        perturbing = path.kind == Direction.PERTURBATION
        fun, aux, grad = evaluate(x)
        change = (fun - origin.fun).astype(dtype)
        first_slope, promised = _model(method, path, alpha)
        hidden = jnp.abs(change) <= terms.noise
        if grad is None:
            slope = first_slope
            acceptable = (change <= method.mu * promised) | (hidden & (-promised <= terms.noise))
        else:
            slope = _chord_slope(method, path, alpha, grad)
            # The trapezoid rule sees a decrease that rounding hides (Hager and Zhang, 2005).
            change = jnp.where(hidden & ~perturbing, alpha * (first_slope + slope) / 2, change)
            acceptable = (change <= method.mu * promised) & (change < best.change)
        # A perturbation must gain more than rounding and the remaining gradient can explain.
        clear_gain = change < -terms.noise - 2 * jnp.abs(alpha * first_slope)
        clear_gain |= hidden & (
            jnp.sign(alpha) * slope < -terms.slope_noise - 2 * jnp.abs(first_slope)
        )
        acceptable = jnp.where(perturbing, clear_gain, acceptable)
        acceptable = (acceptable & jnp.isfinite(fun) & jnp.isfinite(slope)) | terms.unconditional

        lengthen = _lengthen if grad is None else _lengthen_by_slope
        forward = jnp.minimum(lengthen(method, path, terms, carry, slope), terms.longest)
        forward = jnp.where(~carry.rejected & (forward > alpha), forward, 0)
        backward = alpha * method.beta
        if grad is not None:
            backward = alpha * _shrinkage(method, alpha * first_slope, alpha * slope, change)
        backward = jnp.where((best.alpha == 0) & (backward > eps**2 * terms.first), backward, 0)
        following = jnp.where(acceptable, forward, backward)
        if method.check_curvature:
            other = jnp.where(alpha > 0, -alpha, -_PERTURBATION_GROWTH * alpha)
            other = jnp.where(~acceptable & (other <= terms.longest), other, 0)
            following = jnp.where(perturbing, other, following)
        vetting, rejected = carry.vetting, carry.rejected | ~acceptable
        if method.check_curvature and grad is not None:
            applies = vetting & (perturbing | (slope != 0))
            vector = path.ray.unscaled
            vector = vectors.select(applies, vectors.without_frozen(grad, vector), vector)
            path = path._replace(ray=path.ray._replace(unscaled=vector))
            following = jnp.where(vetting, alpha, following)
            acceptable, rejected = acceptable & ~vetting, rejected & ~vetting
        candidate = _Best(alpha, change, slope, fun, aux, grad or best.grad)
        return _Carry(
            alpha=jnp.where(terms.unconditional, 0, following),
            trials=carry.trials + 1,
            rejected=rejected,
            saw_minus_infinity=carry.saw_minus_infinity | jnp.isneginf(fun),
            best=vectors.select(acceptable, candidate, best),
            vetting=jnp.bool_(False),
            path=path,
            terms=terms,
        )

    zero, no = jnp.zeros((), dtype), jnp.bool_(False)
    first = jnp.where(terms.unconditional, 1, jnp.minimum(terms.first, terms.longest))
    nowhere = _Best(zero, zero, zero, *origin[1:])
    vetting = terms.random & (method.search == "tuned")
    start = _Carry(first, jnp.int32(0), no, no, nowhere, vetting, path, terms)
    # The point is carried, or XLA would compute it again at each use in the objective.
    packed, x = lax.while_loop(
        lambda c: goes_on(c[0].open()), lambda c: placed(trial(c[0].open(), c[1])), placed(start)
    )

    end = packed.open()
    path, terms = end.path, end.terms
    first, perturbing = jnp.minimum(terms.first, terms.longest), path.kind == Direction.PERTURBATION
    best = end.best
    accepted = best.alpha != 0
    if method.search == "tuned":
        # Where f did not fall, only a slope that has really changed shows a step.
        first_slope = _model(method, path, best.alpha)[0]
        bent = jnp.abs(best.slope - first_slope) > _LEAST_SLOPE_CHANGE * jnp.abs(first_slope)
        accepted &= (best.fun < origin.fun) | bent | terms.unconditional
    return Found(
        point=Point(x, best.fun, best.aux, best.grad),
        accepted=accepted,
        alpha=best.alpha,
        change=best.change,
        slope=best.slope,
        trials=end.trials,
        backtracked=end.rejected & (best.alpha < first),
        capped=~perturbing & (best.alpha >= terms.longest),
        cut_short=(jnp.abs(end.alpha) > 0) & (end.trials >= terms.trials),
        saw_minus_infinity=end.saw_minus_infinity,
    )


def step_length(method: Method, path: Path, alpha: Array) -> Array:
    """The distance from x to the trial at α; along a curve, an upper bound on it."""
    along, across = _weights(method, path, alpha)
    length = jnp.abs(along) * path.ray.norm
    return length if path.bend is None else length + jnp.abs(across) * path.bend.norm


def longest_step(method: Method, path: Path, distance: Array) -> Array:
    """An α whose trial lies within `distance` of x."""
    straight = distance / path.ray.norm
    if path.bend is None:
        return straight

    def too_far(alpha: Array) -> Array:
        return (path.kind == Direction.CURVE) & (step_length(method, path, alpha) > distance)

    curved = lax.while_loop(
        lambda alpha: too_far(alpha) & (alpha > 0), lambda alpha: alpha / 2, jnp.ones_like(distance)
    )
    return jnp.where(path.kind == Direction.CURVE, curved, straight)


def _trial_cap(beta: float, eps: float) -> int:
    """Enough trials to grow or shrink a step by eps⁻⁴."""
    return min(math.ceil(4 * math.log(eps) / math.log(max(beta, 0.5))), 2**30)


def _weights(method: Method, path: Path, alpha: Array) -> tuple[Array, Array]:
    if method.curve is None:
        return alpha, alpha
    along, across = method.curve(alpha)
    return vectors.select(path.kind == Direction.CURVE, (along, across), (alpha, alpha))


def _model(method: Method, path: Path, alpha: Array) -> tuple[Array, Array]:
    """The slope at x towards the trial, and the change of which (2.2) and (2.4) ask a share."""
    ray, bend = path.ray, path.bend
    promised = alpha * (ray.slope + alpha * jnp.minimum(0, ray.curvature) / 2)
    if bend is None:
        return ray.slope, promised
    along, across = _weights(method, path, alpha)
    curved = along * ray.slope + across**2 * bend.curvature / 2  # Moré and Sorensen's test
    slope = (along * ray.slope + across * bend.slope) / alpha
    return slope, jnp.where(path.kind == Direction.CURVE, curved, promised)


def _chord_slope(method: Method, path: Path, alpha: Array, grad: Vector) -> Array:
    slope = vectors.dot(grad, path.ray.vector)
    if path.bend is None:
        return slope
    along, across = _weights(method, path, alpha)
    return (along * slope + across * vectors.dot(grad, path.bend.vector)) / alpha


def _lengthen(method: Method, path: Path, terms: Terms, carry: _Carry, slope: Array) -> Array:
    """(2.5): only a search along d goes forward."""
    return jnp.where(path.kind == Direction.NEGATIVE_CURVATURE, carry.alpha / method.beta, 0)


def _lengthen_by_slope(
    method: Method, path: Path, terms: Terms, carry: _Carry, slope: Array
) -> Array:
    """Go forward while f still falls steeply: along s, to where a secant puts the slope's zero."""
    alpha, best = carry.alpha, carry.best
    before = jnp.where(best.alpha == 0, path.ray.slope, best.slope)
    secant = alpha + (alpha - best.alpha) * slope / (before - slope)
    along_s = jnp.where(slope > before, secant, jnp.inf)
    along_s = jnp.clip(along_s, _LEAST_GROWTH * alpha, _GREATEST_GROWTH * alpha)
    steep = jnp.where(terms.used_cg, _STEEP_AFTER_CG, _STEEP) * path.ray.slope
    along_s = jnp.where(slope < steep, along_s, 0)
    along_d = jnp.where(slope < 0, alpha / method.beta, 0)
    along_d = jnp.where(path.kind == Direction.NEGATIVE_CURVATURE, along_d, 0)
    return jnp.where(path.kind == Direction.NEWTON, along_s, along_d)


def _shrinkage(method: Method, first_slope: Array, last_slope: Array, change: Array) -> Array:
    """The minimiser of the cubic that fits a rejected trial at 1, kept within [β/5, β]."""
    theta = first_slope + last_slope - 3 * change
    gamma = jnp.abs(theta) * jnp.sqrt(1 - (first_slope / theta) * (last_slope / theta))
    cubic = 1 - (last_slope + gamma - theta) / (last_slope - first_slope + 2 * gamma)
    return jnp.clip(jnp.where(jnp.isfinite(cubic), cubic, 0), method.beta / 5, method.beta)
