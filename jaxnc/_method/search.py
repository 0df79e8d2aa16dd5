"""Steps 3 and 4: the searches (2.2) and (2.3)-(2.5), that along a curve, and the ladder.

They are one sequence of trials with different rules for the next, so that the objective is compiled
once. A search is a value: it can run to its end, or wait between two trials.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnc._linalg import backend, vectors
from jaxnc._linalg.backend import Packed, pack
from jaxnc._linalg.vectors import Vector
from jaxnc._method import flat
from jaxnc._method.box import Box
from jaxnc._method.paths import Curve, Path
from jaxnc._method.records import Direction, Point

_LEAST_SLOPE_CHANGE = 1e-3  # a smaller one may be the rounding of the gradient
# A step along s is lengthened while the slope keeps this share of its first value. After CG, one
# more trial is cheap beside the step, and a unit step on a quartic keeps (2/3)³.
_STEEP_AFTER_CG, _STEEP = 0.25, 0.9
_LEAST_GROWTH, _GREATEST_GROWTH = 2, 8
_NEARLY = 0.9  # a trial this close to a rejected one would fail too
_MODEL_TESTS = 3  # further out, noise matters less, and a degenerate minimum shows more
_OFF_THE_RUNG = 0.618  # no round number, so that the trial does not land on a stationary point


class Terms(NamedTuple):
    """The conditions of one search."""

    first: Array  # the first α; 0 skips the search
    longest: Array  # no trial has a greater α
    contact: Array  # with bounds, the α at which the path first meets one
    funds: Array  # the half cost that may be spent
    noise: Array  # a change in f up to this size may be rounding error
    slope_noise: Array  # a perturbation's slope must exceed this to show a descent
    clear_rise: Array  # the ladder ends where f has risen by this much
    used_cg: Array
    vets: Array  # the direction is random, so a first trial looks for frozen entries in it
    tests_model: Array  # the ladder ends if the quadratic model holds at one of its first rungs
    retreats: Array  # in place of the ladder, bisect each entry's way back for its plateau's edge
    way_back: Vector | None


class Found(NamedTuple):
    """The end of a search. Without an accepted step, a ladder gives its top, if it has one."""

    point: Point
    accepted: Array
    alpha: Array
    change: Array  # in f, or its estimate from slopes where rounding hides it
    slope: Array  # at the point
    values: Array
    gradients: Array
    half_cost: Array
    backtracked: Array
    capped: Array  # the step is the longest that was allowed
    cut_short: Array  # the funds ran out
    saw_minus_infinity: Array
    model_failed: Array  # its test, at the ladder's first rungs


class _Trial(NamedTuple):
    alpha: Array
    change: Array
    first_slope: Array  # at x, towards the trial
    slope: Array
    fun: Array
    aux: list[Array]
    grad: Vector


class _Progress(NamedTuple):
    alpha: Array  # the next trial; 0 ends the search
    trials: Array
    best: _Trial
    accepted: Array
    rejected: Array
    model_held: Array
    saw_minus_infinity: Array
    # These ride along so that their scalars are packed.
    path: Path
    terms: Terms


class Search(NamedTuple):
    # The next trial, or the best once the search is over. If it were not carried, XLA would
    # compute it again at each use in the objective.
    x: Vector
    progress: Packed[_Progress]


@dataclasses.dataclass(frozen=True)
class ByValues:
    """The paper's searches. A trial is a value, and the gradient follows the last."""

    value: Callable[[Vector], tuple[Array, list[Array]]]
    value_and_grad: Callable[[Vector], tuple[Array, list[Array], Vector]]
    box: Box | None
    beta: float
    mu: float
    curve: Curve | None
    has_ladder: bool
    eps: float

    def start(self, origin: Point, path: Path, terms: Terms) -> Search:
        zero, no = jnp.zeros_like(terms.first), jnp.bool_(False)
        first = jnp.minimum(terms.first, terms.longest)
        nowhere = _Trial(zero, zero, zero, zero, *origin[1:])
        return self._placed(
            origin, _Progress(first, jnp.int32(0), nowhere, no, no, no, no, path, terms)
        )

    def goes_on(self, search: Search) -> Array:
        return self._has_trial(search.progress.open())

    def finish(self, origin: Point, search: Search) -> Search:
        return lax.while_loop(self.goes_on, lambda search: self.trial(origin, search), search)

    def trial(self, origin: Point, search: Search) -> Search:
        now = search.progress.open()
        trial, sufficient = self._tried(origin, search.x, now)
        finite = jnp.isfinite(trial.fun) & jnp.isfinite(trial.slope)
        kept = acceptable = sufficient & finite
        following = jnp.where(acceptable, self._forward(now, trial), self._backward(now, trial))
        if self.has_ladder:
            on_ladder = now.path.kind == Direction.PERTURBATION
            *rung, held = _on_ladder(now, trial, finite)
            acceptable, kept, following = vectors.select(
                on_ladder, tuple(rung), (acceptable, kept, following)
            )
            now = now._replace(model_held=on_ladder & held)
        after = now._replace(
            alpha=following,
            best=vectors.select(kept & ~now.terms.vets, trial, now.best),
            accepted=now.accepted | (acceptable & ~now.terms.vets),
            rejected=now.rejected | (~acceptable & ~now.terms.vets),
            saw_minus_infinity=now.saw_minus_infinity | jnp.isneginf(trial.fun),
            trials=now.trials + 1,
        )
        return self._placed(origin, self._vetted(now, after, trial))

    def found(self, origin: Point, search: Search) -> Found:
        end = search.progress.open()
        best = end.best
        needed = best.alpha != 0
        point = Point(search.x, best.fun, best.aux, best.grad)
        point = backend.when(needed, lambda p: Point(p.x, *self.value_and_grad(p.x)), point)
        gradients = needed.astype("int32")
        found = _ended(end, point, end.trials, gradients, end.trials + 2 * gradients)
        # A tie passes (2.2), and would be taken for ever.
        flatter = vectors.wide_norm(point.grad) < vectors.wide_norm(origin.grad)
        if self.box is not None:
            flatter |= best.alpha >= end.terms.contact
        return found._replace(
            accepted=end.accepted & ((point.fun < origin.fun) | flatter),
            cut_short=self._is_cut_short(end),
        )

    def step_length(self, path: Path, alpha: Array) -> Array:
        """The distance from x to the trial at α; along a curve or in a box, a bound on it."""
        along, across = self._weights(path, alpha)
        length = jnp.abs(along) * path.ray.norm
        return length if path.bend is None else length + jnp.abs(across) * path.bend.norm

    def longest_step(self, path: Path, distance: Array) -> Array:
        """An α whose trial lies within `distance` of x."""
        straight = distance / path.ray.norm
        if path.bend is None:
            return straight

        def too_far(alpha: Array) -> Array:
            beyond = self.step_length(path, alpha) > distance
            return (path.kind == Direction.CURVE) & beyond & (alpha > 0)

        curved = lax.while_loop(too_far, lambda alpha: alpha / 2, jnp.ones_like(distance))
        return jnp.where(path.kind == Direction.CURVE, curved, straight)

    def _affordable(self, terms: Terms) -> Array:
        return terms.funds - 2

    def _is_cut_short(self, end: _Progress) -> Array:
        return (jnp.abs(end.alpha) > 0) & (end.trials >= self._affordable(end.terms))

    def _has_trial(self, now: _Progress) -> Array:
        # Enough to grow or shrink a step by eps⁻⁴.
        cap = min(math.ceil(4 * math.log(self.eps) / math.log(max(self.beta, 0.5))), 2**30)
        return (jnp.abs(now.alpha) > 0) & (
            now.trials < jnp.minimum(self._affordable(now.terms), cap)
        )

    def _placed(self, origin: Point, now: _Progress) -> Search:
        packed = pack(now)
        now = packed.open()
        # At the lowest rung, the gradient of an entry that is not frozen may round to zero.
        rung = jnp.where(now.path.kind == Direction.PERTURBATION, now.terms.longest / 16, now.alpha)
        alpha = jnp.where(now.terms.vets, _OFF_THE_RUNG * rung, now.alpha)
        alpha = jnp.where(self._has_trial(now), alpha, now.best.alpha)
        along, across = self._weights(now.path, alpha)
        x = vectors.axpy(along, now.path.ray.vector, origin.x)
        if now.path.bend is not None:
            x = vectors.axpy(across, now.path.bend.vector, x)
        x = self.box.projected(x) if self.box else x
        return Search(vectors.select(alpha == 0, origin.x, x), packed)

    def _weights(self, path: Path, alpha: Array) -> tuple[Array, Array]:
        if self.curve is None:
            return alpha, alpha
        return vectors.select(path.kind == Direction.CURVE, self.curve(alpha), (alpha, alpha))

    def _slope(self, origin: Point, x: Vector, now: _Progress, grad: Vector) -> Array:
        """Along the chord from the origin to the trial at x, for each unit of α."""
        if self.box is not None:
            return vectors.dot(grad, vectors.sub(x, origin.x)) / now.alpha
        ray, bend = now.path.ray, now.path.bend
        slope = vectors.dot(grad, ray.vector)
        if bend is None:
            return slope
        along, across = self._weights(now.path, now.alpha)
        return (along * slope + across * vectors.dot(grad, bend.vector)) / now.alpha

    def _model(self, origin: Point, x: Vector, now: _Progress) -> tuple[Array, Array]:
        """The slope towards the trial, and the change of which (2.2) and (2.4) ask a share."""
        alpha, (kind, ray, bend) = now.alpha, now.path
        slope, bending = ray.slope, alpha**2 * jnp.minimum(0, ray.curvature) / 2
        if self.box is not None:
            # The curvature of a projected path is not known.
            slope, whole = self._slope(origin, x, now, origin.grad), alpha < now.terms.contact
            return slope, jnp.minimum(alpha * slope, 0) + jnp.where(whole, bending, 0)
        if bend is None:
            return slope, alpha * slope + bending
        along, across = self._weights(now.path, alpha)
        curved = along * slope + across**2 * bend.curvature / 2  # Moré and Sorensen's test
        promised = jnp.where(kind == Direction.CURVE, curved, alpha * slope + bending)
        return (along * slope + across * bend.slope) / alpha, promised

    def _tried(self, origin: Point, x: Vector, now: _Progress) -> tuple[_Trial, Array]:
        fun, aux = self.value(x)
        change = (fun - origin.fun).astype(now.alpha.dtype)
        slope, promised = self._model(origin, x, now)
        hidden = (jnp.abs(change) <= now.terms.noise) & (-promised <= now.terms.noise)
        trial = _Trial(now.alpha, change, slope, slope, fun, aux, now.best.grad)
        sufficient = (change <= self.mu * promised) | hidden  # (2.2), (2.4)
        if self.box is not None:  # a projected path may come to a halt
            sufficient &= ~now.accepted | (change < now.best.change)
        return trial, sufficient

    def _forward(self, now: _Progress, trial: _Trial) -> Array:
        alpha = jnp.minimum(self._lengthened(now, trial), now.terms.longest)
        return jnp.where(~now.rejected & (alpha > now.alpha), alpha, 0)

    def _backward(self, now: _Progress, trial: _Trial) -> Array:
        alpha, contact = now.alpha * self._shrinkage(trial), now.terms.contact
        if self.box is not None:  # a step that stops short of a bound leaves it in the way
            alpha = jnp.where(contact < _NEARLY * now.alpha, jnp.maximum(alpha, contact), alpha)
        return jnp.where(~now.accepted & (alpha > self.eps**2 * now.terms.first), alpha, 0)

    def _lengthened(self, now: _Progress, trial: _Trial) -> Array:
        """(2.5): only a search along d goes forward."""
        return jnp.where(now.path.kind == Direction.NEGATIVE_CURVATURE, now.alpha / self.beta, 0)

    def _shrinkage(self, trial: _Trial) -> Array | float:
        return self.beta

    def _vetted(self, before: _Progress, after: _Progress, trial: _Trial) -> _Progress:
        return after


