"""Steps 3 and 4: the line searches (2.2) and (2.3)-(2.5), and the search along a curve.

They are one sequence of trials with different rules for the next α, so that the objective is
compiled once. `Armijo` is the paper's. `ApproximateWolfe` changes the methods that hold its rules.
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
from jaxnc._method.bounds import Box
from jaxnc._method.records import Direction, Line, Point, SearchResult

_LEAST_SLOPE_CHANGE = 1e-3  # a smaller one may be the rounding of the gradient
# Wolfe's constant: s is lengthened while the slope keeps this share of its first value. After CG,
# one more trial is cheap beside the step, and a unit step on a quartic keeps (2/3)³.
_WOLFE_AFTER_CG, _WOLFE = 0.25, 0.9
_LEAST_GROWTH, _GREATEST_GROWTH = 2, 8
_NEARLY = 0.9  # a trial this close to a rejected one would fail too


class Allowance(NamedTuple):
    """What a search may spend, and what it may take for rounding."""

    cost_left: Array  # in halves of a gradient
    max_distance: Array  # from x to any trial point
    noise: Array  # a change in f up to this size may be rounding error


class _Trial(NamedTuple):
    alpha: Array
    change: Array  # in f
    first_slope: Array  # at x, towards the trial
    slope: Array
    fun: Array
    aux: list[Array]
    grad: Vector


class _Search(NamedTuple):
    """The state between two trials. What is constant rides along so that it is packed."""

    alpha: Array  # of the next trial; 0 ends the search
    trials: Array
    best: _Trial
    accepted: Array
    rejected: Array
    saw_minus_infinity: Array
    left_domain: Array
    unexplained: Array  # `SearchResult.noise`
    line: Line
    first: Array  # the first α
    longest: Array  # no trial has a greater α
    breakpoint: Array  # with bounds, the α at which the line first meets one
    max_trials: Array
    noise: Array
    after_cg: Array


@dataclasses.dataclass(frozen=True)
class Armijo:
    """The paper's searches. A trial is a value, and only the accepted one gets a gradient."""

    value: Callable[[Vector], tuple[Array, list[Array]]]
    value_and_grad: Callable[[Vector], tuple[Array, list[Array], Vector]]
    box: Box | None
    beta: float
    mu: float
    curve: Callable[[Array], tuple[Array, Array]] | None
    eps: float

    def __call__(
        self, origin: Point, line: Line, first: Array, allowance: Allowance, after_cg: Array
    ) -> SearchResult:
        """Search from α = `first`, or not at all if that is 0."""
        zero, no, longest = (
            jnp.zeros_like(first),
            jnp.bool_(False),
            self.alpha_at(line, allowance.max_distance),
        )
        first = jnp.minimum(first, longest)
        start = _Search(
            alpha=first,
            trials=jnp.int32(0),
            best=_Trial(zero, zero, zero, zero, *origin[1:]),
            accepted=no,
            rejected=no,
            saw_minus_infinity=no,
            left_domain=no,
            unexplained=zero,
            line=line,
            first=first,
            longest=longest,
            breakpoint=self.box.first_breakpoint(origin.x, line.vector)
            if self.box
            else zero + jnp.inf,
            max_trials=self._affordable_trials(allowance.cost_left),
            noise=allowance.noise,
            after_cg=after_cg,
        )
        # If the trial point were not carried, XLA would compute it again at each use in the loss.
        x, packed = lax.while_loop(
            lambda carry: self._goes_on(carry[1].open()),
            lambda carry: self._placed(
                origin, self._after_trial(origin, carry[0], carry[1].open())
            ),
            self._placed(origin, start),
        )
        end = packed.open()
        best = end.best
        point, accepted, gradients, half_cost = self._finished(origin, x, end)
        length = (
            vectors.wide_norm(vectors.sub(x, origin.x))
            if self.box
            else self._length(line, best.alpha)
        )
        return SearchResult(
            point=point,
            accepted=end.accepted & accepted,
            alpha=best.alpha,
            length=length,
            reduction=-best.change,
            slope=best.slope,
            values=end.trials,
            gradients=gradients,
            half_cost=half_cost,
            backtracked=end.rejected & (best.alpha < end.first),
            capped=best.alpha >= end.longest,
            cut_short=(end.alpha > 0) & (end.trials >= end.max_trials),
            saw_minus_infinity=end.saw_minus_infinity,
            left_domain=end.left_domain,
            blocked=self.box.blocks(origin.x, line.vector, end.first) if self.box else no,
            noise=end.unexplained,
        )

    def alpha_at(self, line: Line, distance: Array) -> Array:
        """An α whose trial lies within `distance` of x."""
        straight = distance / line.norm
        if line.arc is None:
            return straight

        def too_far(alpha: Array) -> Array:
            return (
                (line.kind == Direction.CURVE)
                & (self._length(line, alpha) > distance)
                & (alpha > 0)
            )

        curved = lax.while_loop(too_far, lambda alpha: alpha / 2, jnp.ones_like(distance))
        return jnp.where(line.kind == Direction.CURVE, curved, straight)

    def _goes_on(self, now: _Search) -> Array:
        # This many trials can grow or shrink a step by eps⁻⁴.
        cap = min(math.ceil(4 * math.log(self.eps) / math.log(max(self.beta, 0.5))), 2**30)
        return (now.alpha > 0) & (now.trials < jnp.minimum(now.max_trials, cap))

    def _placed(self, origin: Point, now: _Search) -> tuple[Vector, Packed[_Search]]:
        """The next trial point, or the best one if the search is over."""
        packed = pack(now)
        now = packed.open()
        alpha = jnp.where(self._goes_on(now), now.alpha, now.best.alpha)
        along, across = self._weights(now.line, alpha)
        x = vectors.axpy(along, now.line.vector, origin.x)
        if now.line.arc is not None:
            x = vectors.axpy(across, now.line.arc.vector, x)
        x = self.box.projected(x) if self.box else x
        return vectors.select(alpha == 0, origin.x, x), packed

    def _after_trial(self, origin: Point, x: Vector, now: _Search) -> _Search:
        trial, sufficient = self._tried(origin, x, now)
        finite = jnp.isfinite(trial.fun) & jnp.isfinite(trial.slope)
        acceptable, rise = sufficient & finite, (trial.fun - origin.fun).astype(now.alpha.dtype)
        # A smooth f changes as its slope somewhere between x and the trial says. A rise that the
        # slopes at both ends cannot explain is noise, unless a shorter trial shows it was a hump.
        explained = now.alpha * jnp.maximum(jnp.abs(trial.first_slope), jnp.abs(trial.slope))
        still_falls = (2 * trial.first_slope < trial.slope) & (trial.slope < 0)
        noise = jnp.where(
            (rise > 2 * explained) | still_falls, jnp.maximum(now.unexplained, rise), 0
        )
        now = now._replace(trials=now.trials + 1)
        return now._replace(
            alpha=jnp.where(acceptable, self._forward(now, trial), self._backward(now, trial)),
            best=vectors.select(acceptable, trial, now.best),
            accepted=now.accepted | acceptable,
            rejected=now.rejected | ~acceptable,
            saw_minus_infinity=now.saw_minus_infinity | jnp.isneginf(trial.fun),
            left_domain=now.left_domain | ~finite,
            unexplained=jnp.where(finite & (rise > 0), noise, now.unexplained),
        )

    def _forward(self, now: _Search, trial: _Trial) -> Array:
        alpha = jnp.minimum(self._lengthened(now, trial), now.longest)
        return jnp.where(~now.rejected & (alpha > now.alpha), alpha, 0)

    def _backward(self, now: _Search, trial: _Trial) -> Array:
        alpha = now.alpha * self._shrinkage(trial)
        if self.box is not None:  # a step that stops short of a bound leaves it in the way
            at_least = jnp.where(now.breakpoint < _NEARLY * now.alpha, now.breakpoint, 0)
            alpha = jnp.maximum(alpha, at_least)
        return jnp.where(~now.accepted & (alpha > self.eps**2 * now.first), alpha, 0)

    def _weights(self, line: Line, alpha: Array) -> tuple[Array, Array]:
        if self.curve is None:
            return alpha, alpha
        return vectors.select(line.kind == Direction.CURVE, self.curve(alpha), (alpha, alpha))

    def _length(self, line: Line, alpha: Array) -> Array:
        """The distance from x to the trial at α; along a curve, a bound on it."""
        along, across = self._weights(line, alpha)
        length = jnp.abs(along) * line.norm
        return length if line.arc is None else length + jnp.abs(across) * line.arc.norm

    def _slope(self, origin: Point, x: Vector, now: _Search, grad: Vector) -> Array:
        """Along the chord from the origin to the trial at x, for each unit of α."""
        if self.box is not None:
            return vectors.dot(grad, vectors.sub(x, origin.x)) / now.alpha
        slope, arc = vectors.dot(grad, now.line.vector), now.line.arc
        if arc is None:
            return slope
        along, across = self._weights(now.line, now.alpha)
        return (along * slope + across * vectors.dot(grad, arc.vector)) / now.alpha

    def _predicted(self, origin: Point, x: Vector, now: _Search) -> tuple[Array, Array]:
        """The slope towards the trial, and the change of which (2.2) and (2.4) ask the share μ."""
        alpha, line, arc = now.alpha, now.line, now.line.arc
        slope, second_order = line.slope, alpha**2 * jnp.minimum(0, line.curvature) / 2
        if self.box is not None:
            # Past the first breakpoint, the curvature along the projected line is not known.
            slope = self._slope(origin, x, now, origin.grad)
            second_order = jnp.where(alpha < now.breakpoint, second_order, 0)
            return slope, jnp.minimum(alpha * slope, 0) + second_order
        if arc is None:
            return slope, alpha * slope + second_order
        along, across = self._weights(line, alpha)
        curved = along * slope + across**2 * arc.curvature / 2  # Moré and Sorensen's test
        change = jnp.where(line.kind == Direction.CURVE, curved, alpha * slope + second_order)
        return (along * slope + across * arc.slope) / alpha, change

    # The rules. Another line search overrides the methods from here on.

    def _affordable_trials(self, cost_left: Array) -> Array:
        return cost_left - 2

    def _tried(self, origin: Point, x: Vector, now: _Search) -> tuple[_Trial, Array]:
        """The trial at x, and whether it has decreased f sufficiently."""
        fun, aux = self.value(x)
        change = (fun - origin.fun).astype(now.alpha.dtype)
        slope, predicted = self._predicted(origin, x, now)
        hidden = (jnp.abs(change) <= now.noise) & (-predicted <= now.noise)
        sufficient = (change <= self.mu * predicted) | hidden  # (2.2), (2.4)
        if self.box is not None:  # a projected line may come to a halt
            sufficient &= ~now.accepted | (change < now.best.change)
        return _Trial(now.alpha, change, slope, slope, fun, aux, now.best.grad), sufficient

    def _lengthened(self, now: _Search, trial: _Trial) -> Array:
        """The α after an acceptable trial, or 0. By (2.5), only a search along d goes forward."""
        return jnp.where(now.line.kind == Direction.NEGATIVE_CURVATURE, now.alpha / self.beta, 0)

    def _shrinkage(self, trial: _Trial) -> Array | float:
        """The factor on α after a trial that is not acceptable."""
        return self.beta

    def _finished(
        self, origin: Point, x: Vector, end: _Search
    ) -> tuple[Point, Array, Array, Array]:
        """The best point, whether it is progress, and the search's gradients and half cost."""
        needed, point = end.best.alpha != 0, Point(x, end.best.fun, end.best.aux, end.best.grad)
        point = backend.when(needed, lambda p: Point(p.x, *self.value_and_grad(p.x)), point)
        # A tie passes (2.2), and would be taken for ever.
        flatter = vectors.wide_norm(point.grad) < vectors.wide_norm(origin.grad)
        progress = (point.fun < origin.fun) | flatter | (end.best.alpha >= end.breakpoint)
        gradients = needed.astype("int32")
        return point, progress, gradients, end.trials + 2 * gradients