@dataclasses.dataclass(frozen=True)
class BySlopes(ByValues):
    """The tuned searches. Each trial has a gradient, so they interpolate and see past rounding."""

    def found(self, origin: Point, search: Search) -> Found:
        end = search.progress.open()
        best, terms = end.best, end.terms
        point = Point(search.x, best.fun, best.aux, best.grad)
        # Where f did not fall, only a slope that has really changed shows a step, or a new bound.
        bend = jnp.abs(best.slope - best.first_slope)
        shown = (best.fun < origin.fun) | (bend > _LEAST_SLOPE_CHANGE * jnp.abs(best.first_slope))
        shown |= best.alpha >= terms.contact
        return _ended(end, point, end.trials, end.trials, 2 * end.trials)._replace(
            accepted=end.accepted & shown,
            cut_short=self._is_cut_short(end),
        )

    def _affordable(self, terms: Terms) -> Array:
        return terms.funds // 2

    def _tried(self, origin: Point, x: Vector, now: _Progress) -> tuple[_Trial, Array]:
        fun, aux, grad = self.value_and_grad(x)
        change = (fun - origin.fun).astype(now.alpha.dtype)
        first_slope, promised = self._model(origin, x, now)
        slope = self._slope(origin, x, now, grad)
        # The trapezoid rule sees a decrease that rounding hides (Hager and Zhang, 2005).
        hidden = (jnp.abs(change) <= now.terms.noise) & (now.path.kind != Direction.PERTURBATION)
        change = jnp.where(hidden, now.alpha * (first_slope + slope) / 2, change)
        sufficient = (change <= self.mu * promised) & (change < now.best.change)  # (2.2), (2.4)
        if self.box is not None:  # an entry that has reached its bound has no more to give
            onward = self.box.onward(x, now.path.ray.vector)
            slopes = jnp.minimum(vectors.dot(origin.grad, onward), 0), vectors.dot(grad, onward)
            kind = now.path.kind
            straight = (kind == Direction.NEWTON) | (kind == Direction.NEGATIVE_CURVATURE)
            first_slope, slope = vectors.select(sufficient & straight, slopes, (first_slope, slope))
        return _Trial(now.alpha, change, first_slope, slope, fun, aux, grad), sufficient

    def _lengthened(self, now: _Progress, trial: _Trial) -> Array:
        """Go on while f still falls steeply: along s, to where a secant puts the slope's zero."""
        alpha, slope, best, kind = trial.alpha, trial.slope, now.best, now.path.kind
        before = jnp.where(best.alpha == 0, trial.first_slope, best.slope)
        secant = alpha + (alpha - best.alpha) * slope / (before - slope)
        along_s = jnp.where(slope > before, secant, jnp.inf)
        along_s = jnp.clip(along_s, _LEAST_GROWTH * alpha, _GREATEST_GROWTH * alpha)
        steep = jnp.where(now.terms.used_cg, _STEEP_AFTER_CG, _STEEP) * trial.first_slope
        along_d = jnp.where(slope < 0, super()._lengthened(now, trial), 0)
        return jnp.where(kind == Direction.NEWTON, jnp.where(slope < steep, along_s, 0), along_d)

    def _shrinkage(self, trial: _Trial) -> Array:
        """The minimiser of the cubic that fits a rejected trial at 1, kept within [β/5, β]."""
        first, last = trial.alpha * trial.first_slope, trial.alpha * trial.slope
        theta = first + last - 3 * trial.change
        gamma = jnp.abs(theta) * jnp.sqrt(1 - (first / theta) * (last / theta))
        cubic = 1 - (last + gamma - theta) / (last - first + 2 * gamma)
        return jnp.clip(jnp.where(jnp.isfinite(cubic), cubic, 0), self.beta / 5, self.beta)

    def _vetted(self, before: _Progress, after: _Progress, trial: _Trial) -> _Progress:
        """Take out of the direction the entries whose gradient is exactly zero at a random point.

        Those parameters are unused or behind `stop_gradient`, and the user expects them to stay.
        """
        if not self.has_ladder:
            return after
        path, vets = before.path, before.terms.vets
        applies = vets & ((path.kind == Direction.PERTURBATION) | (trial.slope != 0))
        vector = path.ray.unscaled
        vector = vectors.select(applies, vectors.where(trial.grad, vector), vector)
        if (way_back := before.terms.way_back) is not None:
            bisects = before.terms.retreats & self._has_trial(after)
            moved = _bisected(vector, way_back, trial.grad, before)
            vector = vectors.select(bisects, moved, vector)
        return after._replace(
            alpha=jnp.where(vets, before.alpha, after.alpha),
            path=path._replace(ray=path.ray._replace(unscaled=vector)),
            terms=after.terms._replace(vets=jnp.bool_(False)),
        )


def _on_ladder(now: _Progress, trial: _Trial, finite: Array) -> tuple[Array, Array, Array, Array]:
    """Whether a rung is a step, whether to keep it, the next rung, and whether the model held."""
    alpha, change, first_slope, slope = trial[:4]
    terms, top = now.terms, now.best.change
    # A step must gain more than rounding and the remaining gradient can explain.
    gains = change < -terms.noise - 2 * jnp.abs(alpha * first_slope)
    falls = jnp.sign(alpha) * slope < -terms.slope_noise - 2 * jnp.abs(first_slope)
    acceptable = finite & (gains | (falls & (jnp.abs(change) <= terms.noise)))
    higher = finite & (top < terms.clear_rise) & ((change > top) | (now.best.alpha == 0))

    predicted = alpha * now.path.ray.curvature
    held = terms.tests_model & (now.trials < _MODEL_TESTS)
    held &= jnp.abs(slope - first_slope - predicted) <= predicted / 2
    rise = jnp.maximum(top, change)
    above = -flat.growth(rise, terms.clear_rise) * alpha
    above = jnp.clip(above, flat.LOWEST_RUNG * terms.longest, terms.longest)
    climbed = (-alpha >= terms.longest) | (rise >= terms.clear_rise)
    following = jnp.where(alpha > 0, -alpha, jnp.where(climbed, 0, above))
    retests = terms.tests_model & (now.trials < _MODEL_TESTS - 1)
    following = jnp.where(retests, jnp.minimum(flat.GROWTH * alpha, terms.longest), following)
    # Once f falls, the ladder goes on to that side for as long as it does.
    acceptable &= ~now.accepted | (change < top)
    onward = jnp.clip(flat.GROWTH * alpha, -terms.longest, terms.longest)
    onward = jnp.where(acceptable & (onward != alpha), onward, 0)
    following = jnp.where(acceptable | now.accepted, onward, jnp.where(held, 0, following))
    kept = acceptable | (higher & ~held & ~now.accepted)
    again = jnp.where(~acceptable & (now.trials < jnp.finfo(alpha.dtype).nmant), alpha, 0)
    following = jnp.where(terms.retreats, again, following)
    return acceptable, kept | terms.retreats, following, held & ~acceptable


def _bisected(vector: Vector, way_back: Vector, grad: Vector, now: _Progress) -> Vector:
    """An entry goes out again if its slope can change f over its way back, or else further in."""
    stride = 0.5 ** (now.trials + 1).astype(now.alpha.dtype)

    def moved(v: Array, w: Array, g: Array) -> Array:
        further = jnp.where(v == w, v, v + stride * w)
        return jnp.where(jnp.abs(g * w) <= now.terms.clear_rise, further, v - stride * w)

    return list(map(moved, vector, way_back, grad))


def _ended(end: _Progress, point: Point, values: Array, gradients: Array, cost: Array) -> Found:
    best, terms = end.best, end.terms
    return Found(
        point=point,
        accepted=end.accepted,
        alpha=best.alpha,
        change=best.change,
        slope=best.slope,
        values=values,
        gradients=gradients,
        half_cost=cost,
        backtracked=end.rejected & (best.alpha < jnp.minimum(terms.first, terms.longest)),
        capped=(end.path.kind != Direction.PERTURBATION) & (best.alpha >= terms.longest),
        cut_short=jnp.bool_(False),
        saw_minus_infinity=end.saw_minus_infinity,
        model_failed=terms.tests_model & ~end.model_held & (end.trials > 0),
    )