@dataclasses.dataclass(frozen=True)
class ApproximateWolfe(Armijo):
    """Each trial has a gradient, so the search interpolates, and sees past the rounding of f."""

    def _affordable_trials(self, cost_left: Array) -> Array:
        return cost_left // 2

    def _tried(self, origin: Point, x: Vector, now: _Search) -> tuple[_Trial, Array]:
        fun, aux, grad = self.value_and_grad(x)
        change = (fun - origin.fun).astype(now.alpha.dtype)
        first_slope, predicted = self._predicted(origin, x, now)
        slope = self._slope(origin, x, now, grad)
        # The trapezoid rule sees a decrease that rounding hides (Hager and Zhang, 2005).
        change = jnp.where(
            jnp.abs(change) <= now.noise, now.alpha * (first_slope + slope) / 2, change
        )
        sufficient = (change <= self.mu * predicted) & (change < now.best.change)  # (2.2), (2.4)
        if self.box is not None:  # an entry that has reached its bound has no more to give
            onward = self.box.onward(x, now.line.vector)
            slopes = jnp.minimum(vectors.dot(origin.grad, onward), 0), vectors.dot(grad, onward)
            straight = now.line.kind != Direction.CURVE
            first_slope, slope = vectors.select(sufficient & straight, slopes, (first_slope, slope))
        return _Trial(now.alpha, change, first_slope, slope, fun, aux, grad), sufficient

    def _lengthened(self, now: _Search, trial: _Trial) -> Array:
        """Go on until Wolfe's condition holds: along s, to where a secant puts the slope's zero."""
        alpha, slope, best = trial.alpha, trial.slope, now.best
        before = jnp.where(best.alpha == 0, trial.first_slope, best.slope)
        secant = alpha + (alpha - best.alpha) * slope / (before - slope)
        along_s = jnp.where(slope > before, secant, jnp.inf)
        along_s = jnp.clip(along_s, _LEAST_GROWTH * alpha, _GREATEST_GROWTH * alpha)
        steep = slope < jnp.where(now.after_cg, _WOLFE_AFTER_CG, _WOLFE) * trial.first_slope
        along_d = jnp.where(slope < 0, super()._lengthened(now, trial), 0)
        return jnp.where(now.line.kind == Direction.NEWTON, jnp.where(steep, along_s, 0), along_d)

    def _shrinkage(self, trial: _Trial) -> Array:
        """The minimiser of the cubic that fits a rejected trial at 1, kept within [β/5, β]."""
        first, last = trial.alpha * trial.first_slope, trial.alpha * trial.slope
        theta = first + last - 3 * trial.change
        gamma = jnp.abs(theta) * jnp.sqrt(1 - (first / theta) * (last / theta))
        cubic = 1 - (last + gamma - theta) / (last - first + 2 * gamma)
        return jnp.clip(jnp.where(jnp.isfinite(cubic), cubic, 0), self.beta / 5, self.beta)

    def _finished(
        self, origin: Point, x: Vector, end: _Search
    ) -> tuple[Point, Array, Array, Array]:
        best = end.best
        # Where f did not fall, only a slope that has really changed shows a step, or a new bound.
        turned = jnp.abs(best.slope - best.first_slope) > _LEAST_SLOPE_CHANGE * jnp.abs(
            best.first_slope
        )
        progress = (best.fun < origin.fun) | turned | (best.alpha >= end.breakpoint)
        return Point(x, best.fun, best.aux, best.grad), progress, end.trials, 2 * end.trials
